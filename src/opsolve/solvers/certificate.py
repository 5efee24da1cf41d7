"""Earning ``converged``: every method's answer is judged here, by recomputation."""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

from .._arrays import Array
from ..krylov.step import CONVERGED, Status
from .problem import Problem


class Candidate:
    """A point, with its residual and its gradient recomputed from the user's own operator."""

    def __init__(
        self, problem: Problem, z: Array, extra: float = 0.0, norm_lower_bound: float = 0.0
    ) -> None:
        """Take the multiplier beyond the given damping, and any known lower bound on ‖L‖."""
        self._problem, self._extra, self._norm_lower_bound = problem, extra, norm_lower_bound
        norm = problem.space.norm
        self.z, self.x = z, problem.lift(z)
        self.r = problem.residual(self.x)
        self.misfit, self.size = norm(self.r), norm(z)
        self.multiplier = problem.damp * problem.damp + extra
        damp = math.sqrt(extra) if problem.options.damping_rule else problem.damp
        #: The norm of the damped system's residual.
        self.residual = math.hypot(self.misfit, damp * self.size if self.size else 0)
        self._extent = self.size if problem.centre is None else max(self.size, norm(self.x))

    @cached_property
    def optimality(self) -> float:
        """The norm of the Lagrangian's gradient."""
        problem = self._problem
        if math.isinf(self.multiplier):
            return 0.0
        gradient = problem.L.adjoint(self.r)
        if self.multiplier:
            gradient = gradient - self.multiplier * problem.coordinates(self.x)
        return problem.space.norm(gradient)

    def noise(self, norm_lower_bound: float = 0.0) -> float:
        """Bound the rounding error in the recomputed residual."""
        stopping = self._problem.stopping
        size = (
            max(norm_lower_bound, self._norm_lower_bound, stopping.magnitude) * self._extent
            + stopping.reference
        )
        return self._problem.rounding * size

    def judge(self, claim: Status, *, rank_known: bool = False) -> Status:
        """Return the status that this point has earned, given why its method stopped.

        The rounding error of a gradient, about eps ‖L‖² ‖x‖, hides an error of eps cond² in x. So
        it is allowed for only if the method's own gradient test has passed. And an x that is
        large enough excuses any residual, so the allowance has a cap, unless the method knows the
        rank and cannot have divided by a rounding error.
        """
        if claim not in (*CONVERGED, Status.STALLED):
            return claim
        if not math.isfinite(self.residual + self.size):
            return Status.NOT_FINITE
        if not self._feasible():
            return Status.STALLED
        # The sharper ‖L‖ costs products, so it is a second thought.
        return (
            self._passes(claim, self._norm_lower_bound, rank_known)
            or self._passes(
                claim, max(self._norm_lower_bound, self._problem.norm_lower_bound), rank_known
            )
            or (Status.STALLED if math.isfinite(self.optimality) else Status.NOT_FINITE)
        )

    def _passes(self, claim: Status, norm_lower_bound: float, rank_known: bool) -> Status | None:
        problem, stopping = self._problem, self._problem.stopping
        capped = min(self.noise(norm_lower_bound), 1e-2 * stopping.reference)
        if self.residual <= stopping.residual_bound + capped * (not self.multiplier):
            return Status.SOLVED
        noise = self.noise(norm_lower_bound) if rank_known else capped
        if self.residual <= noise and rank_known and not self.multiplier:
            return Status.MINIMISED
        bound = stopping.gradient_bound(norm_lower_bound, self.residual)
        if claim is Status.MINIMISED or (claim is Status.SOLVED and self.multiplier):
            bound += max(norm_lower_bound, stopping.magnitude) * noise
            bound += problem.rounding * self.multiplier * self._extent
        return Status.MINIMISED if self.optimality <= bound else None

    def _feasible(self) -> bool:
        """Tell whether z is in the ball, and on its boundary if the bound has a multiplier."""
        problem = self._problem
        slack = problem.rounding * problem.radius
        if self._extra and not problem.options.damping_rule:
            return self.size <= problem.radius + slack and (
                self.size >= problem.radius * (1 - problem.stopping.rtol) - slack
            )
        return self.size <= problem.radius + slack


class Answer(NamedTuple):
    """What one method made of a problem."""

    point: Candidate
    status: Status
    method: str
