"""What Newton's method needs of the linear algebra.

A model is a program in the units of a `Equilibration`, with the damping as further rows of L.
"""

from __future__ import annotations

import copy
import math
from abc import ABC, abstractmethod
from typing import Self

import numpy as np

from .._arrays import Array
from ..krylov.space import norm
from .program import Equilibration, Iterate, Program
from .sets import Linearisation, Sets


class Model(ABC):
    """The arrays have one row for each independent problem."""

    b: Array
    #: Whether its steps are exact, and whether L has no null space.
    is_exact: bool
    is_definite: bool
    #: Where δ starts, and the factor by which each update should cut the violation.
    first_delta = 1e-2
    good_rate: float

    def __init__(
        self, program: Program, scaling: Equilibration, sets: Sets, columns: Array, rows: Array
    ) -> None:
        """Take the positions of each problem's z and of its constraints' rows. Padding has −1."""
        self._program, self._scaling, self._columns, self._rows = program, scaling, columns, rows
        self.eps = program.problem.eps
        self.sets, self.offset = sets, (scaling.rows * program.offset)[rows] * (rows >= 0)

    @abstractmethod
    def L(self, z: Array) -> Array:
        """Apply the equations' operator."""

    @abstractmethod
    def G(self, z: Array) -> Array:
        """Apply the constraints' operator."""

    @abstractmethod
    def adjoint(self, r: Array, y: Array) -> Array:
        """Return Lᵀ r + Gᵀ y."""

    @abstractmethod
    def step(
        self, r: Array, local: Linearisation, rho: Array, delta: Array, to_centre: Array
    ) -> Array:
        """Minimise ‖L dz − r‖² + ρ² ‖√D G dz + excess‖² + δ² ‖dz − to_centre‖²."""

    @abstractmethod
    def without_equations(self) -> Self:
        """Return the model of the constraints alone."""

    @abstractmethod
    def gradient_size(self, misfit: Array, magnitudes: Array, multiplier: Array) -> Array:
        """Return what a gradient is measured against, given these norms."""

    def head_start(self, Z: Array, Y: Array) -> tuple[Array, Array, Array]:
        """Return a better z and y if those come cheaply, and the errors, where they are done."""
        return Z, Y, np.full(Z.shape, math.inf)

    def sensitivity(
        self, z: Array, y: Array, local: Linearisation, rho: Array, delta: Array
    ) -> Array:
        """Return the change in z that rounding the data would make, if that is known."""
        return np.full(z.shape, math.nan)

    def __getitem__(self, kept: Array) -> Self:
        other = copy.copy(self)
        other.b, other.offset, other.sets = self.b[kept], self.offset[kept], self.sets[kept]
        return other

    def gather(self, point: Iterate) -> tuple[Array, Array]:
        """Return z and y in the model's units and order."""
        columns, rows = self._scaling
        return (point.z * columns)[self._columns], (point.y / rows)[self._rows] * (self._rows >= 0)

    def scatter(
        self, Z: Array, Y: Array, distance: float, violation: float, errors: Array | None = None
    ) -> Iterate:
        """Undo `gather`."""
        columns, rows = self._scaling
        z, y = np.zeros(len(columns)), np.zeros(len(rows) + 1)
        z[self._columns], y[self._rows] = Z, Y
        step = Iterate(z / columns, y[:-1] * rows, distance, violation, self._misfit(Z))
        if errors is None or math.isnan(error := norm((errors / columns[self._columns]).ravel())):
            return step
        return step._replace(error=error, is_unique=self.is_definite)

    def _misfit(self, Z: Array) -> float:
        return norm((self.b - self.L(Z)).ravel())
