"""Earning ``converged``: every method's answer is judged here, by recomputation.

An answer must be feasible, and pass one of two tests in the norm: a small residual, or a small
gradient. If the tolerances are the default and the problem is uneven, it must also pass one of
their balanced forms, which take each row and each column against its own size.

Under constraints, the gradient includes their dual term. The tests are then the KKT conditions.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._arrays import EPS, Array
from .._trace import phase
from ..krylov.step import CONVERGED, Status, Stopping
from ..problems.damping import Discrepancy
from ..problems.problem import Problem, relative_rounding

#: What rounding x to the working precision may move each entry by.
_ROUNDINGS = 4
#: A relative error that is proven to be below this needs no balanced test.
_PROVEN = 1e-8
#: Under constraints, the rounding errors of a large x may be eps to this power, beside the data.
_SURVIVES = 0.2


class TrialPoint:
    """A point, with its residual and its gradient recomputed from the user's own operator."""

    def __init__(
        self,
        problem: Problem,
        z: Array,
        extra: float = 0.0,
        norm_lower_bound: float = 0.0,
        x: Array | None = None,
    ) -> None:
        """Take the multiplier beyond the given damping, and ‖L‖ and x as far as they are known."""
        self.problem, self.extra, self.norm_lower_bound = problem, extra, norm_lower_bound
        norm = problem.space.norm
        self.z, self.x = z, problem.lift(z) if x is None else x
        self.r = problem.residual(self.x)
        self.misfit, self.size = norm(self.r), norm(z)
        self.multiplier = problem.damp * problem.damp + extra
        #: Those of any constraints, each flat.
        self.multipliers: Sequence[Array] = ()
        damp = math.sqrt(extra) if problem.options.damping_rule else problem.damp
        #: The norm of the damped system's residual.
        self.residual = math.hypot(self.misfit, damp * self.size if self.size else 0)
        #: The larger of ‖z‖ and ‖x‖, to which their rounding errors are relative.
        self.extent = self.size if problem.centre is None else max(self.size, norm(self.x))

    def moved_to(self, z: Array) -> TrialPoint:
        """Return another point. If it is close in every entry, it has the same sizes."""
        other = TrialPoint(self.problem, z, self.extra, self.norm_lower_bound)
        if "row_sizes" in vars(self) and (abs(z - self.z) <= abs(self.z) / 2).all():
            other.summands, other.row_sizes = self.summands, self.row_sizes
        return other

    def gradient(self) -> Array:
        """Return g = Lᴴ r − λ z."""
        g = self.problem.L.adjoint(self.r)
        if not self.multiplier:
            return g
        pull = self.multiplier * self.problem.coordinates(self.x)
        return np.subtract(g, pull, out=pull if pull.dtype == g.dtype else None)

    @cached_property
    def optimality(self) -> float:
        """‖g‖."""
        return 0.0 if math.isinf(self.multiplier) else self.problem.space.norm(self.gradient())

    @property
    def operator_size(self) -> float:
        """‖L‖ as far as it is known, or the size of its terms if they cancel."""
        return max(self.norm_lower_bound, self.problem.stopping.magnitude)

    @property
    def noise(self) -> float:
        """ν = rounding · (‖L‖ ‖x‖ + ‖C‖), a bound on the error in the recomputed residual."""
        problem = self.problem
        return problem.rounding * (self.operator_size * self.extent + problem.stopping.reference)

    @cached_property
    def is_proven(self) -> bool:
        """Whether the damping alone shows that the error is small, in every scaling of z.

        No eigenvalue of LᴴL + λ is below λ, and no singular value of (LᴴL + λ)⁻¹ Lᴴ above 1 / 2√λ.
        """
        problem, multiplier = self.problem, self.multiplier
        if not 0 < multiplier < math.inf:
            return False
        damp, size = math.sqrt(multiplier), self.operator_size
        gradient = self.optimality + problem.eps * size * self.misfit
        bound = gradient / multiplier + self.noise * problem.eps / problem.rounding / 2 / damp

        def is_small(smallest: float, largest: float) -> bool:
            spread = max(math.hypot(largest, damp) / math.hypot(smallest, damp), 1)
            return bound * spread <= _PROVEN * self.size

        # The columns are measured only if need be.
        return is_small(0, size) or is_small(
            problem.scales.smallest_column, problem.scales.largest_column
        )

    @cached_property
    def summands(self) -> Array:
        """The size of what each row of the residual adds up."""
        return self.problem.scales.summands(self.x)

    @cached_property
    def row_sizes(self) -> Array:
        """ρ, against which each row is judged."""
        return self.problem.scales.row_sizes(self.z, self.summands)

    @cached_property
    def balanced_gradient(self) -> tuple[Array, Array, Array]:
        """g, the size γ of what each of its entries adds up, and the rounding error ν in each."""
        problem, scales = self.problem, self.problem.scales
        # Rounding errors are no part of γ, and a row that happens to be met counts as typical.
        r = np.maximum(abs(self.r) - problem.rounding * self.row_sizes, 0)
        levels = (scales.level(r, w) for w in (self.row_sizes, _quotients(1, self.row_sizes)))
        r = np.maximum(r, np.minimum(*levels))
        damping = math.sqrt(self.multiplier) * self.residual / math.sqrt(sum(problem.shape))
        sizes = scales.sizes.columns(r) + damping + self.multiplier * abs(self.z)
        summands = scales.sizes.columns(self.row_sizes) + self.multiplier * scales.rms(self.x)
        return self.gradient(), sizes, problem.rounding * summands

    def balanced(self, r: Array) -> float:
        """Return the root mean square of rᵢ / ρᵢ."""
        return self.problem.scales.rms(_quotients(r, self.row_sizes))


