"""Solving a reduced problem with a factorisation."""

from __future__ import annotations

import math
from functools import partial

from ..direct.base import Factorization, Filter, Spectrum
from ..krylov.secular import within
from ..krylov.space import norm
from ..krylov.step import Status
from .certificate import Answer, Candidate
from .problem import Problem


def solve_with(problem: Problem, factorization: Factorization) -> Answer | None:
    """Return the answer, or None if the bound is active and this method cannot impose it."""
    spectrum, answer = factorization.spectrum, None
    norm_lower_bound = float(abs(spectrum.values).max(initial=0)) if spectrum else 0.0
    if spectrum and problem.regularized:
        point = _filtered(problem, spectrum, norm_lower_bound)
        status = point.judge(Status.MINIMISED, rank_known=True)
        if math.sqrt(point.multiplier) < 1e3 * spectrum.unresolved:  # too little to hide them
            status = Status.STALLED
        answer = Answer(point, status, factorization.name)
        if point.multiplier:
            return answer
    point, claim = _refined(problem, factorization, norm_lower_bound)
    if point.size > problem.radius:
        return answer
    return Answer(point, point.judge(claim, rank_known=True), factorization.name)


def _filtered(problem: Problem, spectrum: Spectrum, norm_lower_bound: float) -> Candidate:
    """Find the multiplier, which is a problem in one variable, and the point that it gives."""
    curve, damping_rule = Filter(spectrum, problem.b), problem.options.damping_rule
    given = least = problem.damp * problem.damp
    if not curve.gradient:
        return Candidate(problem, problem.zeros(), 0.0, norm_lower_bound)
    if damping_rule:
        least = damping_rule._choose(curve, partial(curve.unfitted, rows=_rows(problem, spectrum)))
    multiplier = least
    if math.isfinite(problem.radius):
        multiplier = within(curve, problem.radius, least, curve.guess(problem.radius)).multiplier
    return Candidate(
        problem, problem.rounded(curve.solution(multiplier)), multiplier - given, norm_lower_bound
    )


def _rows(problem: Problem, spectrum: Spectrum) -> int:
    return int(problem.observed.sum()) * spectrum.per_datum


def _refined(
    problem: Problem, factorization: Factorization, norm_lower_bound: float
) -> tuple[Candidate, Status]:
    """Refine on the true residual until a correction changes it by no more than rounding."""
    point = Candidate(
        problem, problem.rounded(factorization.solve(problem.b)), 0.0, norm_lower_bound
    )
    previous = math.inf
    for _ in range(20):
        if point.misfit <= point.noise():
            return point, Status.SOLVED
        if point.optimality <= problem.rounding * problem.stopping.magnitude * point.misfit:
            return point, Status.MINIMISED
        better = Candidate(
            problem, problem.rounded(point.z + factorization.solve(point.r)), 0.0, norm_lower_bound
        )
        change = norm(better.r - point.r)
        if factorization.least_squares and change <= point.noise():
            return better, Status.MINIMISED
        if not change < previous / 2:
            break
        point, previous = better, change
    return point, Status.STALLED
