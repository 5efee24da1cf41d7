"""Reverse mode through the calls that a term with parameters has recorded.

Each call is linear in one argument at a time. So it is made again with an unknown in that place,
and the adjoint of that expression carries the gradient back.
"""

from __future__ import annotations

import itertools
import operator
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from .._arrays import Array
from ..equations.expression import Expression
from ..equations.unknown import Unknown
from ..parameters.deferred import Deferred, Parameter, evaluate, in_order, leaves, mapped


def pulled_back(
    seeds: Sequence[tuple[Any, Array]],
    values: Mapping[Parameter, Array],
    point: Mapping[Unknown, Array],
    wanted: frozenset[Parameter],
) -> dict[Parameter, Array]:
    """Return the gradient of Σ Re⟨seed, term⟩ in the wanted parameters, at these unknowns."""

    def matters(item: Any) -> bool:
        return isinstance(item, Deferred) and not wanted.isdisjoint(item._parameters)

    def at(item: Any) -> Any:
        return item._value(point) if isinstance(item, Expression) else item

    gradients: dict[Deferred, Any] = {}

    def add(term: Deferred, gradient: Array) -> None:
        gradients[term] = gradients.get(term, 0) + _summed_to(gradient, term.shape)

    found: dict[Deferred, Any] = {}
    terms = [term for term, _ in seeds if matters(term)]
    evaluate(terms, values, found, at)
    for term, seed in seeds:
        if matters(term):
            add(term, seed)
    for term in reversed(list(in_order(terms))):
        if term in gradients and not isinstance(term, Parameter):
            members, gradient = leaves((term._args, term._options)), gradients.pop(term)
            given = [found[each] if isinstance(each, Deferred) else at(each) for each in members]
            for k in filter(lambda k: matters(members[k]), range(len(members))):
                add(members[k], _of_argument(term, given, k, gradient))
    return {p: gradients.get(p, np.zeros(p.shape)) for p in wanted}


def _of_argument(term: Deferred, given: list[Any], k: int, gradient: Array) -> Array:
    function = term._function
    if function in (operator.add, operator.sub):
        return -gradient if function is operator.sub and k else gradient
    if function is operator.mul:
        other = given[1 - k]
        return gradient * np.conj(other.toarray() if scipy.sparse.issparse(other) else other)
    if function is operator.pow:
        return gradient * np.conj(given[1] * given[0] ** (given[1] - 1))
    X, places = Unknown(np.shape(given[k])), itertools.count()
    args, options = mapped(
        lambda _: X if (j := next(places)) == k else given[j], (term._args, term._options)
    )
    dtype = np.result_type(gradient, given[k])
    return function(*args, **options).operator().apply_adjoint(np.asarray(gradient, dtype))


def _summed_to(gradient: Array, shape: tuple[int, ...]) -> Array:
    """Undo broadcasting."""
    gradient = np.asarray(gradient)
    gradient = gradient.sum(axis=tuple(range(gradient.ndim - len(shape))))
    stretched = tuple(k for k, n in enumerate(shape) if n == 1)
    return gradient.sum(axis=stretched, keepdims=True)
