"""The maps behind NumPy's vocabulary. They hold no data, so they keep their input's precision."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from .._arrays import Array
from .._shapes import Shape
from .base import Flat, Operator, T, Traits
from .entrywise import Conjugate, picking
from .factors import Identity, from_matrix
from .kronecker import Stages, identity, product_magnitude
from .reading import Reader


class Along(Flat):
    """Matrices that hold no data of the user's, each along one axis."""

    _traits = Traits(weak=True)

    def __init__(self, shape: Shape, matrices: Mapping[int, Any], name: str) -> None:
        self._factors = [
            from_matrix(matrices[axis]) if axis in matrices else Identity(n)
            for axis, n in enumerate(shape)
        ]
        super().__init__(shape, tuple(F.shape[0] for F in self._factors))
        self._stages, self._label = Stages(self._factors), name

    def _forward(self, x: Array) -> Array:
        return self._stages.run(x).astype(x.dtype, copy=False)

    def _backward(self, y: Array) -> Array:
        return self._stages.H.run(y).astype(y.dtype, copy=False)

    @property
    def _magnitude(self) -> float | None:
        return product_magnitude(1, self._factors)

    def _declare(self, reader: Reader[T]) -> T:
        return reader.product(1, self._factors)


def summation(shape: Shape, axes: Sequence[int]) -> Operator:
    """Sum over some axes, which stay with the length 1."""
    return Along(shape, {axis: np.ones((1, shape[axis])) for axis in axes}, "sum")


def repetition(shape: Shape, full: Shape) -> Operator:
    """Repeat the axes of length 1, to fill the full shape."""
    stretched = [axis for axis, n in enumerate(shape) if n != full[axis]]
    return Along(shape, {axis: np.ones((full[axis], 1)) for axis in stretched}, "repeat")


def differences(shape: Shape, axis: int, order: int) -> Operator:
    """Take differences of neighbours along an axis, this many times."""
    n, order = shape[axis], min(order, shape[axis])
    weights = [(-1.0) ** (order - k) * math.comb(order, k) for k in range(order + 1)]
    D = scipy.sparse.diags_array(weights, offsets=range(order + 1), shape=(n - order, n))
    return Along(shape, {axis: D}, "diff")


def padding(shape: Shape, axis: int, start: int, length: int) -> Operator:
    """Lengthen an axis with zeros, so that the entries begin at ``start``."""
    return Along(shape, {axis: picking(start + np.arange(shape[axis]), length).T}, "pad")


class Component(Flat):
    """X ↦ Re X, or Im X. Neither makes a real problem complex."""

    _traits = Traits(weak=True)
    _magnitude = 1.0

    def __init__(self, shape: Shape, *, imaginary: bool = False) -> None:
        super().__init__(shape, shape, clinear=False)
        self._is_imaginary, self._label = imaginary, "Im" if imaginary else "Re"

    def _forward(self, x: Array) -> Array:
        return (x.imag if self._is_imaginary else x.real).astype(x.dtype)

    def _backward(self, y: Array) -> Array:
        return 1j * y.real if self._is_imaginary else self._forward(y)

    def _declare(self, reader: Reader[T]) -> T:
        half, shape = (-0.5j if self._is_imaginary else 0.5), self.input_shape or (1,)
        return reader.sum([(half, identity(shape)), (half.conjugate(), Conjugate(shape))])


class Cumulative(Flat):
    """The running sums of a vector."""

    _traits = Traits(weak=True)
    _label = "cumsum"

    def __init__(self, length: int) -> None:
        super().__init__((length,), (length,))

    def _forward(self, x: Array) -> Array:
        return np.cumsum(x, axis=-1)

    def _backward(self, y: Array) -> Array:
        return np.cumsum(y[..., ::-1], axis=-1)[..., ::-1]


class Fourier(Flat):
    """NumPy's discrete Fourier transform of a vector, which it first pads or cuts to n entries."""

    _traits = Traits(weak=True)

    def __init__(self, length: int, n: int | None, norm: Any, *, is_inverse: bool) -> None:
        np.fft.fft(np.zeros(length), n, norm=norm)  # raises for a bad argument
        super().__init__((length,), (length if n is None else n,), complex)
        self._norm, self._is_inverse = norm, is_inverse
        self._label = "ifft" if is_inverse else "fft"

    def _forward(self, x: Array) -> Array:
        return (np.fft.ifft if self._is_inverse else np.fft.fft)(x, self._rows, norm=self._norm)

    def _backward(self, y: Array) -> Array:
        opposite: Any = {"ortho": "ortho", "forward": "backward"}.get(self._norm, "forward")
        x = (np.fft.fft if self._is_inverse else np.fft.ifft)(y, norm=opposite)[
            ..., : self._columns
        ]
        return np.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, self._columns - x.shape[-1])])
