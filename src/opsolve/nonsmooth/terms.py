"""The convex functions in a cost, and the balls of the norms among them.

Each has the interface of a set, since a set is the function that is 0 or infinite. For a term f,
the *excess* of v is v − prox(v), where prox(v) minimises f(s) + ‖s − v‖². That excess is half a
subgradient of f at prox(v), as a constraint's is a multiplier there.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from .._arrays import (
    TINY,
    Array,
    Function,
    Pair,
    from_reals,
    max_entry,
    quotients,
    scaling_by,
    to_reals,
)
from .._shapes import Shape
from ..constrained.sets import Linearisation, Set, with_typical
from ..krylov.space import frobenius
from .magnitudes import Grouping, decompose

#: A radius counts as at least this part of the size of what the value adds up.
_LEAST_RADIUS = 1e-6


@dataclass
class CostTerm(Set):
    """A function of the magnitudes σ of an array, which has a weight on each."""

    shape: Shape
    axes: Grouping
    weights: Any
    is_complex: bool = False
    is_finite = True

    def __post_init__(self) -> None:
        self.length = math.prod(self.shape) * (1 + self.is_complex)

    @abstractmethod
    def removed(self, sigma: Array) -> Array:
        """Return what the proximal map takes from each magnitude."""

    @abstractmethod
    def radial_root(self, sigma: Array, removed: Array) -> Function:
        """Return the square root of the derivative of `removed`."""

    def array(self, v: Array) -> Array:
        """Give a flat value of real numbers its shape and its dtype."""
        return from_reals(v, self.is_complex).reshape(self.shape)

    def _flat(self, V: Array) -> Array:
        return to_reals(np.ravel(V), self.is_complex)

    def _magnitudes(self, s: Array) -> Array:
        return decompose(self.array(s), self.axes).sigma

    def norm(self, s: Array) -> float:
        """Return the function's value, or for a ball the norm: by default Σ w σ."""
        return float(np.sum(self.weights * self._magnitudes(s)))

    def value(self, s: Array) -> float:
        return self.norm(s) if self.is_finite else 0.0

    def excess(self, v: Array) -> Array:
        found = decompose(self.array(v), self.axes)
        return self._flat(found.with_magnitudes(self.removed(found.sigma)))

    def prox(self, v: Array) -> Array:
        found = decompose(self.array(v), self.axes)
        removed = self.removed(found.sigma)
        return self._flat(found.with_magnitudes(found.sigma - removed)) if removed.any() else v

    def linearise(self, v: Array) -> Linearisation:
        found = decompose(self.array(v), self.axes)
        removed = self.removed(found.sigma)
        root = found.derivative_root(removed, self.radial_root(found.sigma, removed))
        return Linearisation(
            self._flat(found.with_magnitudes(removed)),
            lambda d: self._flat(root(self.array(d))),
        )

    def admit(self, weights: Array) -> Array:
        """The entries of a group must share their scaling."""
        if self.axes is None:
            return super().admit(weights)
        logs = np.log(with_typical(weights))[:: 1 + self.is_complex]
        shared = np.exp(logs.reshape(self.shape).mean(self.axes, keepdims=True))
        return np.repeat(np.broadcast_to(shared, self.shape), 1 + self.is_complex)

    def _by_magnitude(self, scaling: Array) -> Any:
        """Return an admitted scaling with one number for each magnitude, or one in all."""
        if self.axes is None or not np.ptp(scaling):
            return scaling[0]
        return scaling[:: 1 + self.is_complex].reshape(self.shape).max(self.axes, keepdims=True)

    def scaled(self, weights: Array) -> Self:
        return replace(self, weights=self.weights / self._by_magnitude(weights))


@dataclass
class SumOfMagnitudes(CostTerm):
    """Σ w σ, rounded off to σ² / κ near zero (Huber, 1964). A weight may be infinite."""

    softness: Any = 0.0

    def norm(self, s: Array) -> float:
        if not np.any(self.softness):
            return super().norm(s)
        sigma = self._magnitudes(s)
        slope = np.minimum(sigma / self.softness, self.weights / 2)
        return float(np.sum(slope * (2 * sigma - self.softness * slope)))

    def removed(self, sigma: Array) -> Array:
        return np.minimum(sigma / (1 + self.softness), self.weights / 2)

    def radial_root(self, sigma: Array, removed: Array) -> Function:
        return scaling_by((removed < self.weights / 2) / np.sqrt(1 + self.softness))

    def scaled(self, weights: Array) -> Self:
        d = self._by_magnitude(weights)
        return replace(self, weights=self.weights / d, softness=self.softness * d * d)

    @property
    def slopes(self) -> tuple[Any, Any]:
        """The least and the greatest multiplier, if each real entry counts by itself."""
        return -self.weights / 2, self.weights / 2


