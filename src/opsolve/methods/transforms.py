"""The fast transforms that make an axis's Hermitian coefficient, or its Gram matrices, diagonal.

The Fourier transform does so for periodic filters and differences. The cosine transform does for
symmetric filters that reflect at the edges, and for first differences (Strang, 1999). The sine
transform does for second differences with zeros beyond the edges.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.fft

from .._arrays import EPS, Array, double_dtype
from ..forms import costs
from ..forms.form import Memo
from ..forms.normal_operator import Normal
from ..inverses.matrices import by_parts
from ..krylov.space import SERIAL, norm
from ..operators.factors import Dense, Factor
from .by_axis import on_each_axis, once

#: A matrix is diagonal if the rest of it is at most this many roundings of double precision.
_ROUNDINGS = 50
#: The cost of a transform, for each entry.
COST = 4 * costs.PASS
#: From this order on, a sine transform of most lengths keeps up with a dense product.
_LONG = 500
#: The sine transform, which is its own inverse.
_sine = partial(scipy.fft.dst, type=1)


class Transform(Factor):
    """A unitary matrix, known by its product and that of its inverse."""

    is_isometry = True

    def __init__(
        self, n: int, kind: type, there: Callable[..., Array], back: Callable[..., Array]
    ) -> None:
        """A complex one must be symmetric."""
        self.shape, self.dtype, self.cost = (n, n), np.dtype(kind), COST * n
        self._there, self._inverse = there, partial(Transform, n, kind, back, there)

    def left(self, X: Array) -> Array:
        return self.right(X, axis=-2)

    def right(self, X: Array, axis: int = -1) -> Array:
        return self._there(np.asarray(X, double_dtype(X.dtype)), axis=axis, norm="ortho")

    @property
    def T(self) -> Factor:
        return self if self.dtype.kind == "c" else self._inverse()

    def _conjugate(self) -> Factor:
        return self._inverse()


def _hartley(X: Array, **how: object) -> Array:
    """Apply the real form of the Fourier transform, which is its own inverse."""
    return by_parts(lambda V: (Y := scipy.fft.fft(V, **how)).real - Y.imag)(X)


def with_transforms(memo: Memo, normal: Normal) -> Normal:
    """Note the transform that fits each axis of a matrix or a tensor, if any does."""

    def of_axis(axis: int) -> Factor | None:
        factors = [F for F in normal.factors(axis) if not F.is_identity]
        return once(memo, _diagonalizing, *factors, product=_gram_product) if factors else None

    if len(normal.dims) < 2 or any(len(group) > 1 for group in normal.groups):
        return normal
    return normal._replace(
        transforms={k: Q for k, Q in enumerate(on_each_axis(normal, of_axis)) if Q}
    )


def _diagonalizing(*factors: Factor, product: Callable[..., Array]) -> Factor | None:
    """Return the first transform Q for which ``product(F, Q, x)`` is diagonal in x, for each F."""
    n = factors[0].shape[1]
    x = SERIAL.random(n)

    def is_diagonal(F: Factor, Q: Factor) -> bool:
        image = product(F, Q, x)
        return norm(image - product(F, Q, np.ones(n)) * x) < _ROUNDINGS * EPS * norm(image)

    periodic = Transform(n, float, _hartley, _hartley)
    if any(F.dtype.kind == "c" for F in factors):
        periodic = Transform(n, complex, scipy.fft.ifft, scipy.fft.fft)
    choices = [Transform(n, float, scipy.fft.idct, scipy.fft.dct), periodic]
    if n >= _LONG:
        choices.append(Transform(n, float, _sine, _sine))
    return next((Q for Q in choices if all(is_diagonal(F, Q) for F in factors)), None)


def eigenvectors(F: Factor) -> Factor | None:
    """Return the transform that makes a large Hermitian factor diagonal, if there is one."""
    return _diagonalizing(F, product=_similar) if F.shape[0] >= _LONG else None


def eigenpairs(F: Factor) -> tuple[Array, Factor]:
    """Return a Hermitian factor's eigenvalues, in any order, and its orthonormal eigenvectors."""
    if Q := eigenvectors(F):
        return _similar(F, Q, np.ones(F.shape[0])).real, Q
    values, V = np.linalg.eigh(F.dense())
    return values, Dense(V)


def _similar(F: Factor, Q: Factor, x: Array) -> Array:
    return Q.H.right(F.right(Q.right(x)))


def squares(F: Factor, Q: Factor) -> Array:
    """Return the squared lengths of the orthogonal columns of F Q, to a rounding of the largest."""
    return abs(_gram_product(F, Q, np.ones(Q.shape[1])))


def _gram_product(F: Factor, Q: Factor, x: Array) -> Array:
    return Q.H.right(F.H.right(F.right(Q.right(x))))
