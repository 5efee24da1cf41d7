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
from scipy.sparse import issparse

from .._arrays import Array
from .._shapes import Shape
from ..equations.expression import Expression
from ..equations.unknown import Unknown
from ..parameters.deferred import Deferred, Parameter, evaluate, in_order, leaves, mapped


def pulled_back(
    seeds: Sequence[tuple[Any, Array]],
    values: Mapping[Parameter, Array],
    point: Mapping[Unknown, Array],
    wanted: frozenset[Parameter],
    stack: Shape,
) -> dict[Parameter, Array]:
    """Return the gradient of Σ Re⟨seed, term⟩ in the wanted parameters, at these unknowns.

    Each seed and each gradient has the axes ``stack`` in front.
    """

    def matters(item: Any) -> bool:
        return isinstance(item, Deferred) and not wanted.isdisjoint(item._parameters)

    def at(item: Any) -> Any:
        if isinstance(item, Unknown):
            return point[item]
        return item._value(point) if isinstance(item, Expression) else item

    gradients: dict[Deferred, Any] = {}

    def add(term: Deferred, gradient: Array) -> None:
        own = _summed_to(gradient, stack, term.shape)
        gradients[term] = gradients[term] + own if term in gradients else own

    found: dict[Deferred, Any] = {}
    for term, seed in seeds:
        if matters(term):
            add(term, seed)
    for term in reversed(list(in_order(list(gradients)))):
        if term in gradients and not isinstance(term, Parameter):
            arguments, gradient = leaves((term._args, term._options)), gradients.pop(term)
            is_sum = term._function in (operator.add, operator.sub)  # then no value matters
            given = [] if is_sum else evaluate(arguments, values, found, at)
            for k, argument in enumerate(arguments):
                if matters(argument):
                    add(argument, _of_argument(term, given, k, gradient, stack))
    return {p: gradients[p] if p in gradients else np.zeros(stack + p.shape) for p in wanted}


def _of_argument(term: Deferred, given: list[Any], k: int, gradient: Array, stack: Shape) -> Array:
    function = term._function
    if function in (operator.add, operator.sub):
        return -gradient if function is operator.sub and k else gradient
    if function is operator.pow:
        return gradient * np.conj(given[1] * given[0] ** (given[1] - 1))
    given = list(map(_finite_part, given))
    if function is operator.mul:
        other = given[1 - k]
        return gradient * np.conj(other.toarray() if issparse(other) else other)
    X, places = Unknown(np.shape(given[k])), itertools.count()
    args, options = mapped(
        lambda _: X if (j := next(places)) == k else given[j], (term._args, term._options)
    )
    dtype = np.result_type(gradient, given[k])
    flat = np.asarray(gradient, dtype).reshape(*stack, -1)
    return function(*args, **options).operator()._backward(flat).reshape(stack + X.shape)


def _finite_part(value: Any) -> Any:
    """Put zero for infinity. That reaches only a bound that is never active, whose seed is zero."""
    is_infinite = isinstance(value, float | np.floating | np.ndarray) and np.isinf(value)
    return np.where(is_infinite, 0, value) if np.any(is_infinite) else value


def _summed_to(gradient: Array, stack: Shape, shape: Shape) -> Array:
    """Undo broadcasting."""
    gradient = np.asarray(gradient)
    if gradient.shape == stack + shape:
        return gradient
    gradient = gradient.sum(axis=tuple(range(len(stack), gradient.ndim - len(shape))))
    stretched = tuple(k for k, n in enumerate(shape, len(stack)) if n == 1)
    return gradient.sum(axis=stretched, keepdims=True)