class DualTerm(NamedTuple):
    """What constraints do at a point. Their multipliers y must be valid there."""

    #: Gᴴ y, and the size of what each of its entries adds up.
    force: Array
    sizes: Array
    #: The size of each column, also for an unknown that appears in constraints only.
    columns: Array
    #: The size that its own data suggest for each entry of z, or zero.
    suggested: Array
    #: The most by which a constraint is missed, over what it is allowed.
    violation: float
    #: How far z = 0 is from meeting the constraints, in the units of the residual.
    demand: float
    #: ⟨y, s − the nearest bound⟩: by how much the violations together lower half the cost.
    gain: float


class KKTPoint(TrialPoint):
    """A point under constraints, given by its entries since bounds on those hold exactly."""

    def __init__(self, problem: Problem, x: Array, extra: float, dual_term: DualTerm) -> None:
        super().__init__(problem, problem.coordinates(x), extra, x=x)
        self.dual_term = dual_term

    def gradient(self) -> Array:
        """Return g = Lᴴ r − λ z − Gᴴ y."""
        return super().gradient() - self.dual_term.force


def is_feasible(point: TrialPoint) -> bool:
    """Test ‖z‖ ≤ radius, and ‖z‖ ≥ (1 − rtol) radius if the bound has a multiplier.

    If the level of the noise has set the multiplier instead, test that the misfit has that level.
    """
    problem = point.problem
    slack = problem.rounding * problem.radius
    is_inside, rule = point.size <= problem.radius + slack, problem.options.damping_rule
    if isinstance(rule, Discrepancy) and point.extra and point.size < problem.radius / 2:
        return abs(point.misfit - rule._target) <= problem.noise_slack(rule) + point.noise
    if point.extra and not rule:
        return is_inside and point.size >= problem.radius * (1 - problem.stopping.rtol) - slack
    return is_inside


def has_small_residual(point: TrialPoint, noise: float) -> bool:
    """Test ‖r‖ ≤ max(rtol ‖C‖, atol) + noise."""
    return point.residual <= point.problem.stopping.residual_bound + noise


def has_small_gradient(point: TrialPoint, noise: float) -> bool:
    """Test ‖g‖ ≤ max(rtol ‖L‖ ‖r‖, atol) + noise."""
    bound = point.problem.stopping.gradient_bound(point.norm_lower_bound, point.residual)
    return point.optimality <= bound + noise


def has_small_componentwise_residual(point: TrialPoint) -> bool:
    """Test rms(rᵢ / ρᵢ) ≤ rtol + rounding. Any damping must be as small, beside every column."""
    problem = point.problem
    bound = problem.stopping.rtol + problem.rounding
    is_undamped = math.sqrt(point.multiplier) <= bound * problem.scales.smallest_column
    return is_undamped and point.balanced(point.r) <= bound


