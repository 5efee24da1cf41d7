"""The primal active-set method, which gives small dense problems their last digits.

It fixes the active values at their bounds, and solves for the rest of z by an SVD. A value that
blocks the way is added, and one with a multiplier of the wrong sign is dropped.
The multipliers come from the residual itself, so their signs are right even where they are far
below the rounding error of a gradient (Lawson and Hanson, 1974). A problem leaves the stack when it
is done.
"""

from __future__ import annotations

import math

import numpy as np

from .._arrays import EPS, Array, Pair
from ..krylov.space import SERIAL
from .linear import QPSolution
from .sets import Box
from .stacks import Stack, norms, times

#: The most exchanges: this many, and this many more for each unknown.
_EXCHANGES, _PER_UNKNOWN = 30, 3
#: Active rows conflict if they are missed by this many roundings of z.
_CONFLICT = 1e3


def _gathered(is_chosen: Array) -> Pair:
    """List the chosen places of each row first, and mark the padding that makes them as many."""
    places = np.argsort(~is_chosen, kind="stable")[:, : is_chosen.sum(axis=1).max(initial=0)]
    return places, np.take_along_axis(is_chosen, places, 1)


def _svd(M: Array, eps: float, *, is_full: bool = False) -> tuple[Array, Array, Array]:
    """Return U, 1 / σ and Vᵀ, with zeros for the values that are rounding errors."""
    U, sigma, VT = np.linalg.svd(M, full_matrices=is_full and M.shape[1] < M.shape[2])
    is_kept = sigma > max(8 * EPS, 2 * eps) * np.maximum(sigma[:, :1], 1)
    return U * is_kept[:, None], np.where(is_kept, 1 / sigma, 0), VT


class _ActiveSetSVD:
    """The factorisations for one choice of active values."""

    def __init__(self, stack: Stack, is_active: Array, eps: float) -> None:
        self._stack, self._is_active, n = stack, is_active, stack.R.shape[2]
        self._columns, is_free = _gathered(~is_active[:, :n])
        self._rows, is_row = _gathered(is_active[:, n:])
        self._is_free = is_free

        def on_free(M: Array) -> Array:
            return np.take_along_axis(M, self._columns[:, None], 2) * is_free[:, None]

        E = on_free(np.take_along_axis(stack.G, self._rows[..., None], 1))
        sizes = np.linalg.norm(E, axis=2)
        self._weights = np.where(is_row & (sizes > 0), 1 / sizes, 0)
        R = on_free(stack.R)
        P, inverses, QT = _svd(self._weights[..., None] * E, eps, is_full=True)
        rank = inverses.shape[1]
        #: The pseudoinverse of the weighted active rows.
        self._onto = QT[:, :rank].mT @ (inverses[..., None] * P.mT)
        if rank:
            QT[:, :rank] *= inverses[..., None] == 0
        self._U, self.inverses, VT = _svd(R @ QT.mT if rank else R, eps)
        self._V = (VT @ QT if rank else VT).mT

    def _placed(self, V: Array) -> Array:
        Z = np.zeros((len(V), self._stack.R.shape[2]))
        np.put_along_axis(Z, self._columns, V * self._is_free, 1)
        return Z

    def correction(self, misses: Array) -> Array:
        """Return the shortest move of the free entries that changes the active rows so much."""
        return self._placed(
            times(self._onto, self._weights * np.take_along_axis(misses, self._rows, 1))
        )

    def step(self, r: Array) -> Array:
        """Return the move within the active set that fits a residual best."""
        return self._placed(times(self._V, self.inverses * times(self._U.mT, r)))

    def unreached(self, r: Array) -> Array:
        """Return what that leaves. A second pass removes the rounding errors of the first."""
        for _ in range(2):
            r = r - times(self._U, times(self._U.mT, r))
        return r

    def multipliers(self, gradient: Array, Y: Array) -> Array:
        """Return those nearest to Y that account for a gradient."""
        G, n = self._stack.G, gradient.shape[1]
        of_rows = Y[:, n:] * self._is_active[:, n:]
        for _ in range(2 if self._rows.size else 0):
            left = np.take_along_axis(gradient - times(G.mT, of_rows), self._columns, 1)
            more = self._weights * times(self._onto.mT, left * self._is_free)
            of_rows[np.arange(len(Y))[:, None], self._rows] += more
        return np.hstack([(gradient - times(G.mT, of_rows)) * self._is_active[:, :n], of_rows])

    def errors(self, Z: Array, r: Array, eps: float) -> Array:
        """Return a likely change in z from rounding the data."""
        R, b, outside, G, *_ = self._stack
        root = math.sqrt(max(b.shape[1], 1))
        in_residual = eps * (norms(b) + norms(Z)) / root
        in_gradient = eps * np.hypot(outside, norms(r) / root)
        changes = (in_residual + in_gradient * self.inverses) * self.inverses
        noise = SERIAL.random(G.shape[1], G.dtype)
        in_rows = self.correction(eps * times(abs(G), abs(Z)) * noise)
        in_rows -= self.step(times(R, in_rows))
        return np.hypot(self._placed(np.linalg.norm(self._V * changes[:, None], axis=2)), in_rows)


