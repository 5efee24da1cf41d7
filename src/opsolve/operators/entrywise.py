"""Operators that move, weigh or pick entries."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse import issparse

from .. import _shapes
from .._arrays import Array, DType, Pair, as_finite, frozen
from .._memory import check_room
from .._shapes import Shape
from ..krylov.space import norm
from .base import Flat, Operator, T, Traits
from .composite import Adjoint, grouped
from .factors import Sparse, from_matrix
from .reading import Reader


class Transposition(Flat):
    """X ↦ X.transpose(axes)."""

    _traits = Traits(weak=True)
    _magnitude, _is_unitary, _label = 1.0, True, "transpose"

    def __init__(self, shape: Shape, axes: Sequence[int]) -> None:
        super().__init__(shape, tuple(shape[axis] for axis in axes))
        self._sources = [axis - len(shape) for axis in axes]
        self._targets = range(-len(shape), 0)

    def _forward(self, x: Array) -> Array:
        X = _shapes.unflatten(x, self._input_shape)
        return np.moveaxis(X, self._sources, self._targets).copy().reshape(x.shape)

    def _backward(self, y: Array) -> Array:
        Y = _shapes.unflatten(y, self._output_shape)
        return np.moveaxis(Y, self._targets, self._sources).copy().reshape(y.shape)

    def _declare(self, reader: Reader[T]) -> T:
        ndim = len(self._sources)
        return reader.transpose(self.input_shape, tuple(axis + ndim for axis in self._sources))


class Transpose(Transposition):
    """The map X ↦ Xᵀ, without conjugation. Its adjoint transposes back.

    Parameters
    ----------
    dims : shape
        The shape of X. The axes of a tensor are reversed, as by ``X.T``.

    Examples
    --------
    >>> from opsolve import Transpose
    >>> Transpose((1, 2)).apply([[1, 2]])
    array([[1.],
           [2.]])
    """

    def __init__(self, dims: Any) -> None:
        shape = _shapes.as_shape(dims, "dims")
        super().__init__(shape, range(len(shape))[::-1])

    def _adjoint(self) -> Operator:
        return Transpose(self.output_shape)

    def _formula(self, X: str) -> str:
        return f"{grouped(X)}.T"


class Hadamard(Flat):
    """The map X ↦ W ∘ X, entry by entry. Its adjoint multiplies by the conjugate of W.

    For data with holes, let W be the mask of the known entries, and put zeros in the holes of the
    right side.

    Parameters
    ----------
    W : array_like
        Weights, or a boolean mask. It is copied.

    Examples
    --------
    >>> from opsolve import Hadamard
    >>> Hadamard([[True, False], [True, True]]).apply([[1, 2], [3, 4]])
    array([[1., 0.],
           [3., 4.]])
    """

    def __init__(self, W: Any) -> None:
        weights = W if type(W) is np.ndarray and W.dtype == bool else as_finite(W, "W")
        is_mask = (W if issparse(W) else np.asarray(W)).dtype == bool
        super().__init__(weights.shape, weights.shape, float if is_mask else weights.dtype)
        self._weights = frozen((weights.astype(bool, copy=False) if is_mask else weights).ravel())
        self._traits = Traits(weak=is_mask)

    def _forward(self, x: Array) -> Array:
        return self._weights * x

    def _backward(self, y: Array) -> Array:
        return self._weights.conj() * y

    def _adjoint(self) -> Operator:
        return self.conj()

    def _conjugate(self) -> Operator:
        return Hadamard(self._weights.conj().reshape(self._input_shape))

    @property
    def _magnitude(self) -> float:
        w = self._weights
        length = math.sqrt(np.count_nonzero(w)) if w.dtype == bool else norm(w)
        return length / math.sqrt(max(self._rows, 1))

    def _declare(self, reader: Reader[T]) -> T:
        return reader.weights(self._weights.reshape(self._input_shape))

    def _formula(self, X: str) -> str:
        return f"W * {grouped(X)}"


class Conjugate(Flat):
    """X ↦ conj(X), which is linear over the reals only, and its own adjoint."""

    _traits = Traits(weak=True)
    _magnitude, _is_unitary, _label = 1.0, True, "conj"

    def __init__(self, shape: Shape) -> None:
        super().__init__(shape, shape, clinear=False)

    def _forward(self, x: Array) -> Array:
        return np.conjugate(x)

    def _backward(self, y: Array) -> Array:
        return np.conjugate(y)

    def _declare(self, reader: Reader[T]) -> T:
        return reader.conjugate(self._rows)


class Selection(Flat):
    """X ↦ X[index]. The adjoint adds up the entries that the index repeats."""

    _traits = Traits(weak=True)
    _magnitude = 1.0

    def __init__(self, shape: Shape, index: Any) -> None:
        chosen = positions(shape, index)
        super().__init__(shape, chosen.shape)
        self._chosen = chosen.ravel()
        self._by_axis = by_axis(shape, index)[0]

    def _forward(self, x: Array) -> Array:
        return x.take(self._chosen, axis=-1)

    def _backward(self, y: Array) -> Array:
        x = np.zeros((self._columns, *y.shape[-2::-1]), y.dtype)
        np.add.at(x, self._chosen, y.T)
        return x.T

    def sources(self, rows: Array) -> Array:
        """Return the flat positions that some entries of the result come from."""
        return self._chosen[rows]

    def _declare(self, reader: Reader[T]) -> T:
        if not (self._by_axis and self._rows):
            return reader.sparse(picking(self._chosen, self._columns))
        matrices = map(picking, self._by_axis, self.input_shape)
        return reader.product(1, list(map(from_matrix, matrices)))

    def _formula(self, X: str) -> str:
        return f"{grouped(X)}[...]"


class Spreading(Adjoint):
    """The adjoint of a selection, which puts entries in their places among zeros."""

    _original: Selection

    def _declare(self, reader: Reader[T]) -> T:
        return reader.sparse(picking(self._original._chosen, self._rows).T.tocsr())


def picking(positions: Array, size: int) -> Any:
    """Return the sparse matrix of x ↦ x[positions]."""
    parts = np.ones(len(positions)), positions, np.arange(len(positions) + 1)
    return scipy.sparse.csr_array(parts, shape=(len(positions), size))


def positions(shape: Shape, index: Any) -> Array:
    """Return the flat positions that a NumPy index picks, in the shape that it gives."""
    picked = np.broadcast_to(False, shape)[index]  # raises for a bad index
    if indices := by_axis(shape, index)[0]:
        steps = [along * math.prod(shape[k + 1 :]) for k, along in enumerate(indices)]
        return reduce(np.add.outer, steps).reshape(picked.shape)
    found = np.zeros((), np.intp)
    for n, grid in zip(shape, np.indices(shape, sparse=True), strict=True):
        found = n * found + np.broadcast_to(grid, shape)[index]
    return np.asarray(found if shape else found[index])


def by_axis(shape: Shape, index: Any) -> tuple[list[Array], Shape]:
    """Return what an index picks on each axis, and its shape; or nothing, if it mixes the axes."""
    items = list(index) if isinstance(index, tuple) else [index]
    listed = [k for k in items if not (k is None or k is Ellipsis or isinstance(k, slice))]
    if len(listed) == len(items) == len(shape) > 1 and _is_open_grid(listed):
        items = [np.ravel(item) for item in items]
    elif not (all(map(_is_integer, listed)) or (len(listed) == 1 and np.ndim(listed[0]) == 1)):
        return [], ()
    gap = next((k for k, item in enumerate(items) if item is Ellipsis), len(items))
    named = sum(item is not None and item is not Ellipsis for item in items)
    if named > len(shape):
        return [], ()
    items[gap : gap + 1] = [slice(None)] * (len(shape) - named)
    lengths = iter(shape)
    picked = [None if item is None else _picked_indices(next(lengths), item) for item in items]
    indices = [np.atleast_1d(along) for along in picked if along is not None]
    return indices, tuple(n for along in picked for n in ((1,) if along is None else along.shape))


def _picked_indices(length: int, item: Any) -> Array:
    """Return ``np.arange(length)[item]``, at the cost of what it picks."""
    picked = np.broadcast_to(False, length)[item,]  # raises for a bad index
    check_room("the entries that an index picks", 8 * picked.size)
    if isinstance(item, slice):
        return np.arange(*item.indices(length))
    item = np.asarray(item)
    return np.flatnonzero(item) if item.dtype == bool else item.astype(np.intp) % max(length, 1)


def _is_integer(item: Any) -> bool:
    return isinstance(item, int | np.integer) and not isinstance(item, bool)


def _is_open_grid(items: list[Any]) -> bool:
    """Tell whether an index is one that np.ix_ gives."""
    return all(
        np.ndim(item) == len(items) and np.size(item) == np.shape(item)[axis]
        for axis, item in enumerate(items)
    )


def find(ordered: Array, wanted: Array) -> Pair:
    """Return where some numbers stand in a sorted array, and which of them are there at all."""
    if not ordered.size:
        return np.zeros(wanted.shape, np.intp), np.zeros(wanted.shape, bool)
    places = np.minimum(np.searchsorted(ordered, wanted), len(ordered) - 1)
    return places, ordered[places] == wanted


class Compressed(Flat):
    """A sparse matrix on flat arrays. Without a dtype it only moves entries, and is weak."""

    def __init__(self, matrix: Any, dtype: DType | None = None) -> None:
        super().__init__(
            matrix.shape[1:], matrix.shape[:1], matrix.dtype if dtype is None else dtype
        )
        self._traits = Traits(weak=dtype is None)
        self._matrix = Sparse(matrix.astype(self.dtype, copy=False))

    def _forward(self, x: Array) -> Array:
        return self._matrix.right(x)

    def _backward(self, y: Array) -> Array:
        return self._matrix.H.right(y)

    @property
    def _magnitude(self) -> float:
        return self._matrix.frobenius / math.sqrt(max(min(self.shape), 1))

    def _declare(self, reader: Reader[T]) -> T:
        return reader.sparse(self._matrix.matrix)

    def _formula(self, X: str) -> str:
        return f"S {grouped(X)}"
