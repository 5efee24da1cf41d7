"""Expressions in an unknown of low rank. Their constant is a `LowRank`, or zero."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np

from .._arrays import Array, is_scalar
from .._memory import check_room
from .._shapes import Shape
from ..forms.read_terms import OpaqueError, pieces_of
from ..forms.terms import Term
from ..lowrank.equation import image, refuse
from ..operators.base import Operator
from ..operators.composite import grouped
from ..operators.convert import reshaped
from ..operators.entrywise import positions
from ..operators.kronecker import identity
from ..operators.lowrank import LowRank
from .expression import Constant, Expression
from .words import index_text

if TYPE_CHECKING:
    from .unknown import Unknown


class FactoredExpression(Expression):
    """An expression of low rank. An equation may have only products, sums and transposes."""

    def _like(
        self, linear: Mapping[Unknown, Operator], constant: Constant, text: str
    ) -> Expression:
        return FactoredExpression(linear, constant, self.shape, text)

    def _bare(self) -> Expression:
        """Return the linear part as a plain expression, which allocates nothing either."""
        return Expression(self._linear, 0, self.shape, self._text)

    def _value(self, values: Mapping[Unknown, Any]) -> Any:
        self._check_known(values)
        images = (image(_terms(L, self._text), values[X]) for X, L in self._linear.items())
        value: Any = sum(images, self._constant if isinstance(self._constant, LowRank) else 0)
        if value.shape != self.shape:
            return value.toarray().reshape(self.shape)
        is_smaller = all(max(self.shape) < max(X.shape) for X in self._linear)
        return _Projection(value.U, value.V) if is_smaller else value

    def _through(self, op: Operator, text: str, shape: Shape | None = None) -> Expression:
        if len(self.shape) == 1:
            return self[...]._through(op, text, shape)
        terms, mapped = _terms(op, text), self._bare()._through(op, text, shape)
        constant = image(terms, self._constant) if isinstance(self._constant, LowRank) else 0
        return FactoredExpression(mapped._linear, constant, mapped.shape, text)

    def _reshaped(self, shape: Shape, text: str) -> Expression:
        if [n for n in shape if n != 1] != [n for n in self.shape if n != 1]:
            self._refuse(text)
        linear = self._bare()._reshaped(shape, text)._linear
        return FactoredExpression(linear, self._constant, shape, text)

    def _sum_with(self, other: Any, sign: int, text: str) -> Expression:
        if is_scalar(other) and other == 0:
            return self._named(text)
        other = other._as_stored() if isinstance(other, Expression) else other
        if not isinstance(other, FactoredExpression | LowRank):
            refuse(f"{text} has a term that is not of low rank", "LowRank(U, V) for U @ V")
        if isinstance(other, LowRank):
            other = FactoredExpression({}, other, other.shape, repr(other))
        if other.shape != self.shape:
            raise ValueError(f"shapes do not match in {text}: {other.shape}; expected {self.shape}")
        linear = self._bare()._sum_with(other._bare(), sign, text)._linear
        constants = [c for c in (self._constant, sign * other._constant) if isinstance(c, LowRank)]
        return self._like(linear, sum(constants), text)

    def _dense(self, beside: Shape, text: str) -> NoReturn:
        refuse(f"{text} has a term that is not of low rank", "one unknown, and LowRank constants")

    def _weighted(self, other: Any, text: str) -> NoReturn:
        self._refuse(text)

    def __getitem__(self, index: Any) -> Expression:
        entries: Any = _Entries(self, index)
        shape = entries.places[0].shape
        linear = {entries: reshaped(identity(shape or (1,)), shape, shape)}
        return Expression(linear, 0, shape, f"{grouped(self._text)}[{index_text(index)}]")

    def _compared(self, other: Any, symbol: str) -> NoReturn:
        refuse(f"{self._text} is in a constraint", "an equation")

    def _refuse(self, text: str) -> NoReturn:
        refuse(f"{text} works on single entries", "products with @, sums and transposes")


class _Projection(LowRank):
    """The value of C @ X @ D, where that is smaller than X. NumPy takes it for an array.

    No other `LowRank` may pass for one, since SciPy would form it in ``sparse @ X``.
    """

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return np.asarray(self.toarray(), dtype)


class _Entries:
    """Some entries of an expression of low rank. They stand in a dense expression as its unknown.

    So the whole vocabulary applies to them in ``result[...]``, but no equation may hold them.
    """

    _identity_map = None

    def __init__(self, source: FactoredExpression, index: Any) -> None:
        self._source = source
        #: For each axis of the source, where the entries lie along it.
        self.places = np.unravel_index(positions(source.shape, index), source.shape)

    def _stored_among(self, values: Mapping[Unknown, Any]) -> Array:
        value = self._source._value(values)
        if not isinstance(value, LowRank):
            return value[self.places]
        rows, columns = self.places
        check_room("a block of entries", 3 * rows.size * value.dtype.itemsize)
        products = (u[rows] * v[columns] for u, v in zip(value.U.T, value.V, strict=True))
        return sum(products, np.zeros(rows.shape, value.dtype))

    @property
    def _birth(self) -> NoReturn:
        """Refuse to be put in order, as the unknowns of a solve or of an operator are."""
        self._source._refuse(f"An index on {self._source._text}")


def _terms(op: Operator, text: str) -> list[Term]:
    try:
        terms = [piece.term for piece in pieces_of(op)]
    except OpaqueError:
        terms = []
    are_products = all(not t.has_weights and (t.is_bare or len(t.factors) == 2) for t in terms)
    if not (terms and are_products):
        refuse(f"{text} is no sum of products", "terms such as A @ X @ B, with matrices A and B")
    return terms
