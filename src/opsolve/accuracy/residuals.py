"""The residuals of the optimality conditions at a point, each over its tolerance.

A point must be feasible, and have a small residual or a small gradient in the norm. If the
tolerances are the default and the problem is badly scaled, one of the two must also be small
componentwise, with each row and each column against its own size (Oettli and Prager, 1964).

Under constraints, the gradient includes their dual term, and these are the KKT conditions.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._arrays import EPS, quotients
from ..krylov.step import CONVERGED, Status
from ..problems.damping import Discrepancy
from ..problems.problem import Problem
from .point import KKTPoint, TrialPoint

#: What rounding x to the working precision may move each entry by.
_ROUNDINGS = 4
#: Under constraints, the rounding errors of a large x may be eps to this power, beside the data.
_SURVIVES = 0.2


def measure(point: TrialPoint, claim: Status = Status.MINIMISED, **evidence: bool) -> Residuals:
    """Return a point's residuals, given why its method stopped and what that can vouch for."""
    return (KKTResiduals if isinstance(point, KKTPoint) else Residuals)(point, claim, **evidence)


def needs_balancing(problem: Problem) -> bool:
    """Tell whether the componentwise tests apply."""
    return problem.has_default_tolerances and not problem.scales.is_well_scaled


def _over(value: float, tolerance: float) -> float:
    """Return the ratio, which is at most 1 just if the value is within the tolerance."""
    ratio = value / tolerance if tolerance else math.nan
    return ratio if ratio >= 0 else 0.0 if value <= tolerance else math.inf


@dataclass
class Residuals:
    """The residuals without constraints. Each is computed only if the judge asks for it."""

    point: TrialPoint
    claim: Status
    #: Whether the method cannot have divided by a rounding error.
    rank_known: bool = False
    #: Whether its own estimates, which rounding does not hide, show the light rows to be met.
    resolved: bool = False
    #: Whether it took singular values for zero. Those leave a trace of all rows in the gradient.
    was_cut: bool = False

    @property
    def primal(self) -> float:
        """The distance from the constraints."""
        return 0.0 if meets_radius(self.point) else math.inf

    @property
    def residual(self) -> float:
        """The residual. If it is within its tolerance, the equations are solved."""
        in_norm = normwise_residual(self.point, 0 if self.point.multiplier else self._modest_noise)
        return in_norm if in_norm > 1 else self._componentwise_residual

    @property
    def dual(self) -> float:
        """The gradient, or the residual if that is all rounding error."""
        point, claim = self.point, self.claim
        noise, is_damped = (
            point.noise if self.rank_known else self._modest_noise,
            point.multiplier > 0,
        )
        if normwise_residual(point, 0 if is_damped else noise) > 1:
            # The gradient's rounding error hides an error of eps cond² in x. So it is allowed for
            # only where the method's own test, which has no such error, has passed.
            gradient_noise = 0.0
            if claim is Status.MINIMISED or (claim is Status.SOLVED and is_damped):
                from_damping = point.problem.rounding * point.multiplier * point.extent
                gradient_noise = point.operator_size * noise + from_damping
            if (in_norm := normwise_gradient(point, gradient_noise)) > 1:
                return in_norm
        if self._componentwise_residual <= 1:
            return self._componentwise_residual
        is_resolved = self.resolved and claim in CONVERGED
        return componentwise_gradient(point, resolved=is_resolved, was_cut=self.was_cut)

    @property
    def _modest_noise(self) -> float:
        """An x that is large enough has a rounding error that would excuse any residual."""
        return min(self.point.noise, self.point.problem.stopping.reference / 100)

    @cached_property
    def _componentwise_residual(self) -> float:
        point = self.point
        is_due = point.problem.has_default_tolerances and not point.norms_will_do
        return componentwise_residual(point) if is_due else 0.0


class KKTResiduals(Residuals):
    """The residuals under constraints."""

    point: KKTPoint

    @property
    def primal(self) -> float:
        """The distance from the constraints, each by itself and all together."""
        point = self.point
        if not (meets_radius(point) and has_structure(point)) or has_diverged(point):
            return math.inf
        return max(_over(point.dual_term.violation, 1), complementarity_gap(point))

    @cached_property
    def residual(self) -> float:
        point = self.point
        in_norm = normwise_residual(point, 0 if point.multiplier else point.noise / 100)
        norm_will_do = in_norm > 1 or not needs_balancing(point.problem)
        return in_norm if norm_will_do else componentwise_residual(point)

    @property
    def dual(self) -> float:
        """rms(gⱼ / (rtol γⱼ + νⱼ)), with the dual term in g and in its noise ν."""
        point = self.point
        problem, (_, dual_sizes, columns, suggested, *_) = point.problem, point.dual_term
        height, width = problem.shape
        sizes, noise = (
            columns * each / math.sqrt(height) for each in (point.residual, point.noise)
        )
        if problem.scales.is_well_scaled or not problem.has_default_tolerances:
            # One large datum must not excuse the entries that it has nothing to do with.
            own = dual_sizes + columns * columns * np.maximum(suggested, abs(point.z))
            g, sizes = point.gradient(), np.minimum(sizes, 1e3 * own)
        else:
            g, own_sizes, own_noise = point.balanced_gradient
            is_in_equations = problem.scales.columns > 0
            sizes = np.where(is_in_equations, own_sizes, sizes)
            noise = np.where(is_in_equations, own_noise, noise)
        noise = noise + problem.rounding * (
            dual_sizes + columns * problem.scales.rms(dual_sizes / columns)
        )
        # The plain test is relative to ‖L‖, which a blur has far above the size of its columns.
        spike = point.norm_lower_bound / columns.max() if problem.scales.is_well_scaled else 0
        rtol = max(spike, 4) * math.sqrt(max(height / width, 1)) * problem.rtol
        if problem.norm(g) <= problem.stopping.atol:
            return 0.0
        return problem.scales.rms(quotients(g, rtol * sizes + 4 * noise))


