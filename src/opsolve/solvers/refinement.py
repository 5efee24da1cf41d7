"""Solving with an exact inverse, and refining on the true residual."""

from __future__ import annotations

import math

from .._arrays import Array, max_norm
from ..accuracy.answer import Answer
from ..accuracy.direct import accuracy_of
from ..accuracy.judge import judge
from ..accuracy.point import TrialPoint
from ..accuracy.residuals import measure
from ..inverses.base import Factorization
from ..krylov.space import SERIAL, Map, norm
from ..krylov.step import CONVERGED, Status
from ..problems.problem import Problem

#: Refinement stops sooner, at the first correction that fails to halve the one before.
_CORRECTIONS = 20
#: A point of a spectrum's curve is corrected only if the judge asks, and at most this often.
_CURVE_CORRECTIONS = 3
#: A relative error that the damping shows to be below this needs no correction.
_PROVEN = 1e-13
#: Beyond this condition the entries of x may differ so much that the norm hides whole rows of r,
#: even if L is well scaled. Refining row by row then gains digits (Skeel, 1980).
_NEARLY_SINGULAR = 1e10


def refine(problem: Problem, inverse: Factorization, z: Array | None = None) -> Answer:
    """Solve at the inverse's multiplier, or go on from its first answer z."""
    spectrum, extra = inverse.spectrum, inverse.multiplier - problem.damp**2
    largest = max_norm(spectrum.values) if spectrum else 0.0
    z = problem.rounded(inverse.solve(problem.b) if z is None else z)
    condition = (
        problem.stopping.magnitude
        * (inverse.inverse_norm or math.inf)
        / math.sqrt(min(problem.shape) or 1)
    )
    point, unsettled = TrialPoint(problem, z, extra, largest, condition=max(condition, 1)), 0.0
    if spectrum and inverse.multiplier:
        point, status = _along_the_curve(point, inverse)
        # The judge may have been lenient, and a decomposition loses light rows and columns.
        if not (
            inverse.is_stable or (problem.has_default_tolerances and problem.scales.is_well_scaled)
        ):
            point, unsettled = _corrected(point, inverse)
    else:
        refined, claim, unsettled = _to_rounding(point, inverse)
        if claim is Status.MINIMISED and _may_spoil_light_columns(refined, inverse):
            refined = _corrected(refined, inverse)[0]
        point = refined if refined.size <= problem.radius else point
        # What a Gram matrix leaves of a residual may be all that shows of a tiny singular value.
        is_unfinished = claim is Status.STALLED and inverse.squares_condition
        status = claim if is_unfinished else _judged(point, claim)
        if claim is Status.STALLED and status is Status.MINIMISED:
            # The corrections of this inverse are blind to a residual that it cannot remove.
            unsettled = norm(inverse.normal(0.0)(point.gradient()))
    answer = Answer(point, status, inverse.name, inverse=inverse)
    if status not in CONVERGED:
        return answer
    return answer._replace(accuracy=accuracy_of(point, inverse, unsettled))


def correction(inverse: Factorization, L: Map, r: Array, z: Array) -> Array:
    """Return the step from z, whose residual is r, to the minimiser at the inverse's multiplier."""
    multiplier = inverse.multiplier
    if inverse.spectrum and multiplier:
        return inverse.spectrum.correction(r, z, multiplier)
    if multiplier:
        return inverse.normal(multiplier)(L.adjoint(r) - multiplier * z)
    return inverse.solve(r)


def _judged(point: TrialPoint, claim: Status, *, was_cut: bool = False) -> Status:
    return judge(measure(point, claim, rank_known=True, resolved=True, was_cut=was_cut))


def _along_the_curve(point: TrialPoint, inverse: Factorization) -> tuple[TrialPoint, Status]:
    problem, spectrum = point.problem, inverse.spectrum
    assert spectrum
    is_on_boundary = point.size >= problem.radius * (1 - problem.rounding)
    for _ in range(_CURVE_CORRECTIONS):
        if (status := _judged(point, Status.MINIMISED)) is not Status.STALLED:
            return point, status
        z, extra = point.z + spectrum.correction(point.r, point.z, point.multiplier), point.extra
        if is_on_boundary:  # back to it, along the curve's tangent
            tangent = spectrum.normal(z, point.multiplier)
            rise = max((norm(z) - problem.radius) * norm(z) / SERIAL.inner(z, tangent), -extra)
            z, extra = z - rise * tangent, extra + rise
        point = TrialPoint(problem, problem.rounded(z), extra, point.norm_lower_bound)
    return point, _judged(point, Status.MINIMISED, was_cut=not inverse.unique)


