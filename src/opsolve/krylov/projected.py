"""The small problem on a Krylov space, min ‖R h − f‖² + λ ‖h‖², at O(k) for each λ."""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal, lapack

from .._arrays import Array, Function
from .secular import Curve, Point
from .space import norm
from .step import Step


class Projected(Curve):
    """The columns of the bidiagonal R, as a recurrence has yielded them."""

    def __init__(self, start: Step) -> None:
        self.gradient = start.gradient  # γ₀, with Rᵀ f = γ₀ e₁
        self.latest = start
        self.order = 0
        self._columns = np.empty((3, 64))

    def extend(self, step: Step) -> None:
        """Add a step's column."""
        if self.order == self._columns.shape[1]:
            self._columns = np.hstack([self._columns, self._columns])
        self._columns[:, self.order] = step.column[:3]
        self.order += 1
        self.latest = step
        self.rho, self.theta, self.phi = self._columns[:, : self.order]

    def at(self, multiplier: float) -> Point:
        solve = self._factorize(multiplier)
        first = np.zeros(self.order)
        first[0] = self.gradient
        h = solve(first)
        size = norm(h)
        unit = h / size
        tangent = solve(unit)
        defect = self.rho * h - self.phi
        defect[:-1] += self.theta[:-1] * h[1:]
        misfit = math.hypot(norm(defect), self.latest.residual)
        return Point(multiplier, h, size, tangent, float(unit @ tangent), misfit)

    def gradient_at(self, point: Point) -> float:
        """Return the full problem's gradient norm, γₖ₊₁ |hₖ| (Xu and Peng's Theorem 10)."""
        return abs(float(self.rho[-1] * (self.theta[-1] * point.h[-1])))

    def extent(self) -> tuple[float, float]:
        # [0 Rᵀ; R 0] has the eigenvalues ±σ.
        k, scale = self.order, float(self.rho.max())
        matrix = np.zeros(2 * k), self._interleaved() / scale
        low, high = (
            eigvalsh_tridiagonal(*matrix, select="i", select_range=(i, i))[0]
            for i in (k, 2 * k - 1)
        )
        return scale * max(float(low), 1e-16 * float(high)), scale * float(high)

    def _interleaved(self) -> Array:
        """Return ρ₁, θ₁, ρ₂, …, ρₖ: the off-diagonal of [0 Rᵀ; R 0], shuffled to a tridiagonal."""
        return self._columns[:2, : self.order].T.ravel()[:-1]

    def _factorize(self, multiplier: float) -> Function:
        """Return c ↦ (T + λ)⁻¹ c, by way of the tridiagonal [−μ Rᵀ; R μ] with μ = √λ.

        T = RᵀR itself is never formed. Rounding it would erase the singular values of R below
        √eps, and the solves would be wrong for the multipliers of that size.
        """
        mu = max(math.sqrt(multiplier), 1e-30 * float(self.rho[0]))
        # SciPy's wrapper refuses the smallest orders, so the matrix ends in one decoupled row.
        diagonal, off = np.full(2 * self.order + 1, mu), np.zeros(2 * self.order)
        diagonal[::2] = -mu
        off[:-1] = self._interleaved()
        *factors, _ = lapack.dgttrf(off, diagonal, off)

        def solve(c: Array) -> Array:
            padded = np.zeros(len(diagonal))
            padded[:-1:2] = c
            return np.asarray(lapack.dgttrs(*factors, padded)[0][:-1:2] / -mu)

        return solve
