"""One problem at every weight: minimise ‖L x − b‖² + λ ‖P x − p‖², under any constraints.

At a given λ that is the plain problem with the rows √λ P below L. So it has every method, and the
one judge.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._arrays import Array
from ..accuracy.answer import Answer
from ..accuracy.point import TrialPoint
from ..constrained.rows import Constraint, Kind
from ..constrained.solve import solver_for
from ..krylov.budget import Budget
from ..krylov.maps import as_map
from ..krylov.normal import normal_cg, roughly
from ..krylov.space import Map, norm
from ..krylov.step import Status
from ..operators.base import Operator
from ..problems.problem import Problem, cast
from ..solvers.covariance import ExtraRows
from ..solvers.workspace import Workspace

#: The gain, and the most steps, with which an exact inverse solves for other data.
_GAIN, _STEPS = 1e-4, 20


class Penalty(NamedTuple):
    """P and p."""

    op: Operator
    target: Array
    #: The lengths of its expressions.
    lengths: Sequence[int]
    #: The norm of what it adds up beside these rows, and no unknown can change.
    gap: float = 0.0


class Trial(NamedTuple):
    """The answer at one weight."""

    multiplier: float
    answer: Answer
    #: The same x as a point of the equations alone, and p − P x.
    fit: TrialPoint
    q: Array
    misfit: float
    size: float

    def with_status(self, status: Status) -> Trial:
        """Return the trial with another verdict on its answer."""
        return self._replace(answer=self.answer._replace(status=status))


class Family:
    """The equations, the penalty and the constraints of one solve."""

    def __init__(
        self,
        problem: Problem,
        penalty: Penalty,
        constraints: Sequence[Constraint],
        budget: Budget,
    ) -> None:
        """A ``problem`` that has a radius is centred on the penalty, which is plain damping."""
        self.problem, self.penalty, self.constraints = problem, penalty, constraints
        self.is_damping = problem.seeks_multiplier
        #: Plain damping leaves the operator as it is, so the trials share its decompositions.
        self._workspace = Workspace() if self.is_damping else None
        self._options = problem.options._replace(damp=0.0, radius=math.inf)
        self.budget, self.op = budget, problem.inputs.op
        self._target = cast(penalty.target, problem.b.dtype)
        #: The penalty's linear part, on the problem's coordinates.
        self.P: Map = problem.reduce(as_map(penalty.op))

    @cached_property
    def norm_estimates(self) -> tuple[float, float]:
        """By how much L and P lengthen a typical vector."""
        z = self.problem.random(31)
        of_L, of_P = (norm(K.forward(z)) / (norm(z) or 1) for K in (self.problem.L, self.P))
        return of_L, of_P

    @property
    def balance(self) -> float:
        """The λ at which the equations and the penalty weigh alike."""
        of_L, of_P = self.norm_estimates
        return (of_L / of_P) ** 2 if of_L and of_P else 1.0

    def at(self, multiplier: float, workspace: Workspace | None = None) -> Trial:
        """Solve. An infinite λ gives the best fit among the points of least penalty."""
        if math.isinf(multiplier):
            return self._at_infinity()
        problem, weight = self.problem, math.sqrt(multiplier)
        workspace = workspace or self._workspace or Workspace()
        if self.is_damping:
            problem = Problem(
                problem.inputs, self._options._replace(damp=weight), problem.known_scales
            )
        elif multiplier:
            problem = self.restated(
                [self.op, self.penalty.op._scaled(weight)],
                np.concatenate([problem.inputs.rhs, weight * self._target]),
                [*problem.inputs.equations, *self.penalty.lengths],
            )
            problem.known_scales = workspace.known_scales
        solver = solver_for(self.constraints, workspace)
        return self.trial(multiplier, solver.solve(problem, self.budget))

    def _at_infinity(self) -> Trial:
        alone = self.restated([self.penalty.op], self._target, self.penalty.lengths)
        answer = solver_for(self.constraints, Workspace()).solve(alone, self.budget)
        if answer.has_converged and not (answer.accuracy.unique or self.is_damping):
            constraints = [
                *self.constraints,
                equality_at("the penalty", self.penalty.op, answer.point.x),
            ]
            answer = solver_for(constraints, Workspace()).solve(self.problem, self.budget)
        return self.trial(math.inf, answer)

    def trial(self, multiplier: float, answer: Answer) -> Trial:
        """Measure an answer."""
        fit = TrialPoint(self.problem, answer.point.z, x=answer.point.x)
        q = self._target - cast(self.penalty.op._forward(fit.x), fit.r.dtype)
        return Trial(multiplier, answer, fit, q, fit.misfit, math.hypot(norm(q), self.penalty.gap))

    def restated(
        self, operators: Sequence[Operator], rhs: Array, lengths: Sequence[int]
    ) -> Problem:
        """Return the problem with other equations, of these lengths."""
        given = self.problem.inputs
        inputs = replace(
            given.stacked(operators),
            rhs=rhs,
            near=given.near,
            x0=given.x0,
            subspace=given.subspace,
            equations=lengths,
        )
        return Problem(inputs, self._options._replace(is_penalised=True))

    def extra_rows(self, multiplier: float) -> ExtraRows:
        """Return the rows that stand below the equations at this λ."""
        solver = solver_for(self.constraints, Workspace())
        exact = solver.extra_rows(self.problem, 0.0, self.budget).exact
        return ExtraRows.of(self.penalty.op, multiplier, exact)

    def response(self, trial: Trial, workspace: Workspace, data: Array) -> Array:
        """Return the change in z when these data are added to b. Inequalities allow none.

        The trial has left its factorisations in ``workspace``.
        """
        solved, inverse = trial.answer.point.problem, trial.answer.inverse
        rhs = np.pad(data, (0, len(self._target)))
        if inverse and not self.constraints:
            if inverse.solves and inverse.least_squares:
                return solved.rounded(inverse.solve(rhs))
            return roughly(normal_cg(solved.L, rhs, 0.0, inverse.normal(0.0)), _GAIN, _STEPS)
        linear = [each._replace(constant=0 * each.constant) for each in self.constraints]
        problem = Problem(solved.inputs.linear(rhs), solved.options, solved.known_scales)
        return solver_for(linear, workspace).solve(problem, self.budget.unseen()).point.z


def equality_at(name: str, op: Operator, x: Array) -> Constraint:
    """Return the equality that keeps an operator's value at what it is for x."""
    return Constraint(name, Kind.ZERO, op, op.shape[:1], -op._forward(x))
