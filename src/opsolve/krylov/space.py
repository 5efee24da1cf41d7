"""The vector operations that every recurrence is written in."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import lru_cache, partial
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import DTypeLike

from .._arrays import Array, Function, max_entry, max_norm

T = TypeVar("T")

#: `Space.add` works in pieces of this many entries, so that its temporary stays in the cache.
_PIECE = 1 << 15
#: This many random numbers of each seed are kept, since seeding takes longer than drawing them.
_SHORT = 2048


class NotFiniteError(ArithmeticError):
    """A map returned NaN or infinity."""


class Space:
    """Arithmetic on vectors, under the real inner product Re⟨x, y⟩.

    A vector is a flat array. Where several processes each hold a piece of it, a subclass
    overrides the three methods by which they communicate: `total`, `largest` and `together`.
    """

    rank = 0
    ranks = 1

    def total(self, value: T) -> T:
        """Sum a number, or a small array, over the processes."""
        return value

    def largest(self, value: float) -> float:
        """Take a number's maximum over the processes."""
        return value

    def peak(self, x: Array) -> float:
        """Return the largest entry of a real vector, or zero if that is more."""
        return self.largest(max_entry(x))

    def together(self, action: Callable[[], T]) -> T:
        """Run ``action``; if it raises on one process, raise on all."""
        return action()

    def smallest_above(self, x: Array, floor: float) -> float:
        """Return the least entry of a real vector that exceeds ``floor``, or infinity."""
        least = float(x.min(initial=math.inf))
        if not least > floor:  # a mask would index far more slowly
            least = float(x.take(np.flatnonzero(x > floor)).min(initial=math.inf))
        return -self.largest(-least)

    def inner(self, x: Array, y: Array) -> float:
        """Return Re⟨x, y⟩."""
        return self.total(
            float(x.dot(y) if x.dtype.kind == y.dtype.kind == "f" else np.vdot(x, y).real)
        )

    def norm(self, x: Array) -> float:
        """Return ‖x‖, also where its square overflows or underflows."""
        square = self.inner(x, x)
        if (1e-24 if x.dtype.char in "fF" else 1e-280) < square < math.inf:
            return math.sqrt(square)
        peak = max_norm(x)
        peak = self.largest(math.inf if math.isnan(peak) else peak)
        if not 0 < peak < math.inf:
            return square if peak else 0.0  # NaN or infinity, as x has
        x = np.abs(x) / peak
        return peak * math.sqrt(self.inner(x, x))

    def normalize(self, x: Array) -> float:
        """Scale ``x`` to unit length, unless it is zero, and return the length that it had."""
        length = self.norm(x)
        if not math.isfinite(length):
            raise NotFiniteError
        if length > 1e-30:
            x *= 1 / length
        elif length:  # the reciprocal could overflow
            for part in (x.real, x.imag) if np.iscomplexobj(x) else (x,):
                part /= length
        return length

    @staticmethod
    def add(y: Array, a: float, x: Array) -> None:
        """Set y ← y + a x."""
        if y.size <= _PIECE:
            y += a * x
            return
        for start in range(0, y.size, _PIECE):
            piece = y[start : start + _PIECE]
            piece += a * x[start : start + _PIECE]

    @staticmethod
    def recur(y: Array, a: float, x: Array) -> None:
        """Set y ← a y + x. An operator may hand back its own input, so ``x`` is only read."""
        y *= a
        y += x

    def random(self, size: int, dtype: DTypeLike = float, seed: int = 0) -> Array:
        """Return this process's piece of a reproducible vector with mean zero."""
        if size <= _SHORT:
            return _first_draws(np.dtype(dtype), seed, self.rank)[:size].copy()
        return _draws(size, dtype, seed, self.rank)

    def random_like(self, x: Array, seed: int = 0) -> Array:
        """Return a `random` vector with the length and the dtype of ``x``."""
        return self.random(len(x), x.dtype, seed)


def _draws(size: int, dtype: DTypeLike, seed: int, rank: int) -> Array:
    x = np.empty(size, dtype)
    entries = x.view(x.real.dtype)
    np.random.default_rng((seed, rank, 0x5EED)).random(dtype=entries.dtype, out=entries)
    entries -= 0.5
    return x


_first_draws = lru_cache(64)(partial(_draws, _SHORT))


class Map(NamedTuple):
    """A linear map as a recurrence sees it."""

    forward: Function
    adjoint: Function
    space: Space


SERIAL = Space()
norm = SERIAL.norm


def frobenius(M: Array) -> float:
    """Return the Frobenius norm, without overflow."""
    return norm(M.ravel("K"))
