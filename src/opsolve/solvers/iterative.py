"""Running a Krylov method on a reduced problem, with any warm start or preconditioner."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from .._arrays import Array
from ..krylov.hybrid import Trace, hybrid
from ..krylov.lanczos import conjugate_gradients
from ..krylov.loop import Loop
from ..krylov.lsmr import lsmr
from ..krylov.lsqr import lsqr
from ..krylov.space import Map
from ..krylov.step import Recurrence, Status, Step, Steps, Stopping, leg
from ..krylov.trust_region import trust_region
from .certificate import Answer, Candidate
from .damping import GCV
from .problem import Problem, cast

RECURRENCES: dict[str, Recurrence] = {
    "lsqr": lsqr,
    "lsmr": lsmr,
    "lstr": lsqr,
    "gltr": conjugate_gradients,
}

#: From a starting point, or None for zero, and a stopping test, to the steps.
Run = Callable[[Array | None, Stopping], Steps]


def iterate(
    problem: Problem,
    method: str,
    loop: Loop,
    *,
    limit: int | None = None,
    system: tuple[Map, Array] | None = None,
    preconditioner: Map | None = None,
) -> Answer:
    """Solve by one method, for at most ``limit`` steps, on the problem or an equivalent system."""
    L, b = system or (problem.L, problem.b)
    M = preconditioner or problem.inputs.preconditioner
    recurrence = RECURRENCES[method]

    def run(start: Array | None, stopping: Stopping) -> Steps:
        if damping := problem.options.damping_rule:
            traces = _traces(problem) if isinstance(damping, GCV) else []
            return hybrid(recurrence, L, b, damping._choose, problem.radius, stopping, traces)
        if math.isfinite(problem.radius):
            return trust_region(recurrence, L, b, problem.damp, problem.radius)
        if start is None and M is None:
            return recurrence(L, b, problem.damp)
        return _corrections(problem, recurrence, L, b, start, M)

    restarts = 0 if problem.options.damping_rule or math.isfinite(problem.radius) else 2
    return converge(problem, run, method, loop, limit, plain=M is None, restarts=restarts)


def converge(
    problem: Problem,
    run: Run,
    name: str,
    loop: Loop,
    limit: int | None,
    *,
    plain: bool,
    restarts: int,
) -> Answer:
    """Run, judge, and start again from the result if the estimates were too hopeful.

    With ``plain``, the steps' gradients and norms are those of the problem itself.
    """
    given = problem.options.maxiter
    maxiter = loop.iterations + (limit or problem.default_maxiter)
    maxiter = maxiter if given is None else min(given, maxiter) if limit else given
    stopping = problem.stopping if plain else replace(problem.stopping, magnitude=0.0)
    start = problem.start
    while True:
        step, claim = loop.run(run(start, stopping), stopping, maxiter)
        z, extra = step.form() if step else (problem.zeros() if start is None else start, 0.0)
        norm_lower_bound = step.norm_lower_bound if step and plain else 0.0
        del step  # and with it the recurrence's vectors
        point = Candidate(problem, z, extra, norm_lower_bound)
        status = point.judge(claim)
        if status is not Status.STALLED or not restarts:
            return Answer(point, status, name)
        restarts -= 1
        start, stopping = z, replace(stopping, rtol=stopping.rtol * 1e-3 * restarts, atol=0)
        del point


def _corrections(
    problem: Problem, recurrence: Recurrence, L: Map, b: Array, start: Array | None, M: Map | None
) -> Steps:
    """Solve for w in z = start + M w. The damping is on z, so it becomes rows: [L; damp I] M."""
    space, damp, rows = L.space, problem.damp, len(b)
    z0 = problem.zeros() if start is None else start
    r = b if start is None else b - L.forward(z0)

    def change(w: Array) -> Array:
        return w if M is None else cast(M.forward(w), z0.dtype)

    def forward(w: Array) -> Array:
        z = change(w)
        return np.concatenate([L.forward(z), damp * z]) if damp else L.forward(z)

    def adjoint(u: Array) -> Array:
        z = L.adjoint(u[:rows])
        z = z + damp * cast(u[rows:], z.dtype) if damp else z
        return z if M is None else cast(M.adjoint(z), z0.dtype)

    def form(step: Step) -> tuple[Array, float]:
        return z0 + change(step.form()[0]), 0.0

    rhs = np.concatenate([r, -damp * z0]) if damp else r
    for step in recurrence(Map(forward, adjoint, space), rhs, 0.0):
        misfit = leg(step.residual, damp * space.norm(form(step)[0])) if damp else step.misfit
        norm_lower_bound = leg(step.norm_lower_bound, damp) if M is None else step.norm_lower_bound
        yield step._replace(
            form=partial(form, step), misfit=misfit, norm_lower_bound=norm_lower_bound
        )


def _traces(problem: Problem) -> list[Trace]:
    """Return GCV's trace estimates: one for many data, and up to eight for few."""
    observed, dtype = problem.observed, problem.b.dtype
    count = min(8, math.ceil(4000 / max(problem.space.total(observed.sum()), 1)))
    traces = []
    for seed in range(count):
        u = problem.space.random(len(observed), dtype, 10 + seed)
        parts = u.view(u.real.dtype)
        np.copysign(1, parts, out=parts)
        traces.append(Trace(problem.L, u * observed, problem.stopping))
    return traces
