"""Following the steps of ADMM or of Newton's method, until the judge passes one."""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial

import numpy as np

from .._arrays import EPS
from ..accuracy.answer import Answer, is_poor
from ..accuracy.point import KKTPoint, TrialPoint
from ..accuracy.residuals import has_diverged
from ..inverses.base import BreakdownError
from ..krylov.budget import Forecast
from ..krylov.space import NotFiniteError, norm
from ..krylov.step import Status
from . import kkt
from .model import Model
from .newton import approach, restore
from .polishing import infeasible, judged, on_bounds
from .program import Iterate, Program

#: ADMM gets at least this many steps, since its first ones go into finding ρ.
LEAST_STEPS = 100
#: With its inverse, its projection and its acceleration, each costs about this many products.
_PER_SPLITTING_STEP = 3
#: A violation that does not halve in this many steps may show a conflict.
_SPLITTING_WINDOW, _NEWTON_WINDOW = 25, 12
#: No step gets closer than the first distance. A run that stalls below the second is nearly done.
_ROUNDING, _NEAR = 1e-15, 1e-9
#: The most steps that remove a tiny violation, and that seek a conflict.
_RESTORING_STEPS, _APPROACHING_STEPS = 4, 200


class Search:
    """The steps in one choice of units."""

    def __init__(self, program: Program) -> None:
        self.program, self.latest = program, program.start()
        #: What removes a violation or seeks a conflict. A caller may know a quicker one.
        self.model: Callable[[], Model] = partial(Model, program)
        #: Whether a search for a conflict has run its course.
        self.found_no_conflict = False

    def go_on_from(self, step: Iterate, point: TrialPoint) -> None:
        """Let the next iteration start where an exact engine has ended, unless that has run off."""
        if math.isfinite(norm(step.y)) and isinstance(point, KKTPoint) and not has_diverged(point):
            self.latest = step._replace(error=None)

    def follow(self, name: str, steps: Iterable[Iterate], products: float = math.inf) -> Answer:
        """Step until converged, or until so many products are spent."""
        program, is_splitting = self.program, name == "splitting"
        problem, budget = program.problem, program.budget
        products, most_steps = max(products, _PER_SPLITTING_STEP * LEAST_STEPS), math.inf
        if is_splitting:
            most_steps = min(products / _PER_SPLITTING_STEP, problem.default_maxiter)
        forecast, last_product = Forecast(most_steps), program.products + products
        window = _SPLITTING_WINDOW if is_splitting else _NEWTON_WINDOW
        target, first_pass = max(problem.rtol, problem.eps) / 2, math.inf
        if not is_splitting and problem.has_default_tolerances and not problem.inputs.noise:
            target = min(target, EPS ** (2 / 3) / 2)  # its steps are in double precision
        marks, violations, status, best = list[Iterate](), [], Status.STALLED, None
        for count, step in enumerate(while_finite(steps)):
            if step is None:
                return self._answer(name, Status.NOT_FINITE)
            self.latest = step
            if step.distance < (marks[-1].distance / 10 if marks else math.inf):
                marks = [*marks[-2:], step._replace(y=np.zeros(0))]
            violations.append(step.violation)
            if program.tick(step):
                return self._answer(name, Status.STOPPED)
            if step.distance <= target:
                # A few more steps often remove a violation sooner than other means would.
                first_pass, is_last = min(first_pass, count), step.distance < _ROUNDING
                insist = count > 1.5 * first_pass or is_last or not is_splitting
                answer = self._answer(name, Status.STALLED, marks, insist=insist)
                best = answer.or_better(best) if answer.has_converged else best
                if answer.has_converged and (
                    is_last or not is_poor(problem, answer.accuracy.error)
                ):
                    return answer
                is_feasible = kkt.violation(program, answer.point.x) <= 1
                target = max(step.distance / (2 if is_feasible else 20), EPS**1.25)
                del answer  # a point holds several arrays of the size of X
            is_stuck = count > window and violations[-1] > violations[-window] / 2
            if is_stuck and step.distance > _NEAR and (conflict := self.conflict(name)):
                return conflict
            remaining = math.log(max(step.distance / target, 1))
            is_hopeless = count > LEAST_STEPS / 2 and forecast.is_hopeless(remaining)
            is_over = count > most_steps or program.products > last_product
            if is_over or (is_hopeless and count > LEAST_STEPS) or budget.spent():
                is_limit = count > problem.default_maxiter
                status = budget.spent() or (Status.MAXITER if is_limit else Status.STALLED)
                break
        has_ended = not is_splitting and program.products <= last_product
        is_near = status is Status.STALLED and (has_ended or self.latest.distance < _NEAR)
        answer = self._answer(name, status, marks, insist=is_near)
        if best:  # a later step never replaces a better point
            return answer.or_better(best)
        if answer.status is Status.STALLED and has_ended:
            return self.conflict(name) or answer
        return answer

    def _answer(
        self, name: str, otherwise: Status, marks: Sequence[Iterate] = (), *, insist: bool = False
    ) -> Answer:
        """Judge the latest step."""
        return judged(
            self.program,
            name,
            self.latest,
            otherwise,
            _extrapolated(marks, self.latest),
            self._restoring if insist else None,
        )

    def _restoring(self, step: Iterate) -> Iterator[Iterate]:
        return itertools.islice(restore(self.model(), step), _RESTORING_STEPS)

    def conflict(self, name: str) -> Answer | None:
        """Look, once, for a proof that nothing meets the constraints."""
        if self.found_no_conflict:
            return None
        self.found_no_conflict, program = True, self.program
        for step in itertools.islice(approach(self.model(), program.start()), _APPROACHING_STEPS):
            if program.budget.spent() or (
                step.violation < _NEAR and kkt.violation(program, on_bounds(program, step)) <= 1
            ):
                break
            if conflict := infeasible(program, name, step):
                return conflict
        return None


def while_finite(steps: Iterable[Iterate]) -> Iterator[Iterate | None]:
    """Pass the steps on, and end with None if they break down."""
    with contextlib.suppress(NotFiniteError, BreakdownError, np.linalg.LinAlgError):
        for step in steps:
            if not math.isfinite(norm(step.z) + norm(step.y)):
                break
            yield step
        else:
            return
    yield None


def _extrapolated(marks: Sequence[Iterate], last: Iterate) -> float:
    """Return how far z has still to go, given earlier steps whose distances fall tenfold."""
    if not marks:
        return math.inf
    if not (first := marks[0]).distance:
        return 0.0
    from_rate = 3 * norm(last.z - first.z) * min(last.distance / first.distance, 1)
    return from_rate if first.z is not last.z else min(last.distance, 1) * norm(last.z)
