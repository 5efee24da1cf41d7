"""Solving a reduced problem with a factorisation, and refining on the true residual."""

from __future__ import annotations

import math
from functools import partial

from .._arrays import Array
from ..accuracy.answer import Answer
from ..accuracy.judge import Candidate, judge
from ..accuracy.perturbation import accuracy_of
from ..inverses.base import Factorization
from ..inverses.spectrum import Filter, Spectrum
from ..krylov.secular import within
from ..krylov.space import SERIAL, norm
from ..krylov.step import CONVERGED, Status
from ..problems.problem import Problem

#: Refinement stops sooner, at the first correction that fails to halve the one before.
_CORRECTIONS = 20


def solve_with(problem: Problem, found: Factorization) -> Answer | None:
    """Return the answer, or None if the bound is active and this method cannot impose it."""
    spectrum, filtered = found.spectrum, None
    norm_lower_bound = float(abs(spectrum.values).max(initial=0)) if spectrum else 0.0
    if spectrum and problem.regularized:
        filtered = _filtered(problem, spectrum, norm_lower_bound)
        if filtered.multiplier:
            return _damped(filtered, found, spectrum)
    first = Candidate(problem, problem.rounded(found.solve(problem.b)), 0.0, norm_lower_bound)
    point, claim, unsettled = _refined(first, found)
    if point.size <= problem.radius:
        return _answer(point, claim, found, unsettled)
    return _answer(filtered, Status.MINIMISED, found) if filtered else None


def _answer(
    point: Candidate, claim: Status, found: Factorization, unsettled: float = 0.0
) -> Answer:
    status = judge(point, claim, rank_known=True, resolved=True)
    answer = Answer(point, status, found.name)
    if status not in CONVERGED:
        return answer
    return answer._replace(accuracy=accuracy_of(point, found, unsettled))


def _filtered(problem: Problem, spectrum: Spectrum, norm_lower_bound: float) -> Candidate:
    """Find the multiplier, which is a problem in one variable, and the point that it gives."""
    curve, damping_rule = Filter(spectrum, problem.b), problem.options.damping_rule
    given = least = problem.damp * problem.damp
    if not curve.gradient:
        return Candidate(problem, problem.zeros(), 0.0, norm_lower_bound)
    if damping_rule:
        rows = int(problem.observed.sum()) * spectrum.per_datum
        least = damping_rule._choose(curve, partial(curve.unfitted, rows=rows))
    multiplier = least
    if math.isfinite(problem.radius):
        multiplier = within(curve, problem.radius, least, curve.guess(problem.radius)).multiplier
    z = problem.rounded(curve.solution(multiplier))
    return Candidate(problem, z, multiplier - given, norm_lower_bound)


def _damped(point: Candidate, found: Factorization, spectrum: Spectrum) -> Answer:
    """Judge a point of the Tikhonov curve, and refine it if it fails."""
    problem = point.problem
    is_on_boundary = point.size >= problem.radius * (1 - problem.rounding)
    for _ in range(3):
        answer = _answer(point, Status.MINIMISED, found)
        if answer.status is not Status.STALLED:
            break
        z, extra = point.z + spectrum.correction(point.r, point.z, point.multiplier), point.extra
        if is_on_boundary:  # back to it, along the curve's tangent
            tangent = spectrum.normal(z, point.multiplier)
            rise = max((norm(z) - problem.radius) * norm(z) / SERIAL.inner(z, tangent), -extra)
            z, extra = z - rise * tangent, extra + rise
        point = Candidate(problem, problem.rounded(z), extra, point.norm_lower_bound)
    return answer


def _refined(point: Candidate, found: Factorization) -> tuple[Candidate, Status, float]:
    """Refine until a correction changes the residual by no more than rounding.

    Also return the size of the last correction, if the corrections stopped shrinking before that.
    """
    problem, previous, unsettled = point.problem, math.inf, 0.0
    by_gradient = False
    for count in range(_CORRECTIONS):
        is_trusted = count > 0 or not found.squares_condition
        if is_trusted and _roundings(point, point.r) <= 1:
            return point, Status.SOLVED, 0.0
        gradient_noise = problem.rounding * problem.stopping.magnitude * point.misfit
        gradient_noise += point.operator_size * point.noise if found.is_stable else 0
        if problem.scales.is_even and point.optimality <= gradient_noise:
            return point, Status.MINIMISED, 0.0
        correction = found.solve(found.adjoint(point.gradient()) if by_gradient else point.r)
        z = problem.rounded(point.z + correction)
        better = point.moved_to(z)
        change, unsettled = _roundings(point, better.r - point.r), norm(correction)
        if found.least_squares and change <= 1:
            # The first answer was computed in double precision, and a correction was not.
            is_single = problem.eps > 1e-10
            return point if is_single else better, Status.MINIMISED, 0.0
        if change < previous / 2:
            point, previous = better, change
        elif found.least_squares and not by_gradient:
            # A solve has errors in proportion to its right side, and r stays large. But g does not.
            by_gradient, previous = True, math.inf
        else:
            break
    return point, Status.MINIMISED if found.least_squares else Status.STALLED, unsettled


def _roundings(point: Candidate, r: Array) -> float:
    """Return the size of r over that of the rounding error in the point's residual."""
    problem = point.problem
    if problem.scales.is_even:
        return norm(r) / (point.noise or math.inf)
    return point.balanced(r) / problem.rounding
