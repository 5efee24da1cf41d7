"""Solving with an inverse of the normal operator, by iterating on the true operator."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._arrays import EPS, Array, Function
from ..accuracy.answer import Answer
from ..accuracy.judge import Candidate
from ..forms.form import Form
from ..inverses.base import Factorization
from ..inverses.definite import Gram
from ..inverses.regularity import unit_noise
from ..krylov.loop import Loop
from ..krylov.normal import normal_cg, preconditioned_gradient
from ..krylov.projected import least_singular_value
from ..krylov.space import NotFiniteError, norm
from ..krylov.step import Recurrence, Steps, Stopping
from ..problems.problem import Problem, cast
from . import null_space_probe
from .accelerated import PATIENCE
from .factorized import solve_with
from .iterative import iterate
from .subspace import Shifts, search
from .systems import System

#: The steps in which an exact inverse must have done its work.
_EXACT_STEPS = 12


@dataclass(frozen=True)
class _Normal(System):
    """L N^(−1/2), where N is near the damped normal operator."""

    inverse: Function = np.asarray
    is_exact: bool = False
    known_stretch: float | None = None

    @property
    def is_plain(self) -> bool:
        return False

    def stopping(self) -> Stopping:
        stopping = replace(self.problem.stopping, magnitude=self.magnitude, atol=0)
        is_by_atol = self.problem.options.atol and not self.problem.options.rtol
        return replace(stopping, rtol=0) if self.is_exact or is_by_atol else stopping

    def stretch(self) -> float:
        if self.known_stretch is not None:
            return self.known_stretch
        w = self.problem.random(6)
        return self.gradient_norm(w) / norm(w)

    def gradient_norm(self, g: Array) -> float:
        return preconditioned_gradient(g, self.inverse, self.L)[1]

    def planting(self, seed: int) -> tuple[Array, Array | float, Steps]:
        z, scales = self.problem.random(seed), self.problem.scales
        weights: Array | float = 1.0
        if not scales.is_even or scales.has_zero_column:
            weights = scales.columns / scales.columns.max()
            z = self.problem.rounded(np.where(scales.columns > 0, z / weights, 0))
        return z, weights, normal_cg(self.L, self.L.forward(z), 0.0, self.inverse, None)

    def steps(self, recurrence: Recurrence, start: Array | None, stopping: Stopping) -> Steps:
        is_refinement = self.is_exact and self.problem.scales.is_even
        for step in normal_cg(self.L, self.b, self.problem.damp, self.inverse, start):
            correction = step.gradient * norm(step.column.v)
            is_settled = is_refinement and correction <= 100 * self.problem.eps * norm(
                step.form()[0]
            )
            yield step._replace(exhausted=True) if is_settled else step


@dataclass(frozen=True)
class _Searching(_Normal):
    """The same, while the multiplier is still to be found."""

    shifts: Shifts | None = None

    def stopping(self) -> Stopping:
        rtol = self.problem.stopping.rtol / 10
        return replace(
            super().stopping(), rtol=min(rtol, 1e3 * self.problem.eps) if self.is_exact else rtol
        )

    def steps(self, recurrence: Recurrence, start: Array | None, stopping: Stopping) -> Steps:
        assert self.shifts
        return search(self.problem, self.shifts)


def kept_inverse(form: Form, gram: Gram, multiplier: float) -> Function:
    """Invert, and keep the latest inverse for the next solve."""
    if (kept := form.known.get(gram)) is None or kept[0] != multiplier:
        form.known[gram] = kept = multiplier, gram.invert(multiplier)
    return kept[1]


def solve_normal(
    problem: Problem, form: Form, gram: Gram, loop: Loop, budget: float
) -> Answer | None:
    """Return the answer, or None if the least norm cannot be assured."""

    def invert(multiplier: float) -> Function:
        inverse = kept_inverse(form, gram, multiplier)

        def placed(g: Array) -> Array:
            return form.scatter(inverse(form.gather(g, 1)), 1)

        if multiplier or not problem.scales.has_zero_column:
            return placed
        # A Gram matrix may have rounding errors in place of a column of zeros.
        is_used = problem.scales.columns > 0
        return lambda g: is_used * placed(is_used * g)

    is_exact = gram.shifts_exactly or (gram.is_exact and not problem.regularized)
    solver = _Solver(problem, gram, invert, loop, budget, is_exact)
    try:
        return solver.solve()
    except (np.linalg.LinAlgError, NotFiniteError):
        return None


class _Solver:
    def __init__(
        self,
        problem: Problem,
        gram: Gram,
        invert: Callable[[float], Function],
        loop: Loop,
        budget: float,
        is_exact: bool,
    ) -> None:
        self._problem, self._gram, self._invert, self._is_exact = problem, gram, invert, is_exact
        # With an exact inverse the steps are only refinement, and are neither counted nor shown.
        self._loop = Loop.silent(problem.space) if is_exact else loop
        self._budget = _EXACT_STEPS if is_exact else min(budget, PATIENCE)
        self._name = f"direct-{gram.name}" if is_exact else "preconditioned-cg"

    def solve(self) -> Answer | None:
        answer: Answer | None
        problem = self._problem
        if problem.seeks_multiplier:
            shifts = Shifts(problem, self._invert)
            system = _Searching(
                problem,
                problem.L,
                problem.b,
                inverse=shifts,
                shifts=shifts,
                is_exact=self._is_exact,
            )
            answer = self._iterate(system, math.inf)
            if not shifts.found_none:  # a spectrum may yet do better
                return answer._replace(accuracy=answer.accuracy._replace(inherent=False))
            # No multiplier is needed, so the answer is that of the problem without them.
            self._problem = problem.without_search()
            answer_without = self.solve()
            return (
                answer_without
                if answer_without and answer_without.point.size <= problem.radius
                else None
            )
        if problem.damp:
            return self._iterate(self._system(self._invert(problem.damp**2))[0], self._budget)
        if not problem.is_wide and (answer := self._if_regular()):
            return answer
        return self._if_singular() if self._gram.shifts_exactly else None

    def _system(self, inverse: Function) -> tuple[_Normal, Array]:
        """Also return the response to a gradient's rounding errors, which grow with its column."""
        problem, scales, like = self._problem, self._problem.scales, self._problem.zeros()
        sizes = scales.largest_column if scales.is_even else scales.columns
        noise = unit_noise(len(like), np.promote_types(like.dtype, float), 0) * sizes
        response, gamma = preconditioned_gradient(noise, inverse, problem.L)
        system = _Normal(
            problem,
            problem.L,
            problem.b,
            magnitude=gamma / math.sqrt(problem.shape[0]) / 4,
            inverse=inverse,
            is_exact=self._is_exact,
            known_stretch=gamma / (norm(noise) or 1) if scales.is_even else None,
        )
        return system, response

    def _iterate(self, system: System, budget: float) -> Answer:
        problem = self._problem.without_step_limit() if self._is_exact else self._problem
        answer = iterate(problem, "lsqr", self._loop, system, budget=budget)
        is_inherent = (
            self._is_exact
            and not answer.accuracy.from_tolerance
            and problem.scales.row_spread < 1e4
        )
        return answer._replace(
            method=self._name, accuracy=answer.accuracy._replace(inherent=is_inherent)
        )

    def _if_regular(self) -> Answer | None:
        try:
            system, response = self._system(self._invert(0.0))
        except (np.linalg.LinAlgError, NotFiniteError):
            return None
        if self._is_exact and self._is_clearly_regular(system.inverse, response):
            has_zero_column = not response.all()
            return solve_with(
                self._problem, self._seminormal(system)._replace(unique=not has_zero_column)
            )
        recovery = null_space_probe.recover(system, int(self._budget) + 2, self._budget)
        if not recovery.is_injective:
            return None
        return self._iterate(replace(system, smallest=recovery.smallest), 2 * self._budget)

    def _seminormal(self, system: _Normal) -> Factorization:
        """Return N⁻¹ Lᴴ, which refinement makes as good as a QR factorisation."""
        problem, stretch = self._problem, system.known_stretch
        return Factorization(
            self._name,
            lambda r: system.inverse(problem.L.adjoint(cast(r, problem.b.dtype))),
            lambda z: problem.L.forward(problem.rounded(system.inverse(z))),
            amplification=stretch and stretch * math.sqrt(len(problem.zeros())),
            squares_condition=True,
        )

    def _is_clearly_regular(self, inverse: Function, y: Array) -> bool:
        """Take one more step of inverse iteration, for the least eigenvalue with unit columns."""
        problem, scales = self._problem, self._problem.scales
        c = scales.largest_column if scales.is_even else scales.columns
        y = y / (norm(c * y) or 1)
        return norm(c * inverse(c * c * y)) < min(1e11, 1e-4 / problem.eps**2)

    def _if_singular(self) -> Answer | None:
        """Precondition by S LᴴL S, where S = (LᴴL + δ)⁻¹.

        It keeps to the range of Lᴴ, and so keeps the least norm. But it hides the singular values
        far below √δ, so what δ S leaves of a random vector has to be a true null vector.
        """
        problem, scales = self._problem, self._problem.scales
        if scales.column_spread > 1e4:
            return None
        # Rounding lets about (eps ‖L‖² / δ)² of the null space in.
        delta = max(EPS / math.sqrt(max(problem.stopping.rtol / 10, EPS)), 1e-10, problem.eps)
        delta *= problem.norm_lower_bound**2
        if not delta:
            return None
        shifted = self._invert(delta)

        def inverse(g: Array) -> Array:
            y = shifted(g)
            return y - delta * shifted(y)

        # The rounding of LᴴL leaves a trace of the null space, which the steps must not chase.
        system = self._system(inverse)[0]
        trace = 4 * scales.largest_column * math.sqrt(EPS) * problem.norm_lower_bound / delta
        system = replace(system, magnitude=system.magnitude + trace)
        if (null_part := _null_part(system, problem.random(8))) is None:
            return None
        answer = self._iterate(system, 2 * _EXACT_STEPS)
        unique = norm(null_part) < 1e4 * problem.eps**0.75
        point = answer.point if unique else _purified(answer.point, lambda v: delta * shifted(v))
        return answer._replace(
            point=point, accuracy=answer.accuracy._replace(unique=unique, inherent=False)
        )


