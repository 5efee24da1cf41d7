"""An operator's diagonal and its sparse matrix, from its terms.

Unlike a solve, these need no form of the whole. An opaque part is one more factor, and only that
part is applied to unit vectors.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
import scipy.sparse

from .._arrays import Array, join_fields
from ..operators.base import MAX_DENSE, Operator
from ..operators.composite import Adjoint, Product, Sum
from ..operators.factors import Dense, Factor, Identity, Implicit, Sparse
from ..operators.lowrank import LowRank
from ..operators.reading import read
from .assembly import term_matrix
from .read_terms import OpaqueError, Piece, TermReader, overlap
from .terms import Term, kron_columns, sparse_product


class TooManyProductsError(OpaqueError, ValueError):
    """An operator is opaque, and too large to be applied to every unit vector."""


class _PartReader(TermReader):
    """The `Reader` that takes an opaque part of an operator for a factor."""

    def chain(self, members: Sequence[Operator]) -> list[Piece]:
        try:
            return super().chain(members)
        except OpaqueError:
            return self.opaque(Product(members, members[-1].input_shape, members[0].output_shape))

    def opaque(self, op: Operator) -> list[Piece]:
        if isinstance(op, Adjoint) and op._magnitude is not None:  # it is made of matrices
            return self.sparse(scipy.sparse.csr_array(tosparse(op._original).conj().T))
        return self.product(1, [Implicit(op)])


def partial_pieces(op: Operator) -> list[Piece]:
    """Return an operator's terms, or raise `OpaqueError` if an opaque factor is all of it."""
    pieces = read(op, _PartReader()) if min(op.shape) else []
    if len(pieces) == 1 and not isinstance(op, Sum):
        for F in pieces[0].term.factors:
            if isinstance(F, Implicit) and F.shape == op.shape:
                raise OpaqueError
    return pieces


def diagonal_parts(op: Operator) -> list[tuple[range, Sequence[Array]]]:
    """Return the diagonal as a sum of Kronecker products of vectors, each with its place."""
    if isinstance(op, LowRank):
        return [(range(min(op.shape)), [op.diagonal()])]
    try:
        return [
            (span, _diagonal(piece, span))
            for piece in partial_pieces(op)
            if (span := overlap(piece.rows, piece.columns))
        ]
    except OpaqueError:
        _check_affordable(op)
    span = range(min(op.shape))
    return [(span, [np.array([op._forward(np.eye(1, op.shape[1], i)[0])[i] for i in span])])]


def _diagonal(piece: Piece, span: range) -> list[Array]:
    """Return the Kronecker factors of a term's entries (i, i), for the i in a span."""
    rows, columns, term = piece
    if term.is_plain and rows == columns and term.dims == term.dimsd:
        return [np.array([term.scale]), *map(_factor_diagonal, term.factors)]
    # With K = kron(factors), entry (i, j) of P K Q is the sum of P[i, a] Q[b, j] K[a, b].
    P = term_matrix(Term(term.scale, (*map(Identity, term.dimsd),), 0, term.axes, outer=term.outer))
    Q = Identity(len(columns)).sparse() if term.inner is None else term.inner
    i = np.arange(span.start, span.stop)
    pairs = kron_columns([P.T, Q], (i - rows.start, i - columns.start))
    values, places = pairs.data, np.unravel_index(pairs.indices, term.dimsd + term.dims)
    for F, a, b in zip(term.factors, places, places[len(term.dims) :], strict=False):
        values = values * _stored(F).sparse()[a, b] if len(a) else values
    pairs.data = values
    return [pairs.sum(axis=0)]


def _factor_diagonal(F: Factor) -> Array:
    if isinstance(F, Dense):
        return F.matrix.diagonal()
    return (F.op if isinstance(F, Implicit) else F.sparse()).diagonal()


def tosparse(op: Operator) -> Any:
    """Return an operator's matrix, in the class that PyLops gives it."""
    try:
        parts: list[Any] = [np.zeros((3, 0), int)]
        for rows, columns, term in partial_pieces(op):
            M = term_matrix(term._replace(factors=tuple(map(_stored, term.factors)))).tocoo()
            parts.append((M.data, M.row + np.intp(rows.start), M.col + np.intp(columns.start)))
        values, *places = join_fields(parts)
        M = values, places
    except OpaqueError:
        if type(op) is Product:
            return reduce(sparse_product, map(tosparse, op._operands))
        _check_affordable(op)
        M = op.todense()
    M = scipy.sparse.csr_matrix(M, op.shape, op.dtype)
    M.eliminate_zeros()
    return M


def _stored(F: Factor) -> Factor:
    return Sparse(F.op.tosparse()) if isinstance(F, Implicit) else F


def _check_affordable(op: Operator) -> None:
    if math.prod(op.shape) > MAX_DENSE:
        raise TooManyProductsError(
            f"the entries of {op!r} show only in its products with unit vectors; expected an "
            f"operator that is made of matrices, or one with at most {MAX_DENSE} entries"
        )
