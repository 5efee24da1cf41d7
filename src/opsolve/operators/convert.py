"""From any matrix or operator to one of ours, and from complex to real."""

from __future__ import annotations

from typing import Any

import numpy as np
import pylops

from .. import _shapes
from .._arrays import Array, Function, kind_of, real_dtype
from .._shapes import Shapes
from .base import FOREIGN, Flat, Operator
from .composite import Product
from .factors import Identity, read_matrix
from .foreign import Foreign, unwrap
from .kronecker import kronecker


def asoperator(A: Any, *, dims: Any = None, dimsd: Any = None) -> Operator:
    """Return any matrix or LinearOperator as an `Operator`.

    Parameters
    ----------
    A : array_like, sparse matrix or LinearOperator
        A matrix is copied. A foreign operator is applied to a few vectors, to learn its dtype, its
        precision and whether it is linear over the complex numbers.
    dims, dimsd : shape or tuple of shapes, optional
        The shapes in which to read its input and its output. By default they are its own.

    Returns
    -------
    Operator

    Examples
    --------
    >>> import numpy as np
    >>> from opsolve import asoperator
    >>> op = asoperator(np.ones((1, 6)), dims=(2, 3))
    >>> op.apply([[1, 2, 3], [4, 5, 6]])
    array([21.])
    """
    op = read_operator(A, "A")
    dims = op.input_shape if dims is None else _shapes.as_shapes(dims, "dims")
    dimsd = op.output_shape if dimsd is None else _shapes.as_shapes(dimsd, "dimsd")
    for name, shapes, size in (("dims", dims, op.shape[1]), ("dimsd", dimsd, op.shape[0])):
        if _shapes.size(shapes) != size:
            raise ValueError(
                f"{name} is {shapes}, with {_shapes.size(shapes)} entries; expected {size} entries"
            )
    return reshaped(op, dims, dimsd)


def read_operator(value: Any, name: str) -> Operator:
    """Convert an argument, which errors call by its ``name``."""
    if isinstance(value, Operator):
        return value
    if type(value) is pylops.MatrixMult:
        matrix = read_matrix(value.A, name)
        count = value.shape[1] // max(matrix.shape[1], 1)
        others = tuple(map(int, value.dims[1:])) if value.dims[0] == matrix.shape[1] else (count,)
        op = kronecker([matrix, *map(Identity, () if value.explicit else others)])
        return reshaped(op, *(_shapes.as_shape(s, name) for s in (value.dims, value.dimsd)))
    value = unwrap(value)
    if isinstance(value, FOREIGN):
        return Foreign(value, name)
    if callable(value):
        raise TypeError(
            f"{name} is {kind_of(value)}; expected a matrix or an operator, such as "
            "LinearMap(forward, adjoint, dims, dimsd)"
        )
    if hasattr(getattr(value, "difference", value), "_mapped_by"):
        raise TypeError(
            f"{name} is {value!r}; expected a matrix or an operator. Equations go to solve. For "
            "lstsq or prepare, pass expression.operator() and, separately, the structure"
        )
    return kronecker([read_matrix(value, name)])


def reshaped(op: Operator, dims: Shapes, dimsd: Shapes) -> Operator:
    """Return the same matrix, on other shapes of the same sizes."""
    if (dims, dimsd) == (op.input_shape, op.output_shape):
        return op
    return Product(op._operands if type(op) is Product else [op], dims, dimsd)


def as_real(op: Any) -> Operator:
    """Return the same map on stacked real and imaginary parts.

    The result is real and has a matrix, so it is safe in any SciPy routine, even if ``op`` is
    linear over the reals only. A flat x becomes ``concatenate([x.real, x.imag])``, and a shaped X
    becomes ``stack([X.real, X.imag])``. A side that is real already stays as it is, and a real
    operator is returned unchanged.

    Parameters
    ----------
    op : array_like, sparse matrix or LinearOperator

    Returns
    -------
    Operator

    Examples
    --------
    >>> from opsolve import as_real
    >>> as_real([[2 + 1j]]).todense()
    array([[ 2., -1.],
           [ 1.,  2.]])
    """
    op = read_operator(op, "op")
    return op if op.dtype.kind == "f" and op.clinear else Realified(op)


class Realified(Flat):
    """A complex operator on real coordinates."""

    def __init__(self, op: Operator) -> None:
        self._complex, self._is_real = op, (op._traits.real_output, op._traits.real_input)
        dimsd, dims = map(_doubled, (op.output_shape, op.input_shape), self._is_real)
        super().__init__(dims, dimsd, real_dtype(op.dtype))
        self._ours = op._ours
        self._traits = op._traits._replace(real_input=False, real_output=False)

    def _forward(self, x: Array) -> Array:
        return self._through(self._complex._forward, x, 1)

    def _backward(self, y: Array) -> Array:
        return self._through(self._complex._backward, y, 0)

    def _through(self, product: Function, v: Array, side: int) -> Array:
        if np.iscomplexobj(v):
            return self._through(product, v.real, side) + 1j * self._through(product, v.imag, side)
        return self.split(product(self.join(v, side)), 1 - side)

    def split(self, z: Array, side: int) -> Array:
        """Return the real coordinates of a complex output (side 0) or input (side 1)."""
        return z.real if self._is_real[side] else np.concatenate([z.real, z.imag], axis=-1)

    def join(self, x: Array, side: int) -> Array:
        """Undo `split`."""
        half = x.shape[-1] // 2
        return x if self._is_real[side] else x[..., :half] + 1j * x[..., half:]

    def _formula(self, X: str) -> str:
        return f"as_real({self._complex._formula(X)})"


def _doubled(shapes: Shapes, is_real: bool) -> Shapes:
    if is_real:
        return shapes
    if _shapes.is_flat(shapes) or _shapes.is_tuple(shapes):
        return (2 * _shapes.size(shapes),)
    return (2, *shapes)
