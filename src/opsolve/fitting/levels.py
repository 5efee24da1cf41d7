"""The weight at which the penalty meets a radius, or the misfit meets the noise.

As λ rises, the penalty falls and the misfit grows, under any constraints. So each is the root of a
function that rises, whose logarithm is nearly straight in log λ.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq

from .._arrays import TINY
from ..accuracy.answer import DOUBTFUL, relative
from ..forms.sizes import Measure, absolute
from ..krylov.space import norm
from ..krylov.step import Status
from ..problems.damping import Discrepancy
from ..problems.inputs import entries_of
from .curves import PenaltyCurve
from .family import Family, Trial, equality_at

#: Until the root is bracketed, log λ moves by at most this. Strides from a good guess start at the
#: second figure, and grow by the third.
_STRIDE, _FIRST_STRIDE, _GROWTH = math.log(1e3), 1e-6, 1e3
#: A stride that closes less than this part of the gap suggests that there is no root.
_FLAT = 1e-4
#: Beyond eps to this power, or its reciprocal, one side is lost in the rounding of the other.
_RANGE = 1.5
#: The tolerance grows with the rounding errors of a level, but only to eps to this power.
_COARSEST = 0.4
#: A level that rounding errors blur may be missed by as much, but by at most this many tolerances.
_NOISY_TOLERANCES = 1e4
#: The most solves within a bracket.
_SOLVES = 60


class _EndedError(Exception):
    """A trial has not converged."""


class _Search:
    """The trials of one level."""

    def __init__(
        self, family: Family, gap: Callable[[Trial], float], tolerance: float, *, is_bound: bool
    ) -> None:
        """The ``gap`` is the logarithm of a ratio that rises with λ, and should be 1.

        For a bound, a ratio above 1 is better than any below it.
        """
        self._family, self._gap, self._tolerance = family, gap, tolerance
        self._is_bound = is_bound
        self._gaps: dict[float, float] = {}
        #: The latest trial, and the two whose gaps are least.
        self.latest: Trial
        self._closest: list[Trial] = []

    def add(self, trial: Trial) -> float:
        """Return a trial's gap, or zero if it is within the tolerance."""
        self.latest = trial
        if not trial.answer.has_converged:
            raise _EndedError
        self._closest = sorted([*self._closest, trial], key=self._distance)[:2]
        gap = self._gap(trial)
        self._gaps[math.log(trial.multiplier)] = gap = 0.0 if abs(gap) <= self._tolerance else gap
        return gap

    def _distance(self, trial: Trial) -> tuple[bool, float]:
        gap = self._gap(trial)
        return self._is_bound and gap < -self._tolerance, abs(gap)

    def _at(self, t: float) -> float:
        if t not in self._gaps:
            self._gaps[t] = self.add(self._family.at(math.exp(t)))
        return self._gaps[t]

    def run(
        self, first: Trial, guess: float | None, at_limit: Callable[[float], Trial | None]
    ) -> Trial:
        """Find the root. ``at_limit`` takes λ = 0 or ∞, and gives the answer if there is none."""
        with contextlib.suppress(_EndedError):
            t, gap, stride = math.log(first.multiplier), self.add(first), _STRIDE
            centre, reach = (
                math.log(self._family.balance),
                -_RANGE * math.log(self._family.problem.eps),
            )
            is_flat = guess == 0 and gap > 0
            if gap and guess and abs(math.log(guess) - centre) > reach:
                is_flat = True
            elif gap and guess:
                t, stride = math.log(guess), _FIRST_STRIDE
                gap = self._at(t)
            end, has_asked = 0.0 if gap > 0 else math.inf, False
            while gap:
                is_out = abs(t - centre) > reach
                if (is_flat or is_out) and not has_asked:
                    if answer := at_limit(end):
                        return answer
                    has_asked = True
                if abs(t - centre) > 2 * reach:
                    break
                following = t - math.copysign(stride, gap)
                if (next_gap := self._at(following)) * gap < 0:
                    brentq(self._at, t, following, xtol=1e-15, maxiter=_SOLVES, disp=False)
                    break
                is_flat = stride == _STRIDE and not abs(next_gap - gap) > _FLAT * abs(gap)
                t, gap, stride = following, next_gap, min(stride * _GROWTH, _STRIDE)
            return self._best()
        status, closest = self.latest.answer.status, self._closest[:1]
        if not closest or self._family.budget.spent():
            return self.latest
        if status is Status.STALLED and (
            answer := at_limit(0.0 if self._gap(*closest) > 0 else math.inf)
        ):
            return answer
        # A weight so small that no method copes with it may not be needed.
        has_failed = status in (Status.STALLED, Status.MAXITER)
        return self._best() if has_failed and self._is_complementary(*closest) else self.latest

    def _best(self) -> Trial:
        """Return the closest trial, with the error that its gap implies."""
        best, other = self._closest[0], self._closest[-1]
        answer, gap = best.answer, abs(self._gap(best))
        is_met = gap <= max(
            self._tolerance, min(answer.accuracy.error, _NOISY_TOLERANCES * self._tolerance)
        )
        if not (is_met or self._is_complementary(best)):
            return best.with_status(Status.STALLED)
        multiplier = best.multiplier if is_met else 0.0  # the bound is not active
        from_level = gap + self._tolerance if self._is_bound and is_met else 0.0
        share = max(gap, from_level) / (abs(self._gap(other) - self._gap(best)) or math.inf)
        error = relative(answer.point, min(share, 1) * norm(other.answer.point.z - answer.point.z))
        return best._replace(multiplier=multiplier, answer=answer.doubted(max(error, from_level)))

    def _is_complementary(self, trial: Trial) -> bool:
        """Tell whether a point is inside the bound, by a slack that is worth nothing at its λ.

        No point within the radius has a cost lower by more than λ (radius² − size²).
        """
        problem, gap = self._family.problem, self._gap(trial)
        duality_gap = trial.multiplier * trial.size**2 * np.expm1(2 * gap)
        from_noise = (trial.misfit + trial.fit.noise) * trial.fit.noise
        allowed = problem.rtol * trial.misfit**2 + from_noise
        return self._is_bound and 0 <= duality_gap <= allowed


