"""What Newton's method needs of the linear algebra.

A model is a program in the units of a `Scaling`, with the damping as further rows of L.
"""

from __future__ import annotations

import copy
import math
from abc import ABC, abstractmethod
from typing import Self

import numpy as np

from .._arrays import Array
from ..krylov.space import norm
from .program import Iterate, Program, Scaling
from .sets import Box, Face, Sets


class Model(ABC):
    """The arrays have one row for each independent problem."""

    b: Array
    offset: Array
    sets: Sets
    #: Whether its steps are exact or at least factorised, and whether L has no null space.
    is_exact: bool
    is_factorized = True
    is_definite: bool
    #: Where ρ and δ start, and the factor by which each update should cut the violation.
    first_rho = 1.0
    first_delta = 1e-2
    good_rate: float
    #: The first steps that are taken in full. That finds a small active set the soonest.
    bold_steps = 0

    def __init__(self, program: Program, scaling: Scaling, columns: Array, rows: Array) -> None:
        """Take the positions of each problem's z and of its constraints' rows."""
        columns, rows = np.ascontiguousarray(columns), np.ascontiguousarray(rows)
        self._program, self._scaling, self._columns, self._rows = program, scaling, columns, rows
        #: The precision of the data, below which no row is taken for independent.
        self.eps = program.problem.eps
        self.offset = (scaling.rows * program.offset)[rows]
        self.sets = program.sets.scaled(scaling.rows)
        if len(rows) > 1 and (box := self.sets.as_box()):
            self.sets = Sets([box[rows]])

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
    def step(self, r: Array, face: Face, rho: Array, delta: Array, pull: Array) -> Array:
        """Minimise ‖L dz − r‖² + ρ² ‖√D G dz + excess‖² + δ² ‖dz − pull‖²."""

    @abstractmethod
    def without_equations(self) -> Self:
        """Return the model of the constraints alone."""

    @abstractmethod
    def gradient_size(self, misfit: Array, summands: Array, multiplier: Array) -> Array:
        """Return what a gradient is measured against, given these norms."""

    def head_start(self, Z: Array, Y: Array) -> tuple[Array, Array, Array]:
        """Return a better z and y, if those come cheaply, and which problems they settle."""
        return Z, Y, np.zeros(len(Z), bool)

    def sensitivity(self, z: Array, face: Face | None, rho: Array, delta: Array) -> Array:
        """Return the change in z that rounding the data would make, if that is known."""
        return np.full(z.shape, math.nan)

    def finish(self, Z: Array, Y: Array, errors: Array) -> None:
        """Improve the answers of Newton's method in place, if there is a way to."""
        return

    def sets_of(self, numbers: Array) -> Sets:
        """Return the sets of some of the problems."""
        box = self.sets.members[0]
        return Sets([box[numbers]]) if isinstance(box, Box) and box.lower.ndim > 1 else self.sets

    def __getitem__(self, kept: Array) -> Self:
        other = copy.copy(self)
        other.b, other.offset, other.sets = self.b[kept], self.offset[kept], self.sets_of(kept)
        return other

    def gather(self, point: Iterate) -> tuple[Array, Array]:
        """Return z and y in the model's units and order."""
        columns, rows = self._scaling
        return (point.z * columns)[self._columns], (point.y / rows)[self._rows]

    def scatter(
        self, Z: Array, Y: Array, distance: float, violation: float, errors: Array | None = None
    ) -> Iterate:
        """Undo `gather`."""
        columns, rows = self._scaling
        z, y = np.empty(len(columns)), np.empty(len(rows))
        z[self._columns], y[self._rows] = Z, Y
        error = math.nan if errors is None else norm((errors / columns[self._columns]).ravel())
        misfit = self._misfit(Z)
        return Iterate(
            z / columns, y * rows, distance, violation, misfit, None if math.isnan(error) else error
        )

    def _misfit(self, Z: Array) -> float:
        return norm((self.b - self.L(Z)).ravel())
