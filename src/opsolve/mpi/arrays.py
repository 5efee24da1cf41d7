"""Between the user's distributed arrays and this rank's piece of a vector."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import zip_longest
from typing import Any

import numpy as np
from mpi4py import MPI
from pylops_mpi import DistributedArray, Partition

from .. import _shapes
from .._arrays import Array, as_finite, as_numbers, kind_of
from .._shapes import Shape, Shapes
from .slabs import block_partition, count, local_shapes, move
from .space import MPISpace

#: For each part of a vector, the range of its entries that each rank holds.
Layouts = list[list[slice]]


def read_piece(
    space: MPISpace, value: Any, shapes: Shapes, name: str, *, optional: bool = False
) -> Array:
    """Check a shaped or flat value on all ranks together, and return this rank's piece.

    With ``optional``, a part that is None stands for zeros.
    """
    flat = isinstance(value, DistributedArray) and value.ndim == 1
    expected = ((_shapes.size(shapes),),) if flat else _shapes.parts(shapes)

    def read() -> tuple[Any, ...]:
        parts = (value,) if flat else _shapes.split(value, shapes, name)
        for part, shape in zip(parts, expected, strict=True):
            if not (optional and part is None):
                check(space, part, name, shape)
        return parts

    parts = space.together(read)
    kinds = [part if part is None else f"{part.ndim}-D {part.local_array.dtype}" for part in parts]
    space.agree(**{name: kinds})
    if flat:
        return from_flat(space, value, shapes)
    return joined(
        [
            np.zeros(local_shapes(space, shape), np.float32)
            if part is None
            else default_slab(space, part)
            for part, shape in zip(parts, expected, strict=True)
        ]
    )


def present(space: MPISpace, x: Array, shapes: Shapes, layouts: Sequence[Any] = ()) -> Any:
    """Return a piece as 2-D distributed arrays, each in even slabs unless it has a layout."""
    parts = []
    local = _shapes.unflatten(x, _shapes.parts(local_shapes(space, shapes)))
    for slab, shape, layout in zip_longest(local, _shapes.parts(shapes), layouts):
        rows = block_partition(shape[0], space.ranks)
        parts.append(distributed(space, move(space, slab, rows, layout or rows), layout or rows))
    return tuple(parts) if _shapes.is_tuple(shapes) else parts[0]


def spans(array: Any) -> list[slice]:
    """Return the rows that each rank holds of a distributed array."""
    return _shapes.slices(int(shape[0]) for shape in array.local_shapes)


def distributed(space: MPISpace, slab: Array, rows: Sequence[slice]) -> Any:
    """Wrap slabs with these ranges of rows."""
    shape, rest = (rows[-1].stop, *slab.shape[1:]), slab.shape[1:]
    # Naming the shapes costs a collective check, which the default ones are spared.
    default = list(rows) == block_partition(shape[0], space.ranks)
    shapes = None if default else [(count(span), *rest) for span in rows]
    return DistributedArray(shape, space.comm, local_array=slab, local_shapes=shapes)


def check(space: MPISpace, array: Any, name: str, *shapes: Shape, whole: bool = False) -> None:
    """Check a distributed array's kind, shape and entries, without communicating.

    With ``whole``, an array that is broadcast will do too.
    """
    if not isinstance(array, DistributedArray):
        raise TypeError(f"{name} is {kind_of(array)}; expected a DistributedArray")
    if shapes and tuple(array.global_shape) not in shapes:
        raise ValueError(f"{name} has shape {array.global_shape}; expected {shapes[0]}")
    faults = {
        f"has the partition {array.partition.name}": not whole
        and array.partition is not Partition.SCATTER,
        f"is split along axis {array.axis}": array.axis != 0,
        "has a mask": array.mask is not None,
        f"has the engine {array.engine}": array.engine != "numpy",
        "is on another communicator": MPI.Comm.Compare(array.base_comm, space.comm) > MPI.CONGRUENT,
    }
    for fault in filter(faults.get, faults):
        raise ValueError(f"{name} {fault}; expected row slabs in NumPy, on the operator's ranks")
    as_finite(array.local_array, name)


def default_slab(space: MPISpace, array: Any) -> Array:
    """Return this rank's even slab of a checked array, in floating point."""
    local = as_numbers(array.local_array, "the array")
    return move(space, local, spans(array), block_partition(array.global_shape[0], space.ranks))


def from_flat(space: MPISpace, x: Any, shapes: Shapes) -> Array:
    """Return this rank's piece, from the row-major flattening of all parts in any layout."""
    in_vector, in_slabs = _layouts(space, shapes, spans(x))
    return _moved(space, as_numbers(x.local_array, "the vector"), in_vector, in_slabs)


def to_flat(space: MPISpace, x: Array, shapes: Shapes) -> Any:
    """Undo `from_flat`. One matrix is spread by whole rows, and a tuple evenly."""
    even = block_partition(_shapes.size(shapes), space.ranks)
    in_vector, in_slabs = _layouts(space, shapes, even)
    if not _shapes.is_tuple(shapes):
        return distributed(space, x, in_slabs[0])
    return distributed(space, _moved(space, x, in_slabs, in_vector), even)


def _layouts(space: MPISpace, shapes: Shapes, layout: list[slice]) -> tuple[Layouts, Layouts]:
    """Return who holds what of each part: in a flat vector with this layout, and in even slabs."""
    in_vector, in_slabs, start = [], [], 0
    for m, n in _shapes.parts(shapes):
        ends = np.clip([(span.start - start, span.stop - start) for span in layout], 0, m * n)
        in_vector.append([slice(*pair) for pair in ends.tolist()])
        in_slabs.append(_shapes.slices(n * count(rows) for rows in block_partition(m, space.ranks)))
        start += m * n
    return in_vector, in_slabs


def _moved(space: MPISpace, local: Array, have: Layouts, want: Layouts) -> Array:
    own = _shapes.slices(count(layout[space.rank]) for layout in have)
    return joined([move(space, local[at], have[k], want[k]) for k, at in enumerate(own)])


def joined(pieces: Sequence[Array]) -> Array:
    """Return slabs as one vector, without copying a single one."""
    return pieces[0].ravel() if len(pieces) == 1 else np.concatenate(pieces, axis=None)
