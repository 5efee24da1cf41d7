"""The pseudoinverse of one factor, by the cheapest decomposition that is safe."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._arrays import EPS, Array, DType, Function
from ..forms.balancing import EVEN, balance, is_even, spread
from ..forms.sizes import Measure, absolute, of_matrix
from ..krylov.space import norm
from ..operators.factors import Dense, Factor, Identity, Scaling
from .matrices import frobenius
from .rank import MILD, MODEST, ROUNDINGS, SVD, full_rank_qr, independent_blocks, truncated_svd
from .regularity import is_regular, unit_noise


class Pseudoinverse(NamedTuple):
    """F⁺, and what is known of it."""

    factor: Factor
    rank: int
    #: ‖F⁺‖_F.
    amplification: float
    #: The likely relative change in F⁺ b for a relative change of 1 in each entry of F.
    condition: float = 1.0
    close_call: bool = False


class Solving(Factor):
    """A factor that is given by its products with a matrix, and by those of its adjoint."""

    def __init__(
        self, forward: Function, adjoint: Function, shape: tuple[int, int], dtype: DType
    ) -> None:
        self._forward, self._adjoint = forward, adjoint
        self.shape, self.dtype, self.cost = shape, dtype, math.prod(shape)

    def left(self, X: Array) -> Array:
        return self._forward(X) if X.ndim == 2 else self.right(X.mT).mT

    def right(self, X: Array) -> Array:
        columns = X.reshape(math.prod(X.shape[:-1]), X.shape[-1]).T
        return self._forward(columns).T.reshape(*X.shape[:-1], self.shape[0])

    @property
    def T(self) -> Factor:
        return self.H.conj()

    @property
    def H(self) -> Factor:
        return Solving(self._adjoint, self._forward, self.shape[::-1], self.dtype)

    def _conjugate(self) -> Factor:
        return Solving(
            lambda X: self._forward(X.conj()).conj(),
            lambda X: self._adjoint(X.conj()).conj(),
            self.shape,
            self.dtype,
        )


def decompose(F: Factor, eps: float) -> SVD:
    """Return a factor's SVD."""
    E = Measure().dense(F)
    return truncated_svd(F.dense(), eps, lambda: E, of_matrix(E).columns(None).max(initial=0))


def diagonal(F: Identity | Scaling, eps: float) -> Array:
    """Return the entries of a diagonal factor, with zero for those that may be rounding error."""
    if isinstance(F, Identity):
        return np.ones(F.shape[0])
    d = F.entries.astype(np.promote_types(F.dtype, float))
    return np.where(abs(d) > ROUNDINGS * max(eps * F.is_sum, EPS) * Measure().diagonal(F), d, 0)


def of_diagonal(F: Scaling, eps: float) -> Pseudoinverse:
    """Invert a diagonal factor."""
    d = diagonal(F, eps)
    inverse = np.where(d != 0, 1 / d, 0)
    return Pseudoinverse(Scaling(inverse), int(np.count_nonzero(d)), norm(inverse))


def pseudoinverse(F: Factor, eps: float) -> Pseudoinverse:
    """Invert a factor."""
    if isinstance(F, Identity):
        return Pseudoinverse(F, F.shape[0], math.sqrt(F.shape[0]))
    if isinstance(F, Scaling):
        return of_diagonal(F, eps)
    return of_dense(F.dense(), Measure().dense(F), eps)


def of_dense(M: Array, E: Array, eps: float) -> Pseudoinverse:
    """Invert a matrix whose entries have the sizes E: by LU or QR at full rank, else by the SVD."""
    if not M.size:
        found = None
    elif M.shape[0] == M.shape[1]:
        found = by_lu(M, E, eps)
    elif M.shape[0] > M.shape[1]:
        found = _by_qr(M, E, eps)
    elif found := _by_qr(M.conj().T, E.T, eps):
        found = found._replace(factor=found.factor.H)
    if found and (found.condition < MILD or not independent_blocks(E)):
        return found
    scale = of_matrix(E).columns(None).max(initial=0)
    return _by_svd(truncated_svd(M, eps, lambda: E, scale, orthonormal=False))


def by_lu(M: Array, E: Array, eps: float) -> Pseudoinverse | None:
    """Invert a square matrix whose entries have the sizes E, unless it may be singular."""
    n, sizes = len(M), of_matrix(E)
    R, D = (np.ones(n), np.ones(n)) if is_even(sizes) else balance(sizes, rows_first=True)
    balanced = R[:, None] * M * D
    try:
        W = np.linalg.inv(balanced)
    except np.linalg.LinAlgError:
        return None
    condition = frobenius(W) * norm(R * sizes.rows(D)) / n
    inverse = D[:, None] * W * R
    if n * condition < min(MODEST / 10, 0.01 / eps):
        return Pseudoinverse(Dense(inverse), n, frobenius(inverse), condition)

    # An explicit inverse would leave a large residual. Triangular solves do not.
    getrf = scipy.linalg.get_lapack_funcs("getrf", (balanced,))
    lu = getrf(balanced)[:2]

    def solver(before: Array, after: Array, trans: int) -> Function:
        return lambda B: (
            after[:, None]
            * scipy.linalg.lu_solve(lu, before[:, None] * B, trans, check_finite=False)
        )

    F = Solving(solver(R, D, 0), solver(D, R, 2), M.shape, M.dtype)
    if not is_regular(
        F.right, M.dot, sizes.rows, unit_noise(n, M.dtype, 0) * sizes.rows(None), eps
    ):
        return None
    return Pseudoinverse(F, n, frobenius(inverse), condition)


def _by_qr(M: Array, E: Array, eps: float) -> Pseudoinverse | None:
    sizes = of_matrix(E)
    rows = sizes.rows(None)
    # Householder's QR keeps light rows only if the heavy ones come first.
    order = np.argsort(-rows) if spread(rows) > EVEN else None
    cancellation = (sizes.columns(None) / of_matrix(absolute(M)).columns(None)).max()
    found = full_rank_qr(M if order is None else M[order], eps * cancellation)
    if found is None:
        return None
    Q, W, condition = found
    Q = Q if order is None else Q[np.argsort(order)]
    return Pseudoinverse(Dense(W @ Q.conj().T), len(W), frobenius(W), condition * cancellation)


def _by_svd(svd: SVD) -> Pseudoinverse:
    U, s, V, close_call, condition = svd
    F = Solving(
        lambda B: V @ (U.conj().T @ B / s[:, None]),
        lambda B: U @ (V.conj().T @ B / s[:, None]),
        (len(V), len(U)),
        U.dtype,
    )
    amplification = norm(np.linalg.norm(U, axis=0) * np.linalg.norm(V, axis=0) / s)
    return Pseudoinverse(F, len(s), amplification, condition, close_call)
