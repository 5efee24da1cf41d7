"""A symmetry and a fixed block, on a matrix in row slabs.

The coordinates are the entries themselves. `restrict` is the orthogonal projection on the
structure's subspace, and the iterates, being combinations of its results, never leave it.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from .. import _shapes
from .._arrays import Array, DType
from .._shapes import Shape, Shapes
from ..problems.inputs import Subspace
from ..structures.base import Structure
from ..structures.fixed import Fixed
from ..structures.symmetries import Mirror
from . import arrays, slabs
from .space import MPISpace


class SlabStructure:
    """One matrix's structure, as this rank sees it. Building it does not communicate."""

    def __init__(
        self, space: MPISpace, structure: Structure | None, shape: Shape, dtype: DType
    ) -> None:
        self._space, self._shape, self._rows = space, shape, slabs.own(space, shape[0])
        self._mirror: Mirror | None = None
        self.fixed: Fixed | None = None
        #: The fixed blocks' positions in this rank's slab, and their values.
        self.blocks: list[tuple[Any, Array]] = []
        for operand in structure._operands if structure else ():
            operand._check(shape)
            if isinstance(operand, Mirror) and self._mirror is None:
                self._mirror = operand
            elif isinstance(operand, Fixed) and self.fixed is None:
                self.fixed = operand
            else:
                raise ValueError(
                    f"structure {operand!r} is not supported here on MPI; expected at most one "
                    "symmetry, such as Symmetric(), and one Fixed block"
                )
        if self.fixed:
            self._fix(*_block(self.fixed, shape), dtype)

    def _fix(self, rows: Array, columns: Array, values: Array, dtype: DType) -> None:
        self._place(rows, columns, values)
        if self._mirror:
            self._place(columns, rows, self._reflected(values.T))
            # Where the block meets its mirror image, the serial mechanism settles the values.
            both, i, j = np.intersect1d(rows, columns, return_indices=True)
            overlap = self._mirror & Fixed(..., values[np.ix_(i, j)])
            self._place(both, both, overlap.parametrize((len(both),) * 2, dtype)[1])

    def _place(self, rows: Array, columns: Array, values: Array) -> None:
        mine = (self._rows.start <= rows) & (rows < self._rows.stop)
        self.blocks.append((np.ix_(rows[mine] - self._rows.start, columns), values[mine]))

    def _reflected(self, XT: Array) -> Array:
        assert self._mirror
        XT = XT.conj() if self._mirror._conjugate else XT
        return XT if self._mirror._sign > 0 else -XT

    def project(self, X: Array) -> Array:
        """Return the nearest matrix that has the symmetry and is zero in the block."""
        if self._mirror:
            columns = slabs.resplit(self._space, X, 1, self._shape[0])
            X = np.add(X, self._reflected(columns.T), order="C")
            X *= 0.5
        elif self.blocks:
            X = X.copy()
        for where, _ in self.blocks:
            X[where] = 0
        return X


def _block(fixed: Fixed, shape: Shape) -> tuple[Array, Array, Array]:
    """Return the rows, the columns and the values of a block."""
    where = fixed._where if isinstance(fixed._where, tuple) else (fixed._where,)
    where += (slice(None),) * (2 - len(where))
    if len(where) != 2 or not all(isinstance(index, slice | int) for index in where):
        raise ValueError(
            "structure Fixed with an index array or a mask is not supported on MPI; "
            "expected a block, such as np.s_[:k, :k]"
        )
    values = fixed._spread(shape)[1]
    rows, columns = (
        np.atleast_1d(np.arange(n)[index]) for n, index in zip(shape, where, strict=True)
    )
    return rows, columns, values.reshape(len(rows), len(columns))


def subspace(
    space: MPISpace, parts: Sequence[SlabStructure], shapes: Shapes, dtype: DType
) -> Subspace:
    """Return the set of all parts of the unknown."""
    local = _shapes.parts(slabs.local_shapes(space, shapes))

    def restrict(x: Array) -> Array:
        return arrays.joined(
            [part.project(X) for part, X in zip(parts, _shapes.unflatten(x, local), strict=True)]
        )

    offset = None
    if any(part.blocks for part in parts):
        offset = np.zeros(_shapes.size(local), dtype)
        for part, X in zip(parts, _shapes.unflatten(offset, local), strict=True):
            for where, values in part.blocks:
                X[where] = values
    return Subspace(np.asarray, restrict, offset)
