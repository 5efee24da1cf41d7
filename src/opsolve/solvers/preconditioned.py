"""Iterating on the true operator, with an inverse that is too rough for refinement.

A preconditioner may change which minimiser comes back. So each of these first shows that there is
only one, or keeps to the range of Lᴴ.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._arrays import EPS, Array, Function, quotients
from ..accuracy.answer import Answer
from ..accuracy.point import TrialPoint
from ..inverses.base import BreakdownError, Factorization, OfNormal, RightPreconditioner
from ..krylov.budget import Budget
from ..krylov.maps import compose
from ..krylov.normal import normal_cg, preconditioned_gradient
from ..krylov.space import SERIAL, Map, norm
from ..krylov.square import gmres
from ..krylov.step import Status, Steps, Stopping
from ..problems.problem import Problem, cast
from .davidson import Shifts, search
from .gram import NormalInverse
from .iterative import iterate
from .null_space_probe import RISK, recover
from .systems import Manufactured, System

#: A preconditioner that needs more steps than this is not worth its cost.
_PATIENCE = 500
#: The steps in which an exact inverse must have done its work.
_EXACT_STEPS = 12
#: A correction within this many roundings of the iterate is the last.
_SETTLED = 100
#: Beyond this spread of rows or columns, a Gram matrix loses what an orthogonal method keeps.
_GRAM_SPREAD = 1e4
#: An inverse that magnifies L's rounding errors to this would pass them off as singular values.
_MAGNIFIED = 1e-2
#: What the steps leave of a random vector is surely a null vector beyond this many eps^(3/4).
_LOST = 1e4


@dataclass(frozen=True, kw_only=True)
class _Square(System):
    """GMRES on L M, where M is near L⁻¹. Both keep to the data that `project` leaves alone."""

    project: Function
    fold: Function

    @property
    def _operator(self) -> Map:
        K = compose(self.problem.L, self.M)
        return K._replace(forward=lambda v: self.fold(K.forward(v)))

    @cached_property
    def norm_estimate(self) -> float:
        assert self.M
        w = self.project(SERIAL.random_like(self.problem.b, 6))
        return norm(self.M.forward(w)) / norm(w)

    def gradient_norm(self, g: Array) -> float:
        return 0.0  # no gradient is computed

    def manufacture(self, seed: int) -> Manufactured:
        problem, K = self.problem, self._operator
        w = self.fold(self.project(SERIAL.random(problem.shape[0], problem.b.dtype, seed)))
        return Manufactured(w, 1.0, gmres(K, K.forward(w)))

    def steps(self, start: Array | None, stopping: Stopping) -> Steps:
        problem = self.problem
        r = problem.b if start is None else problem.b - problem.L.forward(start)
        inside = self.project(r)
        outside = norm(r - inside)
        steps = gmres(self._operator, self.fold(inside))
        for step in self.from_start(steps, problem.zeros() if start is None else start):
            misfit, is_met = (
                math.hypot(step.residual, outside),
                step.residual <= stopping.eps * norm(r),
            )
            yield step._replace(misfit=misfit, residual=misfit, exhausted=is_met)


def by_gmres(
    problem: Problem, inverse: RightPreconditioner, budget: Budget, max_steps: float
) -> Answer | None:
    """Precondition a square equation by a nearby one's inverse."""
    if problem.eps * inverse.inverse_norm * problem.stopping.magnitude > _MAGNIFIED:
        return None
    M = Map(lambda v: problem.rounded(inverse.solve(v)), np.asarray, SERIAL)

    system = _Square(
        problem,
        "preconditioned-gmres",
        M=M,
        project=lambda v: cast(inverse.project(v), problem.b.dtype),
        fold=lambda v: cast(inverse.fold(v), problem.b.dtype),
    )
    return _if_injective(system, budget, min(max_steps, _PATIENCE))


def _if_injective(system: System, budget: Budget, max_steps: float) -> Answer | None:
    recovery = recover(system, budget, int(max_steps) + 2, max_steps)
    if not recovery.is_injective:
        return None
    return iterate(replace(system, smallest=recovery.smallest), budget, max_steps=2 * max_steps)


