"""Idle inequalities: if the answer without them meets them, it is also the answer with them."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from .._arrays import from_reals
from .._forcing import is_forced
from .._trace import conclude
from ..accuracy.answer import Answer
from ..forms import costs
from ..solvers.planner import Planner
from ..solvers.run import Solver
from ..solvers.workspace import Workspace
from .engines import ENGINES
from .program import Program
from .rows import Constraint, Rows
from .sets import Box

#: The most steps' work that a trial may cost. An engine for inequalities takes several times that.
_STEPS = 100
_NAME = "leaving out the inequalities"


def answer_if_idle(
    program: Program, solver_for: Callable[[Sequence[Constraint], Workspace], Solver]
) -> Answer | None:
    """Solve under the equalities alone, if that is cheap. Keep an answer that meets the rest."""
    problem, workspace, budget = program.problem, program.workspace, program.budget
    kept = [each for each in program.rows if each.set.is_equality]
    finite = [each for each in program.rows if not (each.set.is_equality or _is_infinite(each))]
    # A solver that is used again makes no more trials after one has failed.
    failures: list[bool] = workspace.cached(_NAME, None, list)
    if is_forced(ENGINES) or problem.seeks_multiplier or budget.spent():
        return None
    if finite:
        if failures or not _is_worth_a_trial(program, has_equalities=bool(kept)):
            return None
        budget = budget.unseen()
        budget.maxiter = _STEPS
    store = workspace.related("equalities alone", None) if kept else workspace
    solver = solver_for([each.constraint for each in kept], store)
    answer = solver.solve(problem if problem.damp else problem.starting_from(None), budget)
    point = answer.point
    values = dict(program.parts(program.value(point.x)))
    is_missed = any(each.set.excess(values[each]).any() for each in finite)
    if finite and (is_missed or not (answer.has_converged and answer.is_final)):
        failures.append(True)
        conclude(_NAME, "gave way, since that answer does not stand with them")
        return None
    conclude(_NAME, "changes nothing, since they are idle")
    found = dict(zip(kept, point.multipliers, strict=False))
    point.multipliers = [
        found.get(each, from_reals(np.zeros(each.set.length), each.is_complex))
        for each in program.rows
    ]
    # The inequalities may leave only one of many minimisers.
    return answer.doubted(unique=answer.accuracy.unique or None) if finite else answer


def _is_infinite(rows: Rows) -> bool:
    box = rows.set
    return isinstance(box, Box) and bool(((box.lower == -np.inf) & (box.upper == np.inf)).all())


def _is_worth_a_trial(program: Program, *, has_equalities: bool) -> bool:
    """Tell whether the equations alone cost far less than an engine would.

    The engines for linear constraints are quick on one plain matrix, and beside equalities.
    """
    problem, workspace = program.problem, program.workspace
    if program.sets.is_polyhedral and has_equalities:
        return False
    form = workspace.form(problem.inputs)
    acts_by_axis = any(max(term.dims) < term.width for term in form.terms)
    if program.sets.is_polyhedral and not acts_by_axis:
        return False
    most = _STEPS * costs.step(form) + costs.SOLVE
    return Planner(problem, workspace, program.budget).exact_cost() <= most
