"""A matrix whose entries lie near its diagonal in some order, by LAPACK's band routines."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.linalg import get_lapack_funcs

from .._arrays import Array
from ..forms import costs
from .matrices import Substitution, by_parts


def price(n: int, reach: int) -> tuple[float, float]:
    """Return the cost, and the entries of the factors. Pivoting doubles the upper band."""
    width = 3 * reach + 1
    return 20 * costs.CALL + n * (500 + width * (8 * costs.PASS + reach / 2)), n * width


def general(M: Any, order: Array) -> Substitution | None:
    """Return the solve with M or its adjoint, by LU with row pivoting, unless it is singular."""
    entries, place = M.tocoo(copy=False), np.argsort(order)
    rows, columns = place[entries.row], place[entries.col]
    below, above = (int(d.max(initial=0)) for d in (rows - columns, columns - rows))
    band = np.zeros((2 * below + above + 1, M.shape[0]), M.dtype, order="F")
    band[below + above + rows - columns, columns] = entries.data
    gbtrf, gbtrs = get_lapack_funcs(("gbtrf", "gbtrs"), (band,))
    lu, pivots, zero_pivot = gbtrf(band, below, above, overwrite_ab=True)
    if zero_pivot:
        return None

    def solve(B: Array, *, is_adjoint: bool = False) -> Array:
        def ordered(C: Array) -> Array:
            return gbtrs(lu, below, above, C, pivots, trans=2 * is_adjoint)[0] if C.size else C

        return (by_parts(ordered) if np.isrealobj(lu) else ordered)(B[order])[place]

    return solve
