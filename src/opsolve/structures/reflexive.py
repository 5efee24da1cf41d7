"""X = ±R X S, which is a pattern of zeros in the eigenvectors of R and S."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._arrays import Array, DType, as_finite, epsilon, frozen, max_norm, real_dtype
from .._shapes import Shape
from ..operators.base import Operator
from ..operators.kronecker import Sandwich
from .base import Intersection, Structure
from .patterns import Pattern
from .symmetries import Mirror, Real
from .ties import Pin


class Reflexive(Structure):
    """X = sign · R X S, for orthogonal involutions R and S. It holds to rounding.

    If R = S it combines with `Symmetric`, `SkewSymmetric`, `Hermitian` and `SkewHermitian`, and
    in any case with `Real`. Complex R and S combine only with the two Hermitian ones. Any other
    combination raises ValueError.

    Parameters
    ----------
    R, S : array_like
        Matrices with R = Rᴴ = R⁻¹, and likewise S.
    sign : {1, -1}, optional
        -1 gives the anti-reflexive matrices.

    Examples
    --------
    >>> from opsolve import Reflexive, Unknown, solve
    >>> J = [[0, 1], [1, 0]]
    >>> X = Unknown((2, 2), Reflexive(J, J))
    >>> solve(X == [[1, 2], [4, 7]]).x.round(12)
    array([[4., 3.],
           [3., 4.]])
    """

    def __init__(self, R: Any, S: Any, sign: int = 1) -> None:
        if sign not in (1, -1):
            raise ValueError(f"sign is {sign!r}; expected 1 or -1")
        self._R, self._S, self._sign = _involution(R, "R"), _involution(S, "S"), sign
        self._types = [(self._R.dtype, False), (self._S.dtype, False)]

    def _conditions(self, entry: Array) -> list[Pin]:
        raise NotImplementedError("a reflexive matrix has no tied entries")

    def _take_over(
        self, others: Sequence[Structure], shape: Shape, dtype: DType
    ) -> tuple[Operator, Array]:
        R, S = self._R, self._S
        if shape != (len(R), len(S)):
            raise ValueError(
                f"structure {self!r} is on an unknown of shape {shape}; "
                f"expected {(len(R), len(S))}, the orders of R and S"
            )
        same = R.shape == S.shape and np.allclose(R, S, rtol=0, atol=_tolerance(R))
        real = not (R.imag.any() or S.imag.any())
        for other in others:
            mirror = isinstance(other, Mirror) and same and (real or other._conjugate)
            if not (mirror or (isinstance(other, Real) and real)):
                raise ValueError(
                    f"structure Reflexive(R, S) & {other!r} is not supported; expected Real(), or "
                    "a symmetry such as Symmetric() with R = S. Real, Symmetric and SkewSymmetric "
                    "need real R and S"
                )
        # X = U Z Vᴴ, where Z has the same symmetry and a pattern of zeros.
        precision = real_dtype(dtype) if real else dtype
        r, U = np.linalg.eigh((R.real if real else R).astype(precision))
        s, V = (r, U) if same else np.linalg.eigh((S.real if real else S).astype(precision))
        pattern = Pattern(self._sign * np.outer(r, s) > 0)
        inner, offset = Intersection([pattern, *others]).parametrize(shape, dtype)
        basis = Sandwich(U, V.conj().T) @ inner
        if others:  # projecting makes their ties hold exactly, not to rounding
            exact, _ = Intersection(others).parametrize(shape, dtype)
            basis = exact @ exact.H @ basis
        return basis, offset

    def __repr__(self) -> str:
        return f"Reflexive(R, S, sign={self._sign})"


def _tolerance(R: Array) -> float:
    return 100 * max(len(R), 1) ** 0.5 * epsilon(R.dtype)


def _involution(value: Any, name: str) -> Array:
    R = frozen(as_finite(value, name))
    if R.ndim != 2 or R.shape[0] != R.shape[1]:
        raise ValueError(f"{name} has shape {R.shape}; expected a square matrix")
    defect = max(max_norm(R - R.conj().T), max_norm(R @ R - np.eye(len(R))))
    if defect > _tolerance(R):
        raise ValueError(
            f"{name} misses {name} = {name}.H = inv({name}) by {defect:.1e}; "
            "expected an orthogonal involution"
        )
    return R