def meets_radius(point: TrialPoint) -> bool:
    """Test ‖z‖ ≤ radius, and ‖z‖ ≥ (1 − rtol) radius if the bound has a multiplier.

    If the level of the noise has set the multiplier instead, test that the misfit has that level.
    """
    problem = point.problem
    slack = problem.rounding * problem.radius
    is_inside, rule = point.size <= problem.radius + slack, problem.options.damping_rule
    if isinstance(rule, Discrepancy) and point.extra and point.size < problem.radius / 2:
        return abs(point.misfit - rule._target) <= problem.noise_slack(rule) + point.noise
    if point.extra and not rule:
        return is_inside and point.size >= problem.radius * (1 - problem.rtol) - slack
    return is_inside


def normwise_residual(point: TrialPoint, noise: float) -> float:
    """Return ‖r‖ over max(rtol ‖C‖, atol) + noise."""
    return _over(point.residual, point.problem.stopping.residual_bound + noise)


def normwise_gradient(point: TrialPoint, noise: float) -> float:
    """Return ‖g‖ over max(rtol ‖L‖ ‖r‖, atol) + noise."""
    bound = point.problem.stopping.gradient_bound(point.norm_lower_bound, point.residual)
    return _over(point.optimality, bound + noise)


def componentwise_residual(point: TrialPoint) -> float:
    """Return rms(rᵢ / ρᵢ) over rtol + rounding. Damping must be as small, beside every column."""
    problem = point.problem
    bound = problem.rtol + problem.rounding
    is_undamped = math.sqrt(point.multiplier) <= bound * problem.scales.smallest_column
    return _over(point.balanced(point.r), bound) if is_undamped else math.inf


def componentwise_gradient(point: TrialPoint, *, resolved: bool, was_cut: bool = False) -> float:
    """Return rms(gⱼ / (rtol γⱼ + νⱼ)), where γⱼ is the size of what gⱼ adds up.

    νⱼ is what the rounding errors in r add to gⱼ. Those of a heavy row can hide all the light
    rows. So νⱼ may exceed γⱼ / 10 only if the method has itself ``resolved`` the light ones.
    """
    problem, (g, sizes, noise) = point.problem, point.balanced_gradient
    rows, columns = problem.shape
    if was_cut:
        sizes = np.maximum(sizes, problem.scales.columns * problem.scales.rms(point.r))
    # In the norm, rtol ‖L‖ ‖r‖ is this much more lenient when there are many rows to a column.
    rtol = 4 * math.sqrt(max(rows / columns, 1)) * problem.rtol
    bounds = rtol * sizes + (noise if resolved else np.minimum(noise, sizes / 10))
    return problem.scales.rms(quotients(g, bounds))


def passes_componentwise(point: TrialPoint) -> bool:
    """Tell whether the residual or the gradient is small, each row and column by its own size."""
    return componentwise_residual(point) <= 1 or componentwise_gradient(point, resolved=False) <= 1


def has_structure(point: TrialPoint) -> bool:
    """Test that x is the point that its coordinates give. Moving it on to bounds may spoil that."""
    problem = point.problem
    if problem.inputs.subspace is None:
        return True
    return problem.norm(point.x - problem.lift(point.z)) <= problem.rounding * point.extent


def complementarity_gap(point: KKTPoint) -> float:
    """Return the sum of the violations' gains, over its tolerance. It grows along a chain.

    What they gain is about ‖L δx‖², where δx is the error that they cause. Rounding x gains only
    ⟨Gᴴ y, δx⟩, in which the large multipliers of a chain cancel.
    """
    problem, dual_term = point.problem, point.dual_term
    entries, norm = abs(problem.restrict(point.x)), problem.norm
    from_x = _ROUNDINGS * problem.eps * norm(dual_term.value * entries)
    # The values themselves are computed in double precision.
    from_values = problem.rounding / problem.eps * EPS * norm(dual_term.sizes * entries)
    in_residual = point.noise * problem.eps / problem.rounding
    allowed = problem.rtol * point.residual**2 + in_residual**2 + from_x + from_values
    return _over(dual_term.gain, allowed)


def has_diverged(point: KKTPoint) -> bool:
    """Tell whether the residual's rounding error exceeds the data. Such an x passes any test."""
    problem = point.problem
    data = problem.stopping.reference + point.dual_term.demand
    for given in (problem.centre, problem.inputs.x0):
        if given is not None:
            is_well_scaled, norm = problem.scales.is_well_scaled, problem.norm
            data += (
                point.operator_size * norm(given)
                if is_well_scaled
                else norm(problem.scales.abs_sums(given))
            )
    if point.noise <= data:
        return False
    return not problem.eps * problem.norm(point.abs_sums) <= problem.eps**_SURVIVES * data
