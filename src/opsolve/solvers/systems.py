"""A problem as a recurrence sees it, with any warm start, scaling or preconditioner."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from .._arrays import Array
from ..krylov.lsqr import lsqr
from ..krylov.space import Map
from ..krylov.step import Recurrence, Step, Steps, Stopping, leg
from .problem import Problem, cast


class System(NamedTuple):
    """min ‖P (L z − b)‖² + damp² ‖z‖² over z = start + M w.

    P keeps the least norm, but keeps the minimiser only if the equation can be met exactly. M keeps
    the minimisers, but not which of them has the least norm.
    """

    L: Map
    b: Array
    P: Map | None = None
    M: Map | None = None
    #: The size to which the rounding errors of P L M are relative, if P or M is given.
    magnitude: float = 0.0
    #: The largest row of P L M over the smallest, times the same for its columns.
    spread: float = 1.0
    smallest_column: float = math.inf
    #: Its smallest singular value, if `planted` has shown that it has no null space.
    smallest: float | None = None

    @property
    def is_plain(self) -> bool:
        """Whether the steps' gradients and norms are those of the problem itself."""
        return self.P is None and self.M is None

    def operator(self) -> Map:
        """Return P L M."""
        return compose(self.P, self.L, self.M)

    def stopping(self, problem: Problem) -> Stopping:
        """Return the problem's test, in this system's terms."""
        if self.is_plain:
            return problem.stopping
        stopping = replace(problem.stopping, magnitude=self.magnitude)
        if self.P is None:
            return stopping
        reference = self.L.space.norm(self.P.forward(self.b))
        return replace(stopping, atol=0, reference=reference, misfit_bound=stopping.residual_bound)

    def steps(self, problem: Problem, recurrence: Recurrence, start: Array | None) -> Steps:
        """Run a recurrence. Each step's ``misfit`` is the true one, ‖L z − b‖."""
        if start is None and self.is_plain:
            return recurrence(self.L, self.b, problem.damp)
        z0 = problem.zeros() if start is None else start
        r = self.b if start is None else self.b - self.L.forward(z0)

        def form(step: Step) -> tuple[Array, float]:
            w = step.form()[0]
            return z0 + (w if self.M is None else self.M.forward(w)), 0.0

        if self.P:
            steps = _reweighted(compose(self.L, self.M), r, self.P)
        elif problem.damp:
            K = compose(_with_damping(self.L, len(r), problem.damp), self.M)
            steps = recurrence(K, np.concatenate([r, -problem.damp * z0]), 0.0)
        else:
            steps = recurrence(self.operator(), r, 0.0)
        steps = (step._replace(form=partial(form, step)) for step in steps)
        return self._without_damping(steps, problem.damp) if problem.damp else steps

    def _without_damping(self, steps: Steps, damp: float) -> Steps:
        for step in steps:
            misfit = leg(step.residual, damp * self.L.space.norm(step.form()[0]))
            bound = step.norm_lower_bound if self.M else leg(step.norm_lower_bound, damp)
            yield step._replace(misfit=misfit, norm_lower_bound=bound)


def compose(*maps: Map | None) -> Map:
    """Return the product of those maps that are present."""
    first, *rest = filter(None, maps)
    if not rest:
        return first
    inner = compose(*rest)
    return Map(
        lambda x: first.forward(inner.forward(x)),
        lambda y: inner.adjoint(first.adjoint(y)),
        first.space,
    )


def in_precision(M: Map) -> Map:
    """Make a square map return the dtype that it is given."""
    return Map(
        lambda x: cast(M.forward(x), x.dtype), lambda x: cast(M.adjoint(x), x.dtype), M.space
    )


def _with_damping(L: Map, rows: int, damp: float) -> Map:
    """Return [L; damp I]. The damping is on z, so with a start or with M it has to be rows."""

    def adjoint(u: Array) -> Array:
        z = L.adjoint(u[:rows])
        return z + damp * cast(u[rows:], z.dtype)

    return Map(lambda z: np.concatenate([L.forward(z), damp * z]), adjoint, L.space)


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
