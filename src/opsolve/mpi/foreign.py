"""Any other operator of pylops-mpi, as a map on this rank's pieces."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import DTypeLike
from pylops_mpi import DistributedArray, Partition

from .._arrays import Array, Function, as_numbers, epsilon, floating
from ..operators.foreign import LinearMap
from . import arrays, slabs
from .algebra import common_dtype, widened
from .space import MPISpace


class Side:
    """The layout of an operator's input or output.

    A broadcast vector is cut into even pieces too, so that one inner product serves both sides.
    """

    def __init__(self, space: MPISpace, example: Any) -> None:
        self._space, self._partition = space, example.partition
        self._length = int(example.global_shape[0])
        self._rows = slabs.block_partition(self._length, space.ranks)
        if example.partition is Partition.SCATTER:
            self._rows = arrays.spans(example)
        self.size = slabs.count(self._rows[space.rank])

    def piece(self, array: Any, dtype: DTypeLike = np.float32) -> Array:
        """Return this rank's piece of a vector in any layout, in at least this dtype."""
        local = as_numbers(array.local_array, "the vector")
        local = local.astype(np.result_type(local, dtype), copy=False)
        if array.partition is not Partition.SCATTER:
            return local[self._rows[self._space.rank]]
        return slabs.move(self._space, local, arrays.spans(array), self._rows)

    def array(self, piece: Array) -> Any:
        """Return the vector that has these pieces."""
        if self._partition is Partition.SCATTER:
            return arrays.distributed(self._space, piece, self._rows)
        whole, comm = np.empty(self._length, piece.dtype), self._space.comm
        comm.Allgatherv(np.ascontiguousarray(piece), [whole, list(map(slabs.count, self._rows))])
        return DistributedArray(self._length, comm, partition=self._partition, local_array=whole)


def read_vector(space: MPISpace, value: Any, length: int, name: str) -> Any:
    """Check a vector on all ranks together, and return it flat."""

    def check() -> None:
        arrays.check(space, value, name, whole=True)
        if np.prod(value.global_shape) != length:
            raise ValueError(f"{name} has shape {value.global_shape}; expected {(length,)}")

    space.together(check)
    space.agree(**{name: f"{value.ndim}-D {value.local_array.dtype}, {value.partition.name}"})
    return value if value.ndim == 1 else value.ravel()


def localize(space: MPISpace, op: Any, rhs: Any) -> tuple[LinearMap, Side, Side, float]:
    """Learn the two layouts, the dtype and the precision from one product each way."""
    dtype = common_dtype(space, getattr(op, "dtype", None))
    x = space.together(lambda: op.rmatvec(widened(rhs, dtype)))
    is_complex = space.largest(np.iscomplexobj(x.local_array)) and not np.iscomplexobj(
        rhs.local_array
    )
    dtype = np.promote_types(dtype, np.complex64) if is_complex else dtype
    y = space.together(lambda: op.matvec(widened(x, dtype)))
    source, target = Side(space, x), Side(space, y)
    noise = space.largest(max(epsilon(floating(v.local_array.dtype)) for v in (x, y)))

    def local(product: Any, given: Side, found: Side) -> Function:
        def apply(v: Array) -> Array:
            wide = np.result_type(v, dtype)
            argument = given.array(v.astype(wide))
            return found.piece(space.together(lambda: product(argument)), wide)

        return apply

    maps = local(op.matvec, source, target), local(op.rmatvec, target, source)
    return LinearMap(*maps, source.size, target.size, dtype), source, target, noise