def _may_spoil_light_columns(point: TrialPoint, inverse: Factorization) -> bool:
    """Tell whether rounding in a decomposition may have let a large residual into light columns.

    No correction by the residual shows that. A product is spared: its factors are decomposed apart.
    """
    is_orthogonal = not inverse.squares_condition and inverse.sensitivity is None
    is_exposed = point.misfit > point.noise and not point.problem.is_single
    is_at_risk = is_orthogonal and is_exposed and bool(inverse.unique)
    return is_at_risk and not point.norms_will_do


def _corrected(point: TrialPoint, inverse: Factorization) -> tuple[TrialPoint, float]:
    """Correct by the gradient, if that converges. Also return the size of what is left to do."""
    normal = inverse.normal(point.multiplier)
    step = normal(point.gradient())
    better = point.moved_to(point.problem.rounded(point.z + step))
    following = norm(normal(better.gradient()))
    is_free = better.size < point.problem.radius and not point.extra
    return (better, following) if is_free and following < norm(step) / 2 else (point, norm(step))


def _to_rounding(point: TrialPoint, inverse: Factorization) -> tuple[TrialPoint, Status, float]:
    """Correct until that changes the residual by no more than rounding.

    Also return the size of the last correction, if the corrections stopped shrinking before that.
    """
    problem, previous, unsettled = point.problem, math.inf, 0.0
    by_gradient = inverse.squares_condition and inverse.least_squares
    for count in range(_CORRECTIONS):
        is_trusted = count > 0 or not inverse.squares_condition
        if is_trusted and not point.multiplier and _roundings(point, point.r) <= 1:
            return point, Status.SOLVED, 0.0
        if point.optimality < _PROVEN * point.multiplier * point.size and point.is_proven:
            return point, Status.MINIMISED, 0.0
        gradient_noise = problem.rounding * problem.stopping.magnitude * point.misfit
        gradient_noise += point.operator_size * point.noise if inverse.is_stable else 0
        is_stationary = point.norms_will_do and point.optimality <= gradient_noise
        if is_stationary and (is_trusted or _is_settled(point, inverse)):
            return point, Status.MINIMISED, 0.0
        if by_gradient:
            step = inverse.normal(point.multiplier)(point.gradient())
        else:
            step = inverse.solve(point.r)
        is_negligible = (unsettled := norm(step)) <= problem.rounding * point.size / 4
        if is_negligible and inverse.least_squares and point.norms_will_do:
            return point, Status.MINIMISED, 0.0
        better = point.moved_to(problem.rounded(point.z + step))
        change = _roundings(point, better.r - point.r)
        if point.multiplier:  # the damping's rows have a residual too
            change = max(change, math.sqrt(point.multiplier) * unsettled / (point.noise or 1))
        if inverse.least_squares and change <= 1:
            # A first answer was computed in double precision, and a correction was not.
            keeps_first = problem.is_single and not inverse.squares_condition
            return point if keeps_first else better, Status.MINIMISED, 0.0
        if change < previous / 2:
            point, previous = better, change
        elif inverse.least_squares and not by_gradient:
            # A solve has errors in proportion to its right side, and r stays large. But g does not.
            by_gradient, previous = True, math.inf
        else:
            break
    return point, Status.MINIMISED if inverse.least_squares else Status.STALLED, unsettled


def _is_settled(point: TrialPoint, inverse: Factorization) -> bool:
    """Tell whether even ‖L⁺‖_F² could not make a correction of the gradient that matters."""
    bound = point.optimality * (inverse.inverse_norm or math.inf) ** 2
    return bound <= point.problem.rtol * point.size


def _roundings(point: TrialPoint, r: Array) -> float:
    """Return the size of r over that of the rounding error in the point's residual."""
    if point.norms_will_do and not _NEARLY_SINGULAR < point.condition < math.inf:
        return norm(r) / (point.noise or math.inf)
    return point.balanced(r) / point.problem.rounding
