"""One solve with terms in its cost, or with balls of their norms among its constraints."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from .._trace import during, phase
from ..accuracy.answer import Answer, Answers, attempt
from ..constrained import kkt
from ..constrained.admm import admm
from ..constrained.admm_step import DampedSolver
from ..constrained.engines import schedule_for
from ..constrained.program import Iterate, Program
from ..constrained.qp_matrices import Assembler
from ..constrained.rows import Constraint, Kind
from ..constrained.search import while_finite
from ..constrained.solve import Constrained, checked, foregone
from ..fitting.family import Penalty
from ..fitting.solve import apart
from ..krylov.budget import Budget
from ..krylov.space import norm
from ..krylov.step import Status
from ..problems.damping import DampingRule
from ..problems.options import Request
from ..problems.problem import Problem
from ..solvers.result import Result
from ..solvers.run import run
from ..solvers.schedule import Entry
from ..solvers.workspace import Workspace
from . import outliers, quadratic
from .gap import Gap
from .magnitudes import median_size
from .terms import SumBall, SumOfMagnitudes

#: ADMM usually needs at least this many steps' work, so a cheaper exact engine goes first.
_ADMM_STEPS = 200
#: A point is checked after this many steps, or after this part of those taken if that is more.
_LEAST_INTERVAL, _INTERVAL = 4, 0.1
#: The movement is measured over this many checks.
_WINDOW = 3
#: A violation that has not halved in that window, after this many steps, may show a conflict.
_PATIENCE = 100
_MOST_STEPS = 50_000
#: What x has still to go is about this many times its movement. It counts as at least this part
#: of the largest so far, since it may be tending to zero.
_EXTRAPOLATION, _LEAST_SIZE = 3, 1e-3
#: A violation below this is left to further steps.
_SLIGHT = 1e-5
#: A warm start keeps ρ within this factor of a cold one's. Else it could grow from call to call.
_DRIFT = 1e3
_PENALTY = "the penalty"
_SETS = Kind.ZERO, Kind.BETWEEN, Kind.SEMIDEFINITE


def solve_with_terms(
    request: Request, penalty: Penalty | None, rows: Sequence[Constraint], workspace: Workspace
) -> Result:
    """Solve. The terms are among the rows, and a penalty becomes one or two more."""
    refused = {
        "a damping rule": isinstance(request.damp, DampingRule),
        "standard_errors=True": request.standard_errors,
        "preconditioner": request.preconditioner is not None,
        f"method={request.method!r}": request.method != "auto",
    }
    for name in filter(refused.get, refused):
        raise ValueError(
            f"{name} was given with a cost or a bound on a norm; expected only one. It needs a sum "
            "of squares under linear constraints"
        )
    if penalty:
        request, weight = apart(request)
        shape, terms = penalty.op.shape[:1], list[Any]()
        if given := weight.damp**2:
            terms.append(partial(SumOfMagnitudes, shape, (), math.inf, softness=1 / given))
        if weight.radius < math.inf:
            terms.append(partial(SumBall, shape, (0,), 1.0, radius=weight.radius))
        rows = [
            *rows,
            *(
                Constraint(_PENALTY, Kind.TERM, penalty.op, shape, -penalty.target, term=each)
                for each in terms
            ),
        ]
    return run(checked(request, rows), solver=_WithTerms(rows, workspace))


class _WithTerms(Constrained):
    def solve(self, problem: Problem, budget: Budget) -> Answer:
        nearer = list(map(outliers.drawn_in, self.constraints))
        answer = self._solve(self.program(problem, nearer, budget))
        are_far = map(partial(outliers.are_still_far, answer.point.x), self.constraints, nearer)
        if not answer.has_converged or all(are_far):
            return answer
        return self._solve(self.program(problem, self.constraints, budget))

    def _solve(self, program: Program) -> Answer:
        if program.problem.fault:
            return program.unsolved(program.problem.fault)
        if answer := foregone(program):
            return answer
        # Each engine goes on from the one before. So the last is the best, whatever its misfit.
        program, answer = program.with_radius(program.rows), program.unsolved(Status.TIME_LIMIT)
        for answer in filter(None, _Attempts(program).attempts()):
            if answer.is_final:
                break
        point = answer.point
        for rows, y in zip(program.rows, point.multipliers, strict=False):
            if rows.name == _PENALTY and isinstance(rows.set, SumOfMagnitudes):
                point.multiplier += 1 / rows.set.softness
            elif rows.name == _PENALTY or rows.constraint.kind is Kind.WITHIN_RADIUS:
                point.multiplier += norm(y) / (norm(rows.value(point.x)) or math.inf)
        point.multipliers = point.multipliers[: len(self.constraints)]
        return answer


class _Attempts:
    """PIQP if it takes the problem, and ADMM before and after it, under the planner's schedule."""

    def __init__(self, program: Program) -> None:
        self._program, self._solver = program, DampedSolver(program)
        #: The latest ρ and the latest step, from which a prepared solver's next call starts.
        self._last = program.cached("last step", list[Any])
        self._rho, self._step = np.full(len(program.rows), _first_rho(program)), program.start()
        if self._last and not self._step.z.any():
            rho, self._step = self._last
            self._rho = np.clip(rho, self._rho / _DRIFT, self._rho * _DRIFT)

    def attempts(self) -> Answers:
        """Yield the answers, until the caller takes one."""
        program, assembler = self._program, Assembler(self._program)
        self._schedule = schedule = schedule_for(assembler, _ADMM_STEPS)
        zero = Iterate(np.zeros(program.length), np.zeros(len(program.offset)))
        if not program.b.any() and (origin := self._gap(zero)).is_perfect:
            yield origin.answer("none", program.problem.eps, Status.STALLED)
        if (cost := quadratic.least_cost(assembler)) < math.inf:
            if steps := schedule.steps_left(cost, cost / schedule.step):
                yield from self._iterate(steps)
            rho = 1.0 if program.has_equations else self._rho[0]
            schedule.rows = [partial(quadratic.match, assembler, rho)]
        yield from schedule.attempts(self._use, self._iterate)

    def _gap(self, step: Iterate) -> Gap:
        return during("checking", Gap, self._program, step, self._rho)

    def _use(self, entry: Entry) -> Answers:
        gap = self._gap(step := entry.built)
        answer = self._program.as_one_step(
            step, gap.answer(quadratic.NAME, gap.error(None), Status.STALLED)
        )
        if answer.status is Status.STALLED:
            answer = self._conflict or answer
        if gap.relative_gap(gap.size) < 1:
            self._step = step
        yield attempt(quadratic.NAME, lambda: answer)

    @cached_property
    @phase("search for a conflict")
    def _conflict(self) -> Answer | None:
        """The engines for sums of squares prove a conflict among the linear sets and cones."""
        program = self._program
        sets = [each.constraint for each in program.rows if each.constraint.kind in _SETS]
        found = sets and Constrained(sets).solve(program.problem, program.budget.unseen())
        return found if found and found.status is Status.INFEASIBLE else None

    def _iterate(self, steps: float) -> Answers:
        self._schedule.shortlist.steps_taken += steps
        if self._program.budget.has_time_for():
            most = min(steps, math.inf if self._program.budget.maxiter else _MOST_STEPS)
            yield attempt("splitting", self._follow, most)

    def _follow(self, most: float) -> Answer:
        """Take steps of ADMM, and check them at growing intervals."""
        program, solver = self._program, self._solver
        solver.factorize(self._rho)
        trail: deque[tuple[Gap, Iterate]] = deque(maxlen=_WINDOW + 1)
        due, largest, error, status = 0.0, 0.0, math.inf, Status.STALLED
        for count, step in enumerate(while_finite(admm(program, solver, self._step))):
            if step is None:
                status = Status.NOT_FINITE
                break
            self._step, self._rho = step, solver.rho
            limit = Status.STOPPED if program.tick(step) else program.budget.spent()
            limit = limit or (Status.MAXITER if count >= most else None)
            if count < due and not limit:
                continue
            due, gap = count + max(_LEAST_INTERVAL, _INTERVAL * count), self._gap(step)
            trail.append((gap, step))
            largest = max(largest, gap.size)
            if len(trail) > _WINDOW:
                movement = _EXTRAPOLATION * gap.distance(trail[0][0].z)
                error = gap.error(movement, _LEAST_SIZE * largest, is_late=count > _PATIENCE)
            if error < math.inf or limit:
                status = limit or status
                break
            if count > _PATIENCE and gap.violation > max(trail[0][0].violation / 2, _SLIGHT):
                if names := kkt.conflict(program, gap.x, step.y - trail[-2][1].y):
                    answer = gap.answer("splitting", math.inf, Status.INFEASIBLE)
                    return answer._replace(certificate_support=names)
                if found := self._conflict:
                    return found
        if error < math.inf:
            self._last[:] = self._rho, self._step
        return self._gap(self._step).answer("splitting", error, status)


def _first_rho(program: Program) -> float:
    """Without equations, make a typical multiplier as large as a typical value."""
    if program.has_equations or program.damp or not (size := median_size(program.demands)):
        return 0.5
    costs = [
        each.value(np.full(each.length, size)) / each.length
        for each in program.balanced_sets.members
    ]
    return 0.5 * math.sqrt(max(costs) or size * size) / size
