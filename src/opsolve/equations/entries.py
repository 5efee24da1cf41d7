"""The matrix of an operator with few rows, at about the cost of its nonzeros.

The rows start as unit vectors at the output, and are pulled back through each part in turn.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array, runs
from .._shapes import Axes, Shape
from ..forms.read_terms import OpaqueError
from ..operators.base import Operator
from ..operators.entrywise import Selection
from ..operators.factors import Dense, Factor, Scaling, Sparse
from ..operators.kronecker import Stages
from ..operators.reading import read


class Entries(NamedTuple):
    """One term of a matrix, which acts on x or on conj(x). Entries in the same place add up."""

    rows: Array
    columns: Array
    values: Array
    conjugate: bool = False

    def times(self, c: Any) -> Entries:
        """Return the term on z, where x = c z."""
        return self._replace(values=self.values * (c.conjugate() if self.conjugate else c))


def entry_terms(op: Operator, most: int) -> list[Entries]:
    """Return the terms of an operator's matrix. Raise `OpaqueError` if unknown or too many."""
    rows = np.arange(op.shape[0])
    return _RowReader(Entries(rows, rows, np.ones(len(rows))), len(rows), most).pull(op)


class _RowReader(NamedTuple):
    """The `Reader` that turns a term on an operator's output into terms on its input."""

    term: Entries
    height: int
    most: int

    def pull(self, op: Operator) -> list[Entries]:
        if type(op) is Selection:  # it would declare itself by building sparse matrices
            return [self.term._replace(columns=op.sources(self.term.columns))]
        return read(op, self)

    def _afford(self, count: float) -> None:
        if count > self.most:
            raise OpaqueError

    def _gathered(self, tasks: Iterable[tuple[Operator, Entries]]) -> list[Entries]:
        found, count = [], 0
        for op, term in tasks:
            for pulled in self._replace(term=term).pull(op):
                self._afford(count := count + max(len(pulled.rows), 1))
                found.append(pulled)
        return found

    def product(self, scale: complex, factors: Sequence[Factor]) -> list[Entries]:
        if any(F.is_implicit for F in factors):
            raise OpaqueError
        term, stride = self.term.times(scale), 1
        m, n = (math.prod(F.shape[side] for F in factors) for side in (0, 1))
        growth = math.prod(F.shape[1] for F in factors if isinstance(F, Dense))
        if len(term.rows) * growth > self.height * n:  # whole rows have fewer entries
            self._afford(self.height * max(m, n))
            M = np.zeros((self.height, m), term.values.dtype)
            np.add.at(M, (term.rows, term.columns), term.values)
            M = Stages([F.H if term.conjugate else F.T for F in factors]).run(M)
            rows, columns = np.nonzero(M)
            return [Entries(rows, columns, M[rows, columns], term.conjugate)]
        for F in reversed(factors):
            term, stride = self._along(term, F, stride), stride * F.shape[1]
        return [term]

    def _along(self, term: Entries, F: Factor, stride: int) -> Entries:
        """Pull a term through a factor, on the axis whose neighbours are this far apart."""
        before, row = np.divmod(term.columns // stride, F.shape[0])
        if isinstance(F, Dense):
            self._afford(len(row) * F.shape[1])
            block = F.matrix[row]
            k, sources = np.nonzero(block)
            values = block[k, sources]
        elif isinstance(F, Sparse):  # SciPy's indexing takes ten times as long
            starts = F.matrix.indptr[row]
            lengths = F.matrix.indptr[row + 1] - starts
            self._afford(lengths.sum())
            k, places = runs(starts, lengths)
            sources, values = F.matrix.indices[places], F.matrix.data[places]
        else:
            return term.times(F.entries[row]) if isinstance(F, Scaling) else term
        columns = (before[k] * F.shape[1] + sources) * stride + term.columns[k] % stride
        return Entries(term.rows[k], columns, term.values[k], term.conjugate).times(values)

    def weights(self, W: Array) -> list[Entries]:
        return [self.term.times(W.flat[self.term.columns])]

    def sparse(self, matrix: Any) -> list[Entries]:
        return [self._along(self.term, Sparse(matrix), 1)]

    def transpose(self, shape: Shape, axes: Axes) -> list[Entries]:
        if len(shape) < 2:
            return [self.term]
        index = np.unravel_index(self.term.columns, [shape[k] for k in axes])
        columns = np.ravel_multi_index([index[k] for k in np.argsort(axes)], shape)
        return [self.term._replace(columns=columns)]

    def conjugate(self, size: int) -> list[Entries]:
        return [self.term._replace(conjugate=not self.term.conjugate)]

    def sum(self, terms: Sequence[tuple[complex, Operator]]) -> list[Entries]:
        return self._gathered((op, self.term.times(c)) for c, op in terms)

    def chain(self, operands: Sequence[Operator]) -> list[Entries]:
        terms = [self.term]
        for op in operands:
            terms = self._gathered((op, each) for each in terms)
        return terms

    def opaque(self, op: Operator) -> list[Entries]:
        raise OpaqueError

    def grid(self, cells: Any, shape: Any) -> list[Entries]:
        raise OpaqueError