def exchange(stack: Stack, box: Box, Z: Array, sides: Array, eps: float) -> QPSolution:
    """Solve, from points that are nearly feasible, with the values active on these sides."""
    (count, n), numbers = Z.shape, np.arange(len(Z))
    found = QPSolution(Z.copy(), np.zeros(sides.shape), np.full(Z.shape, math.inf))
    sides = np.where(box.lower == box.upper, 1, sides)
    #: The values that were dropped to no avail since z last moved.
    Y, tried = found.y.copy(), np.zeros(sides.shape, bool)
    for _ in range(_EXCHANGES + _PER_UNKNOWN * n):
        (R, b, _, G, *_), is_active, every = stack, sides != 0, np.arange(count)
        factors, bounds = (
            _ActiveSetSVD(stack, is_active, eps),
            np.where(sides > 0, box.upper, box.lower),
        )
        Z = np.where(is_active[:, :n], bounds[:, :n], Z)
        r, misses = b - times(R, Z), np.zeros(G.shape[:2])
        for _ in range(2 if G.size else 0):
            Z = Z + factors.correction(
                misses := np.where(is_active[:, n:], bounds[:, n:] - times(G, Z), 0)
            )
            r = b - times(R, Z)
        dZ = factors.step(r)
        length, blocker, side = _ratio_test(G, box, is_active, Z, dZ, eps)
        Z, left, is_blocked = Z + length * dZ, factors.unreached(r), length[:, 0] < 1
        tried &= length * norms(r - left) <= EPS * norms(r)
        Y = np.where(length < 1, Y, factors.multipliers(times(R.mT, left), Y))

        size = norms(b) + norms(Z)
        excess = np.where(is_active, 0, box.excess(np.hstack([Z, times(G, Z)])))
        is_outside = ~is_blocked & (abs(excess) > 8 * eps * norms(Z)).any(axis=1)
        blocker = np.where(is_outside, abs(excess).argmax(axis=1), blocker)
        side = np.where(is_outside, np.sign(excess[every, blocker]), side)
        inward = np.where(tried | (box.lower == box.upper), 0, -sides * Y)
        is_noise = (norms(left) <= EPS * size) | (inward <= 4 * EPS * norms(left))
        adds, dropped = is_blocked | is_outside, inward.argmax(axis=1)
        drops = ~adds & ~is_noise.all(axis=1)
        sides[adds, blocker[adds]] = side[adds]
        sides[drops, dropped[drops]], tried[drops, dropped[drops]] = 0, True

        has_failed = (norms(misses) > _CONFLICT * eps * size)[:, 0]
        is_done = ~(adds | drops | has_failed)
        found.z[numbers], found.y[numbers] = Z, Y
        if is_done.any():
            found.error[numbers[is_done]] = factors.errors(Z, left, eps)[is_done]
        goes_on = ~(is_done | has_failed)
        if not (count := int(goes_on.sum())):
            break
        stack, box = stack.taken(goes_on), box[goes_on]
        numbers, Z, Y, sides, tried = (each[goes_on] for each in (numbers, Z, Y, sides, tried))
    return found


def _ratio_test(
    G: Array, box: Box, is_active: Array, Z: Array, dZ: Array, eps: float
) -> tuple[Array, Array, Array]:
    """Return how much of each step can be taken, and the value and the side that limit it."""
    S, dS = (np.hstack([V, times(G, V)]) for V in (Z, dZ))
    room = np.maximum(np.where(dS > 0, box.upper - S, S - box.lower), 0)
    # A row that depends on the active ones moves only by rounding errors.
    magnitudes = np.hstack([abs(dZ), times(abs(G), abs(dZ))])
    noise = max(1e3 * EPS, 8 * eps) * magnitudes + 20 * EPS * norms(dZ) * math.sqrt(Z.shape[1])
    lengths = np.where((abs(dS) > noise) & ~is_active, room / abs(dS), math.inf)
    blocker = lengths.argmin(axis=1)[:, None]
    length, move = (np.take_along_axis(V, blocker, 1) for V in (lengths, dS))
    return np.minimum(length, 1), blocker[:, 0], np.sign(move[:, 0])
