"""A matrix that is stored as the product of two thin ones."""

from __future__ import annotations

from typing import Any, Self

import numpy as np

from .._arrays import Array, Pair, as_finite, epsilon, frozen, max_entry, max_norm
from .._memory import check_room
from .._shapes import Shapes
from ..krylov.space import frobenius
from .base import Flat, Operator


class LowRank(Flat):
    """The matrix ``U @ V``, which is never formed unless you ask.

    It is the constant and the answer of an equation whose `Unknown` has ``storage="lowrank"``.
    Beside a dense unknown it is multiplied out.

    Sums, multiples, transposes and products with an `Operator` stay `LowRank`, and the ranks of a
    sum add up. A product with a bare matrix, dense or sparse, is an array.

    Parameters
    ----------
    U, V : array_like
        An m×k and a k×n matrix. They are copied.

    Attributes
    ----------
    U, V : ndarray
    rank : int
        Their inner dimension k.

    Examples
    --------
    >>> import numpy as np
    >>> from opsolve import LowRank, asoperator
    >>> B = np.array([[1.0], [2.0]])
    >>> (-LowRank(B, B.T)).toarray()
    array([[-1., -2.],
           [-2., -4.]])
    >>> asoperator(np.ones((3, 2))) @ LowRank(B, B.T)
    <LowRank of shape (3, 2) and rank 1, float64>
    """

    def __init__(self, U: Any, V: Any) -> None:
        left, right = as_finite(U, "U"), as_finite(V, "V")
        if left.ndim != 2 or right.ndim != 2 or left.shape[1] != len(right):
            raise ValueError(
                f"U and V have the shapes {left.shape} and {right.shape}; expected (m, k) and "
                "(k, n), as in LowRank(B, B.T)"
            )
        self._hold(frozen(left), frozen(right), right.shape[1:], left.shape[:1])

    def _hold(self, U: Array, V: Array, dims: Shapes, dimsd: Shapes) -> Self:
        self.U, self.V, self.rank = U, V, len(V)
        U.flags.writeable = V.flags.writeable = False
        super().__init__(dims, dimsd, np.result_type(U, V))
        return self

    def diagonal(self) -> Array:
        """Return the diagonal, from the factors."""
        length = min(self.shape)
        return np.einsum("ik,ki->i", self.U[:length], self.V[:, :length])

    def toarray(self) -> Array:
        """Form the matrix."""
        check_room(
            f"a dense {self._rows}x{self._columns} matrix",
            self.dtype.itemsize * self._rows * self._columns,
        )
        M = self.U @ self.V
        return (M + M.conj().T) / 2 if self._signs() is not None else M

    def sqrt(self) -> Array:
        """Return a thin Z with X = Z Zᴴ.

        Raises
        ------
        ValueError
            If X is not Hermitian and positive semidefinite, within the square root of eps.
        """
        if (signs := self._signs()) is not None and (signs > 0).all():
            return self.U.copy()
        if self._rows != self._columns:
            raise ValueError(f"X has shape {self.shape}; expected a square matrix for sqrt")
        eps = epsilon(self.dtype)
        Z, values, asymmetry = hermitian_part(self.U, self.V, eps)
        defect = max(asymmetry, -values.min(initial=0) / (max_norm(values) or 1))
        if defect > np.sqrt(eps):
            raise ValueError(
                f"X misses being Hermitian and semidefinite by {defect:.0e} of its size; "
                "expected such a matrix for sqrt. A Gramian solves A @ X + X @ A.T == "
                "-LowRank(B, B.T), with the minus sign"
            )
        return Z[:, values > 0]

    def _signs(self) -> Array | None:
        """Return d, if V = diag(d) Uᴴ with entries ±1."""
        if self._rows != self._columns:
            return None
        UH = self.U.conj().T
        is_plus, is_minus = (self.V == UH).all(axis=1), (self.V == -UH).all(axis=1)
        return np.where(is_plus, 1, -1) if (is_plus | is_minus).all() else None

    def _forward(self, x: Array) -> Array:
        return x @ self.V.T @ self.U.T

    def _backward(self, y: Array) -> Array:
        return y @ self.U.conj() @ self.V.conj()

    def _adjoint(self) -> Operator:
        return of_factors(self.V.conj().T, self.U.conj().T, self._output_shape, self._input_shape)

    def _conjugate(self) -> Operator:
        return of_factors(self.U.conj(), self.V.conj(), self._input_shape, self._output_shape)

    def _scaled(self, scalar: complex) -> LowRank:
        return of_factors(self.U, scalar * self.V, self._input_shape, self._output_shape)

    def __repr__(self) -> str:
        return f"<LowRank of shape {self.shape} and rank {self.rank}, {self.dtype}>"


def of_factors(U: Array, V: Array, dims: Shapes, dimsd: Shapes) -> LowRank:
    """Return U @ V between arrays of these shapes. The factors are neither checked nor copied."""
    return LowRank.__new__(LowRank)._hold(U, V, dims, dimsd)


def hermitian_part(U: Array, V: Array, rtol: float) -> tuple[Array, Array, float]:
    """Return `signed_factor` of the Hermitian part of X = U V, and ‖X − Xᴴ‖ / ‖X‖."""
    Q, R = np.linalg.qr(np.hstack([U, V.conj().T]))
    core = R[:, : len(V)] @ R[:, len(V) :].conj().T
    asymmetry = frobenius(core - core.conj().T) / (frobenius(core) or 1)
    return *signed_factor(Q, (core + core.conj().T) / 2, rtol), asymmetry


def signed_factor(Q: Array, core: Array, rtol: float) -> Pair:
    """Return Z and the eigenvalues λ, with Q core Qᴴ = Z sign(λ) Zᴴ, by falling magnitude.

    Q has orthonormal columns. Eigenvalues below ``rtol`` times the largest are left out.
    """
    values, W = np.linalg.eigh(core)
    sizes = abs(values)
    kept = np.argsort(-sizes)[: np.count_nonzero(sizes > rtol * max_entry(sizes))]
    return Q @ (W[:, kept] * np.sqrt(sizes[kept])), values[kept]
