"""From equations and constraints to one solve."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, ParamSpec

import numpy as np

from .. import _shapes
from .._arrays import Array, DType, compact, is_deferred, kind_of, refuse_parameter
from .._memory import check_unknown
from ..constrained.rows import Constraint, Kind
from ..constrained.solve import solve_constrained
from ..krylov.space import norm
from ..lowrank.equation import refuse
from ..lowrank.solve import solve_low_rank
from ..operators.base import Operator, promote, typed
from ..operators.convert import read_operator, reshaped
from ..operators.lowrank import LowRank
from ..problems.damping import DampingRule
from ..problems.options import Request
from ..problems.problem import cast
from ..solvers.known import Known
from ..solvers.result import Result
from ..solvers.run import Solver, run
from .duals import by_relation, of_fixed_entries
from .expression import Expression
from .joining import assemble, ordered
from .merging import are_many, merge
from .relations import Equation, Inequality, Relation, Semidefinite
from .structuring import restate
from .unknown import Unknown

_BARE = int, float, complex


_Arguments = ParamSpec("_Arguments")


def _without_structure(function: Callable[_Arguments, Result]) -> Callable[_Arguments, Result]:
    """Answer the one keyword of `lstsq` that does not belong here with a hint."""

    @functools.wraps(function)
    def checked(*args: _Arguments.args, **keywords: _Arguments.kwargs) -> Result:
        if "structure" in keywords:
            raise TypeError(
                "structure was given to solve; expected it in Unknown(shape, structure)"
            )
        return function(*args, **keywords)

    return checked


@_without_structure
def solve(
    equations: Any,
    *,
    subject_to: Any = None,
    radius: float | None = None,
    x0: Mapping[Unknown, Any] | None = None,
    method: str = "auto",
    preconditioner: Any = None,
    near: Mapping[Unknown, Any] | None = None,
    damp: float | DampingRule = 0,
    rtol: float | None = None,
    atol: float = 0,
    maxiter: int | None = None,
    time_limit: float | None = None,
    callback: Callable[[Any], object] | None = None,
    progress: bool | None = None,
    standard_errors: bool = False,
) -> Result:
    """Solve one or several linear matrix equations together, in the least-squares sense.

    The squared residuals of all equations are summed, and so are the squared norms of all unknowns.
    To trust one equation more, multiply both its sides by a number. What must hold exactly goes
    into ``subject_to``.

    Parameters
    ----------
    equations : equation or list of equations
        Each is ``lhs == rhs``, with an `Expression` on at least one side.
    subject_to : constraint or list of constraints, optional
        ``lhs == rhs`` holds to rounding. ``lhs >= rhs`` and ``lhs <= rhs`` hold entry by entry.
        ``lhs >> rhs`` makes the difference Hermitian and positive semidefinite. See
        :doc:`/constraints`.
    radius : float, optional
        A bound on the distance of all unknowns together from ``near``.
    x0 : dict, optional
        A warm start, as ``{X: value}``.
    method : {"auto", "direct", "lsqr", "lsmr", "gltr", "lstr"}, optional
        See :doc:`/methods`.
    preconditioner : operator or matrix, optional
        As for `lstsq`, on all the unknowns' entries.
    near : dict, optional
        The values that the unknowns are drawn to, as ``{X: value}``. They are zero by default.
        Among several minimisers, the closest comes back.
    damp : float, Discrepancy, GCV or LCurve, optional
        Adds damp² times the squared distance from ``near``. See :doc:`/damping`.
    rtol, atol : float, optional
        The relative and the absolute tolerance. See :doc:`/accuracy`.
    maxiter : int, optional
        The most steps to take.
    time_limit : float, optional
        The most seconds to take. At the limit the best point so far comes back. A factorisation
        cannot be interrupted, so one that is likely to overrun is not begun.
    callback : callable, optional
        Called after each step, as for `lstsq`.
    progress : bool, optional
        Whether to show a progress bar. By default one appears on long work in a terminal.
    standard_errors : bool, optional
        Whether to fill ``result.standard_errors``. See :ref:`standard-errors`.

    Returns
    -------
    Result
        ``result[X]`` is the value of X. ``result.x`` is that of the only unknown, or a tuple in the
        order in which the unknowns were created.

    Examples
    --------
    >>> import numpy as np
    >>> from opsolve import Unknown, solve
    >>> X, Y = Unknown((2, 2)), Unknown((2, 2))
    >>> result = solve([X + Y == 3 * np.eye(2), X.T - Y == np.eye(2)])
    >>> result[X].round(12) + 0
    array([[2., 0.],
           [0., 2.]])

    The nearest shares that are not negative and sum to 1:

    >>> x = Unknown(3)
    >>> solve(x == [0.9, 0.5, -0.2], subject_to=[x >= 0, x.sum() == 1]).x.round(12)
    array([0.7, 0.3, 0. ])
    """
    keywords = dict(locals())
    del keywords["equations"], keywords["subject_to"]
    return solve_stated(stated(equations, subject_to), keywords, Known())


class Stated(NamedTuple):
    """Equations and constraints that have been checked."""

    equations: Sequence[Equation]
    #: Those that have entries, and the others.
    relations: Sequence[Relation]
    empty: Sequence[Relation]
    unknowns: Sequence[Unknown]
    op: Operator
    dtype: DType


def stated(equations: Any, subject_to: Any) -> Stated:
    """Check them, and find their unknowns, their operator and their dtype."""
    equations, given = _read_equations(equations), _read_constraints(subject_to)
    expressions = [equation.difference for equation in equations]
    unknowns = ordered([*expressions, *(relation.difference for relation in given)])
    empty = [each for each in given if not all(each.difference._stored_shape)]
    relations = [each for each in given if all(each.difference._stored_shape)]
    dtype = _dtype([*expressions, *(relation.difference for relation in relations)], unknowns)
    return Stated(equations, relations, empty, unknowns, assemble(expressions, unknowns), dtype)


def solve_stated(problem: Stated, keywords: Mapping[str, Any], known: Known) -> Result:
    """Solve, given all the other keywords of `solve`."""
    equations, relations, empty, unknowns, op, dtype = problem
    request = Request(op, None, **keywords)
    if any(X._storage == "lowrank" for X in unknowns):
        result = _low_rank(
            request, [each.difference for each in (*equations, *relations)], unknowns, dtype
        )
    else:
        check_unknown(op.shape[1], dtype.itemsize)
        result = _stored(request, equations, relations, unknowns, dtype, known)
    values = result.x if len(unknowns) > 1 else (result.x,)
    result._values.update(zip(unknowns, values, strict=True))
    result._duals.update(by_relation(empty, [np.zeros(0, dtype)] * len(empty)))
    return result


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


def _stored(
    request: Request,
    equations: Sequence[Relation],
    relations: Sequence[Relation],
    unknowns: Sequence[Unknown],
    dtype: DType,
    known: Known,
) -> Result:
    """Solve for the stored entries, which are all of them unless the storage is sparse."""
    (near, gap), (x0, _) = (_values(getattr(request, key), unknowns, key) for key in ("near", "x0"))
    if are_many(equations) or are_many(relations):
        preconditioner = None if relations else request.preconditioner  # there it is refused
        with np.errstate(under="ignore"):
            working = _widened(dtype, [*(near or ()), *(x0 or ()), preconditioner])
            equations = merge(equations, working, by_kind=False)
            relations = merge(relations, working, by_kind=True)
    expressions = [equation.difference for equation in equations]
    if any(equation.members for equation in equations):
        # The operator keeps the shape of each equation, by which that is judged at its own size.
        shapes = [m.difference._stored_shape for each in equations for m in each.members or [each]]
        op = assemble(expressions, unknowns)
        request = request._replace(op=reshaped(op, op.input_shape, tuple(shapes)))
    structures = [X._stored_structure for X in unknowns]
    given = relations
    if relations and request.radius is None:  # a structure could be out of its reach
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
    constraints = [_constraint(relation, unknowns, dtype) for relation in relations]
    if not given:
        return run(request, solver=Solver(known))
    # What has become a structure may depend on the values, and changes the operator.
    known = known.related("restated", [type(each) for each in (*structures, *relations)])
    if constraints:
        result = solve_constrained(request, constraints, known)
        multipliers = list(result._duals.values())
    else:
        result = run(request, solver=Solver(known))
        multipliers = (
            of_fixed_entries(given, _gradients(request, result, unknowns))
            if result.converged
            else []
        )
    result._duals.clear()
    result._duals.update(by_relation(given, multipliers) if result.converged else {})
    return result


@np.errstate(all="ignore")
def _gradients(
    request: Request, result: Result, unknowns: Sequence[Unknown]
) -> dict[Unknown, Array]:
    """Return Lᴴ r − λ (x − near) on each unknown's stored entries."""
    op, shapes = request.op, request.op.input_shape
    values = result.x if len(unknowns) > 1 else (result.x,)
    x = np.concatenate([X._store(v, "x")[0] for X, v in zip(unknowns, values, strict=True)])
    gradient = cast(op._backward(request.rhs - op._forward(x)), x.dtype)
    if 0 < result.multiplier < math.inf:
        near = (
            0
            if request.near is None
            else _shapes.flatten(request.near, shapes, "near", optional=True)
        )
        gradient = gradient - result.multiplier * (x - near)
    return dict(
        zip(unknowns, (gradient[at] for at in _shapes.slices(_shapes.sizes(shapes))), strict=True)
    )


