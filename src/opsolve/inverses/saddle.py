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

from .._arrays import Array, Function
from . import sparse_lu
from .base import BreakdownError
from .factorize import analyse, factorize, semidefinite
from .matrices import gram, triangle

#: With δ and ε of at least this size, any order of the pivots is stable enough.
SAFE = 2.0**-30
#: Eliminating z by hand must not give more than this many products for each entry of E.
_SCHUR_WORK = 30
#: Rows that have this many places for each entry, or fewer, are taken as dense.
_FEW_ROWS = 10


class Regularisation(NamedTuple):
    """δ and ε, beside columns and rows of about the size 1."""

    primal: float = SAFE
    dual: float = SAFE


def saddle(
    N: Any, E: Any, regularisation: Regularisation
) -> Callable[[Array, Array], tuple[Array, Array]]:
    """Return (g, e) ↦ (z, y), on the first axis. N may be dense."""
    (p, n), (delta, epsilon) = E.shape, regularisation
    if not n:
        return lambda g, e: (g, -e / epsilon)
    if not p and delta >= SAFE**1.5:
        of_N = semidefinite(N)(delta)
        return lambda g, e: (of_N(g.T).T, e)
    is_safe, diagonal = min(regularisation) >= SAFE, N.diagonal()
    is_diagonal = scipy.sparse.issparse(N) and N.nnz == n and diagonal.min() > SAFE**0.5
    if is_diagonal and (inverse := _of_schur(E, diagonal, epsilon, is_safe)):
        ET = E.T

        def by_schur(g: Array, e: Array) -> tuple[Array, Array]:
            free = g / diagonal[:, None]
            y = inverse((E @ free - e).T).T
            return free - ET @ y / diagonal[:, None], y

        return by_schur

    # A small N beside E makes pivoting take E's rows first, which keeps their digits.
    weight = 1.0 if is_safe else SAFE**0.5
    solve = _factorized(
        weight * N, E, np.repeat([weight * delta, -epsilon / weight], [n, p]), is_safe
    )

    def by_factors(g: Array, e: Array) -> tuple[Array, Array]:
        both = solve(np.concatenate([weight * g, e]))
        return both[:n], both[n:] / weight

    return by_factors


def _of_schur(E: Any, diagonal: Array, epsilon: float, is_safe: bool) -> Function | None:
    """Return (E N⁻¹ Eᵀ + ε)⁻¹ on the last axis for a diagonal N, unless that would be costly."""
    (p, n), root = E.shape, E.copy()
    root.data /= np.sqrt(diagonal)[E.indices]
    has_few_rows = 0 < p * max(n, p) <= _FEW_ROWS * E.nnz
    if has_few_rows and is_safe:
        return semidefinite(gram(root.toarray().T))(epsilon)
    if has_few_rows:  # QR keeps the digits that so small an ε asks for
        R = triangle(np.vstack([root.toarray().T, epsilon**0.5 * np.eye(p)]))
        return lambda g: scipy.linalg.cho_solve((R, False), g.T, check_finite=False).T
    is_cheap = (np.bincount(E.indices) ** 2).sum() <= _SCHUR_WORK * E.nnz
    return semidefinite(root @ root.T.tocsr())(epsilon) if is_safe and is_cheap else None


def _factorized(N: Any, E: Any, added: Array, is_safe: bool) -> Callable[[Array], Array]:
    if not scipy.sparse.issparse(N):
        K, n = np.diag(added), len(N)
        K[:n, :n] += N
        K[n:, :n] = E.toarray()
        K[:n, n:] = K[n:, :n].T
        lu, pivots, zero_pivot = scipy.linalg.lapack.dgetrf(K.T, overwrite_a=True)
        if zero_pivot:
            raise BreakdownError
        return lambda B: scipy.linalg.lapack.dgetrs(lu, pivots, B)[0]
    K = pattern(N, E, added)
    route = analyse(K, is_definite=is_safe)._replace(is_dense=False)
    solve = sparse_lu.definite(K) if is_safe and route.band is None else None
    if solve is None:
        solve = found.left if (found := factorize(K, route, balanced=True)) else None
    if solve is None:
        raise BreakdownError
    return solve


def pattern(N: Any, E: Any, added: Array) -> Any:
    """Return the sparse matrix, with this added to its diagonal."""
    N, E, n, every = N.tocoo(), E.tocoo(), N.shape[0], np.arange(len(added))
    rows = np.concatenate([N.row, E.row + n, E.col, every])
    columns = np.concatenate([N.col, E.col, E.row + n, every])
    values = np.concatenate([N.data, E.data, E.data, added])
    return scipy.sparse.csc_array((values, (rows, columns)), (len(added),) * 2)
