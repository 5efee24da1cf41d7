"""Operator probing: solve on an explicit form, and check on the user's own operator.

Cheap probes come first. Before a costly one, the planner gets the budget that it would take.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

from .._arrays import Array
from .._forcing import allows, is_forced
from .._trace import conclude, during
from ..accuracy.answer import Answer
from ..forms.sizes import Measure, absolute
from ..krylov.budget import Budget
from ..krylov.maps import as_map
from ..krylov.space import norm
from ..operators.base import Operator
from ..problems.problem import Problem
from ..recognition.explicit import Recogniser
from ..recognition.leaves import agree
from .attempts import first_final, trivial
from .planner import Planner
from .workspace import Probed, Workspace

if TYPE_CHECKING:
    from .run import Solver

#: The products that a probe may take without a trial. The easiest problem takes about as many.
_FREE = 40
#: What it may take for a solver that is used many times, or under constraints.
_FOR_A_LOOP = 5000
#: An operator with at most this many columns is not probed, since its matrix is cheaper.
_UNPROBED = 200
#: The two choices that `forcing` can name.
_PROBING = ("probed", "unprobed")
_NAME = "probing the operator"


class Solved(NamedTuple):
    """An answer, and the problem and the solver that gave it."""

    answer: Answer
    problem: Problem
    solver: Solver


def solve(solver: Solver, problem: Problem, budget: Budget) -> Solved:
    """Solve on the explicit forms, if there are any and the answer bears them out."""
    if _may_probe(solver, problem):
        seen, explicit_problem = look(
            solver, problem, _FOR_A_LOOP if solver.operators else _FREE, budget.deadline
        )
        answer = None
        while not (answer and answer.is_final) and (wanted := _wanted(solver, budget)):
            trial = Planner(explicit_problem, seen.workspace, budget).attempts(wanted / 2)
            if not ((answer := first_final(trial)) and answer.is_final) and not budget.spent():
                seen, explicit_problem = look(solver, problem, wanted, budget.deadline)
        if not (answer and (answer.is_final or budget.spent())):
            answer = seen.solve(explicit_problem, budget)
        if seen is solver or _is_borne_out(answer, solver.workspace, problem.eps):
            return Solved(answer, explicit_problem, seen)
        conclude(_NAME, "gave way, since what it found differs from the operator at the answer")
    return Solved(solver.solve(problem, budget), problem, solver)


def for_a_loop(solver: Solver, problem: Problem) -> tuple[Solver, Problem]:
    """Take the probes that many solves would repay."""
    return look(solver, problem, _FOR_A_LOOP) if _may_probe(solver, problem) else (solver, problem)


def _may_probe(solver: Solver, problem: Problem) -> bool:
    inputs = problem.inputs
    if not inputs.on_one_machine or (inputs.trusted and all(op._ours for op in solver.operators)):
        return False
    is_free_to_choose = problem.options.method in ("auto", "direct") and not inputs.preconditioner
    is_worth_it = inputs.columns > _UNPROBED or is_forced(_PROBING)
    return is_free_to_choose and is_worth_it and allows("probed", _PROBING) and not trivial(problem)


def _wanted(solver: Solver, budget: Budget) -> float:
    """Return the budget of the next probe, or zero if there is to be none."""
    assert solver.workspace.probed
    wanted = solver.workspace.probed.recogniser.wanted
    if solver.operators or budget.spent():
        return 0
    return wanted if wanted < math.inf else 0


def look(
    solver: Solver, problem: Problem, max_steps: float, deadline: float = math.inf
) -> tuple[Solver, Problem]:
    """Return the solver and the problem on the explicit forms that this budget finds."""
    inputs, workspace = problem.inputs, solver.workspace
    given, probed = [inputs.op, *solver.operators], workspace.probed
    is_new = probed is None or probed.given[0].input_shape != given[0].input_shape
    if probed is None or is_new or max_steps >= probed.recogniser.wanted:
        recogniser = probed.recogniser if probed else Recogniser(inputs.rhs.dtype)
        found = during(_NAME, recogniser.explicit_forms, given, max_steps, deadline)
        probed = workspace.probed = Probed(
            recogniser,
            given,
            found,
            Workspace(workspace.of_factors, is_persistent=workspace.is_persistent),
        )
        conclude(_NAME, "found no matrices" if found == given else f"found {found[0]!r}")
    if probed.found == probed.given:
        return solver, problem
    op = probed.found[0]
    inputs = replace(
        inputs,
        L=as_map(op),
        magnitude=op._magnitude,
        trusted=op._ours,
        on_one_machine=inputs.explicit._replace(op=op),
    )
    seen = solver.on(probed.found[1:], probed.workspace)
    return seen, Problem(inputs, problem.options, probed.workspace.known_scales)


def _is_borne_out(answer: Answer, workspace: Workspace, eps: float) -> bool:
    """Recompute the residual and the gradient on the user's own operators.

    The judge's verdict rests on those two, so it stands if they are the same but for rounding.
    """
    point, probed = answer.point, workspace.probed
    assert probed
    vectors = [point.r, *point.multipliers]
    for k, (true, found) in enumerate(zip(probed.given, probed.found, strict=True)):
        y = vectors[k] if k < len(vectors) else None
        if found is not true and not _agree_at(true, found, point.x, y, eps):
            return False
    return True


def _agree_at(true: Operator, found: Operator, x: Array, y: Array | None, eps: float) -> bool:
    sizes = Measure(guards_noise=False)(found)
    if not agree(true._forward(x), found._forward(x), sizes.rows(absolute(x)), eps):
        return False
    return (
        y is None
        or not norm(y)
        or agree(true._backward(y), found._backward(y), sizes.columns(absolute(y)), eps)
    )