def _listed(items: Any) -> list[Any]:
    listed = list(items) if isinstance(items, list | tuple) else [items]
    for item in listed:
        if is_deferred(item):
            refuse_parameter(item)
    return listed


def _read_equations(equations: Any) -> list[Equation]:
    if not (listed := _listed(equations)):
        raise ValueError("equations is empty; expected lhs == rhs, or a list of those")
    for equation in listed:
        if isinstance(equation, Inequality | Semidefinite):
            raise TypeError(
                f"equations holds {equation!r}; expected only lhs == rhs. "
                f"Write solve(equations, subject_to=[{equation._text}])"
            )
        if not isinstance(equation, Equation):
            raise TypeError(
                f"equations holds {kind_of(equation)}; expected lhs == rhs with an Unknown "
                "in it, or a list of those"
            )
    return listed


def _read_constraints(subject_to: Any) -> Sequence[Relation]:
    listed = [] if subject_to is None else _listed(subject_to)
    for relation in listed:
        if not isinstance(relation, Relation):
            raise TypeError(
                f"subject_to holds {kind_of(relation)}; expected a constraint with an Unknown in "
                "it, such as X >= 0, X >> 0 or X.sum() == 1, or a list of those"
            )
    return listed


def _dtype(expressions: Sequence[Expression], unknowns: Sequence[Unknown]) -> DType:
    """Return the data's dtype. A bare number takes its precision from the rest."""
    operators = (L for expression in expressions for L in expression._linear.values())
    constants = (expression._constant for expression in expressions)
    of_constants = (typed(c) if type(c) in _BARE else (c.dtype, False) for c in constants)
    of_structures = (entry for X in unknowns if X.structure for entry in X.structure._types)
    return promote([*map(typed, operators), *of_constants, *of_structures])[0]


