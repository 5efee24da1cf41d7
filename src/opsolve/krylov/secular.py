"""The Tikhonov curve λ ↦ h(λ), and the point on it that has a given norm."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

from .._arrays import Array


class Point(NamedTuple):
    """The minimiser h of ‖R h − f‖² + λ ‖h‖²."""

    multiplier: float
    h: Array
    #: ‖h‖.
    size: float
    #: (RᵀR + λ)⁻¹ h / ‖h‖, which is −(dh/dλ) / ‖h‖.
    tangent: Array
    #: −d log ‖h‖ / dλ.
    slope: float
    #: The norm of the residual, including the part that no h can reach.
    misfit: float

    @property
    def residual(self) -> float:
        """The root of the least cost: the misfit, with the damping term."""
        return math.hypot(self.misfit, math.sqrt(self.multiplier) * self.size)


class Curve(ABC):
    """A least-squares problem that is cheap to solve again for each multiplier λ."""

    #: ‖Rᵀ f‖, so that ‖h(λ)‖ ≤ gradient / λ.
    gradient: float
    #: False while more Krylov steps may still change the curve at small multipliers.
    complete = True

    @abstractmethod
    def at(self, multiplier: float) -> Point:
        """Solve for this multiplier."""

    @abstractmethod
    def extent(self) -> tuple[float, float]:
        """Return the smallest and the largest singular value of R."""


def within(
    curve: Curve, radius: float, least: float = 0.0, guess: float = 0.0, rtol: float = 1e-15
) -> Point:
    """Return the point with the least multiplier ≥ ``least`` that has ‖h‖ ≤ radius.

    This is Moré and Sorensen's iteration, Xu and Peng's Algorithm 15: Newton's method on
    1/‖h(λ)‖ = 1/radius. That function is concave, so a step from the right of the root lands on
    its left, and from there the steps rise to the root without passing it. A step that does not
    has met rounding error, and ends the iteration.
    """
    ceiling = max(curve.gradient / radius, least)
    point = curve.at(min(max(guess, least), ceiling))
    for _ in range(3):  # a long step back suffers cancellation, and may fall short
        if point.size < radius * (1 - rtol) and point.multiplier > least:
            point = curve.at(max(_newton(point, radius), least))
    for _ in range(200):
        if point.size <= radius * (1 + rtol):
            break
        multiplier = min(_newton(point, radius), ceiling)
        if not multiplier > point.multiplier:
            break
        previous, point = point, curve.at(multiplier)
        if not point.size < previous.size:
            break
    return point


def _newton(point: Point, radius: float) -> float:
    if not 0 < point.slope < math.inf:
        return 0.0
    return point.multiplier + (point.size - radius) / radius / point.slope
