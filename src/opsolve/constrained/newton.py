"""The method of multipliers, with Newton's method on the active set inside.

For a multiplier y, Newton's method minimises

    ‖L z − b‖² + ρ² ‖excess(G z + offset + y / ρ²)‖² + δ² ‖z − centre‖².

Then y becomes ρ² times that excess, and the proximal centre becomes z (Rockafellar, 1976). Neither
ρ nor δ changes the limit.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from .._arrays import EPS, TINY, Array
from ..krylov.space import norm
from .model import Model
from .program import Iterate
from .sets import Sets

#: The run ends at this distance.
_ARRIVED = 10 * EPS
#: A direction counts as null where δ / σ is above this.
_SLOWEST = 3
#: It is given up after this many updates of y that bring it no closer.
_PATIENCE = 6
#: ρ is lowered whenever this many steps have not found the minimum.
_CREEP = 25
#: ρ stays below this power of eps. Beyond it, rounding errors in G would act as constraints.
_RHO_POWER = -0.625
#: ρ rises by the first factor while the violation is slow to fall, and drops by the second once
#: the violation is all rounding.
_RHO_UP, _RHO_DOWN = 5, 0.03
#: At each update δ falls by this factor, but not below the second figure.
_DELTA_DOWN, _LEAST_DELTA = 20, 1e-13
#: Without a definite Hessian, δ² outweighs the rounding errors of the gradient by this factor,
#: and the least δ lies in this range.
_ABOVE_ROUNDING, _DELTA_FLOORS = 1e6, (1e-10, 1e-5)
#: The line search ends when the slope has fallen by this factor, or after so many tries.
_FLATTER, _TRIES = 20, 30


def newton(model: Model, start: Iterate) -> Iterator[Iterate]:
    """Yield the steps, until rounding stops them."""
    (z, y), L, G, sets = model.balanced(start), model.L, model.G, model.sets
    centre, rho, delta, drift = z, 1.0, model.first_delta, 0.0
    last_violation = least_distance = math.inf
    # The updates of y that have brought z no closer, and the steps since the last update.
    idle = searching = 0
    for _ in range(200 + 3 * min(len(z), 300)):
        r, s, shift = model.b - L.forward(z), model.value(z), y / rho**2
        local = sets.linearise(s + shift)
        dz = model.step(r, local, rho, delta, centre - z)
        Ldz, ds = L.forward(dz), G.forward(dz)
        # The linear model's excess has no rounding error for ρ² to magnify.
        excess = local.excess + local.root(local.root(ds))
        violation, size = norm(excess - shift), norm(z + dz) + norm(local.root(model.offset))
        noise, distance = 10 * EPS * (size + norm(shift)), math.inf
        if not norm(sets.excess(s + shift + ds) - excess) <= max(violation / 10, noise):
            slope = delta**2 * (dz @ (z - centre)) - Ldz @ r
            curvature = Ldz @ Ldz + delta**2 * float(dz @ dz)
            z = z + dz * _length(sets, s + shift, ds, rho, slope, curvature)
            searching += 1
            # A large ρ keeps the steps along a curved boundary short.
            if searching % _CREEP == _CREEP - 1 and not sets.is_polyhedral:
                rho = max(rho / 10, min(rho, 1))
            yield model.iterate(z, y, distance, last_violation)
            continue

        z, y, r, searching = z + dz, rho**2 * excess, r - Ldz, 0
        misplaced = norm(sets.excess(s + ds + y) - y) / (size + norm(y) + TINY)
        gradient = norm(L.adjoint(r) - G.adjoint(y))
        gradient /= model.gradient_size(norm(r), size + norm(model.b), norm(y)) + TINY
        distance = max(misplaced, gradient)
        if model.is_exact:  # the proximal term has a gradient too small to see
            proximal, gain = delta * norm(z - centre), norm(L.forward(z - centre))
            distance = max(distance, min(proximal, gain) / (size + TINY))
            # Along a singular value σ, a move leaves δ² / σ² of itself still to go.
            drift = norm(z - centre) * min(proximal / (gain + TINY), _SLOWEST) ** 2
        # Inexact steps may themselves be what lags, and ρ slows them.
        is_slow = violation > model.good_rate * last_violation and (
            model.is_exact or misplaced > gradient / 10
        )
        # A larger ρ speeds the updates up. But at the end it hides a multiplier of the wrong sign.
        if 0 < violation <= noise:
            rho, is_slow = max(_RHO_DOWN * rho, 1), False
        largest_rho = model.program.problem.eps**_RHO_POWER
        if is_slow and rho < largest_rho:
            rho = min(_RHO_UP * rho, largest_rho)
        else:
            idle += 1
        if distance < least_distance / 2:
            idle, least_distance = 0, distance
        centre, last_violation = z, violation
        delta = max(delta / _DELTA_DOWN, _least_delta(model, norm(r) / (size + TINY)))
        if distance <= _ARRIVED or idle >= _PATIENCE:
            error = np.hypot(model.sensitivity(z, y, local, rho, delta), drift / math.sqrt(len(z)))
            break
        yield model.iterate(z, y, math.inf if model.is_exact else distance, violation)
    else:
        error = np.full(len(z), math.inf)
    # The error of inexact steps is extrapolated from their distances, so the last must be true.
    yield model.iterate(z, y, 0.0 if model.is_exact else distance, 0.0, error)


def _least_delta(model: Model, relative_misfit: float) -> float:
    """Return the δ below which rounding errors in the gradient would push z around."""
    if model.is_definite:
        return _LEAST_DELTA
    return float(np.clip(math.sqrt(_ABOVE_ROUNDING * EPS * relative_misfit), *_DELTA_FLOORS))


def _length(sets: Sets, v: Array, dv: Array, rho: float, slope: float, curvature: float) -> float:
    """Return the t in (0, 1] that nearly minimises slope t + (curvature t² + ρ² ‖excess‖²) / 2.

    The excess is that of v + t dv. The search is Newton's, within a bracket.
    """
    first, t, low, high = slope + rho**2 * (dv @ sets.excess(v)), 1.0, 0.0, 1.0
    for _ in range(_TRIES):
        local = sets.linearise(v + t * dv)
        derivative = slope + t * curvature + rho**2 * (dv @ local.excess)
        if abs(derivative) <= abs(first) / _FLATTER or (t == 1 and derivative <= 0):
            break
        low, high = (t, high) if derivative < 0 else (low, t)
        guess = t - derivative / (curvature + np.square(rho * norm(local.root(dv))))
        t = guess if low < guess < high else (low + high) / 2
    return t


def approach(whole: Model, start: Iterate) -> Iterator[Iterate]:
    """Minimise the distance from the sets alone, by short steps. Here y is the excess.

    If the constraints conflict, y tends to a combination of them that shows it.
    """
    model, (z, _) = whole.without_equations(), whole.balanced(start)
    while True:
        local = model.sets.linearise(s := model.value(z))
        violation, gradient = norm(local.excess), norm(model.G.adjoint(local.excess))
        size = norm(z) + norm(model.offset) + violation + TINY
        delta = math.sqrt(max((1e-4 * gradient + 1e-12 * violation) / size, 1e-20))
        dz = model.step(model.b, local, 1, delta, 0 * z)
        ds = model.G.forward(dz)
        z = z + dz * _length(model.sets, s, ds, 1, 0, delta**2 * float(dz @ dz))
        excess = local.excess + local.root(local.root(ds))
        yield model.iterate(z, excess, math.inf, violation / size)


def restore(whole: Model, start: Iterate) -> Iterator[Iterate]:
    """Remove a tiny violation. The multiplier tells which face of the sets the value belongs on."""
    model, (z, y) = whole.without_equations(), whole.balanced(start)
    shift = 1e-6 * (norm(z) + norm(model.offset)) * (y / (norm(y) + TINY))
    while True:
        local = model.sets.linearise(model.value(z) + shift)
        z = z + model.step(model.b, local._replace(excess=local.excess - shift), 1, 1e-7, 0 * z)
        yield model.iterate(z, y, math.inf, math.inf)
