"""One call of PIQP's interior-point method (Schwan et al., 2023)."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import piqp
import scipy.sparse
from scipy.sparse import issparse

from .._arrays import EPS, Array
from ..inverses.factorize import analyse
from ..inverses.saddle import pattern
from .sets import Box

#: PIQP takes a bound of this size for none.
_INFINITE = 1e30


def analysed(P: Any, G: Any) -> Any:
    """Return the symbolic analysis of a sparse KKT matrix, with its cost and its memory."""
    return analyse(pattern(P, G, np.ones(sum(G.shape))), is_definite=True)


def by_piqp(
    P: Any, c: Array, G: Any, box: Box, tolerance: float, steps: int
) -> tuple[Array, Array, Array, Any]:
    """Minimise zᵀ P z / 2 + cᵀ z, which must be bounded below, with (z, G z) in the box.

    Return z, each value's multiplier, the side on which each seems active or 0, and PIQP's
    status, which is only a claim.
    """
    n, is_equality, is_sparse = len(c), box.lower == box.upper, issparse(P)
    # PIQP wants room between two bounds, and prints a warning for a row with none.
    equal, is_bounded = np.flatnonzero(is_equality), np.minimum(-box.lower, box.upper) < _INFINITE
    unequal = n + np.flatnonzero((is_bounded & ~is_equality)[n:])
    values = scipy.sparse.vstack([scipy.sparse.eye_array(n), G], "csr")
    A, C = (M if is_sparse else M.toarray() for M in (values[equal], values[unequal]))
    P, A, C = map(scipy.sparse.csc_matrix if is_sparse else np.asfortranarray, (P, A, C))
    solver = piqp.SparseSolver() if is_sparse else piqp.DenseSolver()
    for name in ("eps_abs", "eps_rel", "eps_duality_gap_abs", "eps_duality_gap_rel"):
        setattr(solver.settings, name, tolerance)
    solver.settings.max_iter, solver.settings.eps_dual_inf = steps, EPS**2
    of_entries = np.where(is_equality, [[-math.inf], [math.inf]], [box.lower, box.upper])[:, :n]
    solver.setup(P, c, A, box.lower[equal], C, box.lower[unequal], box.upper[unequal], *of_entries)
    status, found = solver.solve(), solver.result
    y, sides = np.zeros((2, box.length))
    for at, low, high, below, above in (
        (np.arange(n), found.z_bl, found.z_bu, found.s_bl, found.s_bu),
        (unequal, found.z_l, found.z_u, found.s_l, found.s_u),
    ):
        y[at] = high - low
        sides[at] = np.where(high > low, 1 * (high > above), -1 * (low > below))
    y[equal] = found.y
    z, y = (np.nan_to_num(v, posinf=0, neginf=0) for v in (found.x, y))
    return z, y, sides, status
