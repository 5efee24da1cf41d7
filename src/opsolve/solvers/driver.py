"""The one driver: find the multiplier, and then refine or precondition with an inverse.

Each function returns None where the inverse cannot assure the least norm or impose the bound.
"""

from __future__ import annotations

import contextlib
import math
from functools import partial

from ..accuracy.answer import Answer, is_poor, relative
from ..inverses.base import BreakdownError, Factorization, Inverse, OfNormal, RightPreconditioner
from ..inverses.regularity import unit_noise
from ..krylov.budget import Budget
from ..krylov.space import NotFiniteError, norm
from ..krylov.step import CONVERGED, leg
from ..problems.damping import Discrepancy
from ..problems.problem import Problem
from . import gram, preconditioned
from .davidson import Shifts
from .refinement import refine


def drive(problem: Problem, inverse: Inverse, budget: Budget, max_steps: float) -> Answer | None:
    """Solve with an inverse. A preconditioner may take about ``max_steps``."""
    with contextlib.suppress(BreakdownError, NotFiniteError, MemoryError):
        if isinstance(inverse, RightPreconditioner):
            return preconditioned.by_gmres(problem, inverse, budget, max_steps)
        if isinstance(inverse, Factorization) and inverse.spectrum and problem.regularized:
            return _on_the_curve(problem, inverse)
        if problem.seeks_multiplier and inverse.takes_damping:
            return _by_search(problem, inverse, budget, max_steps)
        return _if_inside(problem, _at_given_damping(problem, inverse, budget, max_steps))
    return None


def _at_given_damping(
    problem: Problem, inverse: OfNormal, budget: Budget, max_steps: float
) -> Answer | None:
    """Leave any bound aside. This is the whole policy of recovery, from the cheapest means up."""
    problem, answer = problem.without_search(), None
    undamped = inverse if isinstance(inverse, Factorization) and not problem.damp else None
    if undamped and undamped.solves:
        answer = refine(problem, undamped)
        if answer.is_final or not undamped.shifted:
            return answer
    if problem.damp or not problem.is_wide:
        with contextlib.suppress(BreakdownError, NotFiniteError):
            normal = gram.NormalInverse(problem, inverse, problem.damp**2)
            if normal.is_exact and normal.is_clearly_regular():
                return refine(problem, normal.seminormal())
            if found := preconditioned.by_normal_cg(normal, budget, max_steps):
                return found.or_better(answer)
    if undamped and undamped.shifted:
        return preconditioned.if_singular(problem, undamped, budget) or answer
    return answer


def _if_inside(problem: Problem, answer: Answer | None) -> Answer | None:
    """Keep an undamped answer if neither the radius nor a rule asks for damping."""
    if answer is None or not problem.seeks_multiplier:
        return answer
    point, rule = answer.point, problem.options.damping_rule
    if point.size > problem.radius or problem.is_overfitted(point.misfit):
        return None
    inverse = answer.inverse
    if isinstance(rule, Discrepancy) and inverse and inverse.solves and point.misfit < rule._target:
        # The damping that the tolerance has let pass would have moved z.
        inverse_norm = norm(inverse.solve(unit_noise(len(point.r), point.r.dtype)))
        change = inverse_norm * leg(rule._target, point.misfit)
        return answer.doubted(relative(point, change))
    return answer


def _on_the_curve(problem: Problem, inverse: Factorization) -> Answer:
    """With a spectrum, the multiplier is the answer to a problem in one variable."""
    assert inverse.spectrum
    spectrum, rule = inverse.spectrum, problem.options.damping_rule
    curve, multiplier = spectrum.curve(problem.b), problem.damp**2
    if curve.gradient:
        if rule:
            rows = int(problem.observed.sum()) * spectrum.per_datum
            multiplier = rule._choose(curve, partial(curve.unfitted, rows=rows))
        multiplier = curve.within(problem.radius, multiplier)
    z = spectrum.V(curve.beta / spectrum.divisors(multiplier))
    return refine(problem, inverse.damped(multiplier), z)


def _by_search(
    problem: Problem, inverse: OfNormal, budget: Budget, max_steps: float
) -> Answer | None:
    """Find the multiplier from a few damped solves, where there is no spectrum."""
    shifts = Shifts(problem, inverse)
    answer = preconditioned.by_subspace(problem, inverse, shifts, budget, max_steps)
    if shifts.found_none:
        return _if_inside(problem, _at_given_damping(problem, inverse, budget, max_steps))
    if answer.status not in CONVERGED:
        return answer
    point = answer.point
    error = relative(point, point.optimality / point.multiplier) if point.multiplier else math.inf
    if is_poor(problem, error):  # the gradient proves too little, so solve again at this λ
        again = _at_given_damping(
            problem.with_damping(point.multiplier), inverse, budget, max_steps
        )
        if again is None or again.status not in CONVERGED:
            return None
        error = again.accuracy.error + relative(point, norm(again.point.z - point.z))
        error = max(error, answer.accuracy.error)
    else:
        error = min(error, answer.accuracy.error)
    # The error is not `inherent`, since a spectrum may yet do better.
    return answer._replace(accuracy=answer.accuracy._replace(error=error, inherent=False))
