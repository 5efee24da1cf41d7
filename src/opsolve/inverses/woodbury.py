"""The inverse of a sparse matrix plus an update of low rank, S + U V.

Woodbury's identity needs only the factors of S:

    (S + U V)⁻¹ = (1 − Z (1 + V Z)⁻¹ V) S⁻¹,      Z = S⁻¹ U.

It cancels huge terms if S is far nearer to singular than the sum is. So each solve is refined once,
and a trial solve must be backward stable. Otherwise the bordered matrix [S U; V −1] is factorised,
which is regular whenever the sum is, but has several times the fill.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable

import numpy as np
import scipy.sparse

from .._arrays import EPS, Function
from .._memory import check_room
from ..forms.updates import Updated
from ..krylov.space import norm
from ..operators.base import Operator
from ..operators.factors import Factor, Sparse
from ..operators.kronecker import kronecker
from ..operators.lowrank import LowRank
from .factorize import Elimination, analyse, factorize
from .pseudoinverses import Solving
from .regularity import unit_noise

#: The largest backward error of a stable solve.
_STABLE = 30 * EPS


def invert(M: Updated, route: Elimination) -> Factor | None:
    """Return M⁻¹, or None if a pivot is exactly zero. The route is that of the sparse part."""
    S, L = M
    F = factorize(S, route)
    if not L.rank:
        return F
    op = kronecker([Sparse(S)]) + L

    def refined(way: Callable[[Factor, LowRank], Function], F: Factor) -> Factor:
        return Solving(_refined(way(F, L), op), _refined(way(F.H, L.H), op.H), S.shape, op.dtype)

    with contextlib.suppress(np.linalg.LinAlgError):
        inverse = F and refined(_by_identity, F)
        if inverse and _is_stable(inverse, op) and _is_stable(inverse.H, op.H):
            return inverse
    K = scipy.sparse.block_array([[S, L.U], [L.V, -scipy.sparse.eye_array(L.rank)]])
    check_room("a bordered sparse LU", (route := analyse(K)).memory * K.dtype.itemsize)
    F = factorize(K, route)
    return F and refined(_by_border, F)


def _by_identity(F: Factor, L: LowRank) -> Function:
    """Return the solve with S + L, given F = S⁻¹."""
    Z = F.left(L.U)
    W = np.linalg.solve(np.eye(L.rank) + L.V @ Z, L.V)
    return lambda B: (Y := F.left(B)) - Z @ (W @ Y)


def _by_border(F: Factor, L: LowRank) -> Function:
    """Return the solve with S + L, given the bordered matrix's inverse F."""
    return lambda B: F.left(np.pad(B, ((0, L.rank), (0, 0))))[: len(B)]


def _refined(solve: Function, op: Operator) -> Function:
    """Add one step of iterative refinement."""
    return lambda B: (X := solve(B)) + solve(B - op @ X)


def _is_stable(inverse: Factor, op: Operator) -> bool:
    """Test the backward error on a random solution, whose right side is as large as any."""
    b = op @ unit_noise(op.shape[1], op.dtype)
    return norm(b - op @ inverse.right(b)) <= _STABLE * norm(b)