@dataclass(frozen=True, kw_only=True)
class _Preconditioned(System):
    """L N^(−1/2), where N is near the damped normal operator."""

    apply: Function
    is_exact: bool

    @classmethod
    def of(cls, normal: NormalInverse) -> _Preconditioned:
        return cls(
            normal.problem,
            normal.inverse.name,
            magnitude=normal.magnitude,
            apply=normal.apply,
            is_exact=normal.is_exact,
        )

    @property
    def is_plain(self) -> bool:
        return False

    def stopping(self) -> Stopping:
        stopping = replace(self.problem.stopping, magnitude=self.magnitude, atol=0)
        if self.is_exact:  # the rounding of a heavy row's datum is no floor for the light rows
            reference = stopping.reference / self.problem.scales.row_spread
            return replace(stopping, rtol=0, reference=reference)
        is_by_atol = self.problem.options.atol and not self.problem.options.rtol
        return replace(stopping, rtol=0) if is_by_atol else stopping

    @cached_property
    def norm_estimate(self) -> float:
        w = self.problem.random(6)
        return self.gradient_norm(w) / norm(w)

    def gradient_norm(self, g: Array) -> float:
        return preconditioned_gradient(g, self.apply, self.problem.L)[1]

    def manufacture(self, seed: int) -> Manufactured:
        """Start from the manufactured solution, and seek zero, so that damping is no bar."""
        problem, scales = self.problem, self.problem.scales
        z, weights = problem.random(seed), 1.0
        if not scales.is_well_scaled or scales.has_zero_column:
            columns = np.hypot(scales.columns, problem.damp)
            weights = columns / columns.max()
            z = problem.rounded(quotients(z, weights))
        steps = normal_cg(problem.L, np.zeros_like(problem.b), problem.damp, self.apply, z)
        return Manufactured(0.0, weights, steps)

    def steps(self, start: Array | None, stopping: Stopping) -> Steps:
        problem = self.problem
        is_refinement = self.is_exact and problem.scales.is_well_scaled
        for step in normal_cg(problem.L, problem.b, problem.damp, self.apply, start):
            correction = step.gradient * norm(step.column.v)
            is_settled = is_refinement and correction <= _SETTLED * problem.eps * norm(
                step.form()[0]
            )
            yield step._replace(exhausted=True) if is_settled else step

    def budget(self, budget: Budget) -> Budget:
        """With an exact inverse the steps are only refinement, and neither counted nor shown."""
        return budget.unseen() if self.is_exact else budget

    def concluded(self, answer: Answer) -> Answer:
        """Say whether another method could do better."""
        if answer.status is Status.NOT_FINITE:  # if the operator is at fault, plain steps will tell
            raise BreakdownError
        accuracy, is_well_scaled = answer.accuracy, self.problem.scales.row_spread < _GRAM_SPREAD
        inherent = self.is_exact and is_well_scaled and not accuracy.from_tolerance
        used = Factorization(self.name, gram_inverse=self.apply) if self.is_exact else None
        return answer.doubted(inherent=inherent)._replace(inverse=used)


def by_normal_cg(normal: NormalInverse, budget: Budget, max_steps: float) -> Answer | None:
    """Precondition conjugate gradients on the normal equations."""
    system, problem = _Preconditioned.of(normal), normal.problem
    budget = system.budget(budget)
    max_steps = _EXACT_STEPS if system.is_exact else min(max_steps, _PATIENCE)
    if problem.damp:  # then the minimiser is unique
        return system.concluded(iterate(system, budget, max_steps=max_steps))
    answer = _if_injective(system, budget, max_steps)
    return answer and system.concluded(answer)


@dataclass(frozen=True, kw_only=True)
class _Searching(_Preconditioned):
    """A preconditioned system whose multiplier is still to be found."""

    shifts: Shifts

    def stopping(self) -> Stopping:
        rtol = self.problem.rtol / 10
        rtol = min(rtol, 10 * _SETTLED * self.problem.eps) if self.is_exact else rtol
        return replace(self.problem.stopping, magnitude=self.magnitude, atol=0, rtol=rtol)

    def steps(self, start: Array | None, stopping: Stopping) -> Steps:
        return search(self.problem, self.shifts)


