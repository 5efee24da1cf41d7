"""The one mechanism: entries tied to each other, up to sign or conjugate, or pinned to values.

Ties are the edges of a graph on the entries. Each connected component is one free number, unless
it holds a pin or ties an entry to its own negative. Where a tie conjugates, the real and the
imaginary parts are two such graphs, which differ in their signs.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from .._arrays import Array, DType, Pair, epsilon, join_fields, max_entry, real_dtype
from .._shapes import Shape
from ..operators.base import Flat, T, Traits
from ..operators.factors import sparse_times
from ..operators.reading import Reader


class Tie(NamedTuple):
    """X.flat[first] = sign · X.flat[second], or its conjugate."""

    first: Array
    second: Array
    sign: int = 1
    conjugate: bool = False
    #: Whether `first` lists all the entries in order, and each is its partner's partner.
    is_reflection: bool = False


class Pin(NamedTuple):
    """X.flat[where] = values."""

    where: Array
    values: Array | float = 0.0


class Tied(Flat):
    """The map from free numbers to the entries that they fill, stored as a sparse matrix."""

    _magnitude = 1.0

    def __init__(self, matrix: Any, shape: Shape, dtype: DType, *, clinear: bool = True) -> None:
        super().__init__((matrix.shape[1],), shape, dtype, clinear=clinear)
        self._traits = Traits(real_input=not clinear)
        # In compressed columns the adjoint reads the entries in order, whatever the ties.
        self.matrix, self._transposed = matrix, matrix.T.conj(copy=False)

    def _forward(self, x: Array) -> Array:
        return sparse_times(self.matrix, x if self.clinear else x.real)

    def _backward(self, y: Array) -> Array:
        x = sparse_times(self._transposed, y)
        return x if self.clinear else x.real

    def _declare(self, reader: Reader[T]) -> T:
        return reader.sparse(self.matrix) if self.clinear else reader.opaque(self)

    def _formula(self, X: str) -> str:
        return f"fill({X})"


def entry_numbers(shape: Shape) -> Array:
    """Return each entry's flat position, in the narrowest integers that two copies of it fit."""
    size = math.prod(shape)
    return np.arange(size, dtype=np.int32 if size < 2**30 else np.int64).reshape(shape)


def parametrize(conditions: Sequence[Tie | Pin], shape: Shape, dtype: DType) -> tuple[Tied, Array]:
    """Return an isometric basis of the set, and its point of least norm.

    The coordinates are ordered by the first entry, row by row, that each one fills.
    """
    ties = [condition for condition in conditions if isinstance(condition, Tie)]
    pins = [condition for condition in conditions if isinstance(condition, Pin)]
    if dtype.kind == "f" or not any(tie.conjugate for tie in ties):
        matrix, offset = _solve(ties, pins, shape, dtype, "whole")
        return Tied(matrix, shape, dtype), offset
    flipped = [tie._replace(sign=-tie.sign) if tie.conjugate else tie for tie in ties]
    real, real_offset = _solve(ties, pins, shape, real_dtype(dtype), "real")
    imaginary, imaginary_offset = _solve(flipped, pins, shape, real_dtype(dtype), "imag")
    matrix = scipy.sparse.hstack([real, 1j * imaginary], format="csr", dtype=dtype)
    return Tied(matrix, shape, dtype, clinear=False), real_offset + 1j * imaginary_offset


def _solve(
    ties: Sequence[Tie], pins: Sequence[Pin], shape: Shape, dtype: DType, part: str
) -> tuple[Any, Array]:
    """Parametrize the whole entries, or their real or their imaginary parts."""
    size = math.prod(shape)
    label, sign = _components(ties, size)
    counts = np.bincount(label)
    free = counts > 0
    free[label[sign == 0]] = False
    offset = np.zeros(len(label), dtype)
    if pins:
        where, values, slack = _gather(pins, dtype, part)
        free[label[where]] = False
        value = np.zeros(len(counts), dtype)
        value[label[where]] = sign[where] * values
        offset = sign * value[label] + 0  # + 0 turns −0 into 0
        for k in np.flatnonzero(abs(offset[where] - values) > slack)[:1]:
            entry = tuple(map(int, np.unravel_index(where[k], shape)))
            what = {"whole": "", "real": "the real part of ", "imag": "the imaginary part of "}
            raise ValueError(
                f"structure contradicts itself: {what[part]}entry {entry} must be both "
                f"{values[k]} and {offset[where[k]]}; expected conditions that some matrix meets"
            )
    filled = free[label]
    label = label[filled]
    weights = (1 / np.sqrt(np.maximum(counts, 1))).astype(real_dtype(dtype))[label] * sign[filled]
    columns = np.cumsum(free, dtype=label.dtype)[label] - 1
    starts = np.zeros(len(filled) + 1, label.dtype)
    np.cumsum(filled, out=starts[1:])
    matrix = scipy.sparse.csr_array((weights, columns, starts), shape=(size, int(free.sum())))
    return matrix, offset.reshape(shape)


def _components(ties: Sequence[Tie], size: int) -> Pair:
    """Return each entry's component, and its sign there: 0 if it equals its own negative."""
    if not ties:
        return entry_numbers((size,)), np.ones(size, np.int8)
    if len(ties) == 1 and (tie := ties[0]).is_reflection:  # then no graph need be searched
        order = np.sign(tie.second - tie.first).astype(np.int8)
        signs = order if tie.sign < 0 else np.ones_like(order)
        return np.minimum(tie.first, tie.second).ravel(), signs.ravel()
    # With negative ties, node i + size stands for the negative of entry i.
    signed = any(tie.sign < 0 for tie in ties)
    edges = []
    for tie in ties:
        first, second = tie.first.ravel(), tie.second.ravel()
        edges.append((first, second + size * (tie.sign < 0)))
        if signed:
            edges.append((first + size, second + size * (tie.sign > 0)))
    ends = tuple(join_fields(edges))
    nodes = size * (1 + signed)
    graph = scipy.sparse.csr_array((np.ones(len(ends[0])), ends), shape=(nodes, nodes))
    label = connected_components(graph, directed=False)[1]
    if not signed:
        return label, np.ones(size, np.int8)
    plus, minus = label[:size], label[size:]
    return np.minimum(plus, minus), np.sign(minus - plus).astype(np.int8)


def _gather(pins: Sequence[Pin], dtype: DType, part: str) -> Iterator[Array]:
    """Return all pinned positions, their values, and how far rounding may have moved each.

    A block such as Q D Qᵀ is symmetric only to rounding, and should not count as a contradiction.
    """
    parts = []
    for pin in sorted(pins, key=lambda pin: not np.any(pin.values)):  # zeros last, so they win
        given = np.broadcast_to(pin.values, pin.where.shape).ravel()
        eps, sizes = max(epsilon(given.dtype), epsilon(dtype)), abs(given)
        slack = np.minimum(64 * eps * max_entry(sizes), math.sqrt(eps) * sizes)
        parts.append((pin.where.ravel(), getattr(given, part, given).astype(dtype), slack))
    return join_fields(parts)
