"""Matrices in row slabs, and the moves between layouts.

Inside this package the slabs are always the even ones that pylops-mpi makes by default, and a
rank's piece of a vector is its slab of each part, one after another.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from .. import _shapes
from .._arrays import Array
from .._shapes import Shapes
from .space import MPISpace

#: The most rows of a matrix that travel at once in a product with a distributed factor.
PANEL = 512


def block_partition(length: int, ranks: int) -> list[slice]:
    """Split a range as pylops-mpi does by default."""
    return _shapes.slices(length // ranks + (rank < length % ranks) for rank in range(ranks))


def own(space: MPISpace, length: int) -> slice:
    """Return this rank's part of a range."""
    return block_partition(length, space.ranks)[space.rank]


def count(span: slice) -> int:
    """Return the length of a range."""
    return span.stop - span.start


def local_shapes(space: MPISpace, shapes: Shapes) -> Shapes:
    """Return the shape of this rank's slab of each part."""
    slabs = tuple((count(own(space, m)), *rest) for m, *rest in _shapes.parts(shapes))
    return slabs if _shapes.is_tuple(shapes) else slabs[0]


def panels(space: MPISpace, length: int) -> Iterator[tuple[int, slice, slice]]:
    """Yield each panel's owner, its rows, and the same rows within the owner's slab."""
    for rank, span in enumerate(block_partition(length, space.ranks)):
        for start in range(span.start, span.stop, PANEL):
            stop = min(start + PANEL, span.stop)
            yield rank, slice(start, stop), slice(start - span.start, stop - span.start)


def broadcast(space: MPISpace, slab: Array, length: int) -> Iterator[tuple[slice, Array]]:
    """Show every rank the whole of a matrix, one panel at a time."""
    buffer = np.empty((min(PANEL, length), slab.shape[1]), slab.dtype)
    for rank, rows, within in panels(space, length):
        panel = np.ascontiguousarray(slab[within]) if rank == space.rank else buffer[: count(rows)]
        space.comm.Bcast(panel, root=rank)
        yield rows, panel


def move(space: MPISpace, local: Array, have: Sequence[slice], want: Sequence[slice]) -> Array:
    """Pass rows between the ranks, from one list of ranges to another."""
    if list(have) == list(want):
        return local
    width = math.prod(local.shape[1:])

    def counts(mine: slice, others: Sequence[slice]) -> list[int]:
        return [width * max(min(mine.stop, s.stop) - max(mine.start, s.start), 0) for s in others]

    moved = _exchange(space, local, counts(have[space.rank], want), counts(want[space.rank], have))
    return moved.reshape(count(want[space.rank]), *local.shape[1:])


def resplit(space: MPISpace, slab: Array, axis: int, length: int) -> Array:
    """Split a matrix along this axis. So far it is split along the other, which has this length."""
    if space.ranks == 1:
        return slab
    sent = np.array_split(slab, space.ranks, axis)
    own_length = sent[space.rank].shape[axis]
    shapes = tuple(
        (count(span), own_length) if axis else (own_length, count(span))
        for span in block_partition(length, space.ranks)
    )
    sizes = [block.size for block in sent], _shapes.sizes(shapes)
    received = _exchange(space, np.concatenate(sent, axis=None), *sizes)
    return np.concatenate(_shapes.unflatten(received, shapes), 1 - axis)


def _exchange(space: MPISpace, data: Array, sent: list[int], received: list[int]) -> Array:
    result = np.empty(sum(received), data.dtype)
    space.comm.Alltoallv([np.ascontiguousarray(data), sent], [result, received])
    return result
