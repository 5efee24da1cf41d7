"""The matrix of an operator with few rows, at about the cost of its nonzeros.

The rows start as unit vectors at the output, and are pulled back through each part in turn.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .._arrays import Array
from .._shapes import Shape
from ..forms.read_terms import OpaqueError
from ..operators.base import Operator
from ..operators.entrywise import Selection
from ..operators.factors import Dense, Factor, Identity, Implicit, Scaling, Sparse
from ..operators.kronecker import Stages
from ..operators.reading import Cell, read


class Entries(NamedTuple):
    """One term of a matrix, which acts on x or on conj(x). Entries in the same place add up."""

    rows: Array
    columns: Array
    values: Array
    conjugate: bool = False

    def times(self, c: Any) -> Entries:
        """Return the term on z, where x = c z."""
        values = self.values * (c.conjugate() if self.conjugate else c)
        return Entries(self.rows, self.columns, values, self.conjugate)

    def at(self, columns: Array) -> Entries:
        """Move the entries to other columns."""
        return Entries(self.rows, columns, self.values, self.conjugate)

    def take(self, chosen: Array) -> Entries:
        """Pick or repeat entries."""
        return Entries(self.rows[chosen], self.columns[chosen], self.values[chosen], self.conjugate)


#: From a term on an operator's output, to the terms on its input.
_Pull: TypeAlias = Callable[[Entries], list[Entries]]


def entry_terms(op: Operator, most: int) -> list[Entries]:
    """Return the terms of an operator's matrix. Raise `OpaqueError` if unknown or too many."""
    rows = np.arange(op.shape[0])
    return _RowReader(len(rows), most).pull(op, Entries(rows, rows, np.ones(len(rows))))


class _RowReader:
    def __init__(self, height: int, most: int) -> None:
        self._height, self._most = height, most

    def pull(self, op: Operator, term: Entries) -> list[Entries]:
        if type(op) is Selection:  # it would declare itself by building sparse matrices
            return [term.at(op.sources(term.columns))]
        return read(op, self)(term)

    def _afford(self, count: float) -> None:
        if count > self._most:
            raise OpaqueError

    def _gathered(self, tasks: Iterable[tuple[Operator, Entries]]) -> list[Entries]:
        found, count = [], 0
        for op, term in tasks:
            for pulled in self.pull(op, term):
                self._afford(count := count + max(len(pulled.rows), 1))
                found.append(pulled)
        return found

    def product(self, scale: complex, factors: Sequence[Factor]) -> _Pull:
        if any(isinstance(F, Implicit) for F in factors):
            raise OpaqueError

        def pull(term: Entries) -> list[Entries]:
            term = term if scale == 1 else term.times(scale)
            growth = math.prod(F.shape[1] for F in factors if isinstance(F, Dense))
            if len(term.rows) * growth > self._height * math.prod(F.shape[1] for F in factors):
                return [self._densely(term, factors)]
            stride = 1
            for F in reversed(factors):
                if not isinstance(F, Identity):
                    term = self._along(term, F, stride)
                stride *= F.shape[1]
            return [term]

        return pull

    def _densely(self, term: Entries, factors: Sequence[Factor]) -> Entries:
        """Multiply whole rows, where entry by entry would give more entries than they have."""
        m, n = (math.prod(F.shape[side] for F in factors) for side in (0, 1))
        self._afford(self._height * max(m, n))
        M = np.zeros((self._height, m), term.values.dtype)
        np.add.at(M, (term.rows, term.columns), term.values)
        M = Stages([F.H if term.conjugate else F.T for F in factors]).run(M)
        rows, columns = np.nonzero(M)
        return Entries(rows, columns, M[rows, columns], term.conjugate)

    def _along(self, term: Entries, F: Factor, stride: int) -> Entries:
        """Pull a term through a factor, on the axis whose neighbours are this far apart."""
        before, row = np.divmod(term.columns // stride, F.shape[0])
        if isinstance(F, Scaling):
            return term.times(F.entries[row])
        if isinstance(F, Dense):
            self._afford(len(row) * F.shape[1])
            block = F.matrix[row]
            owners, sources = np.nonzero(block)
            values = block[owners, sources]
        else:
            assert isinstance(F, Sparse)
            starts = F.matrix.indptr[row]
            lengths = F.matrix.indptr[row + 1] - starts
            self._afford(lengths.sum())
            owners = np.repeat(np.arange(len(row)), lengths)
            places = (starts + lengths - np.cumsum(lengths))[owners] + np.arange(len(owners))
            sources, values = F.matrix.indices[places], F.matrix.data[places]
        term = term.take(owners).times(values)
        return term.at((before[owners] * F.shape[1] + sources) * stride + term.columns % stride)

    def weights(self, W: Array) -> _Pull:
        return lambda term: [term.times(W.flat[term.columns])]

    def sparse(self, matrix: Any) -> _Pull:
        return self.product(1, [Sparse(matrix)])

    def transpose(self, shape: Shape, axes: tuple[int, ...]) -> _Pull:
        def pull(term: Entries) -> list[Entries]:
            if len(shape) < 2:
                return [term]
            index = np.unravel_index(term.columns, [shape[k] for k in axes])
            return [term.at(np.ravel_multi_index([index[k] for k in np.argsort(axes)], shape))]

        return pull

    def conjugate(self, size: int) -> _Pull:
        return lambda term: [term._replace(conjugate=not term.conjugate)]

    def sum(self, terms: Sequence[tuple[complex, Operator]]) -> _Pull:
        return lambda term: self._gathered((op, term.times(c)) for c, op in terms)

    def chain(self, operands: Sequence[Operator]) -> _Pull:
        def pull(term: Entries) -> list[Entries]:
            terms = [term]
            for op in operands:
                terms = self._gathered((op, each) for each in terms)
            return terms

        return pull

    def grid(self, cells: Sequence[Cell], shape: tuple[int, int]) -> _Pull:
        raise OpaqueError

    def opaque(self, op: Operator) -> _Pull:
        raise OpaqueError
