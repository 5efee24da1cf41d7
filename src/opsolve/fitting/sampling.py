"""The weight of a rule that looks at the whole curve, from about ten solves.

The answers at a ladder of weights, and their derivatives in λ, span a small space. On it the curve
has a decomposition, which is right to third order at each of those weights. The rule chooses there,
and the solve at its choice joins the space, until the choice has converged.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import expit, logit

from .._arrays import TINY, Array
from ..accuracy.answer import DOUBTFUL
from ..inverses.base import Factorization
from ..krylov.space import norm
from ..krylov.step import Status
from ..problems.damping import GCV, DampingRule
from ..solvers.covariance import Covariance
from ..solvers.projection import Projection
from ..solvers.systems import random_signs
from ..solvers.variances import UnaffordableError
from ..solvers.workspace import Workspace
from . import curves
from .family import Family, Trial

#: The factor between the ladder's weights, and the most rungs each way.
_RUNG, _RUNGS = 1e3, 8
#: The ladder ends where a rung changes the squared misfit by this part of one datum's share, or
#: the penalty and GCV's score by these parts of themselves.
_SAME_MISFIT, _SAME_SIZE, _SAME_SCORE = 0.1, 0.1, 0.01
#: The L-curve has a long, flat arm before its corner. There the penalty must change by less.
_FLAT_ARM = 1e-3
#: A choice within this factor of a trial has converged. It gets this many further trials.
_CONVERGED, _TRIALS = 1.1, 8
#: The trace is exact if that costs at most this.
_EXACT_TRACE = 3e8
#: If not, enough random right sides to hold this many data estimate it, but at least two.
_PROBED = 100_000
#: These end the whole search, and not only one end of the ladder.
_INTERRUPTED = (Status.STOPPED, Status.TIME_LIMIT)


class _Samples:
    """The trials of one rule."""

    def __init__(
        self, family: Family, rule: DampingRule, first: Trial, workspace: Workspace
    ) -> None:
        self._family, self._rule, self._origin = family, rule, first.answer.point.z
        residuals = [(family.problem.L.forward, first.fit.r), (family.P.forward, first.q)]
        self._projection = Projection(self._origin, residuals, 2 * (2 * _RUNGS + _TRIALS + 1))
        self._count = family.problem.real_data
        self.trials: dict[float, Trial] = {}
        #: For each λ, trace(I − H) over the number of data, where H takes the data to their fit.
        self._unfitted: dict[float, float] = {}
        self._probes: list[Array] | None = None
        self._add(first, workspace)

    def _add(self, trial: Trial, workspace: Workspace) -> None:
        derivative = self._family.response(trial, workspace, trial.fit.r)
        for direction in (trial.answer.point.z - self._origin, derivative):
            # A smaller part of it may be an error that leaves the equalities.
            self._projection.add(direction, math.sqrt(self._family.problem.eps))
        if isinstance(self._rule, GCV):
            self._unfitted[trial.multiplier] = self._share_unfitted(trial, workspace)
        answer = trial.answer  # it must not keep its factorisation alive
        inverse = answer.inverse and Factorization(answer.method)
        self.trials[trial.multiplier] = trial._replace(answer=answer._replace(inverse=inverse))

    def _share_unfitted(self, trial: Trial, workspace: Workspace) -> float:
        family, solved = self._family, trial.answer.point.problem
        if self._probes is None:
            rows = family.extra_rows(trial.multiplier)
            with contextlib.suppress(UnaffordableError):
                covariance = Covariance.of(
                    trial.answer, family.problem, rows, workspace, _EXACT_TRACE
                )
                return 1 - covariance.fitted() / self._count
            self._probes = random_signs(family.problem, max(_PROBED, self._count + 1))
        # uᴴ (I − H) u is the least cost for the data u, which a rough minimiser gives well.
        cost = 0.0
        for u in self._probes:
            residual = solved.L.forward(family.response(trial, workspace, u))
            residual[: len(u)] -= u
            cost += norm(residual) ** 2
        return cost / sum(norm(u) ** 2 for u in self._probes)

    def take(self, multiplier: float) -> Trial:
        """Solve, and keep the trial if it has converged."""
        workspace = Workspace(is_persistent=True)
        trial = self._family.at(multiplier, workspace)
        if trial.answer.has_converged:
            self._add(trial, workspace)
        return trial

    def _score(self, multiplier: float) -> float:
        return self.trials[multiplier].misfit / max(self._unfitted[multiplier], TINY)

    def is_past_the_best(self, trial: Trial) -> bool:
        """Tell whether GCV's score at any larger λ is above the least so far."""
        return trial.misfit > min(map(self._score, self._unfitted), default=math.inf)

    def improves(self, last: Trial, trial: Trial) -> bool:
        """Tell whether GCV's score has fallen from one trial to the other."""
        if trial.multiplier not in self._unfitted:
            return False
        return self._score(trial.multiplier) < (1 - _SAME_SCORE) * self._score(last.multiplier)

    def choice(self) -> float | None:
        """Return the rule's λ, within the weights that were tried."""
        A, B = self._projection.R
        if not (A[:, 1:].any() and B[:, 1:].any()):
            return None
        eps = self._family.problem.eps
        curve = curves.of_matrices(A[:, 1:], B[:, 1:], A[:, 0], B[:, 0], eps, 0)
        if not curve.filter.gradient:
            return None
        chosen = self._rule._choose(curve.filter, self._interpolated())
        return min(max(chosen, min(self.trials)), max(self.trials))

    def _interpolated(self) -> Callable[[float], float]:
        """The logit of that share is nearly straight in log λ."""
        multipliers = sorted(self._unfitted)
        if len(multipliers) < 2:
            return lambda _: 1.0
        shares = np.clip([self._unfitted[m] for m in multipliers], TINY, 1 - 1e-3 / self._count)
        spline = CubicSpline(np.log(multipliers), logit(shares), bc_type="natural")
        low, high = multipliers[0], multipliers[-1]
        return lambda m: float(expit(spline(math.log(m)))) if low <= m <= high else 0.0


