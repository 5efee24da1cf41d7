"""The method of multipliers, with Newton's method on the active set inside.

For a multiplier y, Newton's method minimises

    ‖L z − b‖² + ρ² ‖excess(G z + offset + y / ρ²)‖² + δ² ‖z − centre‖².

Then y becomes ρ² times that excess, and the proximal centre becomes z (Rockafellar, 1976). Neither
ρ nor δ changes the limit. The arrays have one row for each independent problem, and each takes its
own steps until it is done.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, fields

import numpy as np

from .._arrays import EPS, TINY, Array
from .model import Model
from .program import Iterate
from .sets import Linearisation
from .stacks import norms

#: A problem is done at this distance.
_ARRIVED = 10 * EPS
#: A direction counts as null where δ / σ is above this.
_SLOWEST = 3
#: A problem is given up after this many updates of y that bring it no closer.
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
#: While less than this share of the problems is left, only each tenth step is reported.
_STRAGGLERS = 0.05


@dataclass
class _State:
    """The iterates and the penalty parameters of the problems that are not done yet."""

    numbers: Array
    z: Array
    y: Array
    centre: Array
    rho: Array
    delta: Array
    violation: Array
    least_distance: Array
    idle: Array
    #: The steps since y was last updated.
    searching: Array
    #: How far the proximal term has kept z back.
    drift: Array

    def __getitem__(self, kept: Array) -> _State:
        return _State(*(getattr(self, field.name)[kept] for field in fields(self)))


def _inner(U: Array, V: Array) -> Array:
    return np.einsum("ij,ij->i", U, V)[:, None]


def newton(whole: Model, start: Iterate) -> Iterator[Iterate]:
    """Yield the steps, until rounding stops them."""
    Z, Y, errors = whole.head_start(*whole.gather(start))
    ones, is_done = np.ones((len(Z), 1)), np.isfinite(errors[:, 0])
    if is_done.all():
        yield whole.scatter(Z, Y, 0.0, 0.0, errors)
        return
    rho, delta, unknown = ones, whole.first_delta * ones, math.inf * ones
    numbers, zeros = np.arange(len(Z)), 0 * ones
    state = _State(numbers, Z, Y, Z, rho, delta, unknown, unknown, zeros, zeros, zeros)[~is_done]
    model = whole[~is_done] if is_done.any() else whole
    for count in range(200 + 3 * min(Z.shape[1], 300)):
        local, distance = _step(model, state)
        Z[state.numbers], Y[state.numbers] = state.z, state.y
        is_done = ((distance <= _ARRIVED) | (state.idle >= _PATIENCE))[:, 0]
        if is_done.any():
            response = model.sensitivity(state.z, state.y, local, state.rho, state.delta)
            still_to_go = state.drift / math.sqrt(Z.shape[1])
            errors[state.numbers[is_done]] = np.hypot(response, still_to_go)[is_done]
        if is_done.all():
            break
        worst = math.inf if model.is_exact else float(distance.max())
        if len(state.z) >= _STRAGGLERS * len(Z) or count % 10 == 9:
            yield whole.scatter(Z, Y, worst, float(state.violation.max()))
        if is_done.any():
            state, model = state[~is_done], model[~is_done]
    else:
        errors[state.numbers] = math.inf
    # The error of inexact steps is extrapolated from their distances, so the last must be true.
    yield whole.scatter(Z, Y, 0.0 if whole.is_exact else float(distance.max()), 0.0, errors)


def _step(model: Model, state: _State) -> tuple[Linearisation, Array]:
    """Take one Newton step. Where that has found the minimum, update y and return its distance."""
    z, rho, delta = state.z, state.rho, state.delta
    r, s, shift = model.b - model.L(z), model.G(z) + model.offset, state.y / rho**2
    local = model.sets.linearise(s + shift)
    dz = model.step(r, local, rho, delta, state.centre - z)
    Ldz, ds = model.L(dz), model.G(dz)
    # The linear model's excess has no rounding error for ρ² to magnify.
    excess = local.excess + local.root(local.root(ds))
    mismatch = norms(model.sets.excess(s + shift + ds) - excess)
    violation, size = norms(excess - shift), norms(z + dz) + norms(local.diagonal * model.offset)
    noise = 10 * EPS * (size + norms(shift))
    is_minimum = mismatch <= np.maximum(violation / 10, noise)

    slope = -_inner(Ldz, r) + delta**2 * _inner(dz, z - state.centre)
    curvature = _inner(Ldz, Ldz) + delta**2 * _inner(dz, dz)
    state.z = z + dz * _length(model, s + shift, ds, rho, slope, curvature, ~is_minimum[:, 0])
    state.searching = np.where(is_minimum, 0, state.searching + 1)
    is_creeping = state.searching % _CREEP == _CREEP - 1
    # A large ρ keeps the steps along a curved boundary short.
    if is_creeping.any() and not model.sets.is_polyhedral:
        state.rho = rho = np.where(is_creeping, np.maximum(rho / 10, np.minimum(rho, 1)), rho)
    distance = np.full(rho.shape, math.inf)
    if not is_minimum.any():
        return local, distance

    y, r = rho**2 * excess, r - Ldz
    misplaced = norms(model.sets.excess(s + ds + y) - y) / (size + norms(y) + TINY)
    gradient = norms(model.adjoint(r, -y))
    gradient /= model.gradient_size(norms(r), size + norms(model.b), norms(y)) + TINY
    distance = np.where(is_minimum, np.maximum(misplaced, gradient), distance)
    if model.is_exact:  # the proximal term has a gradient too small to see
        moved = z + dz - state.centre
        proximal, gain = delta * norms(moved), norms(model.L(moved))
        distance = np.maximum(distance, np.minimum(proximal, gain) / (size + TINY))
        # Along a singular value σ, a move leaves δ² / σ² of itself still to go.
        state.drift = norms(moved) * np.minimum(proximal / (gain + TINY), _SLOWEST) ** 2
    state.y, state.centre = (
        np.where(is_minimum, y, state.y),
        np.where(is_minimum, state.z, state.centre),
    )
    is_closer = distance < state.least_distance / 2
    state.idle = np.where(is_closer, 0, state.idle + is_minimum)
    state.least_distance = np.where(is_closer, distance, state.least_distance)

    is_slow = violation > model.good_rate * state.violation
    if not model.is_exact:  # then the steps themselves may be what lags, and ρ slows them
        is_slow &= misplaced > gradient / 10
    state.rho = np.where(is_minimum, _next_rho(rho, violation, noise, is_slow, model.eps), rho)
    state.idle -= (state.rho > rho) & (state.idle > 0)
    state.violation = np.where(is_minimum, violation, state.violation)
    state.delta = np.where(is_minimum, _next_delta(model, delta, r, size), delta)
    return local, distance


def _next_rho(rho: Array, violation: Array, noise: Array, is_slow: Array, eps: float) -> Array:
    """A larger ρ speeds the updates up. But at the end it hides a multiplier of the wrong sign."""
    down, up = np.maximum(1 / rho, _RHO_DOWN), np.where(is_slow, _RHO_UP, 1)
    factor = np.where(violation <= noise, down, up)
    return np.minimum(rho * np.where(violation > 0, factor, 1), eps**_RHO_POWER)


def _next_delta(model: Model, delta: Array, r: Array, size: Array) -> Array:
    """Lower δ, as far as rounding errors in the gradient cannot push z around."""
    floor: Array | float = _LEAST_DELTA
    if not model.is_definite:
        floor = np.clip(np.sqrt(_ABOVE_ROUNDING * EPS * norms(r) / (size + TINY)), *_DELTA_FLOORS)
    return np.maximum(delta / _DELTA_DOWN, floor)


def _length(
    model: Model, v: Array, dv: Array, rho: Array, slope: Array, curvature: Array, sought: Array
) -> Array:
    """Return the t in (0, 1] that nearly minimises slope t + (curvature t² + ρ² ‖excess‖²) / 2.

    The excess is that of v + t dv. The search is Newton's, within a bracket, where it is sought.
    """
    lengths, numbers = np.ones(rho.shape), np.flatnonzero(sought)
    if not numbers.size:
        return lengths
    sets = model.sets if len(numbers) == len(v) else model.sets[numbers]
    v, dv, rho, slope, curvature = (each[numbers] for each in (v, dv, rho, slope, curvature))
    first = slope + rho**2 * _inner(dv, sets.excess(v))
    t, low, high = np.ones(rho.shape), np.zeros(rho.shape), np.ones(rho.shape)
    for _ in range(_TRIES):
        local = sets.linearise(v + t * dv)
        derivative = slope + t * curvature + rho**2 * _inner(dv, local.excess)
        is_found = (abs(derivative) <= abs(first) / _FLATTER) | ((t == 1) & (derivative <= 0))
        if is_found.all():
            break
        low, high = np.where(derivative < 0, t, low), np.where(derivative > 0, t, high)
        guess = t - derivative / (curvature + (rho * norms(local.root(dv))) ** 2)
        t = np.where(is_found, t, np.where((low < guess) & (guess < high), guess, (low + high) / 2))
    lengths[numbers] = t
    return lengths


def approach(whole: Model, start: Iterate) -> Iterator[Iterate]:
    """Minimise the distance from the sets alone, by short steps. Here y is the excess.

    If the constraints conflict, y tends to a combination of them that shows it.
    """
    model, (z, _) = whole.without_equations(), whole.gather(start)
    one = np.ones((len(z), 1))
    while True:
        s = model.G(z) + model.offset
        local = model.sets.linearise(s)
        violation, nothing = norms(local.excess), model.b
        size = norms(z) + norms(model.offset) + violation + TINY
        gradient = norms(model.adjoint(nothing, local.excess))
        delta = np.sqrt(np.maximum((1e-4 * gradient + 1e-12 * violation) / size, 1e-20))
        dz = model.step(nothing, local, one, delta, 0 * z)
        ds = model.G(dz)
        z = z + dz * _length(
            model, s, ds, one, 0 * one, (delta * norms(dz)) ** 2, violation[:, 0] > 0
        )
        excess = local.excess + local.root(local.root(ds))
        yield whole.scatter(z, excess, math.inf, float((violation / size).max()))


def restore(whole: Model, start: Iterate) -> Iterator[Iterate]:
    """Remove a tiny violation. The multiplier tells which face of the sets the value belongs on."""
    model, (z, y) = whole.without_equations(), whole.gather(start)
    one = np.ones((len(z), 1))
    shift = 1e-6 * y * (norms(z) + norms(model.offset)) / (norms(y) + TINY)
    while True:
        local = model.sets.linearise(model.G(z) + model.offset + shift)
        z = z + model.step(
            model.b, local._replace(excess=local.excess - shift), one, 1e-7 * one, 0 * z
        )
        yield whole.scatter(z, y, math.inf, math.inf)
