"""Inverting a dense semidefinite matrix, or a stack of them, by Cholesky's method."""

from __future__ import annotations

import contextlib

import numpy as np
import scipy.linalg

from .._arrays import EPS, Array, Function
from .base import BreakdownError
from .matrices import by_parts

#: The roundings by which a diagonal is lifted, in turn, until no pivot is negative.
LIFTS = (4, 400)
#: Beyond this order, SciPy's factorisation in place takes half the time of NumPy's.
_LARGE = 1000


def cholesky(N: Array) -> Array:
    """Factorise semidefinite matrices with a unit diagonal, lifting their zeros a little."""
    for lift in LIFTS:
        lifted = N.copy()
        np.einsum("...ii->...i", lifted)[...] += lift * EPS
        with contextlib.suppress(np.linalg.LinAlgError):
            if N.ndim == 2 and len(N) > _LARGE:
                return scipy.linalg.cholesky(lifted.T, overwrite_a=True, check_finite=False).T
            return np.linalg.cholesky(lifted)
    raise BreakdownError


def unit_scaling(diagonal: Array) -> Array:
    """Return what brings a diagonal to 1, and 0 for a column of zeros."""
    return np.where(diagonal > 0, 1 / np.sqrt(diagonal), 0)


def _scaled_factor(N: Array, shift: float) -> tuple[Array, Array]:
    """Return d, and the Cholesky factor of diag(d) (N + shift) diag(d)."""
    d = unit_scaling(np.einsum("...ii->...i", N).real + shift)
    scaled = d[..., None] * N
    scaled *= d[..., None, :]
    np.einsum("...ii->...i", scaled)[...] = 1
    return d, cholesky(scaled)


def definite_inverse(N: Array, shift: float) -> Function:
    """Return (N + shift)⁻¹ on the last axis."""
    d, lower = _scaled_factor(N, shift)
    upper = lower.T.conj()

    def solve(g: Array) -> Array:
        return d * scipy.linalg.cho_solve((upper, False), (d * g).T, check_finite=False).T

    return by_parts(solve) if np.isrealobj(upper) else solve


def inverse_factor(N: Array, shift: float) -> Array:
    """Return a lower triangular W with WᴴW = (N + shift)⁻¹, for a matrix or a stack."""
    d, lower = _scaled_factor(N, shift)
    if lower.ndim == 2 or len(lower) < 4 * d.shape[-1]:
        return np.tril(np.linalg.inv(lower)) * d[..., None, :]
    # Forward substitution on all the blocks at once spares a call of LAPACK for each.
    W = np.zeros_like(lower)
    for i in range(d.shape[-1]):
        W[:, i, i] = 1 / lower[:, i, i]
        W[:, i, :i] = (lower[:, i, None, :i] @ W[:, :i, :i])[:, 0] * -W[:, i, i, None]
    return W * d[:, None]