def _null_part(system: _Normal, z: Array) -> Array | None:
    """Return what the steps cannot recover of z, or None if a singular value is hidden."""
    problem = system.problem
    bidiagonal: list[float] = []
    steps = normal_cg(problem.L, problem.L.forward(z), 0.0, system.inverse, None)
    for step in itertools.islice(steps, 2 * _EXACT_STEPS):
        bidiagonal += step.column[:2]
        if step.exhausted or step.misfit < problem.eps * problem.stopping.magnitude * norm(z):
            break
    part, sizes = z - step.form()[0], problem.scales.sizes.rows(None)
    image = np.where(sizes > 0, problem.L.forward(part) / sizes, 0)
    is_null = problem.scales.rms(image) < problem.rounding
    # With no misfit to drown it, these steps can find a value that those of the solve would miss.
    is_faint = least_singular_value(bidiagonal[2:]) < 1e3 * EPS * system.magnitude
    return part if is_null and not is_faint else None


def _purified(point: Candidate, to_null_space: Function) -> Candidate:
    """Remove what rounding has let in of the null space, unless that changes the residual."""
    problem = point.problem
    leak = problem.rounded(to_null_space(to_null_space(point.z)))
    is_null = norm(problem.L.forward(leak)) <= problem.eps * point.operator_size * point.size
    return point.moved_to(point.z - leak) if is_null else point