def by_subspace(
    problem: Problem, inverse: OfNormal, shifts: Shifts, budget: Budget, max_steps: float
) -> Answer:
    """Seek the multiplier of a radius or a rule, and the answer with it."""
    system = _Searching(
        problem, inverse.name, apply=shifts, is_exact=shifts.is_exact, shifts=shifts
    )
    max_steps = math.inf if system.is_exact else max_steps
    return system.concluded(iterate(system, system.budget(budget), max_steps=max_steps))


def if_singular(problem: Problem, inverse: Factorization, budget: Budget) -> Answer | None:
    """Precondition by S LᴴL S, where S = (LᴴL + δ)⁻¹.

    It keeps to the range of Lᴴ, and so keeps the least norm. But it hides the singular values far
    below √δ, so what δ S leaves of a random vector has to be a true null vector.
    """
    scales = problem.scales
    # Rounding lets about (eps ‖L‖² / δ)² of the null space in.
    delta = max(EPS / math.sqrt(max(problem.rtol / 10, EPS)), 1e-10, problem.eps)
    delta *= problem.norm_lower_bound**2
    # A square equation may be regular entry by entry, which only its own factorisation can see.
    may_be_regular = problem.is_single and problem.shape[0] == len(problem.zeros())
    if scales.column_spread > _GRAM_SPREAD or may_be_regular or not delta:
        return None
    shifted = inverse.normal(delta)

    def apply(g: Array) -> Array:
        y = shifted(g)
        return y - delta * shifted(y)

    # The rounding of LᴴL leaves a trace of the null space, which the steps must not chase.
    system = _Preconditioned.of(NormalInverse(problem, inverse, 0.0, apply))
    trace = 4 * scales.largest_column * math.sqrt(EPS) * problem.norm_lower_bound / delta
    system = replace(system, magnitude=system.magnitude + trace)
    if (null_part := _null_part(system, problem.random(8))) is None:
        return None
    answer = iterate(system, system.budget(budget), max_steps=2 * _EXACT_STEPS)
    answer = system.concluded(answer)
    lost = norm(null_part)
    unique = False if lost > _LOST * problem.eps**0.75 else True if lost < RISK else None
    point = answer.point if unique else _purified(answer.point, lambda v: delta * shifted(v))
    # No residual shows how far the rounding of LᴴL has turned the null space.
    inverse_norm = max(system.norm_estimate, point.size / (norm(problem.b) or 1))
    turned = 0.0 if unique else EPS * (problem.norm_lower_bound * inverse_norm) ** 2
    let_in = 0.0 if unique else (EPS * scales.largest_column**2 / delta) ** 2
    return answer.doubted(max(turned, let_in), unique=unique, inherent=False)._replace(point=point)


def _null_part(system: _Preconditioned, z: Array) -> Array | None:
    """Return what the steps cannot recover of z, or None if a singular value is hidden."""
    problem, budget = system.problem, Budget(SERIAL)
    steps = normal_cg(problem.L, problem.L.forward(z), 0.0, system.apply)
    stopping = Stopping(0, 0, problem.eps, problem.stopping.magnitude * norm(z), 0.0)
    step, status = budget.run(steps, stopping, 2 * _EXACT_STEPS - 1)
    if step is None or status is Status.NOT_FINITE:
        return None
    part, sizes = z - step.form()[0], problem.scales.sizes.rows(None)
    image = quotients(problem.L.forward(part), sizes)
    is_null = problem.scales.rms(image) < problem.rounding
    # With no misfit to hide it, these steps can find a value that those of the solve would miss.
    is_below_rounding = budget.smallest_singular_value(0) < 1e3 * EPS * system.magnitude
    return part if is_null and not is_below_rounding else None


def _purified(point: TrialPoint, to_null_space: Function) -> TrialPoint:
    """Remove what rounding has let in of the null space, unless that changes the residual."""
    problem = point.problem
    null_space_error = problem.rounded(to_null_space(to_null_space(point.z)))
    is_null = (
        norm(problem.L.forward(null_space_error)) <= problem.eps * point.operator_size * point.size
    )
    return point.moved_to(point.z - null_space_error) if is_null else point
