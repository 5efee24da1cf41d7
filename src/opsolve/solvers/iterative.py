"""Running a Krylov method on a system, until its answer passes the certificate."""

from __future__ import annotations

import itertools
import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from .._arrays import EPS, Array
from ..accuracy.answer import DOUBTFUL, Accuracy, Answer, is_poor, relative
from ..accuracy.judge import judge
from ..accuracy.point import TrialPoint, quotients
from ..accuracy.residuals import (
    componentwise_gradient,
    componentwise_residual,
    measure,
    needs_balancing,
)
from ..forms.balancing import WELL_SCALED
from ..inverses.regularity import unit_noise
from ..krylov.budget import OVERRUN, Budget
from ..krylov.step import CONVERGED, Status, Step, Stopping
from . import null_space_probe
from .systems import RECURRENCES, System

#: A run that misses the balanced tests goes on by this factor, then by its square, and so on.
_FIRST_STAGE = 100
#: One whose estimate is poor goes on by this factor.
_MORE_DIGITS = 1e5
#: An estimate within this factor of poor is checked by a probe, of this many steps more than twice
#: those of the solve.
_SUSPICION, _PROBING_STEPS = 10, 50
#: Rows that differ by more than this factor call for the probe as well.
_LIGHT_ROWS = 1e3
#: The most that a spread gradient may lower an estimate. In single precision the basis soon loses
#: its orthogonality, and the steps are less steady.
_GAIN, _SINGLE_GAIN = 30, 10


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
            estimates = _Estimates(step)
            del step
            is_inconsistent = system.P is not None and claim is Status.MINIMISED
            point = point or TrialPoint(problem, z, extra)
            point.norm_lower_bound = estimates.norm if system.is_plain else 0.0
            is_resolved = system.P is None and self._has_resolved(estimates)
            credited = Status.STALLED if is_inconsistent else claim
            status = judge(measure(point, credited, resolved=is_resolved))
            if status in CONVERGED:
                return Answer(point, status, system.name, self._accuracy(point, estimates))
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
            while not _passes_balanced(point := TrialPoint(problem, *step.form())):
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
        size = problem.space.norm(step.form()[0])
        error = self._from_tolerance(_Estimates(step), self.smallest) / (size or math.inf)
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

    def _has_resolved(self, estimates: _Estimates) -> bool:
        """Tell whether the estimated gradient is small even beside the lightest row and column."""
        light = estimates.norm / self.system.spread
        rtol = self.problem.stopping.rtol
        return estimates.gradient <= math.sqrt(rtol) * light * estimates.residual

    def _from_tolerance(self, estimates: _Estimates, sigma: float) -> float:
        """Estimate ‖δz‖ ≤ ‖L δz‖ / σ. That is at most the residual, and at most gradient / σ.

        A steady iteration leaves its gradient spread over the spectrum, not all at σ, which gains
        the square root of the condition. With clusters it may not, so the gain has a cap. LSMR
        gains nothing, since it makes the gradient as small as can be.
        """
        cap = _SINGLE_GAIN if self.problem.is_single else _GAIN
        gain = 1 if self.system.name == "lsmr" else min(max(estimates.norm / sigma, 1) ** 0.5, cap)
        # A residual within the tolerance is no misfit of the data, but what the steps have left.
        problem = self.problem
        is_solved = estimates.residual <= problem.stopping.residual_bound
        is_unfinished = (
            is_solved and problem.scales.row_spread <= WELL_SCALED and not problem.regularized
        )
        from_gradient = math.inf if is_unfinished else estimates.gradient / sigma / gain
        return self._norm_of_M * min(estimates.residual, from_gradient) / sigma

    @cached_property
    def _norm_of_M(self) -> float:
        return self.system.norm_estimate()

    def _accuracy(self, point: TrialPoint, estimates: _Estimates) -> Accuracy:
        problem = self.problem
        seen = math.hypot(
            min(self.smallest, estimates.norm), math.sqrt(point.extra) * self.system.is_plain
        )
        unseen = math.hypot(self._unseen(point), math.sqrt(point.multiplier))
        sigma = min(seen, unseen) or math.inf  # zero, if nothing has reached the unknown
        from_tolerance = self._from_tolerance(estimates, sigma)
        # Singular values that reach down to the tolerance may well go on below it.
        has_no_gap = self.system.is_plain and seen < _SUSPICION * EPS ** (2 / 3) * estimates.norm
        if self._may_hide_more(point, estimates, sigma):
            recovery = self._probe()
            sigma = min(sigma, math.hypot(recovery.smallest, math.sqrt(point.extra)))
            has_no_gap |= problem.is_single and recovery.is_rank_ambiguous
            from_tolerance = self._from_tolerance(estimates, sigma)
        from_tolerance = max(from_tolerance, self._null_space_error(point, estimates))
        in_residual, in_gradient = self._roundings(point)
        if self.system.name == "gltr" and not point.multiplier:  # Lanczos's method rounds LᴴL
            in_gradient += (
                problem.eps * estimates.norm**2 * point.size / self._norm_of_M / _SUSPICION
            )
        from_rounding = self._norm_of_M * (in_residual + in_gradient / sigma) / sigma

        error = relative(point, from_tolerance + from_rounding)

        # Lines as small as rounding errors were not scaled up, so the steps have not seen them.
        has_unseen_data = problem.scales.found_noise and problem.inputs.explicit is not None
        unique = True if point.multiplier else self._is_unique(insist=has_unseen_data)
        is_rank_ambiguous = (has_unseen_data or has_no_gap) and not unique
        return Accuracy(error, unique, is_rank_ambiguous, from_tolerance > from_rounding)

    def _may_hide_more(self, point: TrialPoint, estimates: _Estimates, sigma: float) -> bool:
        """Tell whether singular values that the steps have not met may matter.

        They may if the estimate is nearly poor, since those that were met then reach nearly down to
        what the tolerance lets the steps see. They may too if only light rows hold some part of z,
        and the heavy rows' residual hides it; or if a multiplier was found below all of them.
        What only a penalty holds lies far below the rest, and a named method stops short of it.
        """
        problem, scales, damp = self.problem, self.problem.scales, math.sqrt(point.multiplier)
        error = relative(point, self._from_tolerance(estimates, sigma))
        if problem.options.is_penalised and problem.options.method == self.system.name:
            return True
        # In single precision, the rounding errors of heavy rows soon hide all that light ones say.
        if problem.is_single and needs_balancing(problem) and self.system.name in RECURRENCES:
            return sigma > 2 * damp
        if not (self.system.is_plain and sigma > 2 * damp and error < DOUBTFUL):
            return False
        has_light_rows = scales.row_spread > _LIGHT_ROWS and componentwise_residual(point) > 1
        if has_light_rows or point.extra:
            least = damp if point.extra else min(math.hypot(scales.smallest_row, damp), sigma)
            if _SUSPICION * relative(point, self._from_tolerance(estimates, least)) > DOUBTFUL:
                return True
        return is_poor(problem, _SUSPICION * error)

    def _null_space_error(self, point: TrialPoint, estimates: _Estimates) -> float:
        """Estimate the error in the directions that only a slight damping holds.

        Plain steps from zero never enter those. A start or a preconditioner does.
        """
        problem, scales = self.problem, self.problem.scales
        keeps_out = self.system.is_plain and problem.start is None
        if keeps_out or not problem.damp or problem.seeks_multiplier:
            return 0.0
        bound = point.optimality / point.multiplier
        if not scales.is_well_scaled:  # each entry against its own size
            sizes = np.maximum(abs(point.z), scales.level(point.z, scales.columns))
            shares = quotients(point.gradient() / point.multiplier, sizes)
            bound = max(bound, scales.rms(shares) * point.size)
        if not is_poor(problem, relative(point, bound)):
            return 0.0
        if (recovery := self._probe()).is_injective:
            return self._from_tolerance(estimates, recovery.smallest)
        return min(bound, point.extent)

    def _probe(self) -> null_space_probe.Recovery:
        limit = 2 * self.budget.iterations + _PROBING_STEPS
        return null_space_probe.recover(self.system, self.budget, limit)

    def _unseen(self, point: TrialPoint) -> float:
        """Bound the smallest singular value by a small column or row that the steps may miss."""
        problem, scales = self.problem, self.problem.scales
        if scales.is_well_scaled:
            return math.inf
        if not self.system.is_plain:
            return math.inf if problem.is_wide else self.system.smallest_column
        if not (problem.has_default_tolerances or _passes_balanced(point)):
            return min(scales.smallest_column, scales.smallest_row)
        return math.inf if problem.is_wide else scales.smallest_column

    def _is_unique(self, *, insist: bool) -> bool | None:
        problem, system = self.problem, self.system
        if problem.is_wide or problem.scales.has_zero_column:
            return False
        if system.smallest is not None:
            return True
        limit = 3 * self.budget.iterations + 100
        return (
            True
            if insist and null_space_probe.recover(system, self.budget, limit).is_injective
            else None
        )

    def _roundings(self, point: TrialPoint) -> tuple[float, float]:
        """Return the likely rounding errors in the system's residual and in its gradient."""
        problem, system, scales = self.problem, self.system, self.problem.scales
        eps, magnitude = problem.eps, problem.stopping.magnitude

        def noise(sizes: Array | float, like: Array) -> Array:
            return (eps * sizes * unit_noise(len(like), like.dtype, 0)).astype(like.dtype)

        if system.P:
            return problem.space.norm(system.P.forward(noise(point.abs_sums, point.r))), 0.0
        if not scales.is_well_scaled:
            in_gradient = noise(scales.sizes.columns(abs(point.r)), point.z)
            return eps * problem.space.norm(point.abs_sums), system.gradient_norm(in_gradient)
        in_residual = eps * (magnitude * point.extent + problem.stopping.reference)
        if system.is_plain:
            return in_residual, eps * magnitude * point.misfit
        return in_residual, eps * magnitude * self._norm_of_M * point.misfit


class _Estimates:
    """The numbers of a run's last step."""

    def __init__(self, step: Step | None = None) -> None:
        self.residual, self.gradient, self.norm = (
            (step.residual, step.gradient, step.norm_lower_bound) if step else (0.0, 0.0, 0.0)
        )


def _passes_balanced(point: TrialPoint) -> bool:
    return componentwise_residual(point) <= 1 or componentwise_gradient(point, resolved=False) <= 1
