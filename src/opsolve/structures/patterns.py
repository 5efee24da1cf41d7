"""Patterns of zeros, and the rest of a structure on the entries that they allow."""

from __future__ import annotations

import contextlib
import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from .._arrays import Array, DType, Pair, as_count, runs, sparse_entries
from .._memory import check_room
from .._shapes import Shape
from ..operators.entrywise import find
from . import ties
from .base import Intersection, Outline, Structure
from .fixed import Fixed
from .symmetries import Invariance
from .ties import Pin, Tie, Tied


class ZeroPattern(Structure):
    """A structure that allows some entries, named by their flat positions, and no others."""

    _outline = Outline()

    @abstractmethod
    def _count(self, shape: Shape) -> int:
        """Return how many entries it allows."""

    @abstractmethod
    def _allowed(self, shape: Shape) -> Array:
        """Return the allowed entries, in order."""

    @abstractmethod
    def _allows(self, shape: Shape, positions: Array) -> Array:
        """Tell which of these entries it allows."""

    def _conditions(self, entry: Array) -> list[Pin]:
        self._count(entry.shape)  # checks the shape
        return [Pin(np.delete(entry, self._allowed(entry.shape)))]

    def _take_over(
        self, others: Sequence[Structure], shape: Shape, dtype: DType
    ) -> tuple[Tied, Array] | None:
        """Tie only the entries that it allows, if those are few."""
        size = math.prod(shape)
        if self._count(shape) > size / 2:
            return None
        with contextlib.suppress(ValueError, IndexError):  # the general way names the fault
            stored = Stored(Intersection([self, *others]), shape)
            at = stored.positions
            few, values = ties.parametrize(
                stored._conditions(ties.entry_numbers(at.shape)), at.shape, dtype
            )
            offset, M = np.zeros(shape, values.dtype), few.matrix
            offset.flat[at] = values
            starts = np.repeat(M.indptr, np.diff(at, prepend=-1, append=size))
            matrix = scipy.sparse.csr_array((M.data, M.indices, starts), (size, M.shape[1]))
            return Tied(matrix, shape, dtype, clinear=few.clinear), offset
        return None


class Pattern(ZeroPattern):
    """X is zero wherever ``mask`` is false.

    Parameters
    ----------
    mask : array_like or sparse matrix
        It has the shape of X. Any nonzero counts as true.

    Examples
    --------
    >>> from opsolve import Pattern, Unknown, solve
    >>> X = Unknown((2, 2), Pattern([[True, False], [True, True]]))
    >>> solve(X == [[1, 2], [3, 4]]).x.round(12)
    array([[1., 0.],
           [3., 4.]])
    """

    _needs = "any"

    def __init__(self, mask: Any) -> None:
        self._positions = sparse_entries(mask, "mask")[0]
        self._shape = np.shape(mask)

    def _count(self, shape: Shape) -> int:
        if self._shape != shape:
            raise ValueError(f"mask has shape {self._shape} in Pattern(mask); expected {shape}")
        return len(self._positions)

    def _allowed(self, shape: Shape) -> Array:
        return self._positions

    def _allows(self, shape: Shape, positions: Array) -> Array:
        return find(self._positions, positions)[1]

    def __repr__(self) -> str:
        return f"Pattern(mask of shape {self._shape})"


class Banded(ZeroPattern):
    """X is zero outside a band around its diagonal.

    Parameters
    ----------
    lower, upper : int or None
        How many diagonals below and above the main one are free. None sets no limit, so
        ``Banded(0, None)`` is upper triangular.

    Examples
    --------
    >>> from opsolve import Banded, Unknown, solve
    >>> X = Unknown((2, 2), Banded(0, None))
    >>> solve(X == [[1, 2], [3, 4]]).x.round(12)
    array([[1., 2.],
           [0., 4.]])
    """

    def __init__(self, lower: int | None, upper: int | None) -> None:
        self._lower = None if lower is None else as_count(lower, "lower")
        self._upper = None if upper is None else as_count(upper, "upper")

    def _ends(self, shape: Shape) -> Pair:
        """Return each row's first column in the band, and the one after its last."""
        (m, n), rows = shape, np.arange(shape[0])
        lower, upper = (m + n if k is None else min(k, m + n) for k in (self._lower, self._upper))
        return np.clip(rows - lower, 0, n), np.clip(rows + upper + 1, 0, n)

    def _count(self, shape: Shape) -> int:
        starts, stops = self._ends(shape)
        return int((stops - starts).sum())

    def _allowed(self, shape: Shape) -> Array:
        check_room(f"the band of {self!r}", 50 * self._count(shape))
        starts, stops = self._ends(shape)
        rows, columns = runs(starts, stops - starts)
        return rows * shape[1] + columns

    def _allows(self, shape: Shape, positions: Array) -> Array:
        (starts, stops), (i, j) = self._ends(shape), np.divmod(positions, shape[1])
        return (starts[i] <= j) & (j < stops[i])

    def __repr__(self) -> str:
        return f"Banded({self._lower}, {self._upper})"


class Diagonal(Banded):
    """X is zero off its diagonal. It need not be square.

    Examples
    --------
    >>> from opsolve import Diagonal, Unknown, solve
    >>> X = Unknown((2, 2), Diagonal())
    >>> solve(X == [[1, 2], [3, 4]]).x.round(12)
    array([[1., 0.],
           [0., 4.]])
    """

    def __init__(self) -> None:
        super().__init__(0, 0)

    def __repr__(self) -> str:
        return "Diagonal()"


class Stored(Structure):
    """The ties and the pins of a structure, on the vector of the stored entries."""

    _needs = "any"

    def __init__(self, structure: Structure | None, shape: Shape) -> None:
        operands = structure._operands if structure else ()
        patterns = [operand for operand in operands if isinstance(operand, ZeroPattern)]
        if structure is None or len(shape) != 2 or not patterns:
            raise ValueError(
                f"storage='sparse' was given with shape {shape} and structure {structure!r}; "
                "expected a matrix whose structure includes Pattern, Banded or Diagonal"
            )
        self._structure, self._shape = structure, shape
        patterns.sort(key=lambda pattern: pattern._count(shape))
        #: The sorted flat positions of the entries that all its patterns allow.
        self.positions = patterns[0]._allowed(shape)
        for pattern in patterns[1:]:
            self.positions = self.positions[pattern._allows(shape, self.positions)]
        others = [operand for operand in operands if operand not in patterns]
        if any(not isinstance(operand, Invariance | Fixed) for operand in others):
            raise ValueError(
                f"storage='sparse' was given with {structure!r}, which keeps no pattern; "
                "expected dense storage, or the symmetries and Fixed"
            )
        self._others: list[Any] = others
        self._types = structure._types
        self._outline = Outline(has_other_ties=structure._outline != Outline())

    def __bool__(self) -> bool:
        return bool(self._others)

    def _conditions(self, entry: Array) -> Sequence[Tie | Pin]:
        found = (each._stored_conditions(self._shape, self.positions) for each in self._others)
        return [each for own in found for each in own if each[0].size]

    def __repr__(self) -> str:
        return repr(self._structure)
