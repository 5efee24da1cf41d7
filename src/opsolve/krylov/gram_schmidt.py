"""Classical Gram–Schmidt, twice, on one machine."""

from __future__ import annotations

import math

import numpy as np

from .._arrays import Array, epsilon
from .space import NotFiniteError, norm


def project_out(Q: Array, x: Array) -> Array:
    """Remove the part along some orthonormal rows. It may be huge, so that takes two passes."""
    for _ in range(2):
        x = x - x @ Q.conj().T @ Q
    return x


def orthonormalize(Q: Array, k: int, v: Array) -> Array:
    """Make row k of Q from v, over the reals, and return v's coordinates.

    The row is zero if the others already hold v.
    """
    Q[k] = v
    real, coordinates = Q.view(Q.real.dtype), np.zeros(k + 1)
    for _ in range(2):
        h = real[:k] @ real[k]
        real[k] -= h @ real[:k]
        coordinates[:k] += h
    if not math.isfinite(length := norm(Q[k])):
        raise NotFiniteError
    is_new = length > epsilon(Q.dtype) ** 1.5 * norm(coordinates)
    Q[k], coordinates[k] = (Q[k] / length, length) if is_new else (0, 0)
    return coordinates
