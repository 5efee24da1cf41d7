"""The pseudoinverse of one factor, by the cheapest decomposition that is safe."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._arrays import EPS, Array, DType, Function, double_dtype, on_each_vector
from .._shapes import MatrixShape
from ..forms.balancing import balance, is_well_scaled
from ..forms.sizes import Measure, absolute, of_matrix
from ..forms.splitting import split
from ..krylov.space import frobenius, norm
from ..operators.factors import Dense, Factor, Identity, Scaling
from .matrices import Substitution
from .rank import (
    MILD,
    MODEST,
    ROUNDINGS,
    SVD,
    full_rank_qr,
    truncated_svd,
)
from .regularity import is_regular, unit_noise

#: The random right sides that estimate the norm of an inverse.
_PROBES = 4


class Pseudoinverse(NamedTuple):
    """F⁺, and what is known of it."""

    factor: Factor
    rank: int
    #: ‖F⁺‖_F.
    inverse_norm: float
    #: The likely relative change in F⁺ b for a relative change of 1 in each entry of F.
    condition: float = 1.0
    is_rank_ambiguous: bool = False


class Solving(Factor):
    """A factor that is given by its products with a matrix, and by those of its adjoint."""

    def __init__(
        self, forward: Function, adjoint: Function, shape: MatrixShape, dtype: DType
    ) -> None:
        self._forward, self._adjoint = forward, adjoint
        self.shape, self.dtype, self.cost = shape, dtype, math.prod(shape)

    def left(self, X: Array) -> Array:
        return self._forward(X) if X.ndim == 2 else super().left(X)

    def right(self, X: Array) -> Array:
        return on_each_vector(lambda rows: self._forward(rows.T).T, X)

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
    return truncated_svd(F.dense(), Measure().dense(F), eps)


def diagonal(F: Identity | Scaling, eps: float) -> Array:
    """Return the entries of a diagonal factor, with zero for those that may be rounding error."""
    if isinstance(F, Identity):
        return np.ones(F.shape[0])
    d = F.entries.astype(double_dtype(F.dtype))
    return np.where(abs(d) > ROUNDINGS * max(eps * F.is_sum, EPS) * Measure().diagonal(F), d, 0)


def pseudoinverse(F: Factor, eps: float, is_explicit: bool = True) -> Pseudoinverse:
    """Invert a factor. For a few right sides, a square one needs no explicit inverse."""
    if F.is_identity:
        return Pseudoinverse(F, F.shape[0], math.sqrt(F.shape[0]))
    if isinstance(F, Scaling):
        inverse = np.where((d := diagonal(F, eps)) != 0, 1 / d, 0)
        return Pseudoinverse(Scaling(inverse), int(np.count_nonzero(d)), norm(inverse))
    return of_dense(F.dense(), Measure().dense(F), eps, is_explicit=is_explicit)


def of_dense(M: Array, E: Array, eps: float, *, is_explicit: bool = True) -> Pseudoinverse:
    """Invert a matrix whose entries have the sizes E: by LU or QR at full rank, else by the SVD."""
    if not M.size:
        found = None
    elif M.shape[0] == M.shape[1]:
        found = _by_lu(M, E, eps, is_explicit=is_explicit)
    elif M.shape[0] > M.shape[1]:
        found = _by_qr(M, E, eps)
    elif found := _by_qr(M.conj().T, E.T, eps):
        found = found._replace(factor=found.factor.H)
    if found and (found.condition < MILD or not split(E)):
        return found
    U, s, V, is_rank_ambiguous, condition = truncated_svd(M, E, eps)
    F = Solving(
        lambda B: V @ (U.conj().T @ B / s[:, None]),
        lambda B: U @ (V.conj().T @ B / s[:, None]),
        M.T.shape,
        U.dtype,
    )
    return Pseudoinverse(F, len(s), norm(1 / s), condition, is_rank_ambiguous)


def _by_lu(M: Array, E: Array, eps: float, *, is_explicit: bool) -> Pseudoinverse | None:
    """Invert a square matrix whose entries have the sizes E, unless it may be singular."""
    n, sizes = len(M), of_matrix(E)
    R, D, balanced = np.ones(n), np.ones(n), M
    if not is_well_scaled(sizes):
        R, D = balance(sizes, rows_first=True)
        balanced = R[:, None] * M * D
    typical_row = norm(R * sizes.rows(D)) / n
    if is_explicit:
        try:
            W = np.linalg.inv(balanced)
        except np.linalg.LinAlgError:
            return None
        condition = frobenius(W) * typical_row
        if n * condition < min(MODEST / 10, 0.01 / eps):  # if not, it would leave a large residual
            inverse = D[:, None] * W * R
            return Pseudoinverse(Dense(inverse), n, frobenius(inverse), condition)

    if (solve := dense_lu(balanced)) is None:
        return None
    F = unscaled_inverse(solve, R, D, M.dtype)
    noise = unit_noise(n * _PROBES, M.dtype).reshape(_PROBES, n)
    if not is_regular(F.right, M.dot, sizes.rows, noise[0] * sizes.rows(None), eps):
        return None
    noise /= math.sqrt(_PROBES)
    condition = frobenius(solve(noise.T, False)) * typical_row
    return Pseudoinverse(F, n, frobenius(F.right(noise)), condition)


def unscaled_inverse(solve: Substitution, R: Array, D: Array, dtype: DType) -> Solving:
    """Return M⁻¹, given the solve with R M D or with its adjoint."""
    return Solving(
        lambda B: D[:, None] * solve(R[:, None] * B, is_adjoint=False),
        lambda B: R[:, None] * solve(D[:, None] * B, is_adjoint=True),
        (len(R), len(R)),
        dtype,
    )


def dense_lu(M: Array) -> Substitution | None:
    """Return the solve with M or with its adjoint, unless a pivot is zero."""
    *lu, zero_pivot = scipy.linalg.get_lapack_funcs("getrf", (M,))(M)
    if zero_pivot:
        return None
    return lambda B, is_adjoint=False: scipy.linalg.lu_solve(
        lu, B, 2 * is_adjoint, check_finite=False
    )


def _by_qr(M: Array, E: Array, eps: float) -> Pseudoinverse | None:
    sizes = of_matrix(E)
    # Householder's QR keeps light rows only if the heavy ones come first.
    order = np.argsort(-sizes.rows(None))
    cancellation = (sizes.columns(None) / of_matrix(absolute(M)).columns(None)).max()
    found = full_rank_qr(M[order], eps * cancellation)
    if found is None:
        return None
    Q, W, condition = found
    Q = Q[np.argsort(order)]
    return Pseudoinverse(Dense(W @ Q.conj().T), len(W), frobenius(W), condition * cancellation)
