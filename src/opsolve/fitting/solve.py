"""One solve with a penalty, whose weight is given or is to be found."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from .. import _shapes
from ..accuracy.answer import Answer
from ..constrained.rows import Constraint, Kind
from ..constrained.solve import checked, solver_for, suits_ball
from ..krylov.budget import Budget
from ..krylov.step import Status
from ..operators.base import Operator
from ..problems.damping import Discrepancy
from ..problems.inputs import entries_of
from ..problems.options import Options, Request, read_options
from ..problems.problem import Problem
from ..solvers.attempts import trivial
from ..solvers.covariance import ExtraRows
from ..solvers.result import Result
from ..solvers.run import Solver, run
from ..solvers.workspace import Workspace
from . import curves, levels, sampling
from .family import Family, Penalty, Trial


def solve_penalised(
    request: Request,
    penalty: Penalty | None,
    constraints: Sequence[Constraint],
    workspace: Workspace,
) -> Result:
    """Solve, with ``damp`` and ``radius`` measuring a penalty, or else the distance from near."""
    plain, weight = apart(request)
    if not penalty:
        read_options(request)  # these keywords have more conflicts
        plain = plain if weight.damping_rule else request
    rule = weight.damping_rule
    has_inequalities = any(each.kind is not Kind.ZERO for each in constraints)
    if rule and has_inequalities and not isinstance(rule, Discrepancy):
        raise ValueError(
            f"damp={rule!r} was given with an inequality in subject_to; expected a number or "
            "Discrepancy. Solve without the inequality first, and pass "
            "damp=result.multiplier ** 0.5"
        )
    plain = checked(plain, constraints) if constraints else plain
    return run(
        plain, solver=_Penalised(penalty or distance(request), weight, constraints, workspace)
    )


def apart(request: Request) -> tuple[Request, Options]:
    """Return a request without the keywords that weigh the penalty, and those, checked."""
    weight = read_options(Request(None, None, damp=request.damp, radius=request.radius))
    return request._replace(damp=0, radius=None), weight


def distance(request: Request) -> Penalty:
    """Return the penalty X − near."""
    shapes, near = request.op.input_shape, np.zeros(request.op.shape[1], request.rhs.dtype)
    if request.near is not None:
        near = _shapes.flatten(request.near, shapes, "near", optional=True)
    return Penalty(entries_of(shapes), near, _shapes.sizes(shapes), request.gap)


class _Penalised(Solver):
    def __init__(
        self,
        penalty: Penalty,
        weight: Options,
        constraints: Sequence[Constraint],
        workspace: Workspace,
    ) -> None:
        """Only the damping, the rule and the radius of ``weight`` count."""
        super().__init__(workspace)
        self._penalty, self._weight, self._constraints = penalty, weight, constraints
        self._is_linear = all(each.kind is Kind.ZERO for each in constraints)

    @property
    def operators(self) -> list[Operator]:
        return [*(each.op for each in self._constraints), self._penalty.op]

    def on(self, operators: Sequence[Operator], workspace: Workspace) -> Solver:
        pairs = zip(self._constraints, operators, strict=False)
        constraints = [each._replace(op=op) for each, op in pairs]
        return _Penalised(
            self._penalty._replace(op=operators[-1]), self._weight, constraints, workspace
        )

    def solve(self, problem: Problem, budget: Budget) -> Answer:
        if not problem.seeks_multiplier:
            return trivial(problem) or self._by_search(problem, budget)
        by_ball = solver_for(self._constraints, self.workspace).solve
        if problem.fault or not (problem.radius and len(problem.zeros())):
            return by_ball(problem, budget)
        if self._is_linear:  # the methods that take a ball do not keep the least norm
            return self._by_search(problem, budget)
        first, second = by_ball, self._by_search
        if not suits_ball(problem, self._constraints, self.workspace, budget):
            first, second = second, first
        answer = first(problem, budget)
        is_over = answer.is_final or budget.spent()
        return answer if is_over else second(problem, budget).or_better(answer)

    def _by_search(self, problem: Problem, budget: Budget) -> Answer:
        trial = self._trial(Family(problem, self._penalty, self._constraints, budget))
        found, point = trial.answer.point, trial.fit
        point.multiplier, point.multipliers = (
            trial.multiplier,
            found.multipliers[: len(self._constraints)],
        )
        point.optimality = found.optimality if math.isfinite(trial.multiplier) else 0.0
        if math.isinf(trial.multiplier):
            point.multipliers = [0 * y for y in point.multipliers]
        return trial.answer._replace(point=point)

    def _trial(self, family: Family) -> Trial:
        rule, radius, given = self._weight.damping_rule, self._weight.radius, self._weight.damp**2
        if not rule and (given or math.isinf(radius) or family.is_damping):
            workspace = self.workspace.cached(
                "penalty", given, lambda: Workspace(is_persistent=self.workspace.is_persistent)
            )
            trial = family.at(given, workspace)
            is_outside = trial.answer.has_converged and trial.size > radius
            needs_damping = (
                family.is_damping and not given and trial.answer.status is Status.STALLED
            )
            if not (is_outside or needs_damping):
                return trial
        if not given:
            workspace = Workspace(is_persistent=bool(rule))
            if not (trial := family.at(family.balance, workspace)).answer.has_converged:
                return trial
        curve = curves.decomposed(family, trial) if self._is_linear else None
        if rule:
            chosen = curve.chosen_by(rule) if curve else None
            first = trial
            if isinstance(rule, Discrepancy):
                trial = levels.at_noise(family, rule, first, chosen)
            else:
                trial = (
                    family.at(chosen)
                    if chosen
                    else sampling.chosen_by(family, rule, first, workspace)
                )
            is_undamped = trial.answer.status is Status.NOISE_TOO_SMALL
            if trial.size <= radius or not (trial.answer.has_converged or is_undamped):
                return trial
            trial = trial if 0 < trial.multiplier < math.inf else first
        return levels.within(family, radius, trial, curve)

    def extra_rows(self, problem: Problem, multiplier: float, budget: Budget) -> ExtraRows:
        return Family(problem, self._penalty, self._constraints, budget).extra_rows(multiplier)
