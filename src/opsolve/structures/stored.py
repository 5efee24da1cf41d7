"""A structure on the stored entries of a sparse matrix. Nothing here has the full matrix's size."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._arrays import Array, DType
from .._shapes import Shape
from ..operators.entrywise import find
from .base import Outline, Structure
from .entries import ZeroPattern
from .ties import Pin, Tie


class Stored(Structure):
    """The ties and the pins of a structure, on the vector of the stored entries."""

    _needs = "any"

    def __init__(self, structure: Structure | None, shape: Shape) -> None:
        members = structure._members if structure else ()
        patterns = [member for member in members if isinstance(member, ZeroPattern)]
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
        self._others = [member for member in members if member not in patterns]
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
        rows, columns = np.divmod(self.positions, self._shape[1])
        conditions: list[Tie | Pin] = []
        for member in self._others:
            conditions += member._stored_pins(self._shape, self.positions)
            for (i, j), sign, conjugate in member._partners(rows, columns, self._shape):
                is_inside = (i >= 0) & (i < self._shape[0]) & (j >= 0) & (j < self._shape[1])
                partner, is_stored = find(self.positions, i * self._shape[1] + j)
                is_tied = is_inside & is_stored
                conditions.append(Tie(entry[is_tied], entry[partner[is_tied]], sign, conjugate))
                # An entry whose partner is not stored equals zero.
                conditions.append(Pin(entry[is_inside & ~is_stored]))
        return [each for each in conditions if each[0].size]

    def __repr__(self) -> str:
        return repr(self._structure)
