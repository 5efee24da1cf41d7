"""Finding a sparse matrix from its products with combs (Curtis, Powell and Reid, 1974).

A comb has a one in every p-th place. If no row meets two of its teeth, its image holds entries of
the matrix. A second comb, weighted by each tooth's number, tells which column each comes from. A
few rows, read by the adjoint, suggest p. Rows on which it fails get another p, or are read too.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse

from .._arrays import Array, join_fields, max_norm
from .._memory import fits
from .probe import Probe

#: The most entries in a row, and the most periods to try.
_ROW_ENTRIES, _PERIODS = 300, 6
#: Where the rows lie that are read to choose a period, as shares of all rows.
_SAMPLES = 0.53, 0.29, 0.77
#: A transform leaves this many roundings of the largest entry in place of each zero.
_TRANSFORM_NOISE = 16
#: A row is right if it gives its entry of a random product within this many roundings.
_ROUNDINGS = 32
#: The Gram matrix of rows with k entries costs as much as k² over this many products.
_GRAM_SPEED = 10
_BYTES = 50

Entries = tuple[Array, Array, Array]


class ColumnCompression:
    """The search for one sparse matrix, by products with groups of its columns."""

    def __init__(self, probe: Probe) -> None:
        self._probe, self._x = probe, probe.random(probe.shape[1], 0)
        self._y = probe.forward(self._x)
        #: Whether its zeros come out as rounding errors, as they do from an FFT.
        self.is_noisy = False

    def matrix(self, *, is_factor: bool = False) -> Any:
        """Return the matrix in compressed rows, or None if it is not sparse."""
        probe, (m, n) = self._probe, self._probe.shape
        pending, found, tried = np.flatnonzero(self._y), list[Entries](), list[int]()
        while len(pending) > max(2 * max(tried, default=0), len(_SAMPLES)):
            if len(tried) == _PERIODS or (period := self._period(pending, tried)) is None:
                return None
            if not fits(_BYTES * period * m):
                return None
            probe.afford(2 * period + (0 if is_factor else period**2 / _GRAM_SPEED))
            entries, is_right = self._combed(period, pending)
            found.append(entries)
            pending, tried = pending[~is_right[pending]], [*tried, period]
        found += [self._row(i) for i in pending.tolist()]
        if not found:
            return scipy.sparse.csr_array((m, n), dtype=self._y.dtype)
        rows, columns, values = join_fields(found)
        return scipy.sparse.csr_array((values, (rows, columns)), (m, n))

    def _floor(self, v: Array) -> float:
        return self.is_noisy * _TRANSFORM_NOISE * self._probe.eps * max_norm(v)

    def _row(self, i: int) -> Entries:
        row = self._probe.adjoint(self._probe.unit(len(self._y), i)).conj()
        self.is_noisy |= int(np.count_nonzero(row)) > len(row) / 2
        columns = np.flatnonzero(abs(row) > self._floor(row))
        return np.full(len(columns), i), columns, row[columns]

    def _period(self, pending: Array, tried: list[int]) -> int | None:
        """Return the least new period under which no columns of some typical rows collide."""
        sampled, n = [], len(self._x)
        for k in _SAMPLES:
            sampled.append(columns := self._row(pending[int(k * len(pending))])[1])
            if len(columns) > min(_ROW_ENTRIES, n / 2):
                return None
        for period in range(max(*map(len, sampled), 1), min(3 * _ROW_ENTRIES, n // 2) + 1):
            if period not in tried and all(len(set(c % period)) == len(c) for c in sampled):
                return period
        return None

    def _combed(self, period: int, pending: Array) -> tuple[Entries, Array]:
        """Return the entries of the pending rows that come out right, and the mask of those."""
        probe, (m, n) = self._probe, self._probe.shape
        found, sums, sizes = list[Entries](), np.zeros(m, self._y.dtype), np.zeros(m)
        is_pending = np.zeros(m, bool)
        is_pending[pending] = True
        for first in range(period):
            comb, teeth = np.zeros(n, probe.dtype), len(range(first, n, period))
            comb[first::period] = 1
            values = probe.forward(comb)
            rows = np.flatnonzero(is_pending & (abs(values) > self._floor(self._y)))
            comb[first::period] = np.arange(1, teeth + 1)
            numbers, values = probe.forward(comb)[rows] / values[rows], values[rows]
            columns = first + period * (
                np.clip(np.rint(numbers.real), 1, teeth).astype(np.intp) - 1
            )
            sums[rows] += values * self._x[columns]
            sizes[rows] += abs(values)
            found.append((rows, columns, values))
        allowed = _ROUNDINGS * probe.eps * sizes + period * self._floor(self._y)
        is_right = abs(sums - self._y) <= allowed
        rows, columns, values = join_fields(found)
        kept = is_right[rows]
        return (rows[kept], columns[kept], values[kept]), is_right
