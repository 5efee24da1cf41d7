"""An operator in diagonal form, for which every damping is as easy as none."""

from __future__ import annotations

import math
from typing import NamedTuple

from .._arrays import Array, Function
from ..forms.form import scattered
from ..krylov.secular import Curve, Point, within
from ..krylov.space import norm


class Spectrum(NamedTuple):
    """L = U diag(values) Vᴴ, where U and V have orthonormal columns."""

    #: Nonzero, and of any phase.
    values: Array
    U: Function
    UH: Function
    V: Function
    VH: Function
    #: 2 if U's columns are orthonormal over the reals only, so that a complex datum counts twice.
    per_datum: int = 1

    @classmethod
    def of(cls, values: Array, U: Function, UH: Function, V: Function, VH: Function) -> Spectrum:
        """Leave out the values that are zero."""
        kept = values != 0
        if kept.all():
            return cls(values, U, UH, V, VH)
        return cls(
            values[kept],
            lambda h: U(scattered(h, kept, len(kept))),
            lambda b: UH(b)[kept],
            lambda h: V(scattered(h, kept, len(kept))),
            lambda z: VH(z)[kept],
        )

    def divisors(self, multiplier: float) -> Array:
        """Return (|σ|² + λ) / conj(σ), with no square to underflow."""
        return self.values + multiplier / self.values.conj() if multiplier else self.values

    def solve(self, b: Array, multiplier: float = 0.0) -> Array:
        """Return (LᴴL + λ)⁺ Lᴴ b."""
        return self.V(self.UH(b) / self.divisors(multiplier))

    def adjoint(self, z: Array, multiplier: float = 0.0) -> Array:
        """Apply the adjoint of `solve`."""
        return self.U(self.VH(z) / self.divisors(multiplier).conj())

    def normal(self, g: Array, multiplier: float) -> Array:
        """Return (LᴴL + λ)⁻¹ g, leaving out the null space of L."""
        return self.V(self.VH(g) / self.divisors(multiplier) / self.values.conj())

    def correction(self, r: Array, z: Array, multiplier: float) -> Array:
        """Return the step from z, whose residual is r, to the damped minimiser."""
        return self.solve(r, multiplier) - multiplier * self.normal(z, multiplier)

    def curve(self, b: Array) -> Filter:
        """Return the Tikhonov curve of a right side."""
        beta = self.UH(b)
        return Filter(self.values, beta, norm(b - self.U(beta)))


class Filter(Curve):
    """The Tikhonov curve of diag(values) h ≈ beta, beside data of this norm that no h reaches."""

    def __init__(self, values: Array, beta: Array, outside: float) -> None:
        self.beta, self._outside = beta, outside
        self._sigma, self._weight = abs(values), abs(beta)
        self.gradient = norm(self._sigma * self._weight)

    def within(self, radius: float, least: float = 0.0) -> float:
        """Return the least multiplier ≥ ``least`` at which ‖h‖ ≤ radius."""
        if math.isinf(radius):
            return least
        # At this guess the largest single component has that norm.
        guess = float((self._sigma * (self._weight / radius - self._sigma)).max())
        return within(self, radius, least, guess).multiplier

    def at(self, multiplier: float) -> Point:
        damped = multiplier / self._sigma
        shifted = self._sigma + damped  # (σ² + λ)/σ, with no square to underflow
        h = self._weight / shifted
        size = norm(h)
        misfit, unit = math.hypot(self._outside, norm(h * damped)), h / (size or 1)
        tangent = unit / shifted / self._sigma
        return Point(multiplier, h, size, tangent, float(unit @ tangent), misfit)

    def extent(self) -> tuple[float, float]:
        return float(self._sigma.min()), float(self._sigma.max())

    def unfitted(self, multiplier: float, rows: int) -> float:
        """Return trace(I − L (LᴴL + λ)⁻¹ Lᴴ), for data with this many rows."""
        damped = multiplier / self._sigma
        return max(rows - self._sigma.size, 0) + float((damped / (self._sigma + damped)).sum())
