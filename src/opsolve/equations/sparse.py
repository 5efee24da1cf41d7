"""Expressions whose value is a sparse matrix. They work on its stored entries alone."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse
from scipy.sparse import issparse

from .._arrays import Array, Pair, Read, as_finite, as_numbers, is_scalar, sparse_entries
from .._memory import check_room
from .._shapes import Shape, at_least
from ..forms.read_terms import OpaqueError, pieces_of
from ..forms.terms import columns_of
from ..operators.axes import Along
from ..operators.base import Operator
from ..operators.entrywise import Compressed, by_axis, find, picking, positions
from ..operators.factors import Dense
from ..operators.lowrank import LowRank
from .dispatch import VOCABULARY
from .expression import Constant, Expression, as_expression, common_shape, fills
from .relations import Inequality
from .words import grouped_sum, index_text, text_of

if TYPE_CHECKING:
    from .unknown import Unknown


class SparseExpression(Expression):
    """An expression whose operators and constant give only its entries at some flat positions."""

    def __init__(self, entries: Expression, at: Array, shape: Shape, text: str) -> None:
        """Take the vector of its stored entries, and their sorted positions."""
        super().__init__(entries._linear, entries._constant, shape, text)
        self._entries, self._positions = entries._named(text), at

    @property
    def _stored_shape(self) -> Shape:
        return self._positions.shape

    @property
    def _coordinates(self) -> tuple[Array, ...]:
        return np.unravel_index(self._positions, self.shape)

    def _like(
        self, linear: Mapping[Unknown, Operator], constant: Constant, text: str
    ) -> Expression:
        return self._with(self._entries._like(linear, constant, text))

    def _with(self, entries: Expression) -> Expression:
        return SparseExpression(entries, self._positions, self.shape, entries._text)

    def _present(self, stored: Array) -> Any:
        matrix = scipy.sparse.coo_array((stored, self._coordinates), shape=self.shape)
        return matrix.tocsr() if self.ndim == 2 else matrix

    def _store(self, value: Any, name: str) -> Pair:
        if np.shape(value) != self.shape:
            raise ValueError(f"{name} has shape {np.shape(value)}; expected {self.shape}")
        at, values = sparse_entries(value, name)
        return _looked_up(self._positions, at, values), values[~find(self._positions, at)[1]]

    def _on(self, at: Array) -> Expression:
        """Return the entries at some sorted positions, among which are all of its own."""
        if len(at) == len(self._positions):
            return self._entries
        spreading = picking(np.searchsorted(at, self._positions), len(at)).T
        return self._entries._through(Compressed(spreading), self._text)

    def _need_dense(self, text: str, reason: str, expected: str) -> None:
        """Refuse what takes the whole matrix, unless all the unknowns are dense anyway."""
        if has_sparse_unknown(self):
            raise ValueError(
                f"{text} {reason}, which storage='sparse' cannot do; expected {expected}"
            )

    def _dense(self, beside: Shape, text: str) -> Expression:
        stored = sum(math.prod(X._stored_shape) for X in self._linear)
        if self.size > max(math.prod(beside), 2 * stored):
            self._need_dense(text, "would fill the whole matrix", "a sparse array, or 0, beside it")
        check_room(f"the dense value of {text}", 24 * self.size)
        return self._on(np.arange(self.size)).reshape(self.shape)._named(self._text)

    def _broadcast(self, shape: Shape) -> Expression:
        return self if shape == self.shape else self._dense(shape, self._text)._broadcast(shape)

    def _through(self, op: Operator, text: str, shape: Shape | None = None) -> Expression:
        shape = op.output_shape if shape is None else shape
        try:
            pieces = pieces_of(op)
        except OpaqueError:
            pieces = []
        factors = [F for piece in pieces for F in piece.term.factors]
        is_readable = all(len(p.columns) == self.size and p.term.inner is None for p in pieces)
        if not (pieces and is_readable) or any(F.is_implicit for F in factors):
            self._need_dense(
                text, "has an operator whose entries are not known", "a dense or sparse matrix"
            )
            return self._dense(self.shape, text)._through(op, text, shape)
        is_dense = len(shape) < 2 or any(isinstance(F, Dense) for F in factors)
        if is_dense:
            check_room(f"the dense value of {text}", 24 * math.prod(shape))
        total: Any = 0
        for span, _, term in pieces:
            M = columns_of(term, self._positions)
            at, rows = np.zeros(0), M.row + np.int64(span.start)
            if not is_dense:
                at, rows = np.unique(rows, return_inverse=True)
            stored, width = shape if is_dense else at.shape, M.shape[1]
            matrix = scipy.sparse.csr_array((M.data, (rows, M.col)), (math.prod(stored), width))
            entries = self._entries.conj() if term.conjugate else self._entries
            image = entries._through(
                Compressed(matrix, None if op._traits.weak else op.dtype), text, stored
            )
            total += image if is_dense else SparseExpression(image, at, shape, text)
        return total._named(text)

    def _entrywise(self, kind: Callable[[Shape], Operator], suffix: str) -> Expression:
        return self._with(self._entries._entrywise(kind, suffix))

    def _reshaped(self, shape: Shape, text: str) -> Expression:
        return SparseExpression(self._entries, self._positions, shape, text)

    def _weighted(self, other: Any, text: str) -> Expression:
        name = f"the array in {text}"
        array = other if issparse(other) else as_finite(other, name)
        if array.shape != self.shape and fills(self.shape, array.shape):
            return self._dense(array.shape, text)._weighted(other, text)
        weights = self._at_positions(array, name, as_finite)
        is_mask = getattr(other, "dtype", None) == np.dtype(bool)
        return self._with(self._entries._weighted(weights != 0 if is_mask else weights, text))

    def _at_positions(self, array: Any, name: str, read: Read) -> Array:
        """Broadcast a dense or sparse array to its shape, and return the entries that it stores."""
        lengths = self.shape[max(self.ndim - array.ndim, 0) :]
        if not fills(array.shape, lengths):
            raise ValueError(f"shapes do not match for {name}; expected {self.shape}")
        if not issparse(array):
            return np.broadcast_to(array, self.shape)[self._coordinates]
        own = np.ravel_multi_index(self._coordinates[-array.ndim :], array.shape, mode="clip")
        return _looked_up(own, *sparse_entries(array, name, read))

    def _summed(self, axes: Sequence[int], text: str) -> Expression:
        shape = tuple(1 if k in axes else n for k, n in enumerate(self.shape))
        check_room(f"the dense value of {text}", 24 * math.prod(shape))
        sums = np.ravel_multi_index(self._coordinates, shape, mode="clip")
        return self._entries._through(Compressed(picking(sums, math.prod(shape)).T), text, shape)

    def __getitem__(self, index: Any) -> Expression:
        text = f"{grouped_sum(self._text)}[{index_text(index)}]"
        indices, shape = by_axis(self.shape, index)
        if indices and len(shape) > 1:  # anything less is dense
            picks = dict(enumerate(map(picking, indices, self.shape)))
            return self._through(Along(self.shape, picks, "pick"), text, shape)
        wanted = positions(self.shape, index)
        place, is_stored = find(self._positions, wanted.ravel())
        parts = np.ones(is_stored.sum()), (np.flatnonzero(is_stored), place[is_stored])
        matrix = scipy.sparse.csr_array(parts, (wanted.size, len(self._positions)))
        return self._entries._through(Compressed(matrix), text, wanted.shape)

    def _sum_with(self, other: Any, sign: int, text: str) -> Expression:
        if is_scalar(other) and other == 0:
            return self._named(text)
        if isinstance(other, LowRank):
            self._need_dense(text, "has a dense constant", "a sparse array")
        other = keeping_sparse(other, f"the constant in {text}")
        common_shape(self, other.shape, other._text, text)
        if not (isinstance(other, SparseExpression) and other.shape == self.shape):
            return self._dense(other.shape, text)._sum_with(other, sign, text)
        at = _union(self._positions, other._positions)
        return SparseExpression(
            self._on(at)._sum_with(other._on(at), sign, text), at, self.shape, text
        )

    def _compared(self, other: Any, symbol: str) -> Any:
        """Bound the stored entries. Any zero that breaks its bound is stored too, to show that."""
        text, sign = f"{self._text} {symbol} {text_of(other)}", {">=": 1, "<=": -1}.get(symbol)
        if not sign:
            self._need_dense(text, "needs the eigenvalues of the whole matrix", "dense storage")
            return self._dense(self.shape, text)._compared(other, symbol)
        if isinstance(other, Expression):
            return super()._compared(other, symbol)
        name = f"the bound in {text}"
        if (shape := common_shape(self, np.shape(other), text_of(other), text)) != self.shape:
            return self._dense(shape, text)._compared(other, symbol)
        if issparse(other) and other.shape == shape:
            at, values = sparse_entries(other, name, as_numbers)
            broken = at[~(sign * values.real <= 0)]
        else:
            other = as_numbers(other, name)
            broken = self._first_gap(~(sign * other.real <= 0))
        at = _union(self._positions, broken)
        left = SparseExpression(self._on(at), at, self.shape, text)
        bound = left._at_positions(other, name, as_numbers)
        return Inequality(left, left._entries._compared(bound, symbol).bound, sign > 0, text)

    def _first_gap(self, mask: Array) -> Array:
        """Return a position that is not stored, if there is one where a broadcast mask is true."""
        mask = at_least(mask, self.ndim)
        cells, repeats = np.flatnonzero(mask), np.where(np.equal(mask.shape, 1), self.shape, 1)
        # Among one more of those positions than are stored, one is not.
        count = min(len(self._positions) + 1, len(cells) * math.prod(repeats))
        cell, repeat = np.divmod(np.arange(count), math.prod(repeats))
        index = np.add(np.unravel_index(cells[cell], mask.shape), np.unravel_index(repeat, repeats))
        at = np.ravel_multi_index(tuple(index), self.shape)
        return at[~find(self._positions, at)[1]][:1]

    def operator(self) -> Operator:
        self._need_dense(f"{self._text}.operator()", "would act on the whole matrix", "solve")
        return self._dense(self.shape, self._text).operator()


def keeping_sparse(value: Any, name: str) -> Expression:
    """Return an expression or a constant as an expression. A sparse matrix stays sparse."""
    if not issparse(value):
        return as_expression(value, name)
    at, values = sparse_entries(value, name)
    return SparseExpression(as_expression(values, name), at, value.shape, text_of(value))


def spread_over(small: Expression, weights: Any, text: str) -> SparseExpression:
    """Return weights * small, for a sparse matrix and a scalar, a row or a column."""
    at, values = sparse_entries(weights, f"the array in {text}")
    sources = np.broadcast_to(np.arange(small.size).reshape(small.shape), weights.shape)
    entries = small.ravel()[sources[np.unravel_index(at, weights.shape)]]
    return SparseExpression(entries * values, at, weights.shape, text)


def has_sparse_unknown(expression: Expression) -> bool:
    """Tell whether an expression depends on an unknown with sparse storage."""
    return any(X._storage == "sparse" for X in expression._linear)


def _looked_up(wanted: Array, at: Array, values: Array) -> Array:
    """Return some entries of the sparse vector that has these values at these positions."""
    place, is_given = find(at, wanted)
    return np.append(values, values.dtype.type(0))[np.where(is_given, place, -1)]


def _union(first: Array, second: Array) -> Array:
    is_new = ~find(first, second)[1]
    return np.sort(np.concatenate([first, second[is_new]])) if is_new.any() else first


VOCABULARY["sparse weights"] = spread_over
