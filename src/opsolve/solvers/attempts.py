"""From a reduced problem to its answer: the attempts that apply, until one is final."""

from __future__ import annotations

import math

from ..accuracy.ambiguity import with_ambiguity
from ..accuracy.answer import Accuracy, Answer, Answers, attempt
from ..accuracy.point import TrialPoint
from ..krylov.budget import Budget
from ..krylov.step import Status
from ..problems.damping import Discrepancy
from ..problems.problem import Problem
from .balanced import iterate_balanced
from .planner import Planner
from .workspace import Workspace


def best_answer(problem: Problem, budget: Budget, workspace: Workspace) -> Answer:
    """Solve a problem without constraints."""
    if answer := trivial(problem) or first_final(_attempts(problem, budget, workspace)):
        return with_ambiguity(answer)
    if budget.has_refused:
        return Answer(TrialPoint(problem, problem.zeros()), Status.TIME_LIMIT, "none")
    raise ValueError(
        "method is 'direct', but no direct method applies: the operator is not one of the "
        "documented kinds, or it is singular or regularised in a way that its method cannot "
        "handle, and its matrix is beyond the memory budget; expected method='auto'"
    )


def first_final(attempts: Answers) -> Answer | None:
    """Return the first answer that ends the search, or else the best of them all."""
    best = None
    for answer in filter(None, attempts):
        if answer.is_final:
            return answer
        best = answer.or_better(best)
    return best


def trivial(problem: Problem) -> Answer | None:
    """Return the answer if no method need run: X has no room to move, or must not."""
    rule, method = problem.options.damping_rule, problem.options.method
    method = "none" if method in ("auto", "direct") else method
    if problem.fault:
        return Answer(TrialPoint(problem, problem.zeros()), problem.fault, method)
    if not problem.radius:
        status = Status.MINIMISED
    elif isinstance(rule, Discrepancy) and 0 < rule._target >= problem.norm(problem.b):
        status = Status.NOISE_TOO_LARGE
    else:
        return None
    point = TrialPoint(problem, problem.zeros(), math.inf)
    return Answer(point, status, method, Accuracy(problem.eps, True))


def _attempts(problem: Problem, budget: Budget, workspace: Workspace) -> Answers:
    method, inputs = problem.options.method, problem.inputs
    if method == "direct" or (
        method == "auto" and inputs.on_one_machine and not inputs.preconditioner
    ):
        yield from Planner(problem, workspace, budget).attempts()
    else:
        method = problem.krylov_method if method == "auto" else method
        yield attempt(method, iterate_balanced, problem, method, budget)
