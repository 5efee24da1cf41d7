"""Finding the multiplier of a bound or of a damping rule, from a few damped solves.

The problem is projected on a small subspace, where its whole Tikhonov curve is known. Each step
chooses λ there, and adds (LᴴL + λ)⁻¹ times the gradient to the subspace, as in Davidson's method.
"""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np

from .._arrays import Array, Function, Pair
from ..inverses.base import BreakdownError, Factorization, OfNormal
from ..inverses.spectrum import Spectrum
from ..krylov.normal import preconditioned_gradient
from ..krylov.space import norm
from ..krylov.step import Column, Step, Steps
from ..problems.damping import GCV, Discrepancy
from ..problems.problem import Problem
from .projection import Projection
from .systems import random_signs

#: The most bytes that one subspace takes.
_BYTES = 2**30
#: A direction is new if more than this many roundings of it lie outside the subspace.
_ROUNDINGS = 30
#: Without an exact inverse, GCV's trace must be proven right to this part of itself.
_TRACE_PROOF = 1e-2


class Shifts:
    """An inverse of LᴴL + λ, which is renewed only when λ has moved far."""

    def __init__(self, problem: Problem, inverse: OfNormal) -> None:
        self._invert, self.is_exact = inverse.normal, isinstance(inverse, Factorization)
        self.largest = problem.norm_lower_bound**2
        #: Below this, a multiplier is lost in the rounding of LᴴL.
        self.smallest = (
            max(1e-14, 1e4 * problem.eps**2) * self.largest / problem.scales.column_spread**2
        )
        self.multiplier = 0.0
        self._inverse: Function = np.asarray
        #: Whether the search has ended because no multiplier is needed.
        self.found_none = False

    def move_to(self, multiplier: float) -> None:
        """Make the inverse a good one for this λ."""
        multiplier = max(multiplier, self.smallest)
        if not multiplier / 8 < self.multiplier < 8 * multiplier:
            self.multiplier, self._inverse = multiplier, self._invert(multiplier)

    def __call__(self, g: Array) -> Array:
        """Apply the current inverse."""
        return self._inverse(g)


class _Subspace:
    """The problem with one right side, projected, and its Tikhonov curve there."""

    def __init__(self, problem: Problem, b: Array) -> None:
        self._problem, z = problem, problem.zeros()
        room = int(np.clip(_BYTES // (z.nbytes + b.nbytes), 12, 200))
        self._projection = Projection(z, [(problem.L.forward, b)], room)
        self._decompose()

    def _decompose(self) -> None:
        R = self._projection.R[0]
        P, s, QT = np.linalg.svd(R[:, 1:], full_matrices=False)
        self._spectrum = Spectrum.of(s, P.dot, P.T.dot, QT.T.dot, QT.dot)
        self._side, self.curve = R[:, 0], self._spectrum.curve(R[:, 0])

    def add(self, direction: Array) -> bool:
        """Extend the subspace, unless it is full or already holds this direction."""
        if is_new := self._projection.add(direction, _ROUNDINGS * self._problem.eps):
            self._decompose()
        return is_new

    def point(self, multiplier: float) -> Pair:
        """Return z and its gradient."""
        z, r = self._projection.lift(self._spectrum.solve(self._side, multiplier))
        return z, self._problem.L.adjoint(r) - multiplier * z

    def cost(self, multiplier: float) -> float:
        """Return the least ‖L z − b‖² + λ ‖z‖² in it."""
        return self.curve.at(multiplier).residual ** 2

    def converge(
        self, shifts: Shifts, multiplier: float, tolerance: float, proof: float = math.inf
    ) -> bool:
        """Extend the subspace until the cost at this λ is right to a relative tolerance.

        A preconditioner only estimates the cost's excess. The bound ‖g‖² / λ must meet ``proof``.
        """
        for _ in range(20):
            g, cost = self.point(multiplier)[1], self.cost(multiplier)
            y, gamma = preconditioned_gradient(g, shifts, self._problem.L)
            if gamma**2 <= tolerance * cost and not norm(g) ** 2 > proof * multiplier * cost:
                return True
            if not self.add(y):
                break
        return False


def search(problem: Problem, shifts: Shifts) -> Steps:
    """Yield the steps. They end early, with ``shifts.found_none``, if no multiplier is needed."""
    damping_rule, given = problem.options.damping_rule, problem.damp**2
    space = _Subspace(problem, problem.b)
    probes = (
        [_Subspace(problem, u) for u in random_signs(problem)]
        if isinstance(damping_rule, GCV)
        else []
    )
    if damping_rule and not isinstance(damping_rule, Discrepancy):  # it looks at the whole curve
        for multiplier in shifts.largest * 30.0 ** -np.arange(10):
            shifts.move_to(multiplier)
            for each in (space, *probes):
                each.converge(shifts, shifts.multiplier, 1e-3)

    def choose() -> float:
        least = given
        if damping_rule:
            least = damping_rule._choose(
                space.curve, lambda m: sum(probe.cost(m) for probe in probes)
            )
        return space.curve.within(problem.radius, least)

    multiplier, size, gradients = given, 0.0, []
    shifts.move_to(given or shifts.largest / 100)
    while True:
        previous = size
        multiplier = choose() if space.curve.gradient else given
        if multiplier < shifts.smallest:  # it would fill the ball from the null space
            multiplier = given
        z, g = space.point(multiplier)
        size = norm(z)
        if multiplier:
            shifts.move_to(multiplier)
        elif space.curve.gradient:  # still short of the bound, so try less damping
            if size <= 1.001 * previous and shifts.multiplier <= 1e-5 * shifts.largest:
                shifts.found_none = True
                return
            shifts.move_to(shifts.multiplier / 300)
        proof = math.inf if shifts.is_exact or not multiplier else _TRACE_PROOF
        have_converged = [probe.converge(shifts, multiplier, 1e-5, proof) for probe in probes]
        y, gamma = preconditioned_gradient(g, shifts, problem.L)
        misfit = space.curve.at(multiplier).misfit
        residual = math.hypot(misfit, math.sqrt(multiplier) * size)
        point: Any = z, multiplier - given
        gradients.append(gamma)
        has_stalled = len(gradients) > 10 and gamma > gradients[-10] / 2 and gamma < 1e-6 * residual
        is_full = has_stalled or not (gamma and space.add(y))
        if not multiplier:  # then no test may pass, since only damping assures the least norm
            shifts.found_none = is_full
            if is_full:
                return
            gamma = residual = max(residual, problem.stopping.reference)
        if not (shifts.is_exact or all(have_converged)):  # an unconverged trace flatters a small λ
            if is_full:  # the judge sees only x, and would pass this λ
                raise BreakdownError
            gamma = max(gamma, residual)
        if is_full and gamma > 1e-6 * residual:
            return
        yield Step(partial(tuple, point), misfit, residual, gamma, 1.0, Column(1, 0, 0, y), is_full)
