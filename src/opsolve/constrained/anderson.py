"""Anderson's acceleration of a fixed-point iteration v ← v + f(v) (Walker and Ni, 2011)."""

from __future__ import annotations

import math

import numpy as np

from .._arrays import TINY, Array, Pair
from ..krylov.space import norm

#: The iterates that are mixed. Each takes two vectors, so long ones are half as many.
_MEMORY, _LONG = 12, 2**16


class Anderson:
    """The last few iterates, mixed so that their corrections cancel as far as they can."""

    def __init__(self, length: int) -> None:
        memory = _MEMORY if length <= _LONG else _MEMORY // 2
        #: The changes from step to step, in v + f and in f.
        self._images, self._corrections = np.empty((2, memory, length))
        #: The inner products of the changes in f.
        self._gram = np.zeros((memory, memory))
        self.forget()

    def forget(self) -> None:
        """Start afresh."""
        self._last: Pair | None = None
        self._count = 0

    def next(self, v: Array, f: Array, reach: float = math.inf) -> Array:
        """Return the iterate after v, at most ``reach`` times its correction f from v + f."""
        image, last, memory = v + f, self._last, len(self._gram)
        self._last = image, f
        if last is None:
            return image
        slot, self._count = self._count % memory, self._count + 1
        k = min(self._count, memory)
        np.subtract(image, last[0], out=self._images[slot])
        np.subtract(f, last[1], out=self._corrections[slot])
        self._gram[slot, :k] = self._gram[:k, slot] = (
            self._corrections[:k] @ self._corrections[slot]
        )
        gram = self._gram[:k, :k]
        # A correction that has ceased to change must not be divided by.
        ridge = 1e-10 * gram.diagonal() + 1e-14 * (f @ f) + TINY
        mix = np.linalg.solve(gram + np.diag(ridge), self._corrections[:k] @ f)
        jump = mix @ self._images[:k]
        if reach < math.inf and (length := norm(jump)) > reach * norm(f):
            jump *= reach * norm(f) / length
        return image - jump
