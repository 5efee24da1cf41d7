"""A square sparse matrix, by SciPy's sparse LU factorisation."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import maximum_flow
from scipy.sparse.linalg import splu

from .._arrays import Array, Function
from ..forms.balancing import balance, is_even
from ..forms.costs import long_lines
from ..forms.sizes import Measure, Side, absolute, of_matrix
from ..krylov.space import norm
from ..operators.factors import Factor
from .matrices import by_parts
from .pseudoinverses import Pseudoinverse, Solving
from .regularity import is_regular, unit_noise
from .stretching import stretch


def factorize(M: Any, *, definite: bool = False) -> Solving | None:
    """Return the inverse, or None if its zeros make it singular, or a pivot is exactly zero."""
    M = M.tocsc()
    if not _has_transversal(M):  # SuperLU can crash on such a matrix
        return None
    n, E = M.shape[0], absolute(M)
    sizes, R, D = of_matrix(E), np.ones(n), np.ones(n)
    if not (definite or is_even(sizes)):
        R, D = balance(sizes, rows_first=True)
        M = scipy.sparse.diags_array(R) @ M @ scipy.sparse.diags_array(D)
        E = absolute(M)
    long_rows, long_columns = long_lines(M)
    if long_rows.any() and not definite:
        M, options = stretch(M, long_rows, long_columns), {}
    else:
        options = _ordering(E, definite, bool(long_columns.any()))
    try:
        # Panels narrower than the default save about a quarter on a 2-D mesh, and tie in 3-D.
        lu = splu(M.tocsc(), panel_size=8, relax=4, **options)
    except RuntimeError:
        return None

    def solver(before: Array, after: Array, trans: str) -> Function:
        def solve(B: Array) -> Array:
            B = before[:, None] * B
            if M.shape[0] > n:
                B = np.pad(B, ((0, M.shape[0] - n), (0, 0)))
            return after[:, None] * lu.solve(np.asfortranarray(B), trans)[:n]

        return by_parts(solve) if M.dtype.kind == "f" else solve

    return Solving(solver(R, D, "N"), solver(D, R, "H"), (n, n), M.dtype)


def _ordering(E: Any, definite: bool, has_long_lines: bool) -> dict[str, Any]:
    """Return SuperLU's options. If the diagonal can give the pivots, symmetry halves the fill."""
    if not (definite or (E.diagonal() >= 0.3 * np.ravel(E.max(axis=0).toarray())).all()):
        return {}
    return {
        # Only COLAMD sets long lines aside, without which ordering takes quadratic time.
        "permc_spec": "COLAMD" if has_long_lines else "MMD_AT_PLUS_A",
        "diag_pivot_thresh": 0 if definite else 0.01,
        "options": {"SymmetricMode": True},
    }


def _has_transversal(M: Any) -> bool:
    """Tell whether some order of the rows leaves no zero on the diagonal.

    That is a flow of n through the nonzeros. SciPy's `structural_rank` can take minutes for it.
    """
    if M.diagonal().all():
        return True
    n, (rows, columns) = M.shape[0], M.nonzero()
    lines, source, sink = np.arange(n), 2 * n, 2 * n + 1
    tails = np.concatenate([np.full(n, source), rows, n + lines], dtype=np.int32)
    heads = np.concatenate([lines, n + columns, np.full(n, sink)], dtype=np.int32)
    graph = scipy.sparse.csr_array((np.ones_like(tails), (tails, heads)), shape=(sink + 1,) * 2)
    return bool(maximum_flow(graph, source, sink).flow_value == n)


def invert(M: Any, rows: Side, eps: float) -> Pseudoinverse | None:
    """Invert a matrix whose rows have these sizes, unless it may be singular."""
    n, F, noise = M.shape[0], factorize(M), unit_noise(M.shape[0], M.dtype, 0)
    sizes = rows(None)
    if F is None or not is_regular(F.right, M.dot, rows, sizes * noise, eps):
        return None
    condition = norm(F.right(sizes * noise)) / math.sqrt(n)
    return Pseudoinverse(F, n, norm(F.right(noise)), condition)


def of_factor(F: Factor, eps: float) -> Pseudoinverse | None:
    """Invert a factor that is mostly zeros."""
    return invert(F.sparse(), of_matrix(Measure().compressed(F)).rows, eps)
