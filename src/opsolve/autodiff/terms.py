"""The way back from a term of the cost, or a bound on a norm, to the parameters that it holds.

A factor, a bound or Huber's threshold acts as a scaling of the term's argument s does. Let y be the
multiplier, and G w and ν the changes in s and y. Scaling s by 1 + ε changes the loss by
−ε (⟨G w, y⟩ + ⟨ν, s⟩), group by group. So each gradient follows from those two products.
"""

from __future__ import annotations

import operator
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array
from ..equations.costs import Applied, as_cost, huber
from ..equations.unknown import Unknown
from ..parameters.deferred import Deferred, Parameter, evaluate, sample_of
from ..parameters.statement import Statement

Values = Mapping[Parameter, Array]
Seeds = Iterator[tuple[Any, Array]]


class RecordedTerm(NamedTuple):
    """A term, as the user wrote it."""

    #: The cost or the constraint that it is part of, and its place there.
    whole: Any
    number: int
    #: Its argument, factors, bound and threshold that hold parameters, each with its function.
    operands: list[tuple[Deferred, Any]]

    def of_argument(self, values: Values, v: Array) -> Seeds:
        """Pair the argument with its gradient, given that in s, which may be its differences."""
        for E, _ in self.operands:
            if E._has_unknowns:
                X = Unknown(E.shape)
                term = evaluate(self.whole, values, {E: X})
                if _is_convex(term):
                    term = as_cost(term, "cost")._terms[self.number]
                is_known = ~np.ma.getmask(getattr(E._sample, "_masked", 0))
                yield E, is_known * term.difference.operator()._backward(v).reshape(X.shape)

    def of_factors(self, values: Values, term: Any, a: Array, b: Array) -> Seeds:
        """Pair the other operands with their gradients, given a = conj(G w) y and b = conj(ν) s."""
        a, b = (v.real.reshape(term.difference.shape).sum(term.fields["axes"]) for v in (a, b))
        # The gradients in their logarithms. Of all the terms, only Huber's is not homogeneous.
        rates = {operator.mul: -a if "softness" in term.fields else -a - b, huber: b - a}
        for factor, function in self.operands:
            if not factor._has_unknowns:
                yield factor, rates.get(function, a + b) / factor._at(values)


def recorded_terms(statement: Statement) -> list[RecordedTerm]:
    """List the bounds on norms and then the terms of the cost, in the order of the relations."""
    return [
        RecordedTerm(whole, *numbered)
        for whole in [*statement.relations, statement.cost]
        if _is_convex(whole) or isinstance(sample_of(whole), Applied)
        for numbered in enumerate(_operands(whole))
    ]


def _is_convex(item: Any) -> bool:
    return hasattr(sample_of(item), "_is_convex")


def _operands(item: Any) -> list[list[tuple[Deferred, Any]]]:
    """List the operands of each term in a sum."""
    if not isinstance(item, Deferred):
        return [[] for _ in getattr(item, "_terms", [item])]
    own = [(each, item._function) for each in item._operands if not _is_convex(each)]
    inner = [others for each in filter(_is_convex, item._args) for others in _operands(each)]
    return [own + others for others in inner or [[]]]
