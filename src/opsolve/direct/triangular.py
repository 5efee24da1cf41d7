"""Σ Sₖ Y Tₖᵀ = F for two terms with upper triangular Sₖ and Tₖ, by recursive halving.

Nearly all the work is in matrix products (Jonsson and Kågström, 2002). They run in NumPy's BLAS.
SciPy has its own, whose threads would compete with NumPy's, so it gets only blocks that are too
small to wake them.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from scipy.linalg import get_blas_funcs, get_lapack_funcs

from .._arrays import Array

#: The pairs (Sₖ, Tₖ). None is the identity. A real matrix may have 2×2 diagonal blocks, but only
#: in Sylvester's form, [(S, None), (None, T)].
Terms: TypeAlias = Sequence[tuple[Any, Any]]

_BLOCK = 48


def solve(terms: Terms, F: Array) -> Array:
    """Return Y, with infinities or huge entries if the equation is singular."""
    Y = F.copy()
    _halve(terms, Y)
    return Y


def solve_adjoint(terms: Terms, F: Array) -> Array:
    """Solve Σ Sₖᴴ Y conj(Tₖ) = F. Reversing the order makes Sᴴ upper triangular again."""
    flipped = [(_flipped(S), _flipped(T)) for S, T in terms]
    return solve(flipped, F[::-1, ::-1])[::-1, ::-1]


def sylvester_form(terms: Terms) -> tuple[Array, Array] | None:
    """Return S and T, if the equation is S Y + Y Tᵀ = F."""
    (S, first), (second, T) = terms
    return (S, T) if first is None and second is None and S is not None and T is not None else None


def transform(S: Array | None, Y: Array, T: Array | None) -> Array:
    """Return S Y Tᵀ."""
    Y = Y if S is None else S @ Y
    return Y if T is None else Y @ T.T


def _halve(terms: Terms, Y: Array) -> None:
    m, n = Y.shape
    if max(m, n) <= _BLOCK:
        Y[...] = _small(terms, Y)
    elif m >= n:
        k = _cut([S for S, _ in terms], m)
        _halve([(_part(S, k, m), T) for S, T in terms], Y[k:])
        for S, T in terms:
            if S is not None:
                # In Y's own layout, the subtraction runs along its memory.
                by_rows = Y.strides[0] > Y.strides[1]
                Y[:k] -= (
                    transform(S[:k, k:], Y[k:], T)
                    if by_rows
                    else transform(T, Y[k:].T, S[:k, k:]).T
                )
        _halve([(_part(S, 0, k), T) for S, T in terms], Y[:k])
    else:  # the transposed equation has the same form
        _halve([(T, S) for S, T in reversed(terms)], Y.T)


def _flipped(S: Array | None) -> Array | None:
    return None if S is None else np.conjugate(S.T[::-1, ::-1], order="C")


def _part(S: Array | None, start: int, stop: int) -> Array | None:
    return None if S is None else S[start:stop, start:stop]


def _cut(matrices: Sequence[Array | None], order: int) -> int:
    """Return the middle, or the place after it if a 2×2 block lies there."""
    k = order // 2
    return k + any(S is not None and S[k, k - 1] != 0 for S in matrices)


def _small(terms: Terms, F: Array) -> Array:
    if found := sylvester_form(terms):
        S, T = found
        Y, scale, perturbed = get_lapack_funcs("trsyl", (S, T, F))(S, T.conj(), F, tranb="C")
        return Y / (0 if perturbed else scale)  # LAPACK puts a small number for a zero pivot

    # Column j is a triangular system, once the later columns are known.
    (S1, T1), (S2, T2) = terms
    m, n = F.shape
    S1, S2 = (np.eye(m, dtype=F.dtype) if S is None else np.asfortranarray(S) for S in (S1, S2))
    T1, T2 = (np.eye(n) if T is None else T for T in (T1, T2))
    trsv = get_blas_funcs("trsv", (F,))
    Y = np.zeros((m, n), F.dtype, order="F")
    for j in reversed(range(n)):
        known = S1 @ (Y @ T1[j]) + S2 @ (Y @ T2[j])
        Y[:, j] = trsv(T1[j, j] * S1 + T2[j, j] * S2, F[:, j] - known)
    return Y
