"""Small dense problems in stacks, so that NumPy takes many of them in one call."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .._arrays import Array, row_lengths
from ..forms.splitting import components

#: The numbers in the matrices of one stack, unless a single problem has more.
_ENTRIES = 2**21
#: Up to this many rows, padding costs nothing to speak of.
_FEW_ROWS = 8


class Stack(NamedTuple):
    """Problems ‖R z − b‖² with rows G z. A matrix that they all share is a stack of one."""

    R: Array
    b: Array
    #: The size of one entry of the residual that R cannot reach.
    outside: Array
    G: Array
    #: About that of R, whose columns have the size 1. It is infinite if R is wide.
    condition: Array
    #: Where z and the rows of G come from, in the flattened copies. A row of padding has −1.
    columns: Array
    rows: Array

    def taken(self, kept: Array | slice) -> Stack:
        """Return some of the problems."""
        count = len(self.b)
        return Stack(*(each[kept] if len(each) == count else each for each in self))


def times(M: Array, V: Array) -> Array:
    """Multiply each row of V by its own matrix, or by the only one."""
    return V @ M[0].T if len(M) == 1 else np.einsum("kij,kj->ki", M, V)


def norms(V: Array) -> Array:
    """Return the norm of each row, as a column."""
    return np.sqrt(np.einsum("ij,ij->i", V, V))[:, None]


class Partition:
    """The independent problems in two sparse matrices, of which each row of b has a copy."""

    def __init__(
        self, L: Any, b: Array, G: Any, starts: Array | None = None, *, is_one: bool = False
    ) -> None:
        """A row of G that is not in the mask ``starts`` stays with the row before it."""
        self._L, self._b, self._G, (m, n), p = L, b, G, L.shape, G.shape[0]
        self._labels = [np.zeros(length, np.intp) for length in (n, m, p)]
        if len(b) == 1 and not is_one and row_lengths(L).max(initial=0) < n:
            starts = np.ones(p, bool) if starts is None else starts
            pointers = G.indptr[np.append(starts, True)]
            pieces = scipy.sparse.csr_array((G.data, G.indices, pointers), (starts.sum(), n))
            columns, rows = components(scipy.sparse.vstack([L, pieces], "csr"))
            self._labels = [columns, rows[:m], rows[m - 1 + np.cumsum(starts)]]
        count = 1 + max(labels.max(initial=0) for labels in self._labels)
        #: The numbers of unknowns, of data and of constraints, in each problem.
        self.sizes = np.array([np.bincount(labels, minlength=count) for labels in self._labels])
        numbers = np.flatnonzero(self.sizes[0])
        self.count = len(b) * len(numbers)
        # Padding at most doubles the rows.
        keys = np.ceil(np.log2(np.maximum(self.sizes[:, numbers], _FEW_ROWS)))
        keys[0] = self.sizes[0, numbers]
        order = np.lexsort(keys)
        #: The problems that have equally many unknowns, and about as many rows.
        self.groups = np.split(numbers[order], np.flatnonzero(np.diff(keys[:, order]).any(0)) + 1)

    def _indices(self, side: int, group: Array) -> Array:
        """List each problem's columns (side 0), data or constraints, padded with −1."""
        lengths, order = self.sizes[side], np.argsort(self._labels[side], kind="stable")
        steps, starts = np.arange(lengths[group].max()), (np.cumsum(lengths) - lengths)[group, None]
        found = np.append(order, -1).take(starts + steps, mode="clip")
        return np.where(steps < lengths[group, None], found, -1)

    def stack(self, group: Array) -> Stack:
        """Return a group of problems, or all the copies of the only one."""
        columns, data, rows = (self._indices(side, group) for side in range(3))
        (p, width), copies = self._G.shape, np.arange(len(self._b))[:, None]
        place = np.zeros(width, np.intp)
        place[columns] = np.arange(n := columns.shape[1])

        def blocks(M: Any, indices: Array) -> Array:
            found, own = np.zeros((*indices.shape, n)), M[indices[indices >= 0]]
            shape = own.shape[0], n
            found[indices >= 0] = scipy.sparse.csr_array(
                (own.data, place[own.indices], own.indptr), shape
            ).toarray()
            return found

        b = self._b if len(copies) > 1 else self._b[0, data] * (data >= 0)
        R, b, outside = _reduced(blocks(self._L, data), b)
        G = blocks(self._G, rows)
        return Stack(R, b, outside, G, _condition(R), columns + width * copies, rows + p * copies)

    def stacks(self) -> Iterator[Stack]:
        """Yield the problems in stacks of a bounded size."""
        for stack in map(self.stack, self.groups):
            length = max(_ENTRIES // sum(stack.G.shape[1:]) ** 2, 1)
            for start in range(0, len(stack.b), length):
                yield stack.taken(slice(start, start + length))


def _reduced(M: Array, b: Array) -> tuple[Array, Array, Array]:
    """Return R, its right sides, and the size of what is left outside, by a QR factorisation."""
    # Householder's reflections keep light rows only if the heavy ones come first.
    order = np.argsort(-abs(M).max(axis=2, keepdims=True, initial=0), 1, kind="stable")
    Q, R = np.linalg.qr(np.take_along_axis(M, order, 1))
    Q = np.take_along_axis(Q, np.argsort(order, 1), 1)
    reached = times(Q.mT, b)
    return R, reached, norms(b - times(Q, reached)) / math.sqrt(b.shape[1] or 1)


def _condition(R: Array) -> Array:
    if R.shape[1] < R.shape[2]:
        return np.full(len(R), math.inf)
    return np.linalg.cond(R, "fro") / np.linalg.norm(R, axis=(1, 2))
