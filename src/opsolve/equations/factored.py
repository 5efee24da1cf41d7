"""Expressions in an unknown of low rank. Their constant is a `LowRank`, or zero."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NoReturn

from .._arrays import is_scalar
from .._shapes import Shape
from ..forms.read_terms import OpaqueError, pieces_of
from ..forms.terms import Term
from ..lowrank.equation import image, refuse
from ..operators.base import Operator
from ..operators.lowrank import LowRank
from .expression import Constant, Expression
from .words import index_text

if TYPE_CHECKING:
    from .unknown import Unknown


class FactoredExpression(Expression):
    """An expression of low rank. It allows only products, sums and transposes."""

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
        return value if value.shape == self.shape else value.toarray().reshape(self.shape)

    def _through(self, op: Operator, text: str, shape: Shape | None = None) -> Expression:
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

    def __getitem__(self, index: Any) -> NoReturn:
        self._refuse(f"{self._text}[{index_text(index)}]")

    def _bounded(self, other: Any, symbol: str) -> NoReturn:
        refuse(f"{self._text} is in a constraint", "an equation")

    def _dominating(self, other: Any, sign: int) -> NoReturn:
        self._bounded(other, ">>")

    def _refuse(self, text: str) -> NoReturn:
        refuse(f"{text} works on single entries", "products with @, sums and transposes")


def _terms(op: Operator, text: str) -> list[Term]:
    try:
        terms = [piece.term for piece in pieces_of(op)]
    except OpaqueError:
        terms = []
    are_products = all(
        t.inner is None and t.outer is None and (t.is_bare or len(t.factors) == 2) for t in terms
    )
    if not (terms and are_products):
        refuse(f"{text} is no sum of products", "terms such as A @ X @ B, with matrices A and B")
    return terms
