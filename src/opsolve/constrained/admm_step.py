"""The damped solve inside an ADMM step. The planner supplies it, so any structure serves."""

from __future__ import annotations

import math
from functools import partial
from operator import attrgetter

import numpy as np

from .._arrays import Array, Function, compact, from_reals, scaling_by, to_reals
from .._trace import phase
from ..forms import costs
from ..forms.balancing import spread
from ..inverses.base import Factorization, OfNormal
from ..krylov.budget import Budget
from ..krylov.maps import above
from ..krylov.normal import normal_cg, roughly
from ..krylov.space import SERIAL, Map, norm
from ..methods.candidates import Goal
from ..problems.problem import Problem
from ..solvers.planner import Planner
from ..solvers.schedule import LOOP_STEPS
from ..solvers.workspace import Workspace
from .program import Program
from .rows import places_of_parts
from .sets import Sets, geometric_mean
from .weights import ALIKE, Weighting, by_congruence, by_entries, congruence, simplified

#: An equality is always active, so it should nearly hold after each solve.
_EQUALITY_WEIGHT = 8
#: The two weights that are tried for a proximal term, beside the lightest column. The second is
#: at least the weak one beside the heaviest.
_WEAK, _STRONG = 1e-5, 1e-3
#: The steps that a factorisation is worth which serves one ρ of several.
_EACH_RHO = 300
#: By how much conjugate gradients shrink the gradient, in at most how many steps.
_GAIN, _TERM_GAIN, _CG_STEPS = 1e-2, 0.2, 50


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
    """Minimises ‖L z − b‖² + damp² ‖z‖² + ‖s(z) − target‖², where s(z) = ρ W (G z + offset)."""

    def __init__(self, program: Program) -> None:
        """Choose W, and the sets that need no rows beside L since they are mere damping."""
        self._program, self._columns, rows = program, program.scaling.columns, program.rows
        self._found: OfNormal | None = None
        typical = geometric_mean(self._columns)
        weights = [
            simplified(each, w) * (_EQUALITY_WEIGHT if each.set.is_equality else 1)
            for each, w in program.parts(program.scaling.rows)
        ]
        cones = [k for k, r in enumerate(rows) if r.set.admits_congruence and r.whole_parts]
        T = (
            congruence(program.workspace.form(program.problem.inputs), program.damp)
            if cones
            else None
        )
        # Constraints that weigh all entries of the unknowns alike are mere damping.
        alike = [
            k
            for k, w in enumerate(weights)
            if rows[k].whole_parts and spread(np.r_[w.min(), w.max(), typical]) <= ALIKE
        ]
        parts = [j for k in alike for j in rows[k].whole_parts]
        counts = np.bincount(parts, minlength=len(places_of_parts(program.problem)))
        have_one_rho = len(counts) == 1 or not program.has_terms
        alike = alike if counts.min() == counts.max() and have_one_rho and T is None else []
        #: For each set its weights, or the matrix of a congruence.
        self._weights = [
            T
            if T is not None and k in cones
            else compact(np.full(len(w), typical) if k in alike else w)
            for k, w in enumerate(weights)
        ]
        #: The damping that each set adds, at ρ = 1.
        self._shifts = np.array(
            [typical**2 * (k in alike and 0 in r.whole_parts) for k, r in enumerate(rows)]
        )
        self._stacked = [k for k in range(len(rows)) if k not in alike]
        #: A congruence alone has the basis of L, in which the planner's approximation is exact.
        self.shares_a_basis = T is not None and len(cones) == len(rows)

    def weigh(self, v: Array, how: str = "forward") -> Array:
        """Apply ρ W, or another map of `Weighting`."""
        return self.sets.apply(map(attrgetter(how), self._weightings), v)

    def value(self, z: Array) -> Array:
        """Return s(z)."""
        return self.weigh(self._program.G.forward(z) + self._program.offset)

    def _with_rows(self, weightings: list[Weighting], rho: Array) -> tuple[Problem, Workspace]:
        program, problem = self._program, self._program.problem
        if not self._stacked:
            return problem, program.workspace
        operators = [program.op] * program.has_equations + [weightings[k].op for k in self._stacked]
        problem = Problem(program.stacked(operators), problem.options._replace(radius=math.inf))
        return problem, program.related("splitting", (*rho, self._columns.min()))

    @phase("factorising for the splitting")
    def factorize(self, rho: Array | float, most: float = math.inf) -> bool:
        """Prepare for this ρ. Return False if no inverse is to be had for the cost ``most``."""
        program, rho = self._program, np.full(len(self._weights), rho)
        weightings = [
            by_congruence(rows, math.sqrt(c) * W) if W.ndim == 2 else by_entries(rows, c * W)
            for rows, W, c in zip(program.rows, self._weights, rho, strict=True)
        ]
        found = self._found
        if self._stacked or not found:
            stacked = self._with_rows(weightings, rho)
            invert = partial(damped_inverse, *stacked, program.budget, is_close=self.shares_a_basis)
            step = costs.step(stacked[1].form(stacked[0].inputs))
            # Beside terms ρ changes often, so a preconditioner goes before a costly factorisation.
            found = (program.has_terms and invert(_EACH_RHO * step)) or invert(most)
        if not (found or program.has_terms):  # a cost has no other method, so it takes plain CG
            return False
        self._found, self._weightings = found, weightings
        #: One for each set.
        self.rho = rho
        self.sets = Sets([each.set for each in weightings])
        self._shift = float(self._shifts @ rho**2)
        # A proximal term around the last z fixes any part of it that nothing else does. A weak one
        # may leave the inverse inaccurate.
        unit = self._columns.min() * (1 if program.has_equations else rho.min())
        self._proximal = 0.0 if self._shift else (_WEAK * unit) ** 2
        stronger = max(_STRONG / _WEAK, spread(self._columns)) ** 2
        for proximal in (self._proximal, self._proximal * stronger):
            self._inverse = self._inverted(program.damp**2 + self._shift + proximal)
            self.is_exact = self._proves_exact()
            if self.is_exact or not (proximal and isinstance(found, Factorization)):
                break
        return True

    def _inverted(self, shift: float) -> Function:
        if self._found is None:
            return scaling_by(self._columns**-2)
        inverse, is_complex = self._found.normal(shift), self._program.is_complex
        return lambda g: to_reals(inverse(from_reals(g, is_complex)), is_complex)

    def _proves_exact(self) -> bool:
        K, z = self._whole_map(), SERIAL.random(self._program.length)
        image = K.forward(z)
        error = z - self._inverse(K.adjoint(image) + self._program.damp**2 * z)
        lightest = min(self.rho.min(), 1) if self._program.has_equations else 1
        return bool(norm(K.forward(error)) <= 1e-3 * lightest * norm(image))

    def recentre(self, z: Array) -> float:
        """Recompute the gradient at z, from which the next solves start. Return the misfit."""
        L, r = self._program.L, self._program.b - self._program.L.forward(z)
        self._z, self._s = z, self.value(z)
        self._gradient = L.adjoint(r) - self._program.damp**2 * z
        return norm(r)

    def solve(self, target: Array) -> Array:
        """Return the minimiser."""
        program = self._program
        if self.is_exact:
            dual_term = program.G.adjoint(self.weigh(target - self._s, "adjoint"))
            return self._z + self._inverse(self._gradient + dual_term)
        rhs = np.concatenate([program.b, target - self.weigh(program.offset)])
        K = self._whole_map()
        if program.damp or self._shift:
            steps, origin = normal_cg(K, rhs, program.damp, self._inverse, self._z), 0 * self._z
        else:  # without the proximal term, rounding errors lead the steps off along a null space
            damp, r = math.sqrt(self._proximal), rhs - K.forward(self._z)
            steps, origin = normal_cg(K, r, damp, self._inverse), self._z
        gain = _TERM_GAIN if program.has_terms else _GAIN
        self._z = origin + roughly(program.budget.timely(steps), gain, _CG_STEPS)
        return self._z

    def _whole_map(self) -> Map:
        """Return [L; ρ W G]."""
        program, G = self._program, self._program.G
        rows = Map(
            lambda z: self.weigh(G.forward(z)),
            lambda u: G.adjoint(self.weigh(u, "adjoint")),
            SERIAL,
        )
        return above(program.L, len(program.b), rows)