def chosen_by(family: Family, rule: DampingRule, first: Trial, workspace: Workspace) -> Trial:
    """Return the trial at a rule's choice. ``workspace`` has the first one's factors."""
    if not (count := family.problem.real_data):
        return first
    samples = _Samples(family, rule, first, workspace)

    def is_at_top(last: Trial, trial: Trial) -> bool:
        is_flat = trial.misfit**2 - last.misfit**2 <= _SAME_MISFIT * trial.misfit**2 / count
        return is_flat or samples.is_past_the_best(trial)

    def is_at_bottom(last: Trial, trial: Trial) -> bool:
        same = _SAME_SIZE if isinstance(rule, GCV) else _FLAT_ARM
        is_flat = trial.size - last.size <= same * trial.size
        return is_flat and not samples.improves(last, trial)

    #: The rungs beyond which no solve has converged, so that the best weight may lie there.
    dead_ends = set()
    for factor, is_at_end in ((1 / _RUNG, is_at_bottom), (_RUNG, is_at_top)):
        last = first
        for _ in range(_RUNGS):
            trial = samples.take(last.multiplier * factor)
            answer = trial.answer
            if answer.status in _INTERRUPTED or family.budget.spent():
                return first.with_status(family.budget.spent() or answer.status)
            if not answer.has_converged:
                dead_ends.add(last.multiplier)
            if answer.accuracy.error > DOUBTFUL or is_at_end(last, trial):
                break
            last = trial

    for _ in range(_TRIALS):
        if (chosen := samples.choice()) is None:  # the weight changes nothing
            return first
        nearest = min(samples.trials, key=lambda m: abs(math.log(m / chosen)))
        if abs(math.log(nearest / chosen)) <= math.log(_CONVERGED):
            trial = samples.trials[nearest]
            return trial.with_status(Status.STALLED) if nearest in dead_ends else trial
        if not (trial := samples.take(chosen)).answer.has_converged:
            break
    return trial
