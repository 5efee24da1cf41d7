"""The QR factorisation of a sparse matrix by one moving front, and variances from it.

The columns are eliminated a block at a time. The *front* holds that block, and the later columns
that the rows met so far reach. In a band it stays narrow, and a long column just stays in it.

For M = Q R, the variance of t z is ‖t R⁻¹‖². Going back through the fronts gives that for every row
t which lies within one, at the cost of the factorisation. This is the recurrence of Takahashi,
Fagan and Chen (1973), on square roots so that the condition is not squared.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array, Pair, row_lengths
from ..forms import costs
from .factorize import breadth_first
from .matrices import by_row, triangle

#: The fewest columns in a block, which spreads the cost of calling NumPy.
_BLOCK = 48
#: A column is long if it has this many times the entries of a typical one.
_LONG = 20
#: The most entries of a dense piece.
_PIECE = 2**22


class Fronts(NamedTuple):
    """An order of the columns, and what it would take."""

    order: Array
    #: For each column in that order, the first of any row that has it.
    entrances: Array
    block: int
    cost: float
    #: The numbers that it stores.
    memory: float


def analyse(M: Any) -> Fronts:
    """Choose between the given order and a breadth-first one. Long columns come last in both."""
    (m, n), counts = M.shape, np.bincount(M.indices, minlength=M.shape[1])
    is_long = counts > _LONG * (np.median(counts) + 1)
    found = [_in_order(M, np.argsort(is_long, kind="stable"))]
    if found[0].block > _BLOCK and M.nnz < m * n / 4:
        rows, columns = M.tocoo(copy=False).coords
        is_short = ~is_long[columns]
        nodes = breadth_first(rows[is_short] + n, columns[is_short], m + n)[0]
        order = nodes[nodes < n]
        found.append(_in_order(M, order[np.argsort(is_long[order], kind="stable")]))
    return min(found, key=lambda each: each.cost)


def _in_order(M: Any, order: Array) -> Fronts:
    M, n = M[:, order], M.shape[1]
    firsts, entrances = by_row(np.minimum, M, M.indices), np.arange(n)
    np.minimum.at(entrances, M.indices, np.repeat(firsts, row_lengths(M)))
    reached = np.cumsum(np.bincount(entrances, minlength=n))
    block = max(int((reached - np.arange(n)).mean() / 2), _BLOCK)
    starts = np.arange(0, n, block)
    widths = 1.0 * reached[np.minimum(starts + block, n) - 1] - starts
    heights = 3 * widths + np.bincount(firsts // block, minlength=len(starts))
    cost = (heights * widths * (widths + 10 * costs.PASS)).sum() + 80 * costs.CALL * len(starts)
    return Fronts(order, entrances, block, cost, block * widths.sum() + 6 * widths.max() ** 2)


class _Rows:
    """The rows of a reordered matrix, by the block of their first column."""

    def __init__(self, M: Any, block: int) -> None:
        blocks = by_row(np.minimum, M, M.indices) // block
        self._numbers = np.argsort(blocks, kind="stable")
        self._M = M[self._numbers]
        self._cuts = np.searchsorted(blocks[self._numbers], np.arange(M.shape[1] // block + 2))

    def pieces(self, k: int, front: Array) -> Iterator[Pair]:
        """Yield the numbers of some rows of block k, and their entries in its front."""
        M, height = self._M, max(_PIECE // len(front), len(front))
        for top in range(self._cuts[k], self._cuts[k + 1], height):
            pointers = M.indptr[top : min(top + height, self._cuts[k + 1]) + 1]
            at, dense = slice(pointers[0], pointers[-1]), np.zeros((len(pointers) - 1, len(front)))
            rows = np.repeat(np.arange(len(dense)), np.diff(pointers))
            dense[rows, np.searchsorted(front, M.indices[at])] = M.data[at]
            yield self._numbers[top : top + len(dense)], dense


class _BlockRow(NamedTuple):
    """One block row of R z = e: own @ z[block] + coupling @ z[rest] = e[block].

    It is solved by substitution. An explicit inverse would square the condition in its errors.
    """

    block: slice
    rest: Array
    own: Array
    coupling: Array


class FrontalQR:
    """R, for a real matrix with the rows ridge · I below it."""

    def __init__(self, M: Any, fronts: Fronts, ridge: float) -> None:
        self._fronts, self._steps, n = fronts, list[_BlockRow](), M.shape[1]
        rows = _Rows(M[:, fronts.order], fronts.block)
        arrivals = np.argsort(fronts.entrances, kind="stable")
        cuts = np.searchsorted(fronts.entrances[arrivals], np.arange(0, n, fronts.block)[1:])
        rest, left = np.zeros(0, np.intp), np.zeros((0, 0))
        for k, new in enumerate(np.split(arrivals, cuts)):
            front, size = np.union1d(rest, new), min(fronts.block, n - k * fronts.block)
            # Householder's method keeps the light rows best if the heavy ones come first.
            R = np.zeros((len(left) + size, len(front)))
            R[: len(left), np.searchsorted(front, rest)] = left
            R[len(left) :, :size] = ridge * np.eye(size)
            pieces = (dense for _, dense in rows.pieces(k, front))
            for dense in itertools.chain([next(pieces, R[:0])], pieces):
                R = triangle(np.vstack([dense, R]))
            rest, left = front[size:], R[size:, size:]
            block = slice(front[0], front[0] + size)
            self._steps.append(_BlockRow(block, rest, *np.hsplit(R[:size].copy(), [size])))

    def normal(self, G: Array) -> Array:
        """Apply (RᵀR)⁻¹ to each row."""
        order = self._fronts.order
        Z = G.T[order]
        for block, rest, own, coupling in self._steps:
            Z[block] = np.linalg.solve(own.T[::-1, ::-1], Z[block][::-1])[::-1]
            Z[rest] -= coupling.T @ Z[block]
        for block, rest, own, coupling in reversed(self._steps):
            Z[block] = np.linalg.solve(own, Z[block] - coupling @ Z[rest])
        return Z[np.argsort(order)].T

    def variances(self, T: Any) -> Array:
        """Return ‖t R⁻¹‖² for each row of a sparse matrix, or NaN if it lies within no front."""
        block, T = self._fronts.block, T[:, self._fronts.order]
        last = by_row(np.maximum, T, self._fronts.entrances[T.indices])
        within = np.flatnonzero(last // block <= by_row(np.minimum, T, T.indices) // block)
        rows, found = _Rows(T[within], block), np.full(T.shape[0], np.nan)
        front, root = np.zeros(0, np.intp), np.zeros((0, 0))
        for k, (own_block, rest, own, coupling) in reversed(list(enumerate(self._steps))):
            # The covariance of the front is root rootᵀ.
            F = triangle(root[np.searchsorted(front, rest)].T).T
            front = np.concatenate([np.arange(own_block.start, own_block.stop), rest])
            root, size = np.eye(len(front)), len(own)
            root[:size, size:], root[size:, size:] = -coupling @ F, F
            root[:size] = np.linalg.solve(own, root[:size])
            for numbers, dense in rows.pieces(k, front):
                found[within[numbers]] = np.square(dense @ root).sum(axis=1)
        return found
