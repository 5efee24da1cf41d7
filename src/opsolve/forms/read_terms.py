"""Reading an operator into terms, each with its place in the flat output and the flat input."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array, Pair, epsilon, row_lengths
from .._shapes import Axes, MatrixShape, Shape
from ..operators.base import Operator
from ..operators.entrywise import picking
from ..operators.factors import Factor, Identity, Scaling, diagonal_matrix
from ..operators.reading import Cell, read
from .terms import Term, bare, compose, unscaled_matrix

#: An operator that multiplies out to more terms than this is taken as opaque.
MAX_TERMS = 20_000


class OpaqueError(Exception):
    """The operator is no sum of terms."""


class Piece(NamedTuple):
    """A term in its place."""

    rows: range
    columns: range
    term: Term


def pieces_of(op: Operator) -> list[Piece]:
    """Return the terms of an operator, or raise `OpaqueError`."""
    return read(op, TermReader())


def picked_entries(op: Operator) -> Pair | None:
    """If each row is a real multiple of one entry, return those entries and the multiples."""
    try:
        (_, columns, term), *others = pieces_of(op)
    except (OpaqueError, ValueError):
        return None
    if others or term.conjugate or any(F.nonzeros > F.shape[0] for F in term.factors):
        return None
    M = unscaled_matrix(term)
    M = picking(np.arange(len(columns)), len(columns)) if M is None else M
    multiples = term.scale * M.data
    is_picking = M.shape[0] == op.shape[0] and (row_lengths(M) == 1).all()
    if not (is_picking and multiples.size and multiples.all()) or multiples.imag.any():
        return None
    return columns.start + M.indices.astype(np.intp), multiples.real


def _whole(term: Term, shape: MatrixShape | None = None) -> list[Piece]:
    rows, columns = shape or (term.height, term.width)
    return [Piece(range(rows), range(columns), term)]


class TermReader:
    """The `Reader` that gives terms."""

    def product(self, scale: complex, factors: Sequence[Factor]) -> list[Piece]:
        return _whole(Term(scale, tuple(factors)))

    def weights(self, W: Array) -> list[Piece]:
        if factors := _separated(W):
            return _whole(Term(1, factors))
        return self.sparse(diagonal_matrix(W.ravel()))

    def sparse(self, matrix: Any) -> list[Piece]:
        return _whole(bare(matrix.shape[1], outer=matrix), matrix.shape)

    def transpose(self, shape: Shape, axes: Axes) -> list[Piece]:
        moved = axes != tuple(sorted(axes))
        return _whole(Term(1, tuple(map(Identity, shape)), axes=axes if moved else None))

    def conjugate(self, size: int) -> list[Piece]:
        return _whole(bare(size, conjugate=True))

    def sum(self, terms: Sequence[tuple[complex, Operator]]) -> list[Piece]:
        return _limited(
            [
                piece._replace(term=piece.term._replace(scale=c * piece.term.scale))
                for c, op in terms
                for piece in read(op, self)
            ]
        )

    def chain(self, members: Sequence[Operator]) -> list[Piece]:
        pieces = read(members[-1], self)
        for op in reversed(members[:-1]):
            outer = read(op, self)
            if len(outer) * len(pieces) > MAX_TERMS:
                raise OpaqueError
            pieces = [_after(p, q) for p in outer for q in pieces if overlap(p.columns, q.rows)]
        return pieces

    def grid(self, cells: Sequence[Cell], shape: MatrixShape) -> list[Piece]:
        def moved(span: range, by: slice) -> range:
            return range(span.start + by.start, span.stop + by.start)

        return _limited(
            [
                Piece(moved(piece.rows, rows), moved(piece.columns, columns), piece.term)
                for rows, columns, op in cells
                for piece in read(op, self)
            ]
        )

    def opaque(self, op: Operator) -> list[Piece]:
        raise OpaqueError


def _limited(pieces: list[Piece]) -> list[Piece]:
    if len(pieces) > MAX_TERMS:
        raise OpaqueError
    return pieces


def overlap(first: range, second: range) -> range:
    """Return the positions that two spans share."""
    return range(max(first.start, second.start), min(first.stop, second.stop))


def _after(p: Piece, q: Piece) -> Piece:
    term: Term | None = q.term
    if p.columns != q.rows:  # pass on only the entries that they share
        shared = np.array(overlap(p.columns, q.rows))
        into = picking(shared - p.columns.start, len(p.columns)).T
        link = (into @ picking(shared - q.rows.start, len(q.rows))).tocsr()
        term = compose(bare(len(q.rows), outer=link), q.term)
    term = term and compose(p.term, term)
    if term is None:
        raise OpaqueError
    return Piece(p.rows, q.columns, term)


def _separated(W: Array) -> tuple[Factor, ...] | None:
    """Return one diagonal factor for each axis, if the weights are their outer product."""
    if W.ndim == 0 or not W.any():
        return None
    peak: tuple[Any, ...] = np.unravel_index(np.argmax(abs(W)), W.shape)
    diagonals = [1.0 * W[(*peak[:axis], slice(None), *peak[axis + 1 :])] for axis in range(W.ndim)]
    varying = max(range(W.ndim), key=lambda axis: bool((diagonals[axis] != W[peak]).any()))
    diagonals = [d if axis == varying else d / W[peak] for axis, d in enumerate(diagonals)]
    tolerance = 2 * W.ndim * epsilon(diagonals[0].dtype)
    for rows in (slice(2), slice(None)):  # most weights fail at once
        product = reduce(np.multiply.outer, diagonals[1:], diagonals[0][rows])
        if (abs(product - W[rows]) > tolerance * abs(product)).any():
            return None
    factors = tuple(map(Scaling, diagonals))
    for F in factors:  # a weight is never taken for a rounding error
        F.abs_sum = abs(F.entries).astype(float)
    return factors