def has_small_componentwise_gradient(
    point: TrialPoint, *, resolved: bool, was_cut: bool = False
) -> bool:
    """Test rms(gⱼ / (rtol γⱼ + νⱼ)) ≤ 1, where γⱼ is the size of what gⱼ adds up.

    νⱼ is what the rounding errors in r add to gⱼ. Those of a heavy row can drown all the light
    rows. So νⱼ may exceed γⱼ / 10 only if the method has itself ``resolved`` the light ones.
    """
    problem, (g, sizes, noise) = point.problem, point.balanced_gradient
    rows, columns = problem.shape
    if was_cut:
        sizes = np.maximum(sizes, problem.scales.columns * problem.scales.rms(point.r))
    # In the norm, rtol ‖L‖ ‖r‖ is this much more lenient when there are many rows to a column.
    rtol = 4 * math.sqrt(max(rows / columns, 1)) * problem.stopping.rtol
    bounds = rtol * sizes + (noise if resolved else np.minimum(noise, sizes / 10))
    return problem.scales.rms(_quotients(g, bounds)) <= 1


def is_stationary(point: KKTPoint) -> bool:
    """Test rms(gⱼ / (rtol γⱼ + νⱼ)) ≤ 1, as above, with the dual term in g and in its noise ν."""
    problem, (_, forces, columns, suggested, *_) = point.problem, point.dual_term
    height, width = problem.shape
    sizes, noise = (columns * each / math.sqrt(height) for each in (point.residual, point.noise))
    if problem.scales.is_even or not problem.has_default_tolerances:
        # One large datum must not excuse the entries that it has nothing to do with.
        own = forces + columns * columns * np.maximum(suggested, abs(point.z))
        g, sizes = point.gradient(), np.minimum(sizes, 1e3 * own)
    else:
        g, own_sizes, own_noise = point.balanced_gradient
        is_in_equations = problem.scales.columns > 0
        sizes = np.where(is_in_equations, own_sizes, sizes)
        noise = np.where(is_in_equations, own_noise, noise)
    noise = noise + problem.rounding * (forces + columns * problem.scales.rms(forces / columns))
    # The plain test is relative to ‖L‖, which a blur has far above the size of its columns.
    spike = point.norm_lower_bound / columns.max() if problem.scales.is_even else 0
    rtol = max(spike, 4) * math.sqrt(max(height / width, 1)) * problem.stopping.rtol
    is_within_atol = problem.space.norm(g) <= problem.stopping.atol
    return is_within_atol or problem.scales.rms(_quotients(g, rtol * sizes + 4 * noise)) <= 1


def has_structure(point: TrialPoint) -> bool:
    """Test that x is the point that its coordinates give. Moving it on to bounds may spoil that."""
    problem = point.problem
    if problem.inputs.subspace is None:
        return True
    return problem.space.norm(point.x - problem.lift(point.z)) <= problem.rounding * point.extent


def has_small_complementarity_gap(point: KKTPoint) -> bool:
    """Test that the violations do not add up, as small ones can along a chain of constraints.

    What they gain is about ‖L δx‖², where δx is the error that they cause. Rounding x gains only
    ⟨Gᴴ y, δx⟩, in which the large multipliers of a chain cancel.
    """
    problem, dual_term = point.problem, point.dual_term
    entries, norm = abs(problem.restrict(point.x)), problem.space.norm
    from_x = _ROUNDINGS * problem.eps * norm(dual_term.force * entries)
    # The values themselves are computed in double precision.
    from_values = problem.rounding / problem.eps * EPS * norm(dual_term.sizes * entries)
    in_residual = point.noise * problem.eps / problem.rounding
    allowed = problem.stopping.rtol * point.residual**2 + in_residual**2 + from_x + from_values
    return dual_term.gain <= allowed


def has_not_diverged(point: KKTPoint) -> bool:
    """Test that the residual's rounding error is below the data. A larger x would pass any test."""
    problem = point.problem
    data = problem.stopping.reference + point.dual_term.demand
    for given in (problem.centre, problem.inputs.x0):
        if given is not None:
            is_even, norm = problem.scales.is_even, problem.space.norm
            data += (
                point.operator_size * norm(given)
                if is_even
                else norm(problem.scales.summands(given))
            )
    if point.noise <= data:
        return True
    return problem.eps * problem.space.norm(point.summands) <= problem.eps**_SURVIVES * data


