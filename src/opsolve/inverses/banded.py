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


def _entries(M: Any, order: Array) -> tuple[Array, Array, Array, Array]:
    """Return the rows, the columns and the values of the nonzeros in an order, and its inverse."""
    entries, place = M.tocoo(copy=False), np.argsort(order)
    return place[entries.row], place[entries.col], entries.data, place


def general(M: Any, order: Array) -> Callable[..., Array] | None:
    """Return the solve with M or its adjoint, by LU with row pivoting, unless it is singular."""
    rows, columns, values, place = _entries(M, order)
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

        return (by_parts(ordered) if np.isrealobj(lu) else ordered)(B[order])[place]

    return solve


def definite(N: Any, added: Array, order: Array) -> Function | None:
    """Return the solve with N + diag(added), by Cholesky's method, if that is definite."""
    rows, columns, values, place = _entries(N, order)
    is_lower = rows >= columns
    depths, columns = (rows - columns)[is_lower], columns[is_lower]
    band = np.zeros((depths.max(initial=0) + 1, N.shape[0]), N.dtype, order="F")
    band[depths, columns] = values[is_lower]
    band[0] += added[order]
    pbtrf, pbtrs = get_lapack_funcs(("pbtrf", "pbtrs"), (band,))
    factor, bad_pivot = pbtrf(band, lower=True, overwrite_ab=True)
    if bad_pivot:
        return None

    def solve(B: Array) -> Array:
        return pbtrs(factor, B[order], lower=True)[0][place]

    return by_parts(solve) if np.isrealobj(factor) else solve
