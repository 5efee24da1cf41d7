"""A Krylov basis that is stored while it fits, and regenerated when it does not."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from .._arrays import Array
from .._trace import during
from .space import NotFiniteError, Space
from .step import Steps

#: The bytes of basis vectors that one process keeps.
BUDGET = 256 * 2**20


class Basis:
    """The vectors v₁, v₂, … of a recurrence that ``rerun`` can start again."""

    def __init__(self, first: Array, rerun: Callable[[], Steps], space: Space) -> None:
        self._rerun, self._space = rerun, space
        self._size, self._dtype = first.size, first.dtype
        self._room = int(BUDGET // max(space.largest(first.nbytes), 1))
        self._stored: list[Array] | None = []
        self.append(first)

    def append(self, v: Array) -> None:
        """Keep a copy of the next vector; beyond the budget, keep none at all."""
        if self._stored is not None and len(self._stored) < self._room:
            self._stored.append(v.copy())
        else:
            self._stored = None

    def combine(self, *coefficients: Array) -> list[Array]:
        """Return V h for each h, in one pass over the basis."""
        sums = [np.zeros(self._size, self._dtype) for _ in coefficients]
        # An operator that fails in the second pass leaves a partial sum, for the caller to judge.
        with contextlib.suppress(NotFiniteError):
            for weights, v in zip(
                np.transpose(coefficients).tolist(), self._vectors(), strict=False
            ):
                for total, weight in zip(sums, weights, strict=True):
                    self._space.add(total, weight, v)
        return sums

    def _vectors(self) -> Iterator[Array]:
        if self._stored is not None:
            yield from self._stored
            return
        steps = self._rerun()
        while step := during("second pass", partial(next, steps, None)):
            yield step.column.v