@phase("checking")
def judge_constrained(point: KKTPoint) -> Status | None:
    """Return the status that a point has earned under constraints, or None if it has none."""
    if not (point.dual_term.violation <= 1 and is_feasible(point) and has_not_diverged(point)):
        return None
    if not (has_structure(point) and has_small_complementarity_gap(point)):
        return None
    is_solved = has_small_residual(point, 0 if point.multiplier else point.noise / 100)
    if is_solved and (
        not needs_balancing(point.problem) or has_small_componentwise_residual(point)
    ):
        return Status.SOLVED
    if not (passes := is_stationary(point)):  # a sharper ‖L‖ costs products
        point.norm_lower_bound = point.problem.norm_lower_bound
    return Status.MINIMISED if passes or is_stationary(point) else None


def judge_factored(
    stopping: Stopping, residual: float, size: float, order: int, claim: Status
) -> Status:
    """Judge an X of low rank and this norm by ‖r‖ ≤ max(rtol ‖C‖, atol) + ν, as a dense one."""
    rounding = relative_rounding(order, stopping.eps)
    noise = min(
        rounding * (stopping.magnitude * size + stopping.reference), stopping.reference / 100
    )
    if residual <= stopping.residual_bound + (noise if claim is Status.SOLVED else 0):
        return Status.SOLVED
    return Status.STALLED if claim is Status.SOLVED else claim


@phase("checking")
def judge(
    point: TrialPoint,
    claim: Status,
    *,
    rank_known: bool = False,
    resolved: bool = False,
    was_cut: bool = False,
) -> Status:
    """Return the status that a point has earned, given why its method stopped.

    A method with ``rank_known`` cannot have divided by a rounding error. One that has ``resolved``
    the light rows says so by its own estimates, which rounding does not drown. If its rank
    ``was_cut``, the values that it took for zero leave a trace of all rows in the gradient.
    """
    status = judge_in_norm(point, claim, rank_known=rank_known)
    if status in CONVERGED and not point.is_proven and needs_balancing(point.problem):
        if has_small_componentwise_residual(point):
            return status
        passes = has_small_componentwise_gradient(
            point, resolved=resolved and claim in CONVERGED, was_cut=was_cut
        )
        return Status.MINIMISED if passes else Status.STALLED
    return status


def needs_balancing(problem: Problem) -> bool:
    """Tell whether the balanced tests apply."""
    return problem.has_default_tolerances and not problem.scales.is_even


def judge_in_norm(point: TrialPoint, claim: Status, *, rank_known: bool = False) -> Status:
    """Do the part of `judge` that needs no sizes."""
    if claim not in (*CONVERGED, Status.STALLED):
        return claim
    if not math.isfinite(point.residual + point.size):
        return Status.NOT_FINITE
    if not is_feasible(point):
        return Status.STALLED
    if status := _passed_in_norm(point, claim, rank_known):
        return status
    # A sharper ‖L‖ costs products, so it is a second thought.
    point.norm_lower_bound = max(point.norm_lower_bound, point.problem.norm_lower_bound)
    if status := _passed_in_norm(point, claim, rank_known):
        return status
    return Status.STALLED if math.isfinite(point.optimality) else Status.NOT_FINITE


def _passed_in_norm(point: TrialPoint, claim: Status, rank_known: bool) -> Status | None:
    # An x that is large enough has a rounding error that would excuse any residual.
    modest_noise = min(point.noise, point.problem.stopping.reference / 100)
    noise = point.noise if rank_known else modest_noise
    is_damped = point.multiplier > 0
    if has_small_residual(point, 0 if is_damped else modest_noise):
        return Status.SOLVED
    if not is_damped and has_small_residual(point, noise):
        return Status.MINIMISED

    # The gradient's rounding error hides an error of eps cond² in x. So it is allowed for only
    # where the method's own test, which has no such error, has passed.
    gradient_noise = 0.0
    if claim is Status.MINIMISED or (claim is Status.SOLVED and is_damped):
        from_damping = point.problem.rounding * point.multiplier * point.extent
        gradient_noise = point.operator_size * noise + from_damping
    return Status.MINIMISED if has_small_gradient(point, gradient_noise) else None


def _quotients(v: Array | float, sizes: Array) -> Array:
    """Divide, with zero where the size is zero: such a line has nothing to judge."""
    return np.where(sizes > 0, v / sizes, 0)
