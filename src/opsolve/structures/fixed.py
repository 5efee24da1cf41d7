"""The structure that pins entries to values."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse import issparse

from .._arrays import Array, Pair, as_coordinates, as_finite, as_numbers, sparse_entries
from .._shapes import Shape
from ..operators.entrywise import by_axis, find, positions
from .base import Outline, Structure
from .ties import Pin


class Fixed(Structure):
    """``X[where] = values``.

    With `Symmetric`, fixing an entry fixes its mirror image too. Values that should be equal may
    differ by rounding errors; one of them is then used for both.

    Parameters
    ----------
    where : index
        Any NumPy index: ``np.s_[:3, :3]``, ``(rows, columns)``, ``np.ix_(...)`` or a mask.
    values : array_like
        They broadcast to the shape of ``X[where]``, as in an assignment. For a mask M and a full
        matrix X0, that is ``Fixed(M, X0[M])``.

    Examples
    --------
    >>> import numpy as np
    >>> from opsolve import Fixed, Unknown, solve
    >>> X = Unknown((2, 2), Fixed(np.s_[0, :], [8, 9]))
    >>> solve(X == [[1, 2], [3, 4]]).x.round(12)
    array([[8., 9.],
           [3., 4.]])
    """

    _needs = "any"
    _outline = Outline()

    def __init__(self, where: Any, values: Any) -> None:
        self._where = copy.deepcopy(where)
        if issparse(where):
            self._where = np.unravel_index(
                sparse_entries(where, "where", as_numbers)[0], where.shape
            )
        read = as_coordinates if issparse(values) else as_finite
        self._values: Any = read(values, "values").copy()
        self._types = [(self._values.dtype, type(values) in (int, float, complex))]

    def _conditions(self, entry: Array) -> list[Pin]:
        return [Pin(*self._spread(entry.shape))]

    def _stored_conditions(self, shape: Shape, stored: Array) -> list[Pin]:
        indices, block = by_axis(shape, self._where)
        is_block = len(block) == 2 and indices and self._values.shape in ((), block)
        if is_block and all(len(np.unique(along)) == len(along) for along in indices):
            numbers, values, count = self._in_block(shape, stored, indices)
        else:
            where, spread = self._spread(shape)
            places, is_stored = find(stored, where)
            numbers, values = places[is_stored], spread[is_stored]
            count = int(np.count_nonzero(spread))
        if np.count_nonzero(values) < count:
            raise ValueError(
                "structure contradicts itself: Fixed(where, values) has a value that is not zero "
                "outside the pattern; expected conditions that some matrix meets"
            )
        return [Pin(numbers, values)]

    def _in_block(
        self, shape: Shape, stored: Array, indices: list[Array]
    ) -> tuple[Array, Array, int]:
        """Return the stored entries in a block, their values, and how many are not zero in all."""
        places = [np.full(n, -1) for n in shape]
        for place, along in zip(places, indices, strict=True):
            place[along] = np.arange(len(along))
        i, j = (place[k] for place, k in zip(places, np.divmod(stored, shape[1]), strict=True))
        numbers = np.flatnonzero((i >= 0) & (j >= 0))
        if not self._values.shape:
            count = bool(self._values) * len(indices[0]) * len(indices[1])
            return numbers, np.broadcast_to(self._values, numbers.shape), count
        block = scipy.sparse.csr_array(self._values)
        values = block[i[numbers], j[numbers]] if numbers.size else np.zeros(0)
        return numbers, values, block.count_nonzero()

    def _spread(self, shape: Shape) -> Pair:
        """Return the flat positions of ``X[where]``, and the values in the same shape."""
        if _is_integer_mask(self._where, shape):
            raise TypeError(
                "where holds the integers 0 and 1 in Fixed(where, values), which would index rows; "
                "expected a boolean mask, such as where.astype(bool)"
            )
        try:
            where = positions(shape, self._where)
        except IndexError as error:
            raise ValueError(
                f"where does not fit in Fixed(where, values): {error}; "
                f"expected an index into shape {shape}"
            ) from None
        values = np.empty(where.shape, self._values.dtype)
        try:
            values[...] = as_finite(self._values, "values")
        except ValueError:
            raise ValueError(
                f"values has shape {self._values.shape} in Fixed(where, values); "
                f"expected {where.shape}, the shape of X[where]"
            ) from None
        return where, values

    def __repr__(self) -> str:
        return f"Fixed(..., values of shape {self._values.shape})"


def _is_integer_mask(where: Any, shape: Shape) -> bool:
    if len(shape) < 2 or not isinstance(where, np.ndarray | list):
        return False
    where = np.asarray(where)
    return where.shape == shape and where.dtype.kind in "iu" and bool(np.isin(where, (0, 1)).all())
