"""The damped solve inside an ADMM step. The planner supplies it, so any structure serves."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from .._arrays import Array, Function, from_reals, to_reals
from ..forms import costs
from ..forms.balancing import spread
from ..inverses.base import Factorization, OfNormal
from ..krylov.budget import Budget
from ..krylov.normal import normal_cg, roughly
from ..krylov.space import SERIAL, Map, norm
from ..methods.candidates import Goal
from ..problems.problem import Problem
from ..solvers.planner import Planner
from ..solvers.schedule import LOOP_STEPS
from ..solvers.workspace import Workspace
from .congruence import congruence
from .program import Equilibration, Program
from .rows import places_of_parts
from .sets import Sets, geometric_mean, join
from .weights import ALIKE, Weighting, by_congruence, by_entries, simplified

#: An equality is always active, so it should nearly hold after each solve.
_EQUALITY_WEIGHT = 8


def damped_inverse(
    problem: Problem,
    workspace: Workspace,
    budget: Budget,
    most: float = math.inf,
    *,
    is_close: bool = False,
) -> OfNormal | None:
    """Return the cheapest inverse of LᴴL + λ that a loop would repay, within the cost ``most``."""
    steps = min(most / costs.step(workspace.form(problem.inputs)), LOOP_STEPS)
    inverses = Planner(problem, workspace, budget, Goal(damp=True)).inverses(
        steps, is_close=is_close
    )
    return next((inverse for inverse in inverses if inverse.takes_damping), None)


class DampedSolver:
    """Minimises ‖L z − b‖² + damp² ‖z‖² + ρ² ‖s(z) − target‖², where s(z) = W (G z + offset)."""

    def __init__(self, program: Program, scaling: Equilibration) -> None:
        self._program, self._scaling = program, scaling
        self._weightings, self._stacked, self._shift = self._weigh(scaling)
        self.sets = Sets([each.set for each in self._weightings])
        #: Proximal terms around the last z, in case nothing else fixes some part of it. A weak one
        #: may leave the inverse inaccurate.
        self._proximal_weights = (
            [0.0] if self._shift else [(c * scaling.columns.min()) ** 2 for c in (1e-5, 1e-3)]
        )
        self._found: OfNormal | None = None
        self.rho, self.is_exact, self._changes = 1.0, False, 0
        self._latest: tuple[float, Problem, Workspace] | None = None

    def _weigh(self, scaling: Equilibration) -> tuple[list[Weighting], list[Weighting], float]:
        """Return the weightings, those that need rows beside L, and the damping of the others."""
        program, rows = self._program, self._program.rows
        typical = geometric_mean(scaling.columns)
        weights = list(map(simplified, rows, program.sets.split(scaling.rows)))
        weights = [
            _EQUALITY_WEIGHT * w if each.set.is_equality else w
            for each, w in zip(rows, weights, strict=True)
        ]
        cones = [k for k, r in enumerate(rows) if r.set.admits_congruence and r.whole_parts]
        T = self._congruence if cones else None
        # Constraints that weigh all entries of the unknowns alike are mere damping.
        alike = [
            k
            for k, w in enumerate(weights)
            if rows[k].whole_parts and spread(np.r_[w.min(), w.max(), typical]) <= ALIKE
        ]
        parts = [j for k in alike for j in rows[k].whole_parts]
        counts = np.bincount(parts, minlength=len(places_of_parts(program.problem)))
        alike = alike if counts.min() == counts.max() and T is None else []
        weightings = [
            by_congruence(each, T)
            if T is not None and k in cones
            else by_entries(each, np.full(len(w), typical) if k in alike else w)
            for k, (each, w) in enumerate(zip(rows, weights, strict=True))
        ]
        #: A congruence alone has the basis of L, in which the planner's approximation is exact.
        self.shares_a_basis = T is not None and len(cones) == len(rows)
        self._stacks_equalities = all((k in alike) != r.set.is_equality for k, r in enumerate(rows))
        stacked = [each for k, each in enumerate(weightings) if k not in alike]
        return weightings, stacked, counts[0] * typical**2 if alike else 0.0

    @cached_property
    def _congruence(self) -> Array | None:
        form = self._program.workspace.form(self._program.problem.inputs)
        return congruence(form, self._program.damp) if form.equations else None

    def weigh(self, v: Array, how: str = "forward") -> Array:
        """Apply W, or another map of `Weighting`."""
        pairs = zip(self._weightings, self.sets.split(v), strict=True)
        return join([getattr(each, how)(part) for each, part in pairs])

    def value(self, z: Array) -> Array:
        """Return s(z)."""
        return self.weigh(self._program.G.forward(z) + self._program.offset)

    def _problem_at(self, rho: float) -> tuple[Problem, Workspace]:
        program, problem = self._program, self._program.problem
        if not self._stacked:
            return problem, program.workspace
        if self._latest is None or self._latest[0] != rho:
            weighted = [each.op._scaled(rho) for each in self._stacked]
            options = problem.options._replace(radius=math.inf)
            problem = Problem(program.stacked([program.op, *weighted]), options)
            self._changes = min(self._changes + 1, 2)  # the first ρ is the same in every solve
            self._latest = (
                rho,
                problem,
                program.related(("splitting", self._changes), (rho, self._scaling.columns.min())),
            )
        return self._latest[1:]

    def factorize(self, rho: float, most: float = math.inf) -> bool:
        """Prepare for this ρ. Return False if no inverse is to be had for the cost ``most``."""
        program = self._program
        if self._stacked or not self._found:
            self._found = damped_inverse(
                *self._problem_at(rho), program.budget, most, is_close=self.shares_a_basis
            )
        if self._found is None:
            return False
        self.rho = rho
        for proximal in self._proximal_weights:
            self._inverse = self._inverted(
                self._found, program.damp**2 + rho**2 * self._shift + proximal
            )
            self.is_exact = self._proves_exact()
            if self.is_exact or not isinstance(self._found, Factorization):
                break
        return True

    @property
    def of_equalities(self) -> OfNormal | None:
        """The inverse, if it is that of L and of nothing else but equalities."""
        return self._found if self._stacks_equalities else None

    def _inverted(self, found: OfNormal, shift: float) -> Function:
        inverse, is_complex = found.normal(shift), self._program.is_complex
        return lambda g: to_reals(inverse(from_reals(g, is_complex)), is_complex)

    def _proves_exact(self) -> bool:
        K, z = self._whole_map(), SERIAL.random(self._program.length, np.dtype(float))
        image = K.forward(z)
        error = z - self._inverse(K.adjoint(image) + self._program.damp**2 * z)
        return norm(K.forward(error)) <= 1e-3 * min(self.rho, 1) * norm(image)

    def recentre(self, z: Array) -> float:
        """Recompute the gradient at z, from which the next solves start. Return the misfit."""
        L, r = self._program.L, self._program.b - self._program.L.forward(z)
        self._z, self._s = z, self.value(z)
        self._gradient = L.adjoint(r) - self._program.damp**2 * z
        return norm(r)

    def solve(self, target: Array) -> Array:
        """Return the minimiser."""
        program, rho = self._program, self.rho
        if self.is_exact:
            dual_term = program.G.adjoint(self.weigh(target - self._s, "adjoint"))
            return self._z + self._inverse(self._gradient + rho * rho * dual_term)
        rhs = np.concatenate([program.b, rho * (target - self.weigh(program.offset))])
        K = self._whole_map()
        if program.damp or self._shift:
            steps, origin = normal_cg(K, rhs, program.damp, self._inverse, self._z), 0 * self._z
        else:  # without the proximal term, rounding errors lead the steps off along a null space
            damp, r = math.sqrt(self._proximal_weights[0]), rhs - K.forward(self._z)
            steps, origin = normal_cg(K, r, damp, self._inverse, None), self._z
        self._z = origin + roughly(program.budget.timely(steps), 1e-2, 50)
        return self._z

    def _whole_map(self) -> Map:
        """Return [L; ρ W G]."""
        L, G, rho, m = self._program.L, self._program.G, self.rho, len(self._program.b)
        return Map(
            lambda z: np.concatenate([L.forward(z), rho * self.weigh(G.forward(z))]),
            lambda u: L.adjoint(u[:m]) + rho * G.adjoint(self.weigh(u[m:], "adjoint")),
            SERIAL,
        )
