"""From stated equations to operators and right sides, and from the answer back to the unknowns."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from .. import _shapes
from .._arrays import Array, DType, compact, kind_of, quietly
from .._memory import check_room, check_unknown
from ..constrained.rows import Constraint, Kind
from ..constrained.solve import solve_constrained
from ..fitting.family import Penalty
from ..fitting.solve import solve_penalised
from ..krylov.space import norm
from ..lowrank.equation import refuse
from ..lowrank.solve import solve_low_rank
from ..nonsmooth.solve import solve_with_terms
from ..nonsmooth.terms import LargestBall, Pinball
from ..operators.base import typed
from ..operators.convert import read_operator, reshaped
from ..operators.lowrank import LowRank
from ..problems.damping import DampingRule
from ..problems.inputs import working_dtype
from ..problems.options import Request
from ..solvers.result import Result
from ..solvers.run import Solver, run
from ..solvers.workspace import Workspace
from .costs import Applied
from .duals import by_relation, cost_gradient, of_fixed_entries
from .expression import Expression
from .joining import assemble
from .merging import are_many, merge
from .relations import Equation, Inequality, Relation
from .stated import Stated
from .structuring import restate
from .unknown import Unknown


def solve_stated(
    problem: Stated, keywords: Mapping[str, Any], workspace: Workspace, began: float
) -> Result:
    """Solve, given all the other keywords of `solve`, and the time at which the call began."""
    equations, relations, empty, penalty, unknowns, op, dtype = problem
    request = as_request(op, {**keywords, "began": began}, has_penalty=bool(penalty))
    if any(X._storage == "lowrank" for X in unknowns):
        if penalty:
            refuse("There is a penalty", "none")
        result = _low_rank(
            request, [each.difference for each in (*equations, *relations)], unknowns, dtype
        )
    else:
        check_unknown(op.shape[1], dtype.itemsize)
        result = _stored(request, problem, workspace)
    values = result.x if len(unknowns) > 1 else (result.x,)
    result._values.update(zip(unknowns, values, strict=True))
    result._duals.update(by_relation(empty, [np.zeros(0, dtype)] * len(empty)))
    return result


def as_request(op: Any, keywords: Mapping[str, Any], *, has_penalty: bool) -> Request:
    """Return the keywords as `lstsq` has them."""
    request = Request(op, None, **keywords)
    if request.damp is not None:
        return request
    if has_penalty and request.radius is None:
        raise ValueError(
            "penalty was given with neither damp nor radius; expected its weight. To let the data "
            "choose, pass damp=GCV()"
        )
    return request._replace(damp=0)


def _low_rank(
    request: Request, sides: Sequence[Expression], unknowns: Sequence[Unknown], dtype: DType
) -> Result:
    if len(sides) > 1 or len(unknowns) > 1:
        refuse(
            "There are several equations, constraints or unknowns", "one equation in one unknown"
        )
    (m, n), constant = unknowns[0].shape, sides[0]._constant
    if not isinstance(constant, LowRank):
        constant = LowRank(np.zeros((m, 0)), np.zeros((0, n)))
    return solve_low_rank(request._replace(rhs=-constant, structure=unknowns[0].structure), dtype)


def _stored(request: Request, problem: Stated, workspace: Workspace) -> Result:
    """Solve for the stored entries, which are all of them unless the storage is sparse."""
    equations: Sequence[Relation]
    terms: Sequence[Relation]
    equations, relations, _, terms, unknowns, _, dtype = problem
    (near, gap), (x0, _) = (_values(getattr(request, key), unknowns, key) for key in ("near", "x0"))
    if any(map(are_many, (equations, relations, terms))):
        types = [(dtype, False)]
        if request.preconditioner is not None and not relations:  # there it is refused
            types.append(typed(read_operator(request.preconditioner, "preconditioner")))
        with np.errstate(under="ignore"):
            working = working_dtype(types, [*(near or ()), *(x0 or ())])
            equations, terms = (merge(each, working, by_kind=False) for each in (equations, terms))
            relations = merge(relations, working, by_kind=True)
    expressions = [equation.difference for equation in equations]
    if any(equation.originals for equation in equations):
        # The operator keeps the shape of each equation, by which that is judged at its own size.
        shapes = [
            m.difference._stored_shape for each in equations for m in each.originals or [each]
        ]
        op = assemble(expressions, unknowns)
        request = request._replace(op=reshaped(op, op.input_shape, tuple(shapes)))
    structures = [X._stored_structure for X in unknowns]
    given = relations
    if relations and (terms or request.radius is None):  # a structure may be out of its reach
        structures, relations = restate(unknowns, relations, dtype)

    def by_unknown(values: Sequence[Any]) -> Any:
        return values[0] if len(values) == 1 else tuple(values)

    def present(x: Any) -> Any:
        parts = x if len(unknowns) > 1 else (x,)
        return by_unknown([X._present(part) for X, part in zip(unknowns, parts, strict=True)])

    request = request._replace(
        rhs=_right_side(expressions, dtype),
        structure=by_unknown(structures),
        near=near and by_unknown(near),
        x0=x0 and by_unknown(x0),
        present=present,
        gap=gap,
    )
    constraints = [
        workspace.cached(
            ("constraint", k), each, partial(_constraint, each, unknowns, dtype, workspace, k)
        )
        for k, each in enumerate(relations)
    ]
    if dtype.kind == "f" and not any(map(np.iscomplexobj, [*(near or ()), *(x0 or ())])):
        constraints = list(map(_on_real_values, constraints))
    penalty = None
    if sides := [term.difference for term in terms]:
        P = assemble(sides, unknowns)
        penalty = Penalty(P, _right_side(sides, dtype), _shapes.sizes(P.output_shape))
    if given:  # what has become a structure may depend on the values, and changes the operator
        workspace = workspace.related(
            "restated", [type(each) for each in (*structures, *relations)]
        )
    seeks_weight = isinstance(request.damp, DampingRule) or request.radius is not None
    if any(each.term for each in constraints):
        result = solve_with_terms(request, penalty, constraints, workspace)
    elif penalty or (constraints and seeks_weight):
        result = solve_penalised(request, penalty, constraints, workspace)
    elif constraints:
        result = solve_constrained(request, constraints, workspace)
    else:
        result = run(request, solver=Solver(workspace))
    if not given:
        return result
    multipliers = list(result._duals.values())[: len(given)]
    if result.converged and not constraints:
        gradient = cost_gradient(request, penalty, result, unknowns)
        multipliers = of_fixed_entries(given, unknowns, gradient)
    result._duals.clear()
    result._duals.update(by_relation(given, multipliers) if result.converged else {})
    return result


@np.errstate(under="ignore")
def _right_side(expressions: Sequence[Expression], dtype: DType) -> Array:
    """Return minus the constants, one after another."""
    sizes = [math.prod(expression._stored_shape) for expression in expressions]
    # A solve holds the right side, an image and their difference.
    check_room(f"a solve with {sum(sizes):,} rows", 3 * sum(sizes) * dtype.itemsize)
    rhs = np.empty(sum(sizes), dtype)
    for expression, at in zip(expressions, _shapes.slices(sizes), strict=True):
        np.negative(expression._constant, out=rhs[at].reshape(expression._stored_shape))
    return rhs


def _constraint(
    relation: Relation, unknowns: Sequence[Unknown], dtype: DType, workspace: Workspace, number: int
) -> Constraint:
    side = relation.difference
    op = workspace.cached(("operator", number), None, lambda: assemble([side], unknowns))
    kind = Kind.ZERO if isinstance(relation, Equation) else Kind.SEMIDEFINITE
    constant = compact(-_right_side([side], dtype))
    names = [
        m._text for m in relation.originals for _ in range(math.prod(m.difference._stored_shape))
    ]
    constraint = Constraint(relation._text, kind, op, side._stored_shape, constant, row_names=names)
    if isinstance(relation, Applied):
        kind = Kind.REAL_TERM if relation.kind is Pinball else Kind.TERM
        return constraint._replace(kind=kind, term=relation.term)
    if not isinstance(relation, Inequality):
        return constraint
    bound = compact(np.broadcast_to(relation.bound, side._stored_shape).ravel())
    lower, upper = (bound, np.inf) if relation.is_lower else (-np.inf, bound)
    return constraint._replace(kind=Kind.BETWEEN, lower=lower, upper=upper)


def _on_real_values(constraint: Constraint) -> Constraint:
    """Turn a bound on each modulus into a pair of bounds, which the exact engines take."""
    term = constraint.term and constraint.term(is_complex=False)
    if not (isinstance(term, LargestBall) and term.axes == ()):
        return constraint
    with quietly():
        bound = np.where(term.weights > 0, np.divide(term.radius, term.weights), np.inf)
    bound = np.broadcast_to(bound, term.shape).ravel()
    return constraint._replace(kind=Kind.BETWEEN, lower=-bound, upper=bound, term=None)


def _values(given: Any, unknowns: Sequence[Unknown], name: str) -> tuple[list[Any] | None, float]:
    """List a dictionary's values by unknown. Also return the norm of what is not stored of them."""
    if given is None:
        return None, 0.0
    if not isinstance(given, Mapping):
        raise TypeError(f"{name} is {kind_of(given)}; expected a dict such as {{X: value}}")
    for key in given.keys() - set(unknowns):
        raise ValueError(f"{name} has the key {key!r}; expected only unknowns of the equations")
    parts = {X: X._store(v, f"{name}[{X.name}]") for X, v in given.items() if v is not None}
    gap = math.hypot(*(norm(rest) for _, rest in parts.values()))
    return [parts[X][0] if X in parts else None for X in unknowns], gap
