"""The ways in which ``"auto"`` speeds up a Krylov method without changing its answer."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from .._arrays import Array, Function
from ..accuracy.answer import Answer
from ..forms.form import Form
from ..inverses.definite import Approximation
from ..krylov.loop import Loop
from ..krylov.space import SERIAL, Map, norm
from ..krylov.square import definite_cg, gmres
from ..krylov.step import CONVERGED, Recurrence, Steps, Stopping
from ..methods.compression import Compression
from ..problems.problem import Problem, cast
from . import null_space_probe
from .balanced import iterate_balanced
from .iterative import iterate, plain_system
from .systems import System, compose

#: A preconditioner that needs more steps than this is not worth its cost.
PATIENCE = 500


def compressed(
    problem: Problem, form: Form, compression: Compression, loop: Loop, budget: float
) -> Answer:
    """Iterate on the short factors. One extra, zero row carries what no unknown can reach."""
    Q, short = compression
    b, zero = form.gather(problem.b, 0), np.zeros(1, problem.b.dtype)
    inside = Q.H.run(b)

    def forward(z: Array) -> Array:
        return np.concatenate([cast(short.apply(form.expand(form.gather(z, 1))), b.dtype), zero])

    def adjoint(r: Array) -> Array:
        return problem.rounded(form.scatter(form.restrict(short.apply_adjoint(r[:-1])), 1))

    rhs = np.concatenate([cast(inside, b.dtype), zero + norm(b - Q.run(inside))])
    system = replace(plain_system(problem), L=Map(forward, adjoint, SERIAL), b=rhs)
    answer = iterate_balanced(problem, problem.krylov_method, loop, system, budget=budget)
    return answer._replace(method=f"compressed-{problem.krylov_method}")


def is_hermitian(problem: Problem) -> bool:
    """Tell, by one random vector, whether this is a plain equation with L = Lᴴ."""
    if problem.regularized or problem.inputs.subspace or problem.shape[0] != problem.shape[1]:
        return False
    x = problem.random(7)
    if x.dtype != problem.b.dtype:
        return False
    image = problem.L.forward(x)
    return problem.space.norm(image - problem.L.adjoint(x)) < problem.rounding * problem.space.norm(
        image
    )


class _Definite(System):
    def steps(self, recurrence: Recurrence, start: Array | None, stopping: Stopping) -> Steps:
        if start is None:
            return definite_cg(self.L, self.b)
        return self.from_start(definite_cg(self.L, self.b - self.L.forward(start)), start)


def definite(problem: Problem, loop: Loop, budget: float) -> Answer:
    """Run conjugate gradients on a Hermitian L itself."""
    system = _Definite(problem, problem.L, problem.b, spread=plain_system(problem).spread)
    return iterate(problem, "cg", loop, system, budget=budget)


@dataclass(frozen=True)
class _Square(System):
    """GMRES on L M, where M is near L⁻¹. Both keep to the data that `project` leaves alone."""

    project: Function = np.asarray
    over_reals: bool = False

    def stretch(self) -> float:
        assert self.M
        return norm(self.M.forward(w := self._random(6))) / norm(w)

    def gradient_norm(self, g: Array) -> float:
        return 0.0  # no gradient is computed

    def planting(self, seed: int) -> tuple[Array, Array | float, Steps]:
        w, K = self._random(seed), compose(self.L, self.M)
        return w, 1.0, gmres(K, K.forward(w), over_reals=self.over_reals)

    def steps(self, recurrence: Recurrence, start: Array | None, stopping: Stopping) -> Steps:
        r = self.b if start is None else self.b - self.L.forward(start)
        inside = self.project(r)
        outside, steps = (
            norm(r - inside),
            gmres(compose(self.L, self.M), inside, over_reals=self.over_reals),
        )
        for step in self.from_start(steps, self.problem.zeros() if start is None else start):
            misfit, is_met = (
                math.hypot(step.residual, outside),
                step.residual <= stopping.eps * norm(r),
            )
            yield step._replace(misfit=misfit, residual=misfit, exhausted=is_met)

    def _random(self, seed: int) -> Array:
        return self.project(SERIAL.random(len(self.b), self.b.dtype, seed))


def preconditioned(
    problem: Problem, form: Form, P: Approximation, loop: Loop, budget: float
) -> Answer | None:
    """Iterate with an approximate inverse, where that provably keeps the least norm."""
    # P magnifies L's rounding errors, which must not pass for singular values of the product.
    magnitude = P.norm_upper_bound * problem.stopping.magnitude
    if problem.eps * magnitude > 1e-2:
        return None
    L, b, part, budget = problem.L, problem.b, form.unknowns[0], min(budget, PATIENCE)

    def moved(function: Function, source: int, target: int) -> Function:
        dtype = (b.dtype, problem.zeros().dtype)[target]
        return lambda v: cast(form.scatter(function(form.gather(v, source)), target), dtype)

    def on(side: int) -> Map:
        return Map(moved(P.forward, side, side), moved(P.adjoint, side, side), SERIAL)

    if form.shape[0] == part.size:
        M = Map(moved(lambda v: part.restrict(P.forward(v)), 0, 1), np.asarray, SERIAL)
        square = _Square(
            problem, L, b, M=M, project=moved(part.project, 0, 0), over_reals=form.is_real_linear
        )
        answer = if_injective(square, "preconditioned-gmres", loop, budget)
        if (
            part.basis
            or (answer and answer.status in CONVERGED)
            or loop.is_over(problem.options.maxiter)
        ):
            return answer
    if P.on_left:
        answer = iterate(
            problem,
            "lsqr",
            loop,
            System(problem, L, b, P=on(0), magnitude=magnitude),
            budget=budget,
        )
        return answer._replace(method="preconditioned-lsqr")
    return if_injective(System(problem, L, b, M=on(1)), "preconditioned-lsqr", loop, budget)


def if_injective(system: System, name: str, loop: Loop, budget: float) -> Answer | None:
    """Iterate on a system that may change which minimiser comes back, if there is only one."""
    recovery = null_space_probe.recover(system, int(budget) + 2, budget)
    if not recovery.is_injective:
        return None
    answer = iterate(
        system.problem, "lsqr", loop, replace(system, smallest=recovery.smallest), budget=2 * budget
    )
    return answer._replace(method=name)
