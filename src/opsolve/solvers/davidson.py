"""Finding the multiplier of a bound or of a damping rule, from a few damped solves.

The problem is projected on a small subspace, where its whole Tikhonov curve is known. Each step
chooses λ there, and adds (LᴴL + λ)⁻¹ times the gradient to the subspace, as in Davidson's method.
"""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from .._arrays import Array, Function
from ..inverses.base import BreakdownError, Factorization, OfNormal
from ..inverses.spectrum import Filter, Spectrum
from ..krylov.basis import orthonormalize
from ..krylov.normal import preconditioned_gradient
from ..krylov.secular import within
from ..krylov.space import norm
from ..krylov.step import Column, Step, Steps
from ..problems.damping import GCV, Discrepancy
from ..problems.problem import Problem, cast
from .systems import random_signs

#: The most bytes that one subspace takes.
_BYTES = 2**30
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
    """Orthonormal V, with L V = U R, over the reals. The rows of the arrays are the vectors."""

    def __init__(self, problem: Problem, b: Array) -> None:
        self._problem, self._b = problem, b
        z = problem.zeros()
        self._room = int(np.clip(_BYTES // (z.nbytes + b.nbytes), 12, 200))
        self._V, self._U = (np.empty((self._room, len(v)), v.dtype) for v in (z, b))
        self._R, self._f = np.zeros((self._room,) * 2), np.zeros(self._room)
        self._outside = b.copy()
        self.order = 0

    def add(self, z: Array) -> bool:
        """Extend the subspace, unless it is full or already holds this direction."""
        k, problem = self.order, self._problem
        if k == self._room or orthonormalize(self._V, k, z / norm(z))[-1] < 30 * problem.eps:
            return False
        self._R[: k + 1, k] = orthonormalize(self._U, k, problem.L.forward(self._V[k]))
        self._f[k] = problem.space.inner(self._U[k], self._outside)
        self._outside -= self._f[k].item() * self._U[k]
        self.order = k = k + 1

        # One more row carries the part of b that the subspace cannot reach.
        P, s, QT = np.linalg.svd(np.vstack([self._R[:k, :k], np.zeros(k)]), full_matrices=False)
        spectrum = Spectrum.of(s, P.dot, P.T.dot, QT.T.dot, QT.dot)
        self.curve = Filter(spectrum, np.append(self._f[:k], norm(self._outside)))
        return True

    def point(self, multiplier: float) -> tuple[Array, Array]:
        """Return z and its gradient."""
        k, problem = self.order, self._problem
        if not k:
            return problem.zeros(), problem.L.adjoint(self._b)
        h = self.curve.solution(multiplier)
        z = cast(h, self._V.real.dtype) @ self._V[:k]
        r = (
            self._outside
            + cast(self._f[:k] - self._R[:k, :k] @ h, self._U.real.dtype) @ self._U[:k]
        )
        return z, problem.L.adjoint(r) - multiplier * z

    def cost(self, multiplier: float) -> float:
        """Return the least ‖L z − b‖² + λ ‖z‖² in it."""
        if not self.order:
            return norm(self._b) ** 2
        point = self.curve.at(multiplier)
        return point.misfit**2 + multiplier * point.size**2

    def settle(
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
                each.settle(shifts, shifts.multiplier, 1e-3)

    def choose() -> float:
        least = given
        if damping_rule:
            least = damping_rule._choose(
                space.curve, lambda m: sum(probe.cost(m) for probe in probes)
            )
        if math.isinf(problem.radius):
            return least
        return within(
            space.curve, problem.radius, least, space.curve.guess(problem.radius)
        ).multiplier

    multiplier, size, gradients = given, 0.0, []
    shifts.move_to(given or shifts.largest / 100)
    while True:
        previous = size
        multiplier = choose() if space.order else given
        if multiplier < shifts.smallest:  # it would fill the ball from the null space
            multiplier = given
        z, g = space.point(multiplier)
        size = norm(z)
        if multiplier:
            shifts.move_to(multiplier)
        elif space.order:  # still short of the bound, so try less damping
            if size <= 1.001 * previous and shifts.multiplier <= 1e-5 * shifts.largest:
                shifts.found_none = True
                return
            shifts.move_to(shifts.multiplier / 300)
        proof = math.inf if shifts.is_exact or not multiplier else _TRACE_PROOF
        are_settled = [probe.settle(shifts, multiplier, 1e-5, proof) for probe in probes]
        y, gamma = preconditioned_gradient(g, shifts, problem.L)
        misfit = space.curve.at(multiplier).misfit if space.order else norm(problem.b)
        residual = math.hypot(misfit, math.sqrt(multiplier) * size)
        point = z, multiplier - given
        gradients.append(gamma)
        has_stalled = len(gradients) > 10 and gamma > gradients[-10] / 2 and gamma < 1e-6 * residual
        is_full = has_stalled or not (gamma and space.add(y))
        if not multiplier:  # then no test may pass, since only damping assures the least norm
            shifts.found_none = is_full
            if is_full:
                return
            gamma = residual = max(residual, problem.stopping.reference)
        if not (shifts.is_exact or all(are_settled)):  # an unsettled trace flatters a small λ
            if is_full:  # the judge sees only x, and would pass this λ
                raise BreakdownError
            gamma = max(gamma, residual)
        if is_full and gamma > 1e-6 * residual:
            return
        yield Step(
            partial(_given, *point), misfit, residual, gamma, 1.0, Column(1, 0, 0, y), is_full
        )


def _given(z: Array, extra: float) -> tuple[Array, float]:
    return z, extra
