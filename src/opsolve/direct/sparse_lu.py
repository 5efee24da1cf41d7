"""A square sparse matrix, by SciPy's sparse LU factorisation."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import splu

from .._arrays import Array, Function
from ..forms.balancing import balance, is_even
from ..forms.sizes import Measure, Side, absolute, of_matrix
from ..krylov.space import norm
from ..operators.factors import Factor
from .base import by_parts
from .inverses import Pseudoinverse, Solving
from .regularity import is_regular, unit_noise


def factorize(M: Any, *, definite: bool = False) -> Solving | None:
    """Return the inverse, or None at a pivot that is exactly zero."""
    M = M.tocsc()
    n, E = M.shape[0], absolute(M)
    sizes, R, D = of_matrix(E), np.ones(n), np.ones(n)
    if not (definite or is_even(sizes)):
        R, D = balance(sizes, rows_first=True)
        M = scipy.sparse.diags_array(R) @ M @ scipy.sparse.diags_array(D)
        E = absolute(M)
    # Where the diagonal can serve as pivots, a symmetric ordering halves the fill.
    options: dict[str, Any] = {}
    if definite or (E.diagonal() >= 0.3 * np.ravel(E.max(axis=0).toarray())).all():
        threshold = 0 if definite else 0.01
        options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": threshold}
        options["options"] = {"SymmetricMode": True}
    try:
        # Panels narrower than the default save about a quarter on a 2-D mesh, and tie in 3-D.
        lu = splu(M.tocsc(), panel_size=8, relax=4, **options)
    except RuntimeError:
        return None

    def solver(before: Array, after: Array, trans: str) -> Function:
        def solve(B: Array) -> Array:
            return after[:, None] * lu.solve(np.asfortranarray(before[:, None] * B), trans)

        return by_parts(solve) if M.dtype.kind == "f" else solve

    return Solving(solver(R, D, "N"), solver(D, R, "H"), (n, n), M.dtype)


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
