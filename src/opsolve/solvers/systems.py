"""A problem as a recurrence sees it, with any warm start, scaling or preconditioner."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import ClassVar, NamedTuple

import numpy as np

from .._arrays import Array
from ..accuracy.residuals import needs_balancing
from ..krylov.hybrid import TraceEstimate, hybrid
from ..krylov.lsmr import lsmr
from ..krylov.lsqr import lsqr
from ..krylov.maps import above, compose, self_adjoint
from ..krylov.normal import normal_cg
from ..krylov.space import Map
from ..krylov.step import Formed, Recurrence, Step, Steps, Stopping, leg
from ..krylov.trust_region import trust_region
from ..problems.damping import GCV
from ..problems.problem import Problem, cast

RECURRENCES: dict[str, Recurrence] = {
    "lsqr": lsqr,
    "lsmr": lsmr,
    "lstr": lsqr,
    "gltr": normal_cg,
}


class Manufactured(NamedTuple):
    """A known answer, weights for its entries, and the steps that seek it."""

    answer: Array | float
    weights: Array | float
    steps: Steps


@dataclass(frozen=True)
class System:
    """min ‖P (L z − b)‖² + damp² ‖z‖² over z = start + M w. A subclass brings its own recurrence.

    P keeps the least norm, but keeps the minimiser only if the equation can be met exactly. M keeps
    the minimisers, but not which of them has the least norm.
    """

    problem: Problem
    #: What `Result.method` says. For a plain system it also names the recurrence.
    name: str
    P: Map | None = None
    M: Map | None = None
    #: The size to which the rounding errors of P L M are relative, if P or M is given.
    magnitude: float = 0.0
    #: The largest row of P L M over the smallest, times the same for its columns.
    spread: float = 1.0
    smallest_column: float = math.inf
    #: Its smallest singular value, if `null_space_probe` has shown that it has no null space.
    smallest: float | None = None
    #: Whether starting afresh can help a run that has stalled.
    may_restart: ClassVar[bool] = True

    @property
    def is_plain(self) -> bool:
        """Whether the steps' gradients and norms are those of the problem itself."""
        return self.P is None and self.M is None

    def stopping(self) -> Stopping:
        """Return the problem's test, in this system's terms."""
        if self.is_plain:
            return self.problem.stopping
        stopping = replace(self.problem.stopping, magnitude=self.magnitude)
        if self.P is None:
            return stopping
        reference = self.problem.norm(self.P.forward(self.problem.b))
        return replace(stopping, atol=0, reference=reference, misfit_bound=stopping.residual_bound)

    @cached_property
    def norm_estimate(self) -> float:
        """How much M lengthens a typical vector."""
        if self.M is None:
            return 1.0
        w = self.problem.random(6)
        return self.problem.norm(self.M.forward(w)) / (self.problem.norm(w) or 1)

    def gradient_norm(self, g: Array) -> float:
        """Return the norm that the steps would report for this gradient in z."""
        return self.problem.norm(self.M.adjoint(g) if self.M else g)

    def manufacture(self, seed: int) -> Manufactured:
        """Return a random vector, and the steps that seek it from its image."""
        problem = self.problem
        L = _with_damping(problem) if problem.damp else problem.L
        w, K = problem.random(seed), compose(self.P, L, self.M)
        if problem.scales.has_zero_column and not problem.damp:
            w = w * (problem.scales.columns > 0)
        return Manufactured(w, 1.0, lsqr(K, K.forward(w), 0.0))

    def steps(self, start: Array | None, stopping: Stopping) -> Steps:
        """Run a recurrence. Each step's ``misfit`` is the true one, ‖L z − b‖."""
        problem, recurrence = self.problem, RECURRENCES[self.name]
        L, b = problem.L, problem.b
        if damping_rule := problem.options.damping_rule:
            signs = random_signs(problem) if isinstance(damping_rule, GCV) else []
            traces = [TraceEstimate(problem.L, u, problem.stopping) for u in signs]
            return hybrid(recurrence, L, b, damping_rule._choose, problem.radius, stopping, traces)
        if math.isfinite(problem.radius):
            return trust_region(recurrence, L, b, problem.damp, problem.radius)
        if start is None and self.is_plain:
            return recurrence(L, b, problem.damp)

        z0 = problem.zeros() if start is None else start
        r = b if start is None else b - L.forward(z0)
        if self.P:
            steps = _reweighted(compose(L, self.M), r, self.P)
        elif problem.damp:
            K = compose(_with_damping(problem), self.M)
            steps = recurrence(K, np.concatenate([r, -problem.damp * z0]), 0.0)
        else:
            steps = recurrence(compose(L, self.M), r, 0.0)
        steps = self.from_start(steps, z0)
        return self._without_damping(steps, problem.damp) if problem.damp else steps

    def from_start(self, steps: Steps, start: Array) -> Steps:
        """Turn the steps for w into those for z."""

        def form(step: Step) -> Formed:
            w = step.form()[0]
            return start + (w if self.M is None else self.M.forward(w)), 0.0

        return (step._replace(form=partial(form, step)) for step in steps)

    def _without_damping(self, steps: Steps, damp: float) -> Steps:
        for step in steps:
            misfit = leg(step.residual, damp * self.problem.norm(step.form()[0]))
            bound = step.norm_lower_bound if self.M else leg(step.norm_lower_bound, damp)
            yield step._replace(misfit=misfit, norm_lower_bound=bound)


