"""The saddle-point system of a semidefinite N and some rows E.

    [N + δ    Eᵀ] [z]   [g]
    [E       −ε ] [y] = [e]

Static regularisation by δ and ε keeps it regular where the minimiser or the multipliers are not
unique. As a step of refinement, it then leads to those nearest to the start.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse import issparse

from .._arrays import Array, Pair
from . import sparse_lu
from .base import BreakdownError
from .factorize import semidefinite
from .matrices import Substitution
from .pseudoinverses import dense_lu

#: With δ and ε of at least this size, any order of the pivots is stable enough.
SAFE = 2.0**-30


class Regularisation(NamedTuple):
    """δ and ε, beside columns and rows of about the size 1."""

    primal: float = SAFE
    dual: float = SAFE


def saddle(N: Any, E: Any, regularisation: Regularisation) -> Callable[[Array, Array], Pair]:
    """Return (g, e) ↦ (z, y), on the first axis. N may be dense."""
    (p, n), (delta, epsilon) = E.shape, regularisation
    if not n:
        return lambda g, e: (g, -e / epsilon)
    if not p and delta >= SAFE**1.5:
        of_N = semidefinite(N)(delta)
        return lambda g, e: (of_N(g.T).T, e)
    is_safe = min(regularisation) >= SAFE
    # A small N beside E makes pivoting take E's rows first, which keeps their digits.
    weight = 1.0 if is_safe else SAFE**0.5
    N, added = weight * N, np.repeat([weight * delta, -epsilon / weight], [n, p])
    solve: Substitution | None
    if issparse(N):
        K = pattern(N, E, added)
        solve = (sparse_lu.definite(K) if is_safe else None) or sparse_lu.general(K)
    else:
        rows = E.toarray()
        solve = dense_lu(np.block([[N, rows.T], [rows, np.zeros((p, p))]]) + np.diag(added))
    if solve is None:
        raise BreakdownError

    def by_factors(g: Array, e: Array) -> Pair:
        both = solve(np.concatenate([weight * g, e]))
        return both[:n], both[n:] / weight

    return by_factors


def pattern(N: Any, E: Any, added: Array) -> Any:
    """Return the sparse matrix, with this added to its diagonal."""
    K = scipy.sparse.block_array([[N, E.T], [E, None]], format="csc")
    return K + scipy.sparse.diags_array(added)
