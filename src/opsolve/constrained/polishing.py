"""Polishing: from an engine's point to a judged answer, in which bounds hold exactly."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable

import numpy as np

from .._arrays import EPS, Array, from_reals, to_reals
from .._trace import phase
from ..accuracy.answer import Answer
from ..accuracy.estimate import estimate_error, from_gradient
from ..accuracy.judge import judge_constrained
from ..accuracy.point import KKTPoint
from ..krylov.space import SERIAL, norm
from ..krylov.step import Status
from ..solvers.null_space_probe import least_singular_value_met
from . import kkt
from .model import Model
from .program import Iterate, Program

#: A point is moved towards the constraints until it misses by this part of what they allow.
_NEAR_ENOUGH = 0.25
#: Below this part of ‖L‖, a damping's multipliers are lost in rounding, and so may the active set.
_TINY_DAMPING = 1e-7
#: An answer may be zero if it is this many tolerances of what its data suggest, and at most this.
_ZERO_TOLERANCES, _ZERO = 1e3, 1e-4
#: The farthest that an active entry is moved on to its bound, relative to its neighbours.
_SNAP = 1e-10
#: The most steps of the probe for the least singular value on the active set. With fewer
#: unknowns than that, all the singular values come as cheaply.
_PROBING_STEPS = 300
#: A multiplier must be this many times the gradient, for its bound to count as active.
_FIRM = 10

Restore = Callable[[Iterate], Iterable[Iterate]]


def judged(
    program: Program,
    name: str,
    step: Iterate,
    otherwise: Status,
    error: float = math.inf,
    restore: Restore | None = None,
) -> Answer:
    """Polish a step and judge it. An iteration supplies the ``error`` that its rate suggests."""
    problem, damp, is_exact = program.problem, program.damp, step.error is not None
    point = _zero(program, step) or _polished(program, step, restore)
    if otherwise is Status.NOT_FINITE or not (status := judge_constrained(point)):
        return Answer(point, otherwise, name)
    unsettled = 0.0 if is_exact else max(error, _error_from_gradient(program, step, point))
    from_rounding = (step.error or 0.0) + problem.eps * point.extent
    if problem.is_wide and 0 < damp < _TINY_DAMPING * point.operator_size:
        from_rounding += EPS * (point.operator_size / damp) ** 2 * point.size
    accuracy = estimate_error(
        point, unsettled, from_rounding, unique=step.is_unique or None, is_exact=is_exact
    )
    return Answer(point, status, name, accuracy)


def infeasible(program: Program, name: str, step: Iterate) -> Answer | None:
    """Return the answer that nothing is feasible, if a step's y proves it."""
    x = on_bounds(program, step)
    if not (names := kkt.conflict(program, x, step.y)):
        return None
    return Answer(
        kkt.point(program, x, 0 * step.y), Status.INFEASIBLE, name, certificate_support=names
    )


def on_bounds(program: Program, step: Iterate, reach: float = 0.0) -> Array:
    """Return the entries within their bounds, and on those that are active and near.

    The ``reach`` is relative to the size of an entry's neighbours, as a method's error is.
    """
    problem, bounds = program.problem, program.bounds
    x = problem.lift(from_reals(step.z, program.is_complex))
    if not bounds.sources:
        return x
    sizes = abs(problem.expand(np.maximum(kkt.level(program, x), program.suggested)))
    return bounds.imposed(x, reach * bounds.active(program.parts(step.y)) * sizes)


def _zero(program: Program, step: Iterate) -> KKTPoint | None:
    """Nothing is small beside zero, so an answer of zero has to be exact."""
    sizes = np.where(program.suggested > 0, program.suggested, norm(program.suggested))
    tolerance = min(_ZERO_TOLERANCES * program.problem.rtol, _ZERO)
    if (abs(from_reals(step.z, program.is_complex)) > tolerance * sizes).any():
        return None
    point = kkt.point(program, on_bounds(program, step._replace(z=0 * step.z)), step.y)
    return point if judge_constrained(point) else None


def _polished(program: Program, step: Iterate, restore: Restore | None) -> KKTPoint:
    """Snap a step on to its active bounds. ``restore`` gives steps that remove a tiny violation."""
    rounding = program.problem.rounding
    x = on_bounds(program, step, max(min(4 * step.distance, _SNAP), rounding))
    x = x if step.error is not None else _on_cones(program, x)
    point = kkt.point(program, program.bounds.with_given_entries(x), step.y)
    x, least = point.x, point.dual_term.violation
    if restore is None or least <= 1:
        return point
    for nearer in restore(step._replace(z=to_reals(point.z, program.is_complex))):
        moved = on_bounds(program, nearer, rounding / 4)
        if (violation := kkt.violation(program, moved)) < least:
            x, least = moved, violation
        if least <= _NEAR_ENOUGH:
            break
    return kkt.point(program, x, step.y)


def _on_cones(program: Program, x: Array) -> Array:
    """Project an unknown that is itself to be semidefinite, or within the radius."""
    problem = program.problem
    for rows, w in program.parts(program.scaling.rows):
        if not rows.set.is_polyhedral and rows.whole_parts:
            excess = rows.set.scaled(w).excess(w * rows.value(x)) / w
            x = program.bounds.imposed(problem.lift(problem.coordinates(x - rows.adjoint(excess))))
    return x


@phase("checking")
def _error_from_gradient(program: Program, step: Iterate, point: KKTPoint) -> float:
    """Return the error that a point's gradient allows, on the constraints that are active.

    Steps cannot see it, since their rate says nothing of a direction that they hardly feel.
    """
    model, columns = Model(program), program.scaling.columns
    z, y = model.balanced(step)
    local = model.sets.linearise(model.value(z) + y)
    gradient = norm(to_reals(point.gradient(), program.is_complex) / columns)
    # A bound whose multiplier is no larger than the gradient may not be active at the true answer.
    is_bound = program.sets.repeated([each.is_inequality for each in program.sets.members])
    is_firm = ~is_bound | (abs(y) > _FIRM * gradient)
    K = model.above_rows(lambda d: is_firm * local.root(d))
    if len(columns) <= _PROBING_STEPS:
        values = np.linalg.svd([K.forward(unit) for unit in np.eye(len(columns))], compute_uv=False)
        sigma = values[values > program.problem.rounding * values[0]].min(initial=math.inf)
    else:  # the probe gets as many steps as the solve has taken
        limit = min(_PROBING_STEPS, program.budget.iterations)
        sigma = least_singular_value_met(K, SERIAL.random_like(columns), limit)
    error = from_gradient(gradient, sigma, 1)
    return min(error * norm(1 / columns) / math.sqrt(len(columns)), point.extent)
