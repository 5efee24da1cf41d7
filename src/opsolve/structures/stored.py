"""A structure on the stored entries of a sparse matrix. Nothing here has the full matrix's size."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial, reduce

import numpy as np

from .._arrays import Array, DType
from .._shapes import Shape
from ..operators.entrywise import find
from .base import Outline, Structure
from .ties import Pin, Tie


def stored_entries(structure: Structure | None, shape: Shape) -> Array:
    """Return the sorted flat positions of the entries that a structure's patterns allow."""
    members = structure._members if structure else ()
    patterns = sorted(
        (m for m in members if m._count(shape) is not None), key=lambda m: m._count(shape) or 0
    )
    if len(shape) != 2 or not patterns:
        raise ValueError(
            f"storage='sparse' was given with shape {shape} and structure {structure!r}; expected "
            "a matrix whose structure includes Pattern, Banded or Diagonal"
        )
    keep = partial(_allowed, shape)
    return reduce(keep, patterns[1:], patterns[0]._allowed(shape))


def _allowed(shape: Shape, positions: Array, pattern: Structure) -> Array:
    return positions[pattern._allows(shape, positions)]


class Stored(Structure):
    """The ties and the pins of a structure, on the vector of the stored entries."""

    _needs = "any"

    def __init__(self, structure: Structure, shape: Shape, positions: Array) -> None:
        self._structure, self._shape, self._positions = structure, shape, positions
        self._others = [m for m in structure._members if m._count(shape) is None]
        for member in self._others:
            if member._take_over:
                raise ValueError(
                    f"storage='sparse' was given with {member!r}, which keeps no pattern; "
                    "expected dense storage, or the symmetries and Fixed"
                )

    def __bool__(self) -> bool:
        return bool(self._others)

    @property
    def _types(self) -> list[tuple[DType, bool]]:
        return self._structure._types

    @property
    def _outline(self) -> Outline:
        return Outline(has_other_ties=self._structure._outline != Outline())

    def _conditions(self, entry: Array) -> Sequence[Tie | Pin]:
        rows, columns = np.divmod(self._positions, self._shape[1])
        conditions: list[Tie | Pin] = []
        for member in self._others:
            conditions += member._stored_pins(self._shape, self._positions)
            for (i, j), sign, conjugate in member._partners(rows, columns, self._shape):
                is_inside = (i >= 0) & (i < self._shape[0]) & (j >= 0) & (j < self._shape[1])
                partner, is_stored = find(self._positions, i * self._shape[1] + j)
                is_tied = is_inside & is_stored
                conditions.append(Tie(entry[is_tied], entry[partner[is_tied]], sign, conjugate))
                # An entry whose partner is not stored equals zero.
                conditions.append(Pin(entry[is_inside & ~is_stored]))
        return [each for each in conditions if each[0].size]

    def __repr__(self) -> str:
        return repr(self._structure)
