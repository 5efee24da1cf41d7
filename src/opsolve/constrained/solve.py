"""One solve with constraints."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..accuracy.answer import Accuracy, Answer, Answers
from ..accuracy.point import TrialPoint
from ..krylov.budget import Budget
from ..krylov.step import Status
from ..operators.base import Operator
from ..problems.options import Request
from ..problems.problem import Problem
from ..solvers.attempts import first_final
from ..solvers.batch import ends_with, for_the_worst, in_units
from ..solvers.covariance import ExtraRows
from ..solvers.result import Result
from ..solvers.run import Solver, run
from ..solvers.workspace import Workspace
from . import block_scaling, engines, equalities, idle, vanishing
from .exact import Equalities
from .kkt import may_hide_conflict, violated
from .program import Program
from .rows import Constraint, Kind, Rows


def solve_constrained(
    request: Request, constraints: Sequence[Constraint], workspace: Workspace
) -> Result:
    """Solve, with a number for the damping."""
    return run(checked(request, constraints), solver=solver_for(constraints, workspace))


def solver_for(constraints: Sequence[Constraint], workspace: Workspace) -> Solver:
    """Return the solver under these constraints, which may be none."""
    return Constrained(constraints, workspace) if constraints else Solver(workspace)


def suits_ball(
    problem: Problem, constraints: Sequence[Constraint], workspace: Workspace, budget: Budget
) -> bool:
    """Tell whether a radius is best met as one more set. The engines on matrices take no ball."""
    program = Constrained(constraints, workspace).program(problem, constraints, budget)
    return not (program.sets.is_polyhedral and engines.assembles_quickly(program))


def checked(request: Request, constraints: Sequence[Constraint]) -> Request:
    """Check that the keywords go with the constraints, and say whether any minimiser will do."""
    if request.preconditioner is not None:
        raise ValueError(
            "preconditioner was given with subject_to; expected only one. Leave it out"
        )
    are_equalities = all(each.kind is Kind.ZERO for each in constraints)
    if request.method != "auto" and not (are_equalities and request.radius is None):
        raise ValueError(
            f"method={request.method!r} was given with subject_to; expected method='auto'. "
            "Only equalities without a radius can take a named method"
        )
    if request.standard_errors and not are_equalities:
        raise ValueError(
            "standard_errors=True was given, but an inequality makes the errors lopsided; expected "
            "only equalities in subject_to. Take the scatter of solves with simulated noise"
        )
    return request._replace(any_minimiser=not are_equalities)


class Constrained(Solver):
    """A sum of squares under constraints."""

    def __init__(
        self, constraints: Sequence[Constraint], workspace: Workspace | None = None
    ) -> None:
        super().__init__(workspace)
        self.constraints = constraints

    @property
    def operators(self) -> list[Operator]:
        return [each.op for each in self.constraints]

    def on(self, operators: Sequence[Operator], workspace: Workspace) -> Solver:
        pairs = zip(self.constraints, operators, strict=True)
        return type(self)([each._replace(op=op) for each, op in pairs], workspace)

    def solve(self, problem: Problem, budget: Budget) -> Answer:
        program = self.program(problem, self.constraints, budget)
        if problem.fault:
            return program.unsolved(problem.fault)
        are_equalities = all(each.set.is_equality for each in program.rows)
        if not are_equalities and (answer := idle.answer_if_idle(program, solver_for)):
            return answer
        answer = _answer(program) if are_equalities else None
        if answer and ends_with(answer, budget):
            return answer
        if not (program.length and (blocks := block_scaling.blocks_in(program))):
            return answer or _answer(program)
        if not (budget.has_time_for() and (units := block_scaling.units(program, blocks))):
            return for_the_worst(blocks, answer or _answer(program))
        restated = block_scaling.constraints_in(units, program)
        return in_units(
            problem, units, budget, lambda alike: _answer(self.program(alike, restated, budget))
        )

    def extra_rows(self, problem: Problem, multiplier: float, budget: Budget) -> ExtraRows:
        own = super().extra_rows(problem, multiplier, budget)
        equalities = Equalities(self.program(problem, self.constraints, budget))
        return own._replace(exact=[*own.exact, *equalities.operators()])

    def program(
        self, problem: Problem, constraints: Sequence[Constraint], budget: Budget
    ) -> Program:
        """Return the problem with these constraints, in real numbers."""
        rows = [
            Rows(problem, each, self.workspace.cached(("rows", k), problem.b.dtype, dict))
            for k, each in enumerate(constraints)
        ]
        return Program(problem, rows, self.workspace, budget)


def _answer(program: Program) -> Answer:
    answer, problem = _minimiser(program), program.problem
    if answer.has_converged and may_hide_conflict(program, answer.point):
        # So much damping leaves little but the shortest feasible point, if there is one.
        multiplier = (problem.damp**2 + problem.norm_lower_bound**2 or 1) / problem.eps
        damped = program.on(problem.with_damping(multiplier), program.rows)
        damped.only_seeks_conflict = True
        shortest = _minimiser(damped)
        answer = shortest if shortest.status is Status.INFEASIBLE else answer
    found = answer.point
    if answer.status is Status.SOLVED and any(y.any() for y in found.multipliers):
        # No constraint is active, whatever a heavy weight has made of the rounding errors.
        point = TrialPoint(problem, found.z, found.extra, x=found.x)
        point.multipliers = [0 * y for y in found.multipliers]
        return answer._replace(point=point)
    return answer


def _minimiser(program: Program) -> Answer:
    answer = foregone(program) or first_final(_attempts(vanishing.marked(program)))
    return answer or program.unsolved(Status.TIME_LIMIT)  # there was no time for any engine


def _attempts(program: Program) -> Answers:
    problem, rows = program.problem, program.bounds.merged(program.rows)
    if all(each.set.is_equality for each in rows) and problem.radius == math.inf:
        yield (answer := equalities.solve(program))
        # The other methods cope with worse equalities, but do not keep the least norm.
        if program.budget.spent() or problem.options.method != "auto" or not answer.accuracy.unique:
            return
    for answer in filter(None, engines.attempts(program.with_radius(rows))):
        found = dict(zip(rows, answer.point.multipliers, strict=False))
        answer.point.multipliers = program.bounds.unmerged(program.rows, found)
        yield answer


def foregone(program: Program) -> Answer | None:
    """Return the answer if the bounds leave no point, or the structures and the radius only one."""
    problem, bounds = program.problem, program.bounds
    empty = [
        name
        for each in bounds.merged(program.rows)
        for name in each.names(each.set.empty_entries())
    ]
    if names := empty or bounds.against_fixed_entries():
        return program.unsolved(Status.INFEASIBLE, names)
    if problem.radius and program.length:
        return None
    point = TrialPoint(problem, problem.zeros(), math.inf)
    if names := violated(program, point.x):
        return Answer(point, Status.INFEASIBLE, "none", certificate_support=names)
    point.multipliers = [np.zeros(each.op.shape[0]) for each in program.rows]
    return Answer(point, Status.MINIMISED, "none", Accuracy(problem.eps, True))
