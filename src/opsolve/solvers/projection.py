"""Least-squares problems projected on a small subspace, where every weight is cheap to try."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._arrays import Array, Function, Pair, unzip
from ..krylov.gram_schmidt import orthonormalize
from ..krylov.space import norm


class Projection:
    """Orthonormal directions V, and the QR factorisation [b, K V] = U R of each residual b − K z.

    All of it is over the reals. The rows of V and U are the vectors.
    """

    def __init__(self, z: Array, residuals: Sequence[tuple[Function, Array]], room: int) -> None:
        """Take a vector like the directions, each K with its b, and the most directions."""
        self._maps, sides = unzip(residuals)
        self._V = np.empty((room, len(z)), z.dtype)
        self._U = [np.empty((room + 1, len(b)), b.dtype) for b in sides]
        self._R, self.order = np.zeros((len(sides), room + 1, room + 1)), 0
        self._add_columns(sides)

    def _add_columns(self, columns: Sequence[Array]) -> None:
        for R, U, v in zip(self._R, self._U, columns, strict=True):
            R[: self.order + 1, self.order] = orthonormalize(U, self.order, v)

    def add(self, direction: Array, tolerance: float) -> bool:
        """Extend V, unless it is full or holds all but this fraction of the direction."""
        V, k, length = self._V, self.order, norm(direction)
        if k == len(V) or not (length and orthonormalize(V, k, direction / length)[-1] > tolerance):
            return False
        self.order += 1
        self._add_columns([K(V[k]) for K in self._maps])
        return True

    @property
    def R(self) -> Array:
        """The triangles, one for each residual. The first column of each stands for its b."""
        return self._R[:, : self.order + 1, : self.order + 1]

    def lift(self, h: Array) -> Pair:
        """Return z = V h, and the first residual there."""
        V, U, R = self._V[: self.order], self._U[0][: self.order + 1], self.R[0]
        return h.astype(V.real.dtype) @ V, (R[:, 0] - R[:, 1:] @ h).astype(U.real.dtype) @ U
