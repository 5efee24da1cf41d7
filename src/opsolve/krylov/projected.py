"""The small problem on a Krylov space, min ‖R h − f‖² + λ ‖h‖², at O(k) for each λ.

The Lanczos matrix T = RᵀR is never formed. Rounding it would erase the singular values of R below
√eps, and spoil the solves for the multipliers of that size. Instead, with μ = √λ,

    [−μ  Rᵀ] [−μ h]   [c]
    [ R  μ ] [ R h] = [0]        gives        (T + λ) h = c,

and interleaving its two halves makes this matrix tridiagonal.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal, lapack

from .._arrays import Array
from .secular import Curve, Point
from .space import norm
from .step import Step


class Projected(Curve):
    """The columns of the bidiagonal R, as a recurrence has yielded them."""

    def __init__(self, start: Step) -> None:
        self.gradient = start.gradient  # γ₀, with Rᵀ f = γ₀ e₁
        self.latest = start
        self.order = 0
        # ρ₁, θ₁, …, ρₖ, 0. SciPy refuses the smallest orders, hence one more, decoupled row.
        self._off = self._f = np.zeros(0)

    def extend(self, step: Step) -> None:
        """Add a step's column."""
        if self.order:
            self._off[-1] = self.latest.column.theta
        self._off = np.concatenate([self._off, (step.column.rho, 0)])
        self._f = np.append(self._f, step.column.phi)
        self.order, self.latest = self.order + 1, step

    def at(self, multiplier: float) -> Point:
        k, mu = self.order, max(math.sqrt(multiplier), 1e-30 * float(self._off[0]))
        diagonal, c = np.empty(2 * k + 1), np.zeros(2 * k + 1)
        diagonal[::2], diagonal[1::2] = -mu, mu
        *factors, _ = lapack.dgttrf(self._off, diagonal, self._off)

        c[0] = self.gradient
        both = lapack.dgttrs(*factors, c)[0]
        h = both[:-1:2] / -mu
        size = norm(h)
        misfit = math.hypot(norm(both[1::2] - self._f), self.latest.residual)

        c[:-1:2] = unit = h / size
        tangent = lapack.dgttrs(*factors, c)[0][:-1:2] / -mu
        return Point(multiplier, h, size, tangent, float(unit.dot(tangent)), misfit)

    def gradient_at(self, point: Point) -> float:
        """Return the full problem's gradient norm, γₖ₊₁ |hₖ| (Xu and Peng's Theorem 10)."""
        rho, theta = self.latest.column[:2]
        return abs(rho * (theta * float(point.h[-1])))

    def extent(self) -> tuple[float, float]:
        off = self._off[:-1]
        smallest, largest = singular_value(off, 0), singular_value(off, self.order - 1)
        return max(smallest, 1e-16 * largest), largest


def singular_value(entries: Array, index: int) -> float:
    """Return a singular value, counted from the smallest, of the bidiagonal ρ₁, θ₁, …, ρₖ."""
    # With μ = 0 the matrix above has the eigenvalues ±σ.
    order, scale = (len(entries) + 1) // 2, float(entries.max())
    place = order + index
    values = eigvalsh_tridiagonal(
        np.zeros(2 * order), entries / scale, select="i", select_range=(place, place), tol=1e-30
    )
    return scale * float(values[0])


def least_singular_value(bidiagonal: list[float]) -> float:
    """Return the least singular value of the bidiagonal ρ₁, θ₁, ρ₂, …, or infinity if empty."""
    entries = np.abs(bidiagonal[:-1])
    return singular_value(entries, 0) if entries.size else math.inf
