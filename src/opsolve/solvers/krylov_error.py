"""What a Krylov method knows of the error in its answer: the singular values that it has met."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._arrays import EPS, Array, quotients
from ..accuracy.answer import DOUBTFUL, Accuracy, is_poor, relative
from ..accuracy.estimate import GAIN, Sensitivity, estimate_error, from_gradient
from ..accuracy.point import TrialPoint
from ..accuracy.residuals import componentwise_residual, needs_balancing, passes_componentwise
from ..forms.balancing import WELL_SCALED
from ..krylov.budget import Budget
from . import null_space_probe
from .systems import RECURRENCES, System

#: An estimate within this factor of poor is checked by a probe, of this many steps more than three
#: times those of the solve.
_SUSPICION, _PROBING_STEPS = 10, 100
#: Rows that differ by more than this factor call for the probe as well.
_LIGHT_ROWS = 1e3
#: In single precision the basis soon loses its orthogonality, so a spread gradient gains less.
_SINGLE_GAIN = 10


class Estimates(NamedTuple):
    """The numbers of a run's last step, without its vectors."""

    residual: float = 0.0
    gradient: float = 0.0
    norm: float = 0.0

    def error(self, system: System, sigma: float) -> float:
        """Return what the steps have left, if no singular value of the system is below σ."""
        problem, error = system.problem, self.residual / sigma
        # A residual within the tolerance is no misfit of the data, but what the steps have left.
        is_solved = self.residual <= problem.stopping.residual_bound
        if not is_solved or problem.scales.row_spread > WELL_SCALED or problem.regularized:
            gain = _SINGLE_GAIN if problem.is_single else GAIN
            gain = 1 if system.name == "lsmr" else gain  # it makes the gradient as small as can be
            error = min(error, from_gradient(self.gradient, sigma, self.norm, gain))
        return system.norm_estimate * error


class KrylovError(Sensitivity):
    """The evidence on one converged point of a system."""

    def __init__(
        self, point: TrialPoint, system: System, budget: Budget, estimates: Estimates, met: float
    ) -> None:
        """Take the least singular value that the steps have ``met``."""
        super().__init__(point)
        self._system, self._budget, self._estimates = system, budget, estimates
        self._seen = math.hypot(min(met, estimates.norm), math.sqrt(point.extra) * system.is_plain)
        unseen = math.hypot(self._unseen(), math.sqrt(point.multiplier))
        # The least is zero if nothing has reached the unknown.
        self._sigma = min(self._seen, unseen) or math.inf

    def of_residual(self, r: Array) -> float:
        P = self._system.P
        return self.typical()[0] * self.problem.norm(P.forward(r) if P else r)

    def of_gradient(self, g: Array) -> float:
        if self._system.P:  # the equation has been met
            return 0.0
        return self.typical()[0] * self._system.gradient_norm(self.problem.rounded(g)) / self._sigma

    def typical(self) -> tuple[float, float]:
        gain = self._system.norm_estimate / self._sigma
        return gain, gain * gain

    def accuracy(self) -> Accuracy:
        """Assess the point, after a probe if smaller singular values may matter."""
        point, problem, system = self.point, self.problem, self._system
        largest = self._estimates.norm
        # Singular values that reach down to the tolerance may well go on below it.
        has_no_gap = system.is_plain and self._seen < _SUSPICION * EPS ** (2 / 3) * largest
        if self._may_hide_more():
            recovery = self._probe()
            self._sigma = min(self._sigma, math.hypot(recovery.smallest, math.sqrt(point.extra)))
            has_no_gap |= problem.is_single and recovery.is_rank_ambiguous
        unsettled = max(self._left(self._sigma), self._null_space_error())
        from_rounding = self.from_rounding()
        if system.name == "gltr" and not point.multiplier:  # Lanczos's method rounds LᴴL
            condition = largest / self._sigma
            from_rounding += problem.eps * condition * condition * point.size / _SUSPICION
        # Rows and columns as small as rounding errors were not scaled up, so no step has seen them.
        has_unseen_data = problem.scales.found_noise and problem.inputs.on_one_machine is not None
        unique = point.multiplier > 0 or self._is_unique(insist=has_unseen_data)
        return estimate_error(
            point,
            unsettled,
            from_rounding,
            unique=unique,
            is_exact=False,
            is_rank_ambiguous=(has_unseen_data or has_no_gap) and not unique,
        )

    def _left(self, sigma: float) -> float:
        return self._estimates.error(self._system, sigma)

    def _may_hide_more(self) -> bool:
        """Tell whether singular values that the steps have not met may matter.

        They may if the estimate is nearly poor, since those that were met then reach nearly down to
        what the tolerance lets the steps see. They may too if only light rows hold some part of z,
        and the heavy rows' residual hides it; or if a multiplier was found below all of them.
        What only a penalty holds lies far below the rest, and a named method stops short of it.
        """
        point, problem, system, sigma = self.point, self.problem, self._system, self._sigma
        scales, damp = problem.scales, math.sqrt(point.multiplier)
        if problem.options.is_penalised and problem.options.method == system.name:
            return True
        # In single precision, the rounding errors of heavy rows soon hide all that light ones say.
        if problem.is_single and needs_balancing(problem) and system.name in RECURRENCES:
            return sigma > 2 * damp
        error = relative(point, self._left(sigma))
        if not (system.is_plain and sigma > 2 * damp and error < DOUBTFUL):
            return False
        has_light_rows = scales.row_spread > _LIGHT_ROWS and componentwise_residual(point) > 1
        if has_light_rows or point.extra:
            least = damp if point.extra else min(math.hypot(scales.smallest_row, damp), sigma)
            if _SUSPICION * relative(point, self._left(least)) > DOUBTFUL:
                return True
        return is_poor(problem, _SUSPICION * error)

    def _null_space_error(self) -> float:
        """Estimate the error in the directions that only a slight damping holds.

        Plain steps from zero never enter those. A start or a preconditioner does.
        """
        point, problem, scales = self.point, self.problem, self.problem.scales
        keeps_out = self._system.is_plain and problem.start is None
        if keeps_out or not problem.damp or problem.seeks_multiplier:
            return 0.0
        bound = point.optimality / point.multiplier
        if not scales.is_well_scaled:  # each entry against its own size
            sizes = np.maximum(abs(point.z), scales.level(point.z, scales.columns))
            shares = quotients(point.gradient() / point.multiplier, sizes)
            bound = max(bound, scales.rms(shares) * point.size)
        if not is_poor(problem, relative(point, bound)):
            return 0.0
        recovery = self._probe()
        return self._left(recovery.smallest) if recovery.is_injective else min(bound, point.extent)

    def _probe(self) -> null_space_probe.Recovery:
        limit = 3 * self._budget.iterations + _PROBING_STEPS
        return null_space_probe.recover(self._system, self._budget, limit)

    def _unseen(self) -> float:
        """Bound the smallest singular value by a small column or row that the steps may miss."""
        problem, scales = self.problem, self.problem.scales
        if scales.is_well_scaled:
            return math.inf
        if not self._system.is_plain:
            return math.inf if problem.is_wide else self._system.smallest_column
        if not (problem.has_default_tolerances or passes_componentwise(self.point)):
            return min(scales.smallest_column, scales.smallest_row)
        return math.inf if problem.is_wide else scales.smallest_column

    def _is_unique(self, *, insist: bool) -> bool | None:
        if self.problem.is_wide or self.problem.scales.has_zero_column:
            return False
        return self._system.smallest is not None or (insist and self._probe().is_injective) or None
