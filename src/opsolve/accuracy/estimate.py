"""The likely error in an answer: what its method has left undone, and what rounding the data does.

With r the residual, moving each entry of the data by a rounding changes z by (Wedin, 1973)

    L⁺ (δb − δL z)  +  (LᴴL)⁺ δLᴴ r  +  (1 − L⁺L) δLᴴ (L⁺)ᴴ z.

Norms bound that at no cost. If they leave a doubt, each part is computed for a random δL and δb.
A method says only how it knows L⁺, through a `Sensitivity`.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np

from .._arrays import Array, double_dtype
from ..inverses.regularity import unit_noise
from .answer import DOUBTFUL, Accuracy, is_poor, relative
from .point import TrialPoint

#: Beyond this many times the error from rounding, another method may do better.
_IMPROVABLE = 100
#: The most that a spread gradient may lower an estimate.
GAIN = 30


def estimate_error(
    point: TrialPoint,
    unsettled: float,
    from_rounding: float,
    *,
    unique: bool | None,
    is_exact: bool,
    is_rank_ambiguous: bool = False,
) -> Accuracy:
    """Assess a converged point, given the norms of its two errors.

    ``unsettled`` is what the steps or the corrections have left. A method that ``is_exact`` has no
    tolerance to lower, and may have cut off all that an ambiguous rank leaves in doubt.
    """
    error = relative(point, unsettled + from_rounding)
    is_settled = unsettled <= _IMPROVABLE * from_rounding or not is_poor(point.problem, error)
    return Accuracy(
        max(error, 1.0) if is_exact and is_rank_ambiguous and not unique else error,
        unique=point.multiplier > 0 or unique,
        is_rank_ambiguous=is_rank_ambiguous,
        from_tolerance=not is_exact and unsettled > from_rounding,
        inherent=is_exact and is_settled,
    )


def from_gradient(gradient: float, sigma: float, largest: float, most_gain: float = GAIN) -> float:
    """Return the error that an iteration's gradient leaves, with singular values in this range.

    It is at most gradient / σ². A steady iteration leaves its gradient spread over the spectrum,
    which gains the square root of the condition. With clusters it may not, so the gain has a cap.
    """
    return gradient / sigma / sigma / min(math.sqrt(max(largest / sigma, 1)), most_gain)


class Sensitivity(ABC):
    """How far a change in the residual or in the gradient moves a point."""

    #: How much of a residual that could be zero counts as the method's own error.
    _share_left = 0.0

    def __init__(self, point: TrialPoint) -> None:
        self.point, self.problem = point, point.problem

    @abstractmethod
    def of_residual(self, r: Array) -> float:
        """Return ‖L⁺ r‖."""

    @abstractmethod
    def of_gradient(self, g: Array) -> float:
        """Return ‖(LᴴL + λ)⁺ g‖."""

    @abstractmethod
    def typical(self) -> tuple[float, float]:
        """Return the likely values of those two, for random vectors of length 1."""

    def from_rounding(self) -> float:
        """Return the likely change in z from rounding the data."""
        point = self.point
        error = self._from_norms() if point.norms_will_do else math.inf
        return error if relative(point, error) < DOUBTFUL / 100 else self._from_trials()

    def _from_norms(self) -> float:
        point, stopping = self.point, self.problem.stopping
        in_residual = stopping.eps * (stopping.magnitude * point.extent + stopping.reference)
        if point.misfit <= point.noise:  # then it is the method's own backward error
            in_residual = max(in_residual, point.misfit / 4)
        to_residual, to_gradient = self.typical()
        return (
            to_residual * in_residual
            + to_gradient * stopping.eps * stopping.magnitude * point.misfit
        )

    def _from_trials(self) -> float:
        point = self.point
        is_consistent = not (self._has_residual or point.multiplier)
        left = self._share_left * point.r if is_consistent else 0
        error = self._response(lambda e: self.of_residual(left + e), point.abs_sums, point.r)
        if not is_consistent:
            sizes = self.problem.scales.sizes.columns(self._true_residual)
            error += self._response(self.of_gradient, sizes, point.z)
        return error

    def _response(self, length: Callable[[Array], float], sizes: Array, like: Array) -> float:
        """Return the typical value of a length, for roundings of these sizes."""
        lengths: list[float] = []
        for seed in range(3):
            noise = unit_noise(len(like), double_dtype(like.dtype), seed)
            lengths.append(length(self.problem.eps / 2 * sizes * noise))
            if lengths[0] < 1e-4 * DOUBTFUL * self.point.extent:  # no second could raise a doubt
                break
        return math.hypot(*lengths) / math.sqrt(len(lengths))

    @cached_property
    def _true_residual(self) -> Array:
        """|r|, without the entries that are rounding errors."""
        r = abs(self.point.r)
        return np.where(r > self.problem.rounding * self.point.row_sizes, r, 0)

    @cached_property
    def _has_residual(self) -> bool:
        return self.point.balanced(self._true_residual) > 10 * self.problem.rounding
