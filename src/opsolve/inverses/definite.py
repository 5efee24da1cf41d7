"""Inverting a dense semidefinite matrix, or a stack of them, by Cholesky's method."""

from __future__ import annotations

import contextlib

import numpy as np
import scipy.linalg

from .._arrays import EPS, Array, Function, Pair
from .base import BreakdownError
from .matrices import by_parts

#: The roundings by which a diagonal is raised, in turn, until no pivot is negative.
REGULARISATIONS = (4, 400)


def unit_scaling(diagonal: Array) -> Array:
    """Return what brings a diagonal to 1, and 0 for a column of zeros."""
    return np.where(diagonal > 0, 1 / np.sqrt(diagonal), 0)


def _scaled_factor(N: Array, shift: float) -> Pair:
    """Return d, and the Cholesky factor of diag(d) (N + shift) diag(d)."""
    d = unit_scaling(np.einsum("...ii->...i", N).real + shift)
    for roundings in REGULARISATIONS:
        M = d[..., None] * N
        M *= d[..., None, :]
        np.einsum("...ii->...i", M)[...] = 1 + roundings * EPS
        with contextlib.suppress(np.linalg.LinAlgError):
            return d, np.linalg.cholesky(M)
    raise BreakdownError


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
    return np.tril(np.linalg.inv(lower)) * d[..., None, :]


def congruence(A: Array, T: Array) -> Pair:
    """Return Λ and W with Wᴴ A W = Λ and Wᴴ N W = 1, where T is the `inverse_factor` of N."""
    values, V = np.linalg.eigh(T @ A @ T.conj().T)
    return values, T.conj().T @ V
