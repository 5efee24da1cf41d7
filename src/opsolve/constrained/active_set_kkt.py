"""The KKT system of a large problem on one active set, by static regularisation and refinement."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from .._arrays import EPS, TINY, Array, Pair, max_norm, row_lengths
from ..inverses.saddle import Regularisation, saddle
from ..krylov.space import SERIAL, norm
from .linear import Linear

#: The most steps of refinement. Each must cut a residual, or the step, by the second figure.
_REFINEMENTS, _CONTRACTION = 12, 0.3
#: A sum is zero if it is within this many roundings of the size of its terms.
_ROUNDINGS = 8
#: That holds up to this many terms. Beyond, the error grows with the root of their number.
_SHORT = 500
#: Active rows that depend on each other may conflict by this many times that, since the rounding
#: errors in all their bounds can gather in one of them.
_DEPENDENT = 8
#: Without damping, a unit vector with a shorter image under L belongs to its null space.
_NULL = 1e-12
#: A probe of which refinement leaves less than this has no part along a tiny singular value.
_GONE = 1e-3


class Minimiser(NamedTuple):
    """The minimiser on one active set, with its multipliers and their rounding errors."""

    z: Array
    y: Array
    #: The rounding error of each value, and of each multiplier.
    in_values: Array
    in_multipliers: Array
    #: Whether the active rows are met, and whether the gradient is accounted for.
    is_feasible: bool
    is_stationary: bool


class ActiveSetKKT:
    """One factorisation. Each value is active on the side −1 or 1, or is free with 0."""

    def __init__(self, linear: Linear, sides: Array, regularisation: Regularisation) -> None:
        self._linear, self.regularisation = linear, regularisation
        N, n = linear.gram, linear.L.shape[1]
        self._is_pinned, self._rows = sides[:n] != 0, n + np.flatnonzero(sides[n:])
        self._bounds = np.where(sides > 0, linear.box.upper, linear.box.lower)
        self._free = free = np.flatnonzero(~self._is_pinned)

        def factorize() -> tuple[Any, ...]:
            E = linear.G[self._rows - n]
            return E, E.T, saddle(N[free][:, free], E[:, free], regularisation)

        key = (sides != 0).tobytes(), regularisation
        self._E, self._ET, self._solve = linear.memo.cached("saddle", key, factorize)

    def _residuals(self, z: Array, y: Array) -> Pair:
        """Return the gradient, and by how much the active rows are missed."""
        own = self._linear
        gradient = own.transposed @ (own.b - own.stored @ z) - self._ET @ y
        return gradient, self._bounds[self._rows] - self._E @ z

    def _step(self, gradient: Array, misses: Array) -> Pair:
        on_free, dy = self._solve(gradient[self._free, None], misses[:, None])
        dz = np.zeros(len(gradient))
        dz[self._free] = on_free[:, 0]
        return dz, dy[:, 0]

    def _noise(self, z: Array, y: Array) -> Pair:
        """Return the rounding errors of the values, and of the gradient."""
        own, (L_sizes, G_sizes), root = self._linear, self._linear.sizes, math.sqrt(len(z))
        # A small entry has the errors of its neighbours.
        entries = np.maximum(abs(z), norm(z) / root)
        summing = np.maximum(np.sqrt(row_lengths(own.G) / _SHORT), 1)
        values = np.concatenate([entries, summing * (G_sizes @ entries)])
        gradient = L_sizes.T @ (L_sizes @ entries + abs(own.b))
        gradient += abs(self._ET) @ abs(y)
        gradient = np.maximum(gradient, norm(gradient) / root)
        return _ROUNDINGS * EPS * values + TINY, _ROUNDINGS * EPS * gradient + TINY

    def minimiser(self, z: Array, y: Array) -> Minimiser:
        """Refine a point, until neither its residuals nor its steps fall any further."""
        n, free, rows = len(z), self._free, self._rows
        z, y = np.where(self._is_pinned, self._bounds[:n], z), y[rows]
        before, moved = np.full(3, math.inf), math.inf
        for count in range(_REFINEMENTS + 1):
            gradient, misses = self._residuals(z, y)
            if count:
                if count == 1:
                    in_values, in_gradient = self._noise(z, y)
                pairs = (misses, in_values[rows]), (gradient[free], in_gradient[free])
                ratios = np.array([*(max_norm(v / noise) for v, noise in pairs), moved])
                is_falling = (ratios > 1 / _ROUNDINGS) & (ratios < _CONTRACTION * before)
                if count == _REFINEMENTS or not is_falling.any():
                    break
                before = ratios
            dz, dy = self._step(gradient, misses)
            z, y = z + dz, y + dy
            # A diagonal LᵀL has squared no condition, so there the residuals tell all.
            moved = 0 if self._linear.is_diagonal else norm(dz) / (1e3 * EPS * norm(z) or 1)
        multipliers = np.zeros(len(self._bounds))
        multipliers[:n], multipliers[rows] = gradient * self._is_pinned, y
        in_multipliers = np.append(in_gradient, np.full(len(in_values) - n, in_gradient.min()))
        is_feasible, is_stationary = bool(ratios[0] <= _DEPENDENT), bool(ratios[1] <= 1)
        if is_feasible:
            in_values[rows] = np.maximum(in_values[rows], abs(misses))
        return Minimiser(z, multipliers, in_values, in_multipliers, is_feasible, is_stationary)

    def error(self, found: Minimiser) -> tuple[Array, bool]:
        """Return the likely error in each entry, and whether δ hides a part of z."""
        own, (z, y, in_values, *_), n = self._linear, found, len(found.z)
        (L_sizes, G_sizes), b, eps, rows = own.sizes, own.b, own.eps, self._rows
        noise = np.split(SERIAL.random(len(b) + n + len(rows), z.dtype), [len(b), len(b) + n])
        # What is left of the gradient counts too, beside the rounding errors of the data.
        in_data = (L_sizes @ abs(z) + abs(b)) * noise[0]
        in_gradient = L_sizes.T @ abs(b - own.stored @ z) + G_sizes.T @ abs(y[n:])
        gradient = self._residuals(z, y[rows])[0] + eps * (
            own.transposed @ in_data + in_gradient * noise[1]
        )
        error = self._step(gradient, eps / EPS / _ROUNDINGS * in_values[rows] * noise[2])[0]
        damping_ratio = 0 if own.is_diagonal else self._damping_ratio()
        if not (damping_ratio or own.is_diagonal):  # a move along the null space is no error
            error = self._resolved(error)
        return np.minimum(abs(error) * max(damping_ratio, 1), norm(z)), damping_ratio > 1

    def _resolved(self, z: Array) -> Array:
        """Return what one step of refinement recovers of z from its images."""
        own = self._linear
        return self._step(own.transposed @ (own.stored @ z), self._E @ z)[0]

    def _damping_ratio(self) -> float:
        """Return δ / σ², for the least singular value on the active set that is not 0, if small.

        Refinement leaves of a random error only its parts along such values and the null space.
        """
        own, probe = self._linear, np.zeros(len(self._is_pinned))
        probe[self._free] = SERIAL.random(len(self._free), probe.dtype, 1)
        for _ in range(_REFINEMENTS):
            probe -= self._resolved(probe)
            gain = norm(own.stored @ probe) / (norm(probe) or 1)
            if norm(probe) <= _GONE or (gain <= _NULL and not own.is_damped):
                return 0.0
        return self.regularisation.primal / max(gain**2, TINY)
