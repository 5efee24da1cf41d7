"""Exact equalities E z = e, by one factorisation and one check.

A *route* turns them into a problem without constraints, which the planner solves by whatever method
suits it. The routes are tried from the one that keeps the most structure. Each proposes a point of
least norm and a multiplier, and the judge has the last word.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

from ..accuracy.answer import Answer
from ..accuracy.judge import judge_constrained
from ..krylov.space import norm
from ..krylov.step import CONVERGED, Status
from . import kkt, null_space, range_space, weighting
from .exact import Equalities, Proposal
from .program import Program

#: A point may miss the equalities by this part of what the judge allows, before it is moved.
_NEAR_ENOUGH = 0.25
#: The statuses after which no other route is tried.
_FINAL = (Status.STOPPED, Status.TIME_LIMIT, Status.NOT_FINITE)


def solve(program: Program) -> Answer:
    """Return the minimiser of least norm."""
    equalities, best = Equalities(program), None
    for proposal in _proposals(equalities):
        stop = proposal.answer.status if proposal.answer.status in _FINAL else None
        answer = _judged(equalities, proposal, may_move=not (stop or program.budget.spent()))
        if answer.has_converged:
            return answer
        best = answer.or_better(best)
        if stop := stop or program.budget.spent():
            return best._replace(status=stop)
        if equalities.violation(answer.point.z) > 1 and (conflict := _conflict(equalities)):
            return conflict
    assert best
    return best


def _proposals(equalities: Equalities) -> Iterator[Proposal]:
    if proposal := range_space.propose(equalities):
        yield proposal
    weighted = weighting.Weighted(equalities)
    if proposal := null_space.propose(equalities, weighted.cost):
        yield proposal
    yield from weighted.proposals()


def _judged(equalities: Equalities, proposal: Proposal, *, may_move: bool) -> Answer:
    problem, program = equalities.problem, equalities.program
    answer, z, y, explain = proposal
    point = kkt.point(program, problem.lift(z), y)
    # A method meets the equalities in the norm, which hides the small blocks of a batch.
    allowed = 4 * problem.rounding * program.magnitudes(abs(point.x))
    is_rough = not (abs(program.value(point.x)) <= allowed).all()
    for count in range(2):
        is_off = point.dual_term.violation > _NEAR_ENOUGH or (is_rough and not count)
        if may_move and is_off and not equalities.may_conflict:
            z = z + equalities.step_onto(z).point.z
            point = kkt.point(program, problem.lift(z), y)
    lacks_multiplier = not y.any() and point.misfit > point.noise
    status = None if lacks_multiplier else judge_constrained(point)
    for better in (explain, explain, equalities.explaining):
        if better and not status and point.dual_term.violation <= 1:
            y = y + better(point.gradient())
            status = judge_constrained(point := kkt.point(program, point.x, y))
    if not (status and answer.status in CONVERGED):
        status = Status.MAXITER if answer.status is Status.MAXITER else Status.STALLED
    error = problem.eps * point.extent / (norm(point.x) or math.inf)
    return answer._replace(point=point, status=status).doubted(error)


def _conflict(equalities: Equalities) -> Answer | None:
    """Try the least residual of the equalities as a proof that they conflict."""
    problem, program, nearest = equalities.problem, equalities.program, equalities.nearest
    z = nearest.point.z
    if equalities.violation(z) <= 1:
        return None
    residual = equalities.W * equalities.value(z)
    for _ in range(2):  # each solve removes more of its rounding errors
        residual = equalities.unreachable(residual)
    if not (names := kkt.conflict(program, problem.lift(z), equalities.W * residual)):
        return None
    point = kkt.point(program, problem.lift(weighting.compromise(equalities, z)), 0 * residual)
    return Answer(point, Status.INFEASIBLE, nearest.method, certificate_support=names)
