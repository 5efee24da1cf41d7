"""Small dense problems in stacks, so that NumPy takes many of them in one call."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .._arrays import Array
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
    """The independent problems in two sparse matrices."""

    def __init__(
        self, L: Any, b: Array, G: Any, wholes: Array | None = None, *, is_one: bool = False
    ) -> None:
        """Rows of G that have one number in ``wholes``, other than zero, stay together."""
        self._L, self._b, self._G, (m, n), p = L, b, G, L.shape, G.shape[0]
        self._wholes = np.zeros(p, np.intp) if wholes is None else wholes
        self._labels = np.zeros(n, np.intp), np.zeros(m, np.intp), np.zeros(p, np.intp)
        if len(b) == 1 and not is_one and np.diff(L.indptr).max(initial=0) < n:
            self._labels = self._components()
        count = 1 + max(int(labels.max(initial=0)) for labels in self._labels)
        #: The numbers of unknowns, of data and of constraints, in each problem.
        self.sizes = np.array([np.bincount(labels, minlength=count) for labels in self._labels])

    def with_data(self, b: Array) -> Partition:
        """Return this partition with other right sides."""
        other = copy.copy(self)
        other._b = b
        return other

    def _components(self) -> tuple[Array, Array, Array]:
        L, G, n, grouped = self._L, self._G, self._L.shape[1], np.flatnonzero(self._wholes)
        ties = scipy.sparse.csr_array(
            (np.ones(len(grouped)), (grouped, self._wholes[grouped])),
            (G.shape[0], self._wholes.max(initial=0) + 1),
        )
        padded = scipy.sparse.csr_array(
            (L.data, L.indices, L.indptr), (L.shape[0], n + ties.shape[1])
        )
        columns, rows = components(
            scipy.sparse.vstack([padded, scipy.sparse.hstack([G, ties])], "csr")
        )
        return columns[:n], rows[: L.shape[0]], rows[L.shape[0] :]

    @property
    def copies(self) -> int:
        """How many problems share each pair of matrices."""
        return len(self._b)

    @property
    def count(self) -> int:
        """The number of problems that have unknowns."""
        return self.copies * int(np.count_nonzero(self.sizes[0]))

    def groups(self, kinds: Array) -> list[Array]:
        """Group the problems that have equally many unknowns, and rows of each kind but 0."""
        counts = np.zeros((kinds.max(initial=0) + 1, self.sizes.shape[1]), np.intp)
        np.add.at(counts, (kinds, self._labels[2]), 1)
        # Padding at most doubles the other rows.
        padded = np.ceil(np.log2(np.maximum([self.sizes[1], counts[0]], _FEW_ROWS))).astype(np.intp)
        keys = np.vstack([self.sizes[0], padded, counts[1:]])[:, self.sizes[0] > 0]
        numbers = np.flatnonzero(self.sizes[0])[order := np.lexsort(keys)]
        return np.split(numbers, np.flatnonzero(np.diff(keys[:, order]).any(axis=0)) + 1)

    def whole(self, kinds: Array) -> Stack:
        """Return all the problems, if they form one group. The rows of G are sorted by kind."""
        if self.sizes.shape[1] > 1:
            return self._stack(np.flatnonzero(self.sizes[0]), kinds)
        (p, n), numbers = self._G.shape, np.arange(self.copies)[:, None]
        order, reduced = (
            np.argsort(kinds, kind="stable"),
            _reduced(self._L.toarray()[None], self._b),
        )
        positions = n * numbers + np.arange(n), p * numbers + order
        return Stack(*reduced, self._G.toarray()[None, order], _condition(reduced[0]), *positions)

    def stacks(self) -> Iterator[Stack]:
        """Yield the problems in stacks of a bounded size."""
        kinds = np.zeros(self._G.shape[0], np.intp)
        if self.sizes.shape[1] == 1:
            (p, n), whole = self._G.shape, self.whole(kinds)
            yield from map(whole.taken, _chunks(self.copies, (n + p) ** 2))
            return
        for group in self.groups(kinds):
            n, m, p = self.sizes[:, group].max(axis=1)
            for at in _chunks(len(group), (n + p) * (n + m + p)):
                yield self._stack(group[at], kinds)

    @cached_property
    def _orders(self) -> list[Array]:
        return [np.argsort(labels, kind="stable") for labels in self._labels]

    def _indices(self, side: int, group: Array) -> Array:
        """List each problem's columns (side 0), data or constraints, padded with −1."""
        lengths = self.sizes[side]
        steps, starts = np.arange(lengths[group].max()), (np.cumsum(lengths) - lengths)[group, None]
        found = np.append(self._orders[side], -1).take(starts + steps, mode="clip")
        return np.where(steps < lengths[group, None], found, -1)

    def _stack(self, group: Array, kinds: Array) -> Stack:
        columns, data, rows = (self._indices(side, group) for side in range(3))
        order = np.argsort(np.append(kinds, 0)[rows], kind="stable")
        rows, place = np.take_along_axis(rows, order, 1), np.zeros(self._L.shape[1], np.intp)
        place[columns] = np.arange(n := columns.shape[1])

        def blocks(M: Any, indices: Array) -> Array:
            found, own = np.zeros((*indices.shape, n)), M[indices[indices >= 0]]
            shape = own.shape[0], n
            found[indices >= 0] = scipy.sparse.csr_array(
                (own.data, place[own.indices], own.indptr), shape
            ).toarray()
            return found

        reduced = _reduced(blocks(self._L, data), np.where(data < 0, 0, self._b[0][data]))
        return Stack(*reduced, blocks(self._G, rows), _condition(reduced[0]), columns, rows)


def _chunks(count: int, entries: int) -> Iterator[slice]:
    length = max(_ENTRIES // max(entries, 1), 1)
    return (slice(start, start + length) for start in range(0, count, length))


def _reduced(M: Array, b: Array) -> tuple[Array, Array, Array]:
    """Return R, its right sides, and the size of what is left outside, by a QR factorisation."""
    _, m, n = M.shape
    # Householder's reflections keep light rows only if the heavy ones come first.
    order = np.argsort(-abs(M).max(axis=2, initial=0), kind="stable")
    M = np.take_along_axis(M, order[..., None], 1)
    if len(M) < len(b):
        Q, R = np.linalg.qr(M[0])
        reached = b @ Q[np.argsort(order[0])]
        squares = np.maximum(norms(b) ** 2 - norms(reached) ** 2, 0) * (m > n)
        return R[None], reached, np.sqrt(squares / max(m, 1))
    both = np.concatenate([M, np.take_along_axis(b, order, 1)[..., None]], 2)
    T = np.asarray(np.linalg.qr(both, "r")) if m else both
    return T[:, :n, :n], T[:, :n, n], norms(T[:, n:, n]) / math.sqrt(max(m, 1))


def _condition(R: Array) -> Array:
    found = np.full(len(R), math.inf)
    if R.shape[1] == R.shape[2]:
        is_regular = np.einsum("kii->ki", R).all(axis=1)
        inverses = np.linalg.inv(R[is_regular]).reshape(-1, R.shape[1] ** 2)
        found[is_regular] = np.fmin(norms(inverses)[:, 0], math.inf)
    return found
