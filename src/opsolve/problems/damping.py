"""Rules that choose the damping.

Each sees only a Tikhonov curve, so one code serves a product's singular values and the projected
problem of a Krylov method.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from .._arrays import TINY, as_nonnegative
from .._trace import doubt
from ..krylov.secular import Curve

#: A λ within this factor of the end of its range lies at that end.
_INSIDE = 1.01
#: An L-curve whose curvature stays below this has only the ripples that noise makes.
_STRAIGHT = 0.25
_NO_CORNER = (
    "The L-curve has no corner, so the damping that it chose is arbitrary, and x may be far off. "
    "To mend it, pass damp=GCV(), or Discrepancy if you know the noise."
)


class DampingRule(ABC):
    """A value of ``damp`` that is chosen from the data."""

    @abstractmethod
    def _choose(self, curve: Curve, unfitted: Callable[[float], float]) -> float:
        """Return λ = damp². ``unfitted(λ)`` is a multiple of trace(I − L (LᴴL + λ)⁻¹ Lᴴ)."""


@dataclass(frozen=True)
class Discrepancy(DampingRule):
    """Damp until the residual is as large as the noise: ‖L(X) − C‖ = safety · noise_norm.

    This is the rule to use if you know the noise. The damping that it chose is
    ``result.multiplier ** 0.5``. If no damping gives that residual, the result is not converged,
    and its status says on which side the level lies.

    Parameters
    ----------
    noise_norm : float
        The Frobenius norm of the noise in C: σ √N for N entries of standard deviation σ.
    safety : float, optional
        A margin, since too little damping does more harm than too much.

    Examples
    --------
    >>> import numpy as np
    >>> from opsolve import Discrepancy, lstsq
    >>> result = lstsq(np.diag([1, 1e-3]), [1, 0.01], damp=Discrepancy(0.02))
    >>> round(result.residual_norm, 6)
    0.0202
    """

    noise_norm: float
    safety: float = 1.01

    def __post_init__(self) -> None:
        for name in ("noise_norm", "safety"):
            object.__setattr__(self, name, as_nonnegative(getattr(self, name), name))
        if not self.safety:
            raise ValueError("safety is 0.0; expected a positive number, usually just above 1")

    @property
    def _target(self) -> float:
        return self.safety * self.noise_norm

    def _choose(self, curve: Curve, unfitted: Callable[[float], float]) -> float:
        smallest, largest = curve.extent()

        def excess(t: float) -> float:
            return curve.at(largest * largest * math.exp(t)).misfit - self._target

        low, high = 2 * math.log(smallest / largest) - 40, 40.0
        if excess(low) >= 0:
            return 0.0
        t = high if excess(high) <= 0 else brentq(excess, low, high, xtol=1e-13)
        return largest * largest * math.exp(t)


@dataclass(frozen=True)
class GCV(DampingRule):
    """Generalised cross-validation: the damping that best predicts each datum from the others.

    It needs no noise level, but it needs many data, with independent noise of equal variance.
    Without a factorisation, the trace in its denominator is estimated from random signs, with a
    fixed seed, which doubles the products in a step.

    Examples
    --------
    >>> import numpy as np
    >>> from opsolve import GCV, lstsq
    >>> s = np.logspace(0, -6, 200)
    >>> data = s + 1e-3 * np.random.default_rng(0).standard_normal(200)
    >>> damp = lstsq(np.diag(s), data, damp=GCV()).multiplier ** 0.5
    >>> 1e-4 < damp < 1e-2
    True
    """

    def _choose(self, curve: Curve, unfitted: Callable[[float], float]) -> float:
        def score(multiplier: float) -> float:
            return curve.at(multiplier).misfit / max(unfitted(multiplier), TINY)

        smallest, largest = curve.extent()
        return _minimize(score, smallest / 1e3, largest * 10)


@dataclass(frozen=True)
class LCurve(DampingRule):
    """The corner of the curve of log ‖X − near‖ against log ‖L(X) − C‖, where it bends most.

    It needs no noise level. It tends to damp too little, most of all for a smooth solution and a
    mild blur. A well-conditioned problem has no corner to find, and gets an `AccuracyWarning`.

    Examples
    --------
    >>> import numpy as np
    >>> from opsolve import LCurve, lstsq
    >>> s = np.logspace(0, -6, 200)
    >>> data = s + 1e-3 * np.random.default_rng(0).standard_normal(200)
    >>> damp = lstsq(np.diag(s), data, damp=LCurve()).multiplier ** 0.5
    >>> 1e-4 < damp < 1e-2
    True
    """

    def _choose(self, curve: Curve, unfitted: Callable[[float], float]) -> float:
        def flatness(multiplier: float) -> float:
            # In log λ the curve has the velocity s · (q, −1), and q′ = q (1 − 2 s (1 + q)).
            point = curve.at(multiplier)
            s = multiplier * point.slope
            if not (s and point.misfit):
                return 0.0
            q = math.sqrt(multiplier) * point.size / point.misfit
            q *= q
            speed = math.hypot(1, q)
            return -(q / speed) * ((1 - 2 * s * (1 + q)) / speed) / (s * speed)

        multiplier = _minimize(flatness, *curve.extent())
        curvature = -flatness(multiplier)
        doubt("L-curve", _NO_CORNER if curvature < _STRAIGHT else None)
        # A mere bend in an unfinished curve is no reason to stop short of its corner.
        # Nor is its last point, beyond which it may bend further.
        is_corner = curvature > 1 and multiplier > _INSIDE * curve.extent()[0] ** 2
        return multiplier if curve.complete or is_corner else 0.0


def _minimize(function: Callable[[float], float], low: float, high: float) -> float:
    """Find the global minimum over low ≤ √λ ≤ high, on a logarithmic grid and then closely."""

    def scaled(t: float) -> float:
        return function(high * high * math.exp(t))

    span = 2 * math.log(max(low / high, 1e-40))
    grid = np.linspace(span, 0, 3 + int(-1.5 * span)).tolist()
    best = int(np.nanargmin([scaled(t) for t in grid]))
    bounds = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    t = minimize_scalar(scaled, bounds=bounds, method="bounded", options={"xatol": 1e-5}).x
    return high * high * math.exp(t)
