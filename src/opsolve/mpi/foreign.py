"""Any other operator of pylops-mpi, as a map on this rank's pieces."""

from __future__ import annotations

from typing import Any

import numpy as np
from pylops_mpi import DistributedArray, Partition

from .._arrays import Array, as_numbers, floating
from ..operators.foreign import LinearMap
from . import arrays, slabs
from .space import MPISpace


class Side:
    """The layout of an operator's input or output.

    A broadcast vector is cut into even pieces too, so that one inner product serves both sides.
    """

    def __init__(self, space: MPISpace, example: Any) -> None:
        self._space, self._partition = space, example.partition
        self._length = int(example.global_shape[0])
        self._rows = self._spans(example)
        self.size = slabs.count(self._rows[space.rank])

    def _spans(self, array: Any) -> list[slice]:
        scattered = array.partition is Partition.SCATTER
        return arrays.spans(array) if scattered else slabs.even(self._length, self._space.ranks)

    def piece(self, array: Any) -> Array:
        """Return this rank's piece of a vector in any layout."""
        local = as_numbers(array.local_array, "the vector")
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


def localize(space: MPISpace, op: Any, rhs: Any) -> tuple[LinearMap, Side, Side]:
    """Learn the two layouts and the dtype from one product each way."""
    x = op.rmatvec(rhs)
    source, target = Side(space, x), Side(space, op.matvec(x))
    dtype = floating(getattr(op, "dtype", None) or float, "op")
    if np.iscomplexobj(x.local_array) and not np.iscomplexobj(rhs.local_array):
        dtype = np.promote_types(dtype, np.complex64)
    local = LinearMap(
        lambda x: target.piece(op.matvec(source.array(x))),
        lambda y: source.piece(op.rmatvec(target.array(y))),
        source.size,
        target.size,
        dtype,
    )
    return local, source, target
