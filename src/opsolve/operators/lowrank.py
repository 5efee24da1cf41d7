"""A matrix that is stored as the product of two thin ones."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._arrays import Array, as_finite, epsilon, frozen
from .._memory import check_room
from .base import Flat, Operator


class LowRank(Flat):
    """The matrix ``U @ V``, which is never formed unless you ask.

    It is the constant and the answer of an equation whose `Unknown` has ``storage="lowrank"``.
    Beside a dense unknown it is multiplied out. Sums, multiples and transposes stay `LowRank`.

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
    >>> from opsolve import LowRank
    >>> B = np.array([[1.0], [2.0]])
    >>> (-LowRank(B, B.T)).toarray()
    array([[-1., -2.],
           [-2., -4.]])
    """

    def __init__(self, U: Any, V: Any) -> None:
        left, right = as_finite(U, "U"), as_finite(V, "V")
        if left.ndim != 2 or right.ndim != 2 or left.shape[1] != len(right):
            raise ValueError(
                f"U and V have the shapes {left.shape} and {right.shape}; expected (m, k) and "
                "(k, n), as in LowRank(B, B.T)"
            )
        self.U, self.V, self.rank = frozen(left), frozen(right), len(right)
        super().__init__(right.shape[1:], left.shape[:1], np.result_type(left, right))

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
        Q, R = np.linalg.qr(np.hstack([self.U, self.V.conj().T]))
        core = R[:, : self.rank] @ R[:, self.rank :].conj().T
        values, W = np.linalg.eigh((core + core.conj().T) / 2)
        largest, eps = abs(core).max(initial=0), epsilon(self.dtype)
        defect = max(abs(core - core.conj().T).max(initial=0), -values.min(initial=0))
        if defect > np.sqrt(eps) * largest:
            raise ValueError(
                f"X misses being Hermitian and semidefinite by {defect / largest:.0e} of its size; "
                "expected such a matrix for sqrt. A Gramian solves A @ X + X @ A.T == "
                "-LowRank(B, B.T), with the minus sign"
            )
        kept = np.flatnonzero(values > eps * largest)[::-1]
        return Q @ (W[:, kept] * np.sqrt(values[kept]))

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
        return LowRank(self.V.conj().T, self.U.conj().T)

    def _conjugate(self) -> Operator:
        return LowRank(self.U.conj(), self.V.conj())

    def _scaled(self, scalar: complex) -> LowRank:
        return LowRank(self.U, scalar * self.V)

    def __add__(self, other: Any) -> Any:
        if isinstance(other, LowRank) and other.shape == self.shape:
            return LowRank(np.hstack([self.U, other.U]), np.vstack([self.V, other.V]))
        return super().__add__(other)

    def __sub__(self, other: Any) -> Any:
        return self + other._scaled(-1) if isinstance(other, LowRank) else super().__sub__(other)

    def __repr__(self) -> str:
        return f"<LowRank of shape {self.shape} and rank {self.rank}, {self.dtype}>"
