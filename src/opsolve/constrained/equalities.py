"""Exact equalities E z = e, through their Schur complement.

The plan solves the least-squares problem in [L; w E], with the right side [b; w e + u]. For one
shift u, the answer meets E z = e exactly, and so is the constrained minimiser. Finding that shift
is a linear system in the Schur complement, whose eigenvalues the weight w draws close to 1, however
ill-conditioned L is. So a few solves suffice, for any number of equalities, and w has no effect
on the answer. Each solve has the least norm, and so has the last.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from .._arrays import Array
from ..accuracy.answer import Answer, is_poor
from ..accuracy.judge import judge_constrained
from ..krylov.loop import Loop
from ..krylov.normal import normal_cg, roughly
from ..krylov.space import SERIAL, Map, norm
from ..krylov.step import CONVERGED, Status
from ..problems.inputs import Inputs
from ..problems.problem import Problem, cast
from ..solvers.run import best_answer
from ..solvers.standard_errors import Covariance
from .anderson import Anderson
from .program import Program, Scaling
from .rows import from_reals, to_reals
from .sets import join
from .verdict import Inspector
from .weights import simplified, weighted

#: The weights to try in turn, beside columns of size 1, and the solves that each gets.
_WEIGHTS, _SOLVES = (16, 2**11, 2**18), 15


def solve(program: Program, loop: Loop) -> Answer:
    """Return the minimiser of least norm."""
    return _Search(program, next(program.scalings()), loop).solve()


def variances(program: Program) -> tuple[Array, int]:
    """Return the diagonal of the covariance under the equalities, and their rank.

    With N the normal operator of [L; W E], that is N⁻¹ − N⁻¹ Eᵀ (E N⁻¹ Eᵀ)⁺ E N⁻¹.
    """
    problem, G, scaling = program.problem, program.G, next(program.scalings())
    weights = map(simplified, program.rows, program.sets.split(scaling.rows))
    stacked = program.stacked([program.op, *map(weighted, program.rows, weights)])
    covariance = Covariance(Problem(stacked, problem.options), {})
    count = len(program.offset)
    covariance.afford(count, vectors=count + count * count // problem.inputs.columns)

    def response(row: int) -> Array:
        force = G.adjoint(np.where(np.arange(count) == row, scaling.rows, 0))
        return to_reals(covariance.apply(from_reals(force, program.is_complex)), program.is_complex)

    responses = np.array(list(map(response, range(count))))
    schur = scaling.rows * G.forward(responses)
    values, Q = np.linalg.eigh((schur + schur.T) / 2)
    kept = values > max(1e-11, 100 * problem.eps**2) * values[-1]
    removed = (abs(program.expand((Q[:, kept] / np.sqrt(values[kept])).T @ responses)) ** 2).sum(
        axis=0
    )
    free = covariance.of_entries()
    return np.where(free - removed > 1e-11 * free, free - removed, 0), int(kept.sum())


class _Search:
    def __init__(self, program: Program, scaling: Scaling, loop: Loop) -> None:
        self._program, self._problem, self._loop = program, program.problem, loop
        self._inspector = Inspector(program, scaling)
        self._scaling = scaling
        self._weights = list(map(simplified, program.rows, program.sets.split(scaling.rows)))
        self._W = join([r.repeated(w) for r, w in zip(program.rows, self._weights, strict=True)])
        self._is_complex = program.rows[0].is_complex
        self._alone = _Solver(self._problem, self._stacked(1, []), damp=0.0)

    def _stacked(self, weight: float, first: list[Any]) -> Inputs:
        pairs = zip(self._program.rows, self._weights, strict=True)
        return self._program.stacked([*first, *(weighted(rows, weight * w) for rows, w in pairs)])

    def solve(self) -> Answer:
        program, problem = self._program, self._problem
        nearest = self._onto(problem.zeros())
        if self._violation(nearest.point.z) > 1 and (conflict := self._conflict(nearest)):
            return conflict
        y, z, best = 0 * program.offset, problem.start, None
        for weight in _WEIGHTS:
            stacked = self._stacked(weight, [program.op])
            solver = _Solver(problem, stacked, problem.damp, self._loop, 10 * weight)
            answer, y = self._shift(solver, weight * self._W, y, z)
            z = answer.point.z
            best = self._judged(answer, y, nearest).or_better(best)
            if answer.status not in (*CONVERGED, Status.STALLED) or best.status in CONVERGED:
                return best if best.status in CONVERGED else best._replace(status=answer.status)
        assert best
        return best

    def _shift(self, solver: _Solver, W: Array, y: Array, z: Array | None) -> tuple[Answer, Array]:
        """Seek the shift, from the multiplier y on. Return the last solve, and its multiplier."""
        program, problem = self._program, self._problem
        u, anderson, previous = -y / W, Anderson(len(W)), math.inf
        for _ in range(_SOLVES):
            shifted = from_reals(u - W * program.offset, self._is_complex)
            answer = solver.solve(np.concatenate([problem.b, shifted]), z)
            z = answer.point.z
            f = -W * self._value(z)
            y, violation = -W * (u + f), self._violation(z)
            has_settled = violation < 1e4 and norm(f) > previous / 2
            if violation <= 0.1 or has_settled or answer.status not in (*CONVERGED, Status.STALLED):
                break
            u, previous = anderson.next(u, f), norm(f)
        return answer, y

    def _judged(self, answer: Answer, y: Array, nearest: Answer) -> Answer:
        z = answer.point.z
        for _ in range(2):
            if self._violation(z) > 0.25:
                z = z + self._onto(z).point.z
        point = self._inspector.point(self._problem.lift(z), y)
        if not judge_constrained(point):
            point = self._inspector.point(point.x, y + self._explaining(point.gradient()))
        status = judge_constrained(point) if answer.status in CONVERGED else None
        accuracy = answer.accuracy._replace(
            error=max(
                answer.accuracy.error,
                nearest.accuracy.error,
                self._problem.eps * point.extent / (norm(point.x) or math.inf),
            ),
            close_call=answer.accuracy.close_call or nearest.accuracy.close_call,
            inherent=answer.accuracy.inherent
            and not is_poor(self._problem, nearest.accuracy.error),
        )
        return Answer(point, status or Status.STALLED, answer.method, accuracy)

    def _explaining(self, gradient: Array) -> Array:
        """Return the y whose force comes nearest to a gradient. The weight has blurred that."""
        G, (columns, rows) = self._program.G, self._scaling
        K = Map(
            lambda y: G.adjoint(rows * y) / columns, lambda z: rows * G.forward(z / columns), SERIAL
        )
        g = to_reals(gradient, self._program.is_complex) / columns
        return rows * roughly(normal_cg(K, g, 0.0, np.asarray, None), 1e-9, 200)

    def _value(self, z: Array) -> Array:
        program = self._program
        return program.G.forward(to_reals(z, program.is_complex)) + program.offset

    def _violation(self, z: Array) -> float:
        return max(self._inspector.violations(self._problem.lift(z)))

    def _onto(self, z: Array) -> Answer:
        """Solve for the shortest step from z to the equalities."""
        return self._alone.solve(from_reals(-self._W * self._value(z), self._is_complex), None)

    def _conflict(self, nearest: Answer) -> Answer | None:
        """Try the residual of the equalities as a proof that they conflict."""
        z = nearest.point.z
        residual = self._W * self._value(z)
        for _ in range(2):  # each solve removes more of its rounding errors
            error = self._alone.solve(from_reals(residual, self._is_complex), None).point.r
            residual = to_reals(error, self._is_complex)
        names = self._inspector.conflict(self._problem.lift(z), self._W * residual)
        if not names:
            return None
        point = self._inspector.point(self._problem.lift(self._compromise(z)), 0 * residual)
        return Answer(point, Status.INFEASIBLE, nearest.method, culprits=names)

    def _compromise(self, nearest: Array) -> Array:
        """Fit the equations, while missing the equalities hardly more than this point does."""
        problem, weight = self._problem, _WEIGHTS[1]
        reached = weight * self._W * (self._value(nearest) - self._program.offset)
        solver = _Solver(problem, self._stacked(weight, [self._program.op]), problem.damp, None, 1)
        rhs = np.concatenate([problem.b, from_reals(reached, self._is_complex)])
        return solver.solve(rhs, None).point.z


class _Solver:
    """Solves with one operator, whose factorisations are kept."""

    def __init__(
        self,
        problem: Problem,
        inputs: Inputs,
        damp: float,
        loop: Loop | None = None,
        strictness: float = 1e5,
    ) -> None:
        self._inputs, self._strictness = inputs, strictness
        self._options = problem.options._replace(radius=math.inf, damp=damp)
        if loop is None:
            self._options = self._options._replace(method="auto", rtol=None, atol=0, maxiter=None)
        self._loop, self._problem = loop, problem
        self._known: dict[Any, Any] = {}

    def solve(self, rhs: Array, start: Array | None) -> Answer:
        """Solve. An iteration begins at the start, which must not reach into the null space."""
        inputs = replace(self._inputs, rhs=cast(rhs, self._inputs.rhs.dtype))
        problem = Problem(inputs, self._options)
        problem.start = start
        problem.stopping = replace(problem.stopping, rtol=problem.stopping.rtol / self._strictness)
        return best_answer(problem, self._loop or Loop.silent(problem.space), self._known)
