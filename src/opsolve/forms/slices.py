"""Reading one problem of a batch, without forming anything of the size of the whole."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from .. import _shapes
from .._arrays import Array
from .._shapes import Axes, MatrixShape, Shape
from ..operators.base import Operator
from ..operators.factors import Factor, Identity, Scaling, Sparse, from_matrix
from ..operators.reading import Cell, read
from .form import Form, TermSum, Variable, arrange, scattered
from .read_terms import OpaqueError, Piece, TermReader
from .terms import Term

#: A block with more than this share of nonzeros is stored as a dense matrix.
_DENSE_SHARE = 0.25


class _SliceReader(TermReader):
    """Reads the terms of one problem. It raises `OpaqueError` if they reach into another."""

    def __init__(self, batch: Batch, index: int) -> None:
        self._batch, self._index, self._is_in_chain = batch, index, False
        #: Whether something that has been read may differ from one problem to the next.
        self.varies = False

    def _own(self, size: int) -> slice:
        n, share, k = self._batch.length, self._batch.of_one(size), self._index
        return slice(k, None, n) if self._batch.axis else slice(k * share, (k + 1) * share)

    def _block(self, M: Any) -> Any:
        strip, self.varies = M[self._own(M.shape[0])], True
        own = range(M.shape[1])[self._own(M.shape[1])]
        # SciPy would take time and memory for each column that it leaves out.
        columns, between = np.divmod(strip.indices - own.start, own.step)
        if (between | (columns < 0) | (columns >= len(own))).any():
            raise OpaqueError
        return scipy.sparse.csr_array(
            (strip.data, columns, strip.indptr), (strip.shape[0], len(own))
        )

    def product(self, scale: complex, factors: Sequence[Factor]) -> list[Piece]:
        own, axis = list(factors), self._batch.axis
        F = own[axis]
        if F.is_identity:
            own[axis] = Identity(self._batch.of_one(F.shape[0]))
        elif isinstance(F, Scaling) or (
            isinstance(F, Sparse) and F.shape != (self._batch.length,) * 2
        ):
            block = self._block(F.sparse())
            is_full = block.nnz > _DENSE_SHARE * math.prod(block.shape)
            own[axis] = from_matrix(block.toarray() if is_full else block)
        else:
            raise OpaqueError
        if own[axis].shape == (1, 1) and len(own) > 1:
            scale *= own.pop(axis).dense().item()
        return super().product(scale, own)

    def weights(self, W: Array) -> list[Piece]:
        self.varies = True
        return TermReader().weights(
            W.ravel()[self._own(W.size)].reshape(self._batch.without(W.shape or (1,)))
        )

    def sparse(self, matrix: Any) -> list[Piece]:
        return super().sparse(self._block(matrix.tocsr()))

    def transpose(self, shape: Shape, axes: Axes) -> list[Piece]:
        axis = self._batch.axis % len(shape)
        if axes[axis] != axis:
            raise OpaqueError
        if len(own := self._batch.without(shape)) < len(shape):
            axes = tuple(k - (k > axis) for k in axes if k != axis)
        return super().transpose(own, axes)

    def conjugate(self, size: int) -> list[Piece]:
        return super().conjugate(self._batch.of_one(size))

    def chain(self, members: Sequence[Operator]) -> list[Piece]:
        outer, self._is_in_chain = self._is_in_chain, self._is_in_chain or len(members) > 1
        pieces = super().chain(members)
        self._is_in_chain = outer
        return pieces

    def grid(self, cells: Sequence[Cell], shape: MatrixShape) -> list[Piece]:
        def share(span: slice) -> slice:
            return slice(*map(self._batch.of_one, (span.start, span.stop)))

        if self._is_in_chain:  # what follows would take the cells for one array
            raise OpaqueError
        return super().grid(
            [Cell(share(rows), share(columns), op) for rows, columns, op in cells], shape
        )


class Batch:
    """An operator on free unknowns whose slices along one axis are separate problems."""

    def __init__(self, op: Operator, axis: int) -> None:
        """Take the first axis (0) or the last (−1) of every unknown and every equation.

        Raise `OpaqueError` unless there are several problems that differ, and the first is apart.
        """
        shapes = _shapes.parts(op.input_shape)
        if min(map(len, shapes)) < 2 or len({shape[axis] for shape in shapes}) > 1:
            raise OpaqueError
        self.op, self.axis, self.length = op, axis, shapes[0][axis]
        equations, columns = self._read(first := _SliceReader(self, 0))
        if self.length < 2 or not first.varies or len(columns) != len(shapes):
            raise OpaqueError
        self.unknowns = list(map(Variable, map(self.without, shapes), columns))
        self._spans: Any = [each.rows for each in equations], columns

    def of_one(self, size: int) -> int:
        """Return one problem's share of so many entries."""
        if size % self.length:
            raise OpaqueError
        return size // self.length

    def without(self, shape: Shape) -> Shape:
        """Return one problem's shape. Its axis may have been merged with the next."""
        rest = list(shape)
        rest[self.axis] = self.of_one(shape[self.axis])
        if rest[self.axis] == 1 < len(shape):
            del rest[self.axis]
        return tuple(rest)

    def _read(self, reader: _SliceReader) -> tuple[tuple[TermSum, ...], list[range]]:
        rows, columns = map(self.of_one, self.op.shape)
        return arrange(read(self.op, reader), (rows, columns))

    def equations(self, index: int) -> list[tuple[Term, ...]]:
        """Return the terms of each equation of one problem, or raise `OpaqueError`."""
        return [each.terms for each in self._read(_SliceReader(self, index))[0]]

    @cached_property
    def positions(self) -> list[Array]:
        """Where each problem's entries lie in b, and in z."""
        n = self.length
        return [
            np.hstack(
                [
                    np.arange(n * at.start, n * at.stop).reshape(
                        n, -1, order="F" if self.axis else "C"
                    )
                    for at in spans
                ]
            )
            for spans in self._spans
        ]

    def gather(self, v: Array, side: int) -> Array:
        """Put the entries of b (side 0) or z (side 1) one problem after another."""
        return v[self.positions[side].ravel()]

    def scatter(self, v: Array, side: int) -> Array:
        """Undo `gather`."""
        return scattered(v, self.positions[side].ravel(), len(v))


def batch_of(form: Form) -> Batch | None:
    """Return the batch that a form is, if it is one whose problems differ."""
    if form.whole and not form.whole.basis and min(form.lengths):
        for axis in (0, -1):
            with contextlib.suppress(OpaqueError):
                return Batch(form.whole.op, axis)
    return None