def _widened(dtype: DType, given: Sequence[Any]) -> DType:
    """Return the dtype of the solve, in which some arrays or operators also have a say."""
    dtypes = [
        (each.dtype, False)
        if isinstance(each, np.ndarray) and each.dtype.kind in "fc"
        else typed(read_operator(each, "preconditioner"))
        for each in given
        if each is not None
    ]
    return promote([(dtype, False), *dtypes])[0]


@np.errstate(under="ignore")
def _right_side(expressions: Sequence[Expression], dtype: DType) -> Array:
    """Return minus the constants, one after another."""
    sizes = [math.prod(expression._stored_shape) for expression in expressions]
    rhs = np.empty(sum(sizes), dtype)
    for expression, at in zip(expressions, _shapes.slices(sizes), strict=True):
        np.negative(expression._constant, out=rhs[at].reshape(expression._stored_shape))
    return rhs


def _constraint(relation: Relation, unknowns: Sequence[Unknown], dtype: DType) -> Constraint:
    side = relation.difference
    kind = Kind.ZERO if isinstance(relation, Equation) else Kind.SEMIDEFINITE
    op, constant = assemble([side], unknowns), compact(-_right_side([side], dtype))
    names = [
        m._text for m in relation.members for _ in range(math.prod(m.difference._stored_shape))
    ]
    constraint = Constraint(relation._text, kind, op, side._stored_shape, constant, row_names=names)
    if not isinstance(relation, Inequality):
        return constraint
    bound = compact(np.broadcast_to(relation.bound, side._stored_shape).ravel())
    lower, upper = (bound, np.inf) if relation.is_lower else (-np.inf, bound)
    return constraint._replace(kind=Kind.BETWEEN, lower=lower, upper=upper)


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
