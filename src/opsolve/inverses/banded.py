"""A matrix whose entries lie near its diagonal in some order, by LAPACK's band routines."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import get_lapack_funcs

from .._arrays import Array, Function
from ..forms import costs
from .matrices import by_parts


def price(n: int, reach: int, *, is_definite: bool) -> tuple[float, float]:
    """Return the cost, and the entries of the factors. Pivoting doubles the upper band."""
    width = reach + 1 if is_definite else 3 * reach + 1
    return 20 * costs.CALL + n * (500 + width * (8 * costs.PASS + reach / 2)), n * width


def _entries(M: Any, order: Array | slice) -> tuple[Array, Array, Array]:
    """Return the rows, the columns and the values of the nonzeros, in the new order."""
    entries = M.tocoo(copy=False)
    if isinstance(order, slice):
        return *entries.coords, entries.data
    place = np.empty_like(order)
    place[order] = np.arange(len(order))
    return place[entries.row], place[entries.col], entries.data


def _in_order(solve: Function, order: Array | slice, is_real: bool) -> Function:
    def reordered(B: Array) -> Array:
        X = solve(B[order])
        if isinstance(order, slice):
            return X
        placed = np.empty_like(X)
        placed[order] = X
        return placed

    return by_parts(reordered) if is_real else reordered


def general(M: Any, order: Array | slice) -> Callable[..., Array] | None:
    """Return the solve with M or its adjoint, by LU with row pivoting, unless it is singular."""
    rows, columns, values = _entries(M, order)
    below, above = (int(d.max(initial=0)) for d in (rows - columns, columns - rows))
    band = np.zeros((2 * below + above + 1, M.shape[0]), M.dtype, order="F")
    band[below + above + rows - columns, columns] = values
    gbtrf, gbtrs = get_lapack_funcs(("gbtrf", "gbtrs"), (band,))
    lu, pivots, zero_pivot = gbtrf(band, below, above, overwrite_ab=True)
    if zero_pivot:
        return None

    def solve(B: Array, *, is_adjoint: bool) -> Array:
        def ordered(C: Array) -> Array:
            return gbtrs(lu, below, above, C, pivots, trans=2 * is_adjoint)[0] if C.size else C

        return _in_order(ordered, order, lu.dtype.kind == "f")(B)

    return solve


def definite(N: Any, added: Array, order: Array | slice) -> Function | None:
    """Return the solve with N + diag(added), by Cholesky's method, if that is definite."""
    rows, columns, values = _entries(N, order)
    is_lower = rows >= columns
    depths, columns = (rows - columns)[is_lower], columns[is_lower]
    band = np.zeros((depths.max(initial=0) + 1, N.shape[0]), N.dtype, order="F")
    band[depths, columns] = values[is_lower]
    band[0] += added[order]
    if len(band) == 1:
        return _in_order(lambda B: B / band.real.T, order, False)
    pbtrf, pbtrs = get_lapack_funcs(("pbtrf", "pbtrs"), (band,))
    factor, bad_pivot = pbtrf(band, lower=True, overwrite_ab=True)
    if bad_pivot:
        return None
    return _in_order(lambda B: pbtrs(factor, B, lower=True)[0], order, factor.dtype.kind == "f")
