"""Newton steps by conjugate gradients, which need only products."""

from __future__ import annotations

import copy
from typing import Self

import numpy as np

from .._arrays import Array, Function
from ..krylov.normal import normal_cg, roughly
from ..krylov.space import SERIAL, Map
from .model import Model
from .program import Equilibration, Program
from .sets import Linearisation

#: The most steps of conjugate gradients, and the gain in the gradient at which they stop.
_INNER_STEPS, _INNER_GAIN = 1000, 1e-2


class IterativeModel(Model):
    """One problem, whose only preconditioner is a diagonal."""

    is_exact, good_rate = False, 0.3

    def __init__(self, program: Program, scaling: Equilibration) -> None:
        places = (np.arange(len(side))[None] for side in scaling)
        super().__init__(program, scaling, program.sets.scaled(scaling.rows), *places)
        self._damping = program.damp / scaling.columns if program.damp else np.zeros(0)
        self.b = np.concatenate([program.b, 0 * self._damping])[None]
        self.is_definite, self._has_equations = bool(program.damp), True

    def L(self, z: Array) -> Array:
        if not self._has_equations:
            return z[:, :0]
        image = self._program.L.forward(z[0] / self._scaling.columns)
        return (np.concatenate([image, self._damping * z[0]]) if self._damping.size else image)[
            None
        ]

    def G(self, z: Array) -> Array:
        return (self._scaling.rows * self._program.G.forward(z[0] / self._scaling.columns))[None]

    def adjoint(self, r: Array, y: Array) -> Array:
        program, m = self._program, len(self._program.b)
        g = program.G.adjoint(self._scaling.rows * y[0])
        if self._has_equations:
            g = g + program.L.adjoint(r[0, :m]) + (program.damp * r[0, m:] if program.damp else 0)
        return (g / self._scaling.columns)[None]

    def step(
        self, r: Array, local: Linearisation, rho: Array, delta: Array, to_centre: Array
    ) -> Array:
        cuts = np.cumsum([r.shape[1], local.excess.shape[1]])

        def forward(z: Array) -> Array:
            Z = z[None]
            return np.concatenate([self.L(Z), rho * local.root(self.G(Z)), delta * Z], 1)[0]

        def adjoint(u: Array) -> Array:
            r, y, w = np.split(u[None], cuts, 1)
            return (self.adjoint(r, rho * local.root(y)) + delta * w)[0]

        rhs = np.concatenate([r, -rho * local.excess, delta * to_centre], 1)[0]
        inverse = self._preconditioner(local, rho.item())
        steps = normal_cg(Map(forward, adjoint, SERIAL), rhs, 0.0, inverse, None)
        steps = self._program.budget.timely(steps)
        if not self._has_equations:  # then the rows can often be met exactly
            return roughly(steps, _INNER_GAIN**3, _INNER_STEPS, misfit_factor=1e-4)[None]
        return roughly(steps, _INNER_GAIN, _INNER_STEPS)[None]

    def _preconditioner(self, local: Linearisation, rho: float) -> Function:
        program, (columns, rows), D = self._program, self._scaling, local.diagonal[0]
        if not self._has_equations:
            return np.asarray
        pairs = zip(program.rows, program.sets.split(rows * np.sqrt(D)), strict=True)
        squares = sum(each.sizes.columns(w[:: 1 + each.is_complex]) ** 2 for each, w in pairs)
        diagonal = 1 + rho**2 * np.repeat(squares, 1 + program.is_complex) / columns**2
        return lambda g: g / diagonal

    def without_equations(self) -> Self:
        other = copy.copy(self)
        other._has_equations, other.b = False, self.b[:, :0]
        return other

    def gradient_size(self, misfit: Array, magnitudes: Array, multiplier: Array) -> Array:
        return np.maximum(misfit, 1e-3 * magnitudes)
