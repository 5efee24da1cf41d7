"""The two kinds of factor: whole on every rank, or itself in row slabs."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from pylops_mpi import DistributedArray

from .._arrays import Array, DType, Function
from .._shapes import MatrixShape
from ..krylov.space import SERIAL
from ..operators.factors import Factor, Implicit
from ..operators.kronecker import as_factor
from . import arrays, slabs
from .space import MPISpace


class Replicated:
    """A matrix F that every rank holds."""

    def __init__(self, space: MPISpace, F: Factor) -> None:
        self._space, self._F, self._transposed = space, F, F.T
        self.shape, self.dtype, self.weak = F.shape, F.dtype, F.weak
        self.cost, self.frobenius = F.cost, F.frobenius
        self.noise = F.op._traits.noise if isinstance(F, Implicit) else 0.0

    def left(self, X: Array, adjoint: bool) -> Array:
        """Return F X, or Fᴴ X, by way of column slabs."""
        F = self._F.H if adjoint else self._F
        if F.is_identity:
            return X
        Y = self._local(F.left, slabs.resplit(self._space, X, 1, F.shape[1]))
        return slabs.resplit(self._space, Y, 0, X.shape[1])

    def right(self, X: Array, adjoint: bool) -> Array:
        """Return X F, or X Fᴴ, with no traffic."""
        return self._local((self._transposed.H if adjoint else self._transposed).right, X)

    def _local(self, product: Function, X: Array) -> Array:
        """Multiply. If that runs the user's code, and it raises on one rank, raise on all."""
        if self._F.is_implicit:
            return self._space.together(lambda: product(X))
        return product(X)


class Spread(NamedTuple):
    """A dense matrix F in row slabs. No rank sees more of another's than one panel."""

    space: MPISpace
    slab: Array
    shape: MatrixShape
    dtype: DType
    frobenius: float
    cost: int
    weak: bool = False
    noise: float = 0.0

    def left(self, X: Array, adjoint: bool) -> Array:
        """Return F X, by broadcasting X; or Fᴴ X, by reducing each panel to its owner."""
        space, F, n = self.space, self.slab, self.shape[1]
        height = slabs.count(slabs.own(space, n)) if adjoint else len(F)
        Y = np.zeros((height, X.shape[1]), np.result_type(F, X))
        if adjoint:
            for rank, rows, within in slabs.panels(space, n):
                part = F[:, rows].conj().T @ X
                space.comm.Reduce(part, Y[within] if rank == space.rank else None, root=rank)
        else:
            for rows, panel in slabs.broadcast(space, X, n):
                _accumulate(Y, F[:, rows], panel)
        return Y

    def right(self, X: Array, adjoint: bool) -> Array:
        """Return X F, or X Fᴴ, by broadcasting F."""
        Y = np.zeros((len(X), self.shape[not adjoint]), np.result_type(self.slab, X))
        for rows, panel in slabs.broadcast(self.space, self.slab, self.shape[0]):
            if adjoint:
                np.matmul(X, panel.conj().T, out=Y[:, rows])
            else:
                _accumulate(Y, X[:, rows], panel)
        return Y


def _accumulate(Y: Array, P: Array, Q: Array) -> None:
    """Add P Q to Y, with a temporary of one panel."""
    for i in range(0, len(Y), slabs.PANEL):
        Y[i : i + slabs.PANEL] += P[i : i + slabs.PANEL] @ Q


def read_factor(space: MPISpace, value: Any, name: str) -> Replicated | Spread | None:
    """Check a factor on all ranks together."""

    def read() -> Factor | None:
        if not isinstance(value, DistributedArray):
            return as_factor(value, name)
        arrays.check(space, value, name)
        if value.ndim != 2:
            raise ValueError(f"{name} has shape {value.global_shape}; expected a matrix")
        return None

    F = space.together(read)
    if isinstance(value, DistributedArray):
        m, n = map(int, value.global_shape)
        space.agree(**{name: f"distributed, of shape {(m, n)} and {value.local_array.dtype}"})
        slab = arrays.default_slab(space, value)
        return Spread(space, slab, (m, n), slab.dtype, space.norm(slab.ravel()), m * n)
    space.agree(**{name: F and f"{type(F).__name__.lower()}, of shape {F.shape} and {F.dtype}"})
    if F is None:
        return None
    space.agree_closely(name, space.together(lambda: F.right(SERIAL.random(F.shape[1], F.dtype))))
    return Replicated(space, F)
