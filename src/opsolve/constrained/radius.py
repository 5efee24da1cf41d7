"""A radius beside other constraints, as the damping at which their minimiser has that norm.

The norm falls as λ rises, and 1/‖z‖ is nearly linear in λ (Moré and Sorensen, 1983).
"""

from __future__ import annotations

import math
from collections.abc import Callable

from ..accuracy.answer import Answer
from ..accuracy.judge import Candidate, is_feasible
from ..krylov.step import CONVERGED, Status
from .program import Program

#: The most damped solves.
_SOLVES = 60
#: Until the root is bracketed, λ moves by this factor.
_STRIDE = 1e4
#: Damping this far above the largest column leaves only the shortest feasible point.
_OVERWHELMING = 1e10
#: Steps that leave this relative error tell nothing of the norm, and less damping only adds to it.
_UNKNOWN = 0.5
#: A norm that rounding errors blur may fall short of the radius by as much, but by at most this.
_CLOSE = 1e-6


def within(program: Program, solve: Callable[[Program], Answer]) -> Answer:
    """Solve, given a way to do so without the radius and at any damping."""
    problem = program.problem
    if math.isinf(radius := problem.radius):
        return solve(program)

    def at(multiplier: float) -> Answer:
        return solve(program.on(problem.with_damping(multiplier), program.rows))

    given = problem.damp**2
    answer = at(given)
    has_ended = answer.status not in (*CONVERGED, Status.STALLED)
    if has_ended or (answer.status in CONVERGED and answer.point.size <= radius):
        return answer
    target, largest = radius * (1 - problem.rounding / 2), float(program.columns.max()) ** 2
    #: For the latest λ on the outside and on the inside, radius / ‖z‖ − 1.
    ends = {False: (given, min(target / (answer.point.size or target) - 1, -problem.eps))}
    multiplier, was_inside = (
        max(program.problem.norm_lower_bound**2 / _STRIDE, 2 * given) or 1,
        None,
    )
    for _ in range(_SOLVES):
        answer = at(multiplier)
        if answer.status not in CONVERGED:
            return answer
        point = answer.point
        if answer.accuracy.from_tolerance and answer.accuracy.error > _UNKNOWN:
            break
        bounded = Candidate(problem, point.z, multiplier - given, x=point.x)
        bounded.optimality, bounded.multipliers = point.optimality, point.multipliers
        is_inside, gap = point.size < target, abs(point.size / radius - 1)
        is_within_rounding = not answer.accuracy.from_tolerance and gap <= answer.accuracy.error
        if is_feasible(bounded) or (is_inside and is_within_rounding and gap <= _CLOSE):
            return answer._replace(point=bounded, accuracy=answer.accuracy.at_least(gap))
        if not is_inside and multiplier > _OVERWHELMING**2 * largest:
            names = [*(each.name for each in program.rows), "the radius"]
            return Answer(point, Status.INFEASIBLE, answer.method, culprits=names)
        ends[is_inside] = multiplier, target / point.size - 1 if point.size else _STRIDE
        if True not in ends:
            multiplier *= _STRIDE
            continue
        (low, below), (high, above) = ends[False], ends[True]
        if is_inside == was_inside:  # Illinois's rule, lest one end stay for ever
            ends[not is_inside] = (low, below / 2) if is_inside else (high, above / 2)
            (low, below), (high, above) = ends[False], ends[True]
        multiplier, was_inside = low + (high - low) * below / (below - above), is_inside
        if high > _STRIDE * low:  # a far bracket is narrowed in the logarithm
            multiplier = math.sqrt(low * high) if low else min(multiplier, high / _STRIDE)
    return answer._replace(status=Status.STALLED)
