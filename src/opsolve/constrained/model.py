"""The linear algebra of Newton's method, with conjugate gradients, which need only products."""

from __future__ import annotations

import copy
import math
from typing import Self

import numpy as np

from .._arrays import Array, Function, Pair, scaling_by
from ..krylov.maps import above, self_adjoint
from ..krylov.normal import normal_cg, roughly
from ..krylov.space import SERIAL, Map, norm
from .program import Iterate, Program
from .sets import Linearisation

#: The most steps of conjugate gradients, and the gain in the gradient at which they stop.
_INNER_STEPS, _INNER_GAIN = 1000, 1e-2


def weighed(rows: Function, M: Map, columns: Array | float = 1.0) -> Map:
    """Return a map with its columns divided, and a symmetric map applied to its values."""
    return Map(
        lambda z: rows(M.forward(z / columns)), lambda y: M.adjoint(rows(y)) / columns, SERIAL
    )


def _diagonal(d: Array | float) -> Map:
    return self_adjoint(lambda z: d * z)


class Model:
    """A program in its balanced units, with the damping as further rows of L."""

    #: Whether its steps are exact, where δ starts, and the factor by which each update of the
    #: multiplier should cut the violation.
    is_exact, first_delta, good_rate = False, 1e-2, 0.3
    #: The part of the residual that has been taken out of b, since L cannot reach it.
    _outside = 0.0

    def __init__(self, program: Program) -> None:
        self.program, (columns, rows) = program, program.scaling
        self.sets, self.offset = program.balanced_sets, rows * program.offset
        self.G = weighed(scaling_by(rows), program.G, columns)
        self.L, self.b = weighed(np.asarray, program.L, columns), program.b
        #: Whether L has no null space.
        self.is_definite = bool(program.damp)
        if program.damp:
            self.L = above(self.L, len(self.b), _diagonal(program.damp / columns))
            self.b = np.pad(self.b, (0, len(columns)))

    def without_equations(self) -> Self:
        """Return the model of the constraints alone."""
        other = copy.copy(self)
        other.L, other.b = Map(lambda z: z[:0], lambda _: np.zeros(1), SERIAL), self.b[:0]
        return other

    def value(self, z: Array) -> Array:
        """Return G z + offset."""
        return self.G.forward(z) + self.offset

    def above_rows(self, root: Function) -> Map:
        """Return [L; √D G]."""
        return above(self.L, len(self.b), weighed(root, self.G))

    def step(
        self, r: Array, local: Linearisation, rho: float, delta: float, to_centre: Array
    ) -> Array:
        """Minimise ‖L dz − r‖² + ρ² ‖√D G dz + excess‖² + δ² ‖dz − to_centre‖²."""
        K = self.above_rows(lambda d: rho * local.root(d))
        K = above(K, len(r) + len(self.offset), _diagonal(delta))
        rhs = np.concatenate([r, -rho * local.excess, delta * to_centre])
        steps = self.program.budget.timely(normal_cg(K, rhs, 0.0, np.asarray))
        if not len(r):  # then the rows can often be met exactly
            return roughly(steps, _INNER_GAIN**3, _INNER_STEPS, misfit_factor=1e-4)
        return roughly(steps, _INNER_GAIN, _INNER_STEPS)

    def gradient_size(self, misfit: float, magnitudes: float, multiplier: float) -> float:
        """Return what a gradient is measured against, given these norms."""
        return max(misfit, 1e-3 * magnitudes)

    def sensitivity(
        self, z: Array, y: Array, local: Linearisation, rho: float, delta: float
    ) -> Array:
        """Return the change in z that rounding the data would make, or NaN if that is not known."""
        return math.nan * z

    def balanced(self, point: Iterate) -> Pair:
        """Return z and y in the model's units."""
        return point.z * self.program.scaling.columns, point.y / self.program.scaling.rows

    def iterate(
        self, z: Array, y: Array, distance: float, violation: float, error: Array | float = math.nan
    ) -> Iterate:
        """Return a point in the program's units, with its likely error if that is a number."""
        columns, rows = self.program.scaling
        misfit = math.hypot(norm(self.b - self.L.forward(z)), self._outside)
        step = Iterate(z / columns, y * rows, distance, violation, misfit)
        if math.isnan(error := norm(error / columns)):
            return step
        return step._replace(error=error, is_unique=self.is_definite)
