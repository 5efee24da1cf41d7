"""Sums and products with any operator of pylops-mpi.

Its own classes move to the world's communicator, and add a complex array into a real one.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
from pylops_mpi import DistributedArray, MPILinearOperator

from .._arrays import as_count, floating, is_scalar
from .._shapes import MatrixShape
from . import arrays, slabs
from .space import MPISpace


class OnRanks(MPILinearOperator):
    """An operator whose algebra stays on its own ranks."""

    _space: MPISpace
    __array_ufunc__ = None

    def dot(self, x: Any) -> Any:
        """Multiply by a scalar, an operator or a flat ``DistributedArray``."""
        if is_scalar(x):
            return _Given(
                self._space,
                lambda v: _locally(lambda y: x * y, self.matvec(v)),
                lambda v: self.rmatvec(_locally(lambda y: np.conj(x) * y, v)),
                self.shape,
                np.result_type(self.dtype, x),
            )
        return self._rebound(super().dot(x)) if isinstance(x, MPILinearOperator) else self.matvec(x)

    def _rebound(self, op: Any) -> Any:
        """Return what pylops-mpi has built from this operator, on this one's ranks."""
        dtype = common_dtype(self._space, op.dtype)
        return _Given(self._space, op.matvec, op.rmatvec, op.shape, dtype)

    def __rmul__(self, x: Any) -> Any:
        return self.dot(x) if is_scalar(x) else NotImplemented

    def __neg__(self) -> Any:
        return self.dot(-1)

    def __add__(self, other: Any) -> Any:
        if not isinstance(other, MPILinearOperator) or other.shape != self.shape:
            raise ValueError(f"cannot add {self!r} and {other!r}; expected the same shapes")

        def added(own: Any, theirs: Any) -> Any:
            mine = slabs.move(self._space, own.local_array, arrays.spans(own), arrays.spans(theirs))
            return _locally(mine.__add__, theirs)

        return _Given(
            self._space,
            lambda v: added(self.matvec(v), other.matvec(v)),
            lambda v: added(self.rmatvec(v), other.rmatvec(v)),
            self.shape,
            common_dtype(self._space, self.dtype, other.dtype),
        )

    def __sub__(self, other: Any) -> Any:
        return -(-self + other)

    def __pow__(self, exponent: Any) -> Any:
        if self.shape[0] != self.shape[1]:
            raise ValueError(f"cannot take a power of {self!r}; expected a square operator")
        unit = _Given(
            self._space, DistributedArray.copy, DistributedArray.copy, self.shape, self.dtype
        )
        return reduce(OnRanks.dot, [self] * as_count(exponent, "the exponent"), unit)

    def conj(self) -> Any:
        """Return the operator whose matrix is the conjugate of this one's."""
        return self._rebound(super().conj())

    def _adjoint(self) -> Any:
        return self._rebound(super()._adjoint())

    def _transpose(self) -> Any:
        return self._adjoint().conj()


class _Given(OnRanks):
    """An operator from its two products."""

    def __init__(
        self, space: MPISpace, forward: Any, adjoint: Any, shape: MatrixShape, dtype: Any
    ) -> None:
        self._space, self._products = space, (forward, adjoint)
        super().__init__(shape=shape, dtype=dtype, base_comm=space.comm)

    def _matvec(self, x: Any) -> Any:
        return self._products[0](widened(x, self.dtype))

    def _rmatvec(self, y: Any) -> Any:
        return self._products[1](widened(y, self.dtype))


def common_dtype(space: MPISpace, *dtypes: Any) -> np.dtype[Any]:
    """Return the dtype that holds these, from all ranks."""
    own = [floating(float if dtype is None else dtype, "op") for dtype in dtypes]
    return np.result_type(*space.comm.allgather(np.result_type(*own)))


def widened(x: Any, dtype: Any) -> Any:
    """Return a distributed vector in a dtype that holds this one too."""
    return _locally(lambda v: v.astype(np.result_type(v, dtype), copy=False), x)


def _locally(function: Callable[..., Any], x: Any) -> Any:
    """Apply a function to each rank's piece. All ranks must call this, since it communicates."""
    local = function(x.local_array)
    return DistributedArray(
        x.global_shape,
        x.base_comm,
        partition=x.partition,
        local_shapes=x.local_shapes,
        local_array=local,
        dtype=local.dtype,
    )
