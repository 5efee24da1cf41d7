"""One solve with terms in its cost, or with balls of their norms among its constraints."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from .._arrays import Array, to_reals
from .._trace import during
from ..accuracy.answer import Answer, attempt
from ..accuracy.point import TrialPoint
from ..constrained.admm import admm
from ..constrained.admm_step import DampedSolver
from ..constrained.bounds import Bounds
from ..constrained.kkt import Inspector
from ..constrained.program import Iterate, Program
from ..constrained.rows import Constraint, Kind, ball
from ..constrained.search import while_finite
from ..constrained.sets import join
from ..constrained.solve import Constrained, checked, without_room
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
from ..solvers.schedule import Entry, Schedule
from ..solvers.workspace import Workspace
from . import outliers, quadratic
from .gap import Gap
from .terms import Sum, SumBall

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
        shape, given = penalty.op.shape[:1], weight.damp**2
        base = Constraint(_PENALTY, Kind.TERM, penalty.op, shape, -penalty.target)
        if given:
            rows = [
                *rows,
                base._replace(term=partial(Sum, shape, (), math.inf, softness=1 / given)),
            ]
        if weight.radius < math.inf:
            rows = [
                *rows,
                base._replace(term=partial(SumBall, shape, (0,), 1.0, radius=weight.radius)),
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
        problem, budget = program.problem, program.budget
        sets = [each.constraint for each in program.rows if not each.constraint.term]
        bounds = Bounds(problem, program.rows, self.workspace)
        is_empty = any(each.set.empty_entries().any() for each in program.rows)

        def conflict() -> Answer | None:
            """The engines for sums of squares prove a conflict among the linear sets and cones."""
            found = sets and Constrained(sets).solve(problem, budget.unseen())
            return found if found and found.status is Status.INFEASIBLE else None

        if problem.fault:
            return Answer(TrialPoint(problem, problem.zeros()), problem.fault, "none")
        if (is_empty or bounds.against_fixed_entries()) and (found := conflict()):
            return found
        if not (problem.radius and len(problem.zeros())):
            return without_room(program)
        if math.isfinite(problem.radius):
            program = program.on(problem, [*program.rows, ball(problem)])
        # Each engine goes on from the one before. So the last is the best, whatever its misfit.
        answer = Answer(TrialPoint(problem, problem.zeros()), Status.TIME_LIMIT, "none")
        for answer in filter(None, _Engines(program, bounds, conflict).attempts()):
            if answer.is_final:
                break
        point = answer.point
        for rows, y in zip(program.rows, point.multipliers, strict=False):
            if rows.name == _PENALTY and isinstance(rows.set, Sum):
                point.multiplier += 1 / rows.set.softness
            elif rows.name == _PENALTY or rows.constraint.kind is Kind.WITHIN_RADIUS:
                point.multiplier += norm(y) / (
                    norm(rows.forward(point.x) + rows.constant) or math.inf
                )
        point.multipliers = point.multipliers[: len(self.constraints)]
        return answer


class _Engines:
    """PIQP if it takes the problem, and ADMM before and after it, under the planner's schedule."""

    def __init__(self, program: Program, bounds: Bounds, conflict: Any) -> None:
        self._program, self._bounds, self._conflict = program, bounds, conflict
        self._scaling = next(program.scalings())
        self._solver = DampedSolver(program, self._scaling)
        start = program.problem.start
        z = np.zeros(program.length) if start is None else to_reals(start, program.is_complex)
        #: The latest ρ and the latest step, from which a prepared solver's next call starts.
        self._last = program.cached("last step", list[Any])
        self._rho, self._step = self._first_rho(z), self._at(z)
        if self._last and not z.any():
            rho, self._step = self._last
            self._rho = np.clip(rho, self._rho / _DRIFT, self._rho * _DRIFT)
        self._has_sought_conflict = False

    def _at(self, z: Array) -> Iterate:
        return Iterate(z, np.zeros(len(self._program.offset)), math.inf, math.inf, 0.0)

    def _first_rho(self, z: Array) -> Array:
        """Without equations, make a typical multiplier as large as a typical value."""
        program, rho = self._program, np.full(len(self._program.rows), 0.5)
        if program.has_equations or program.damp:
            return rho
        sets = program.sets.scaled(self._scaling.rows)
        values = sets.split(self._scaling.rows * (program.offset + program.G.forward(z)))
        pairs = zip(sets.members, values, strict=True)
        demands = abs(join([own if each.is_finite else each.excess(own) for each, own in pairs]))
        if not demands.any():
            return rho
        size = float(np.median(demands[demands > 0]))
        costs = [each.value(np.full(each.length, size)) / each.length for each in sets.members]
        return rho * math.sqrt(max(costs) or size * size) / size

    def attempts(self) -> Iterator[Answer | None]:
        """Yield the answers, until the caller takes one."""
        program, assembled = self._program, quadratic.Assembled(self._program)
        if not program.budget.misfits:
            program.budget.record(norm(program.b), math.nan)
        if not program.b.any() and (origin := self._gap(self._at(0 * self._step.z))).is_perfect:
            yield origin.answer("none", program.problem.eps, Status.STALLED)
        data = len(program.b) + program.length + len(program.offset)
        self._schedule = schedule = Schedule(
            [], assembled.step, data, 8, program.budget, _ADMM_STEPS
        )
        if quadratic.takes(program) and assembled.cost < math.inf:
            if steps := schedule.steps_left(assembled.cost, assembled.cost / schedule.step):
                yield from self._iterate(steps)
            rho = 1.0 if program.has_equations else self._rho[0]
            units = rho * self._scaling.columns, rho * self._scaling.rows
            schedule.rows = [partial(during, "assembling the matrices", assembled.match, *units)]
        yield from schedule.attempts(self._use, self._iterate)

    def _gap(self, step: Iterate) -> Gap:
        lengths = [each.length for each in self._program.sets.members]
        return during(
            "checking",
            Gap,
            self._program,
            self._bounds,
            step,
            np.repeat(self._rho, lengths) * self._scaling.rows,
        )

    def _use(self, entry: Entry) -> Iterator[Answer | None]:
        if not math.isfinite(norm(entry.built.z) + norm(entry.built.y)):
            return
        gap = self._gap(entry.built)
        answer = gap.answer(quadratic.NAME, gap.error(None), Status.STALLED)
        must_stop = self._program.tick(entry.built._replace(misfit=answer.point.misfit, distance=0))
        if not answer.has_converged:
            answer = (
                answer._replace(status=Status.STOPPED)
                if must_stop
                else self._sought_conflict() or answer
            )
        if gap.relative_gap(gap.size) < 1:
            self._step = entry.built
        yield attempt(quadratic.NAME, lambda: answer)

    def _sought_conflict(self) -> Answer | None:
        is_new, self._has_sought_conflict = not self._has_sought_conflict, True
        return during("search for a conflict", self._conflict) if is_new else None

    def _iterate(self, steps: float) -> Iterator[Answer | None]:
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
        for count, step in enumerate(while_finite(admm(program, solver, self._step, 1.5))):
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
                names = Inspector(program, self._scaling).conflict(gap.x, step.y - trail[-2][1].y)
                proven = gap.answer("splitting", math.inf, Status.INFEASIBLE)._replace(
                    certificate_support=names
                )
                if found := (proven if names else self._sought_conflict()):
                    return found
        if error < math.inf:
            self._last[:] = self._rho, self._step
        return (gap if error < math.inf else self._gap(self._step)).answer(
            "splitting", error, status
        )