def _log_ratio(a: float, b: float) -> float:
    return math.log(max(a, TINY)) - math.log(max(b, TINY))


def _tolerance(family: Family, first: Trial, side: int, level: float) -> float:
    """Return the relative one for the misfit (side 0) or the penalty (side 1)."""
    problem, rtol = family.problem, family.problem.rtol
    if side and first.answer.is_direct:  # a penalty may be nearly flat in λ, and solves are cheap
        rtol = min(rtol, problem.eps ** (2 / 3))
    sizes = Measure(guards_noise=False)((family.op, family.penalty.op)[side])
    noise = problem.eps * norm(sizes.rows(absolute(first.answer.point.x))) / level
    return min(max(rtol, problem.rounding, noise), max(rtol, problem.eps**_COARSEST)) / 2


def at_noise(family: Family, rule: Discrepancy, first: Trial, guess: float | None) -> Trial:
    """Return the trial whose misfit is the noise's, or the nearest with a status that says why."""
    target = rule._target

    def at_limit(multiplier: float) -> Trial | None:
        trial = family.at(multiplier)
        excess = (target - trial.misfit) if multiplier else (trial.misfit - target)
        slack = family.problem.rounding * family.problem.stopping.reference
        if not trial.answer.has_converged or excess < -slack:
            return None
        status = Status.NOISE_TOO_LARGE if multiplier else Status.NOISE_TOO_SMALL
        is_met = excess <= slack + min(trial.fit.noise, DOUBTFUL * target)
        return trial if is_met else trial.with_status(status)

    if not target:
        return at_limit(0.0) or family.at(0.0)
    tolerance = _tolerance(family, first, 0, target)
    search = _Search(family, lambda t: _log_ratio(t.misfit, target), tolerance, is_bound=False)
    return search.run(first, guess, at_limit)


def within(family: Family, radius: float, first: Trial, curve: PenaltyCurve | None) -> Trial:
    """Return the trial of least λ whose penalty is within a radius."""

    def at_limit(multiplier: float) -> Trial | None:
        trial = family.at(multiplier)
        answer, problem = trial.answer, family.problem
        if not answer.has_converged:
            return None if radius else trial
        if not multiplier:
            if trial.size <= radius:
                return trial
            return None if answer.accuracy.unique else _among_ties(family, radius, trial)
        magnitude = family.norm_estimates[1] * norm(answer.point.x) + norm(family.penalty.target)
        noise = max(problem.rounding, answer.accuracy.error) * magnitude
        if trial.size > radius + noise:
            names = [*(each.name for each in family.constraints), "the radius"]
            return trial._replace(
                answer=answer._replace(status=Status.INFEASIBLE, certificate_support=names)
            )
        return trial if trial.size >= radius - noise else None

    if not radius:
        return at_limit(math.inf) or first
    tolerance = _tolerance(family, first, 1, radius)
    target = radius * math.exp(-tolerance)  # so that the whole tolerance lies inside
    guess = curve.within(target) if curve else None
    search = _Search(family, lambda t: _log_ratio(target, t.size), tolerance, is_bound=True)
    return search.run(first, guess, at_limit)


def _among_ties(family: Family, radius: float, undamped: Trial) -> Trial | None:
    """Return the minimiser that is closest to ``near`` within the radius, if any lies there."""
    problem, x = family.problem, undamped.answer.point.x
    centre = problem.lift(problem.zeros()).astype(problem.b.dtype)
    nearest = family.restated([entries_of(family.op.input_shape)], centre, [len(centre)])
    nearest.options = nearest.options._replace(is_feasible=True)
    constraints = [*family.constraints, equality_at("the equations", family.op, x)]
    ties = Family(nearest, family.penalty, constraints, family.budget)
    found = within(ties, radius, ties.at(ties.balance), None).answer
    if not found.has_converged:
        return None
    found.point.multipliers = undamped.answer.point.multipliers  # all minimisers share those
    found.point.optimality = undamped.answer.point.optimality
    found = found.doubted(undamped.answer.accuracy.error, unique=False)
    return family.trial(0.0, found).with_status(undamped.answer.status)
