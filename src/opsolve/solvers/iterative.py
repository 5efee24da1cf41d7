"""Running a Krylov method on a system, until its answer passes the judge."""

from __future__ import annotations

import itertools
import math
from dataclasses import replace

from .._arrays import Array
from ..accuracy.answer import Answer, is_poor
from ..accuracy.judge import judge
from ..accuracy.point import TrialPoint
from ..accuracy.residuals import (
    measure,
    needs_balancing,
    passes_componentwise,
)
from ..krylov.budget import OVERRUN, Budget
from ..krylov.step import CONVERGED, Status, Step, Stopping
from .krylov_error import Estimates, KrylovError
from .systems import System

#: A run that misses the balanced tests goes on by this factor, then by its square, and so on.
_FIRST_STAGE = 100
#: One whose estimate is poor goes on by this factor.
_MORE_DIGITS = 1e5


def iterate(
    system: System,
    budget: Budget,
    *,
    limit: int | None = None,
    max_steps: float = math.inf,
    start: Array | None = None,
) -> Answer:
    """Solve by one recurrence, for at most ``limit`` steps.

    ``max_steps`` is a limit too, but the run ends as soon as it is seen that it will not do.
    """
    usual = system.problem.default_maxiter
    if max_steps < usual:
        limit = min(limit or usual, int(OVERRUN * max_steps) + 1)
    steps = limit or (usual if budget.maxiter is None else math.inf)
    return _Iteration(system, budget, budget.iterations + steps, max_steps).solve(start)


class _Iteration:
    """Run, judge, and start again from the result if the estimates were too hopeful."""

    def __init__(self, system: System, budget: Budget, last: float, max_steps: float) -> None:
        self.problem, self.system, self.budget = system.problem, system, budget
        self.last, self.max_steps = last, max_steps
        #: The smallest singular value that has been seen. The true one may be smaller.
        self.smallest = system.smallest or math.inf

    def solve(self, start: Array | None) -> Answer:
        problem, system = self.problem, self.system
        stopping = system.stopping()
        start = problem.start if start is None else start
        restarts, best = 0 if problem.seeks_multiplier else 2, None
        while True:
            step, claim, point = self._run(start, stopping)
            z, extra = (
                step.form()
                if step and not point
                else (problem.zeros() if start is None else start, 0.0)
            )
            # Keep the estimates, and let the recurrence's vectors go.
            estimates = _estimates(step) if step else Estimates()
            del step
            is_inconsistent = system.P is not None and claim is Status.MINIMISED
            point = point or TrialPoint(problem, z, extra)
            point.norm_lower_bound = estimates.norm if system.is_plain else 0.0
            is_resolved = system.P is None and self._has_resolved(estimates)
            credited = Status.STALLED if is_inconsistent else claim
            status = judge(measure(point, credited, resolved=is_resolved))
            if status in CONVERGED:
                evidence = KrylovError(point, system, self.budget, estimates, self.smallest)
                return Answer(point, status, system.name, evidence.accuracy())
            best = Answer(point, status, system.name).or_better(best)
            has_broken_down = claim is Status.STALLED and not system.may_restart
            if status is not Status.STALLED or not restarts or is_inconsistent or has_broken_down:
                return best._replace(status=status)
            restarts -= 1
            start, stopping = point.z, self._afresh(stopping, point, restarts)
            del point, z

    def _run(
        self, start: Array | None, stopping: Stopping
    ) -> tuple[Step | None, Status, TrialPoint | None]:
        """Take steps until the test passes, and more if the answer is still not good enough.

        Return the last step, why it was the last, and its point if that has been recomputed.
        """
        problem, budget, began = self.problem, self.budget, self.budget.iterations
        steps = self.system.steps(start, stopping)
        step, claim = budget.run(steps, stopping, self.last, self.max_steps)
        if step is None or claim not in CONVERGED:
            return step, claim, None
        self.smallest = min(self.smallest, budget.smallest_singular_value(began))
        if self.system.P and claim is Status.MINIMISED:  # the equation cannot be met exactly
            return step, claim, None

        def go_on(step: Step, factor: float, last: float) -> tuple[Step, Status]:
            tighter = self._tighter(stopping, 1 / factor)
            further, reason = budget.run(itertools.chain([step], steps), tighter, last)
            self.smallest = min(self.smallest, budget.smallest_singular_value(began))
            return further or step, reason

        point, factor, reason = None, 1.0, claim
        if needs_balancing(problem):
            most = _FIRST_STAGE * max(self.system.spread, problem.scales.equation_spread)
            while not passes_componentwise(point := TrialPoint(problem, *step.form())):
                factor, point = min(max(factor * factor, _FIRST_STAGE), most), None
                step, reason = go_on(step, factor, self.last)
                if factor == most or reason not in CONVERGED:
                    break
        if reason in CONVERGED and factor < _MORE_DIGITS and self._wants_more_digits(step):
            taken = budget.iterations - began
            last, point = min(self.last, budget.iterations + 2 * taken + 100), None
            step, reason = go_on(step, _MORE_DIGITS, last)
        has_only_ended = reason in (Status.MAXITER, Status.TIME_LIMIT, Status.STALLED)
        return step, claim if has_only_ended else reason, point

    def _wants_more_digits(self, step: Step) -> bool:
        """Tell whether the tolerance is ours to lower, and has left a poor answer."""
        problem = self.problem
        is_automatic = problem.options.method == "auto" and problem.has_default_tolerances
        if problem.seeks_multiplier or not (is_automatic or needs_balancing(problem)):
            return False
        size = problem.norm(step.form()[0])
        error = _estimates(step).error(self.system, self.smallest) / (size or math.inf)
        return is_poor(problem, error)

    def _afresh(self, stopping: Stopping, point: TrialPoint, restarts: int) -> Stopping:
        """Return the test for a restart from this point."""
        if not needs_balancing(self.problem):
            return self._tighter(stopping, 1e-3 * restarts)
        # A small equation may lie below the rounding of the right side, but not of the residual.
        P = self.system.P
        return replace(
            stopping, reference=P.space.norm(P.forward(point.r)) if P else point.residual
        )

    def _tighter(self, stopping: Stopping, factor: float) -> Stopping:
        """Lower the tolerance. Its floors guard the least norm, so they go only if that is moot."""
        is_unique = self.system.smallest is not None or self.problem.damp
        eps = self.problem.eps / (self.system.spread if is_unique else 1)
        return replace(stopping, rtol=stopping.rtol * factor, atol=0, eps=eps)

    def _has_resolved(self, estimates: Estimates) -> bool:
        """Tell whether the estimated gradient is small even beside the lightest row and column."""
        light = estimates.norm / self.system.spread
        rtol = self.problem.rtol
        return estimates.gradient <= math.sqrt(rtol) * light * estimates.residual


def _estimates(step: Step) -> Estimates:
    return Estimates(step.residual, step.gradient, step.norm_lower_bound)
