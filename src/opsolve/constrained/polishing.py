"""Polishing: from an engine's point to a judged answer, in which bounds hold exactly."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable

import numpy as np

from .._arrays import EPS, Array, from_reals, to_reals
from ..accuracy.answer import Accuracy, Answer, relative
from ..accuracy.judge import judge_constrained
from ..accuracy.point import KKTPoint
from ..krylov.space import norm
from ..krylov.step import Status
from .bounds import Bounds
from .kkt import Inspector
from .program import Equilibration, Iterate, Program

#: A point is moved towards the constraints until it misses by this part of what they allow.
_NEAR_ENOUGH = 0.25
#: Below this part of ‖L‖, a damping's multipliers are lost in rounding, and so may the active set.
_TINY_DAMPING = 1e-7
#: An answer may be zero if it is this many tolerances of what its data suggest, and at most this.
_ZERO_TOLERANCES, _ZERO = 1e3, 1e-4
#: The farthest that an active entry is moved on to its bound, relative to its neighbours.
_SNAP = 1e-10


class Polisher:
    """Snap an approximate solution on to its active bounds, and compute its KKT residuals."""

    def __init__(self, program: Program, bounds: Bounds, scaling: Equilibration) -> None:
        self.program, self._problem, self._bounds = program, program.problem, bounds
        self.scaling, self.inspector = scaling, Inspector(program, scaling)

    def point(
        self, step: Iterate, restore: Callable[[Iterate], Iterable[Iterate]] | None = None
    ) -> KKTPoint:
        """Return the point of a step. ``restore`` gives steps that remove a tiny violation."""
        if zero := self._zero(step):
            return zero
        problem, inspector = self._problem, self.inspector
        x = self.on_bounds(step, max(min(4 * step.distance, _SNAP), problem.rounding))
        x = x if step.error is not None else self._on_cones(x)
        point = inspector.point(self._bounds.with_given_entries(x), step.y)
        if restore is None or point.dual_term.violation <= 1:
            return point
        x, least = point.x, point.dual_term.violation
        for nearer in restore(step._replace(z=to_reals(point.z, self.program.is_complex))):
            moved = self.on_bounds(nearer, problem.rounding / 4)
            if (violation := max(inspector.violations(moved))) < least:
                x, least = moved, violation
            if least <= _NEAR_ENOUGH:
                break
        return inspector.point(x, step.y)

    def answer(self, name: str, step: Iterate) -> Answer:
        """Judge a point that a factorisation has given."""
        assert step.error is not None
        point = self.point(step)
        if not (math.isfinite(step.error) and (status := judge_constrained(point))):
            return Answer(point, self.program.budget.spent() or Status.STALLED, name)
        return Answer(point, status, name, self.accuracy(point, step, step.error))

    def accuracy(self, point: KKTPoint, step: Iterate, error: float) -> Accuracy:
        """Add what rounding and a tiny damping do to an engine's own estimate."""
        problem, damp, is_exact = self._problem, self.program.damp, step.error is not None
        error += problem.eps * point.extent
        if problem.is_wide and 0 < damp < _TINY_DAMPING * point.operator_size:
            error = max(error, EPS * (point.operator_size / damp) ** 2 * point.size)
        is_unique = bool(point.multiplier) or step.is_unique
        return Accuracy(
            relative(point, error),
            is_unique or None,
            from_tolerance=not is_exact,
            inherent=is_exact,
        )

    def conflict(self, name: str, step: Iterate) -> Answer | None:
        """Return the answer that nothing is feasible, if a step's y proves it."""
        x = self.on_bounds(step, 0.0)
        if not (names := self.inspector.conflict(x, step.y)):
            return None
        return Answer(
            self.inspector.point(x, 0 * step.y), Status.INFEASIBLE, name, certificate_support=names
        )

    def _zero(self, step: Iterate) -> KKTPoint | None:
        """Nothing is small beside zero, so an answer of zero has to be exact."""
        program, z = self.program, from_reals(step.z, self.program.is_complex)
        sizes = np.where(program.suggested > 0, program.suggested, norm(program.suggested))
        if (abs(z) > min(_ZERO_TOLERANCES * self._problem.stopping.rtol, _ZERO) * sizes).any():
            return None
        point = self.inspector.point(self.on_bounds(step._replace(z=0 * step.z), 0.0), step.y)
        return point if judge_constrained(point) else None

    def _on_cones(self, x: Array) -> Array:
        """Project an unknown that is itself to be semidefinite, or within the radius."""
        program, problem = self.program, self._problem
        for rows, w in zip(program.rows, program.sets.split(self.scaling.rows), strict=True):
            if not rows.set.is_polyhedral and rows.whole_parts:
                excess = rows.set.scaled(w).excess(w * (rows.forward(x) + rows.constant)) / w
                z = problem.coordinates(x - rows.adjoint(excess))
                x = self._bounds.imposed(problem.lift(z), 0.0)
        return x

    def on_bounds(self, step: Iterate, reach: float) -> Array:
        """Return the entries within their bounds, and on those that are active and near."""
        program = self.program
        x = self._problem.lift(from_reals(step.z, program.is_complex))
        if not self._bounds.exist:
            return x
        is_active = self._bounds.active(program.rows, program.sets.split(step.y))
        return self._bounds.imposed(x, reach * is_active * self.inspector.reach(x))
