"""A radius beside other constraints, as the damping at which their minimiser has that norm.

The norm falls as λ rises, and 1/‖z‖ is nearly linear in λ (Moré and Sorensen, 1983).
"""

from __future__ import annotations

import math
from collections.abc import Callable

from scipy.optimize import brentq

from .._arrays import TINY
from ..accuracy.answer import Answer
from ..accuracy.judge import TrialPoint, is_feasible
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


class _FoundError(Exception):
    """The search has its answer, which is the argument."""


def within(program: Program, solve: Callable[[Program], Answer]) -> Answer:
    """Solve, given a way to do so without the radius and at any damping."""
    problem = program.problem
    if math.isinf(problem.radius):
        return solve(program)

    def at(multiplier: float) -> Answer:
        return solve(program.on(problem.with_damping(multiplier), program.rows))

    answer = at(problem.damp**2)
    has_ended = answer.status not in (*CONVERGED, Status.STALLED)
    if has_ended or (answer.status in CONVERGED and answer.point.size <= problem.radius):
        return answer
    search = _RadiusSearch(program, at, answer)
    try:
        brentq(search.gap, *search.bracket(), xtol=TINY, maxiter=_SOLVES, disp=False)
    except _FoundError as ended:
        return ended.args[0]
    return search.latest._replace(status=Status.STALLED)


class _RadiusSearch:
    """The damped solves, which start from one whose answer lies outside."""

    def __init__(self, program: Program, at: Callable[[float], Answer], first: Answer) -> None:
        self._program, self._at, self.latest = program, at, first
        problem = program.problem
        self._given, self._target = problem.damp**2, problem.radius * (1 - problem.rounding / 2)
        ratio = self._target / (first.point.size or self._target)
        self._gaps = {self._given: min(ratio - 1, -problem.eps)}

    def gap(self, multiplier: float) -> float:
        """Return radius / ‖z‖ − 1, which is positive on the inside."""
        if multiplier not in self._gaps:
            self.latest = self._at(multiplier)
            if (answer := self._final(multiplier)) is not None:
                raise _FoundError(answer)
            size = self.latest.point.size
            self._gaps[multiplier] = self._target / size - 1 if size else _STRIDE
        return self._gaps[multiplier]

    def bracket(self) -> tuple[float, float]:
        """Return a λ on the outside and one on the inside, at most a stride apart."""
        low = self._given
        high = max(self._program.problem.norm_lower_bound**2 / _STRIDE, 2 * low) or 1.0
        while self.gap(high) <= 0:
            low, high = high, _STRIDE * high
        while high > _STRIDE * low:
            secant = high * self.gap(low) / (self.gap(low) - self.gap(high))
            middle = math.sqrt(low * high) if low else min(secant, high / _STRIDE)
            if not low < middle < high:
                break
            low, high = (low, middle) if self.gap(middle) > 0 else (middle, high)
        return low, high

    def _final(self, multiplier: float) -> Answer | None:
        """Return the answer of the search, if the latest solve ends it."""
        answer, program, problem = self.latest, self._program, self._program.problem
        point, accuracy = answer.point, answer.accuracy
        if answer.status not in CONVERGED:
            return answer
        if accuracy.from_tolerance and accuracy.error > _UNKNOWN:
            return answer._replace(status=Status.STALLED)
        bounded = TrialPoint(problem, point.z, multiplier - self._given, x=point.x)
        bounded.optimality, bounded.multipliers = point.optimality, point.multipliers
        is_inside, gap = point.size < self._target, abs(point.size / problem.radius - 1)
        is_within_rounding = not accuracy.from_tolerance and gap <= accuracy.error
        if is_feasible(bounded) or (is_inside and is_within_rounding and gap <= _CLOSE):
            return answer._replace(point=bounded, accuracy=accuracy.at_least(gap))
        if not is_inside and multiplier > (_OVERWHELMING * float(program.columns.max())) ** 2:
            names = [*(each.name for each in program.rows), "the radius"]
            return Answer(point, Status.INFEASIBLE, answer.method, certificate_support=names)
        return answer._replace(status=Status.STALLED) if len(self._gaps) >= _SOLVES else None