@dataclass
class Pinball(SumOfMagnitudes):
    """Σ w max(q s, (q − 1) s), on real entries (Koenker and Bassett, 1978)."""

    quantile: float = 0.5

    @property
    def slopes(self) -> tuple[Any, Any]:
        return (self.quantile - 1) * self.weights / 2, self.quantile * self.weights / 2

    def norm(self, s: Array) -> float:
        return 2 * float(np.sum(np.maximum(*(slope * self.array(s) for slope in self.slopes))))

    def excess(self, v: Array) -> Array:
        return np.clip(self.array(v), *self.slopes).ravel()

    def prox(self, v: Array) -> Array:
        return v - self.excess(v)

    def linearise(self, v: Array) -> Linearisation:
        is_at_kink = (excess := self.excess(v)) == v
        return Linearisation(excess, scaling_by(is_at_kink))


class Largest(CostTerm):
    """max w σ. By Moreau's identity, its excess is the projection on a ball of Σ σ / w."""

    def norm(self, s: Array) -> float:
        return float(np.max(self.weights * self._magnitudes(s)))

    @property
    def _reciprocals(self) -> Array:
        """A magnitude without weight has no part in that ball."""
        return quotients(1.0, self.weights)

    def removed(self, sigma: Array) -> Array:
        u = self._reciprocals
        return (u > 0) * np.maximum(sigma - _threshold(sigma, u, 1 / 2) * u, 0)

    def radial_root(self, sigma: Array, removed: Array) -> Function:
        normal = (removed > 0) * self._reciprocals
        if not _threshold(sigma, self._reciprocals, 1 / 2):  # the value is zero, and stays so
            return scaling_by(self._reciprocals > 0)
        return lambda d: (removed > 0) * d - _along(normal, d)


@dataclass
class NormBall(CostTerm):
    """The set in which a norm is at most the radius."""

    radius: Any = 1.0
    is_finite = False

    def dual(self, y: Array) -> Any:
        """Return the dual norm of a multiplier, or each entry's under a bound on each."""
        return quotients(self._magnitudes(y), self.weights)

    def support(self, y: Array) -> Pair:
        return y, np.sum(self.radius * self.dual(y)) / (y @ y or 1) * y


class SumBall(NormBall):
    """Σ w σ ≤ radius."""

    def removed(self, sigma: Array) -> Array:
        return np.minimum(sigma, _threshold(sigma, self.weights, self.radius) * self.weights)

    def radial_root(self, sigma: Array, removed: Array) -> Function:
        if not removed.any():
            return np.zeros_like
        is_kept = (removed < sigma) | (self.weights == 0)
        return lambda d: ~is_kept * d + _along(is_kept * self.weights, d)

    def violation(self, s: Array, sizes: Array) -> float:
        return (self.norm(s) - self.radius) / max(
            self.radius, _LEAST_RADIUS * self.norm(sizes), TINY
        )

    def dual(self, y: Array) -> float:
        return float(super().dual(y).max())


class LargestBall(NormBall):
    """w σ ≤ radius, for each magnitude."""

    def norm(self, s: Array) -> float:
        return float(np.max(self.weights * self._magnitudes(s)))

    def removed(self, sigma: Array) -> Array:
        return np.fmax(sigma - self.radius / self.weights, 0)

    def radial_root(self, sigma: Array, removed: Array) -> Function:
        return scaling_by(1.0 * (removed > 0))

    def violation(self, s: Array, sizes: Array) -> float:
        radius = np.maximum(self.radius, max(_LEAST_RADIUS * self.norm(sizes), TINY))
        return float(np.max(self.weights * self.removed(self._magnitudes(s)) / radius))


def _threshold(sigma: Array, weights: Any, total: float) -> float:
    """Return the least θ ≥ 0 with Σ w max(σ − θ w, 0) ≤ total, by sorting (Duchi et al., 2008)."""
    w = np.broadcast_to(weights, sigma.shape).ravel()
    sigma, w = sigma.ravel()[w > 0], w[w > 0]
    order = np.argsort(-sigma / w)
    return max_entry((np.cumsum((w * sigma)[order]) - total) / np.cumsum((w * w)[order]))


def _along(direction: Array, d: Array) -> Array:
    unit = direction / (frobenius(direction) or 1)
    return unit * np.sum(unit * d)