def plain_system(problem: Problem, method: str) -> System:
    """Return the problem as it stands, with the user's preconditioner if there is one."""
    M, spread = problem.inputs.preconditioner, 1.0
    if needs_balancing(problem):
        scales = problem.scales
        # A row that is far lighter than the damping decides nothing.
        heaviest = scales.row_spread * scales.smallest_row
        rows = min(scales.row_spread, max(heaviest / problem.damp, 1) if problem.damp else math.inf)
        spread = rows * scales.column_spread
    return System(problem, method, M=M and in_precision(M), spread=spread)


def random_signs(problem: Problem, data: int = 4000) -> list[Array]:
    """Return right sides that estimate GCV's trace: up to eight, with this many data in all."""
    observed, dtype = problem.observed, problem.b.dtype
    count = min(8, math.ceil(data / max(problem.space.total(observed.sum()), 1)))
    signs = []
    for seed in range(count):
        u = problem.space.random(len(observed), dtype, 10 + seed)
        parts = u.view(u.real.dtype)
        np.copysign(1, parts, out=parts)
        signs.append(u * observed)
    return signs


def in_precision(M: Map) -> Map:
    """Make a square map return the dtype that it is given."""
    return Map(
        lambda x: cast(M.forward(x), x.dtype), lambda x: cast(M.adjoint(x), x.dtype), M.space
    )


def _with_damping(problem: Problem) -> Map:
    """Return [L; damp I]. The damping is on z, so with a start or with M it has to be rows."""
    damping = self_adjoint(lambda z: problem.damp * problem.rounded(z))
    return above(problem.L, len(problem.b), damping)


def _reweighted(L: Map, b: Array, P: Map) -> Steps:
    """Run LSQR on P L and P b, and follow the true residual at no extra product."""
    r, Lw = b.copy(), np.zeros_like(b)  # Lw is the image of LSQR's direction

    def forward(v: Array) -> Array:
        Lv = L.forward(v)
        np.add(Lw, Lv, out=Lw)
        return Lv

    for step in lsqr(compose(P, L._replace(forward=forward)), P.forward(b), 0.0):
        rho, theta, phi, _ = step.column
        if rho:
            L.space.add(r, -phi / rho, Lw)
            np.multiply(Lw, -theta / rho, out=Lw)
        yield step._replace(misfit=L.space.norm(r))
