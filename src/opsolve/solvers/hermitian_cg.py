"""Conjugate gradients on a Hermitian L itself, which do not square its condition."""

from __future__ import annotations

from .._arrays import Array
from ..accuracy.answer import Answer
from ..krylov.budget import Budget
from ..krylov.square import definite_cg
from ..krylov.step import Steps, Stopping
from ..problems.problem import Problem
from .iterative import iterate
from .systems import System, plain_system


def is_hermitian(problem: Problem) -> bool:
    """Tell, by one random vector, whether this is a plain equation with L = Lᴴ."""
    if problem.regularized or problem.inputs.subspace or problem.shape[0] != problem.shape[1]:
        return False
    x, norm = problem.random(7), problem.norm
    if x.dtype != problem.b.dtype:
        return False
    image = problem.L.forward(x)
    return norm(image - problem.L.adjoint(x)) < problem.rounding * norm(image)


class _Definite(System):
    may_restart = False  # it stalls only where L is indefinite, or the equation has no solution

    def steps(self, start: Array | None, stopping: Stopping) -> Steps:
        L, b = self.problem.L, self.problem.b
        if start is None:
            return definite_cg(L, b)
        return self.from_start(definite_cg(L, b - L.forward(start)), start)


def by_conjugate_gradients(problem: Problem, budget: Budget, max_steps: float) -> Answer:
    """Solve, unless L proves not to be semidefinite."""
    system = _Definite(problem, "cg", spread=plain_system(problem, "cg").spread)
    return iterate(system, budget, max_steps=max_steps)
