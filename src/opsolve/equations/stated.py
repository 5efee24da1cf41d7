"""Checking the equations, the constraints and the penalty that a user has written."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

from .._arrays import DType, is_deferred, kind_of, refuse_parameter
from ..operators.base import Operator, promote, typed
from ..solvers.workspace import Workspace
from .costs import Cost, Magnitudes, as_cost
from .expression import Expression
from .joining import assemble, ordered
from .relations import Equation, Relation
from .unknown import Unknown

_BARE = int, float, complex


class Stated(NamedTuple):
    """Equations and constraints that have been checked."""

    equations: Sequence[Equation]
    #: The constraints that have entries and then the terms of the cost, and the empty constraints.
    relations: Sequence[Relation]
    empty: Sequence[Relation]
    #: Each expression of the penalty, as an equation with zero on the right.
    penalty: Sequence[Equation]
    unknowns: Sequence[Unknown]
    op: Operator
    dtype: DType


def stated(
    equations: Any, subject_to: Any, penalty: Any, cost: Any, *, workspace: Workspace
) -> Stated:
    """Check the equations, and find their unknowns, operator and dtype, unless those are cached."""
    hint = "Write solve(equations, subject_to=[{}])"
    terms = [] if cost is None else as_cost(cost, "cost")._terms
    if terms and (equations is None or (isinstance(equations, list | tuple) and not equations)):
        equations = 0 * terms[0].difference.unknowns[0].sum() == 0
    equations = _listed(equations, "equations", Equation, "lhs == rhs with an Unknown in it", hint)
    expected = "a constraint with an Unknown in it, such as X >= 0, X >> 0 or X.sum() == 1"
    given = [] if subject_to is None else _listed(subject_to, "subject_to", Relation, expected)
    penalty = [] if penalty is None else _read_penalty(penalty)
    given = [*given, *terms]
    empty = [each for each in given if not all(each.difference._stored_shape)]
    relations = [each for each in given if all(each.difference._stored_shape)]

    def linear_part() -> tuple[Sequence[Unknown], Operator, DType]:
        unknowns = ordered([each.difference for each in (*equations, *penalty, *given)])
        dtype = _dtype([each.difference for each in (*equations, *penalty, *relations)], unknowns)
        return unknowns, assemble([each.difference for each in equations], unknowns), dtype

    return Stated(
        equations, relations, empty, penalty, *workspace.cached("stated", None, linear_part)
    )


def _listed(items: Any, name: str, kind: type, expected: str, hint: str = "") -> list[Any]:
    """Check one item of a kind, or a list of them. The hint is for a relation of another kind."""
    listed = list(items) if isinstance(items, list | tuple) else [items]
    if not listed and kind is not Relation:
        raise ValueError(f"{name} is empty; expected {expected}, or a list of those")
    for item in listed:
        if is_deferred(item):
            refuse_parameter(item)
        if isinstance(item, Relation | Cost | Magnitudes) and not isinstance(item, kind):
            advice = hint.format(item._text) if isinstance(item, Relation) else "Pass it as cost"
            raise TypeError(f"{name} holds {item!r}; expected {expected}. {advice}")
        if not isinstance(item, kind):
            raise TypeError(
                f"{name} holds {kind_of(item)}; expected {expected}, or a list of those. "
                "Without an Unknown there is no equation"
            )
    return listed


def _read_penalty(penalty: Any) -> list[Equation]:
    expected = "an expression with an Unknown in it, such as np.diff(x, 2) or D @ x"
    listed = _listed(penalty, "penalty", Expression, expected, "Leave out the comparison")
    for term in listed:
        if not term.size:
            raise ValueError(f"the penalty {term._text} has no entries; expected some")
    return [Equation(term) for term in listed]


def _dtype(expressions: Sequence[Expression], unknowns: Sequence[Unknown]) -> DType:
    """Return the data's dtype. A bare number takes its precision from the rest."""
    operators = (L for expression in expressions for L in expression._linear.values())
    constants = (expression._constant for expression in expressions)
    of_constants = (typed(c) if type(c) in _BARE else (c.dtype, False) for c in constants)
    of_structures = (entry for X in unknowns if X.structure for entry in X.structure._types)
    return promote([*map(typed, operators), *of_constants, *of_structures])[0]
