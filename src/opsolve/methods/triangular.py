"""Σ Sₖ Y Tₖᵀ = F with upper triangular Sₖ and Tₖ, by recursive halving; and so on more axes.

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
from .._shapes import Shape

#: Each term's scalar and its matrix on each axis. None is the identity. A real matrix may have 2×2
#: diagonal blocks, but only in Sylvester's form, S Y + Y Tᵀ.
Terms: TypeAlias = Sequence[tuple[complex, Sequence[Any]]]
#: The pairs (Sₖ, Tₖ) of an equation on a matrix.
_Pairs: TypeAlias = Sequence[tuple[Any, Any]]

_BLOCK = 48


def solve(terms: Terms, F: Array) -> Array:
    """Return Y, with infinities or huge entries if the equation is singular."""
    Y = F.copy()
    if Y.ndim == 2:
        _halve(_pairs(terms, Y.shape), Y)
        return Y
    for i in reversed(range(len(Y))):  # each slice has an equation of the same kind
        for c, (S, *rest) in terms:
            if S is not None:
                known = np.tensordot(c * S[i, i + 1 :], Y[i + 1 :], 1)
                for T in rest:  # each product moves the first axis to the end
                    known = (
                        np.moveaxis(known, 0, -1) if T is None else np.tensordot(known, T, (0, 1))
                    )
                Y[i] -= known
        Y[i] = solve([(c if S is None else c * S[i, i], rest) for c, (S, *rest) in terms], Y[i])
    return Y


def solve_adjoint(terms: Terms, F: Array) -> Array:
    """Solve the adjoint equation. Reversing the order makes Sᴴ upper triangular again."""
    flipped = [(c.conjugate(), list(map(_flipped, forms))) for c, forms in terms]
    return np.flip(solve(flipped, np.flip(F)))


def _combination(addends: Sequence[tuple[complex, Any]], order: int) -> Array:
    return sum(
        (c * (np.eye(order) if M is None else M) for c, M in addends), np.zeros((order, order))
    )


def _pairs(terms: Terms, shape: Shape) -> _Pairs:
    if all(S is None or T is None for _, (S, T) in terms):  # Sylvester's form
        left = [(c, S) for c, (S, T) in terms if T is None]
        right = [(c, T) for c, (_, T) in terms if T is not None]
        return [(_combination(left, shape[0]), None), (None, _combination(right, shape[1]))]
    return [
        (_combination([(c, S)], shape[0]), T) if T is None else (S, c * T) for c, (S, T) in terms
    ]


def _halve(terms: _Pairs, Y: Array) -> None:
    m, n = Y.shape
    if max(m, n) <= _BLOCK:
        Y[...] = _small(terms, Y)
    elif m >= n:
        k = m // 2
        k += any(S is not None and S[k, k - 1] != 0 for S, _ in terms)  # a 2×2 block stays whole
        _halve([(S if S is None else S[k:, k:], T) for S, T in terms], Y[k:])
        for S, T in terms:
            if S is not None:
                Y[:k] -= S[:k, k:] @ (Y[k:] if T is None else Y[k:] @ T.T)
        _halve([(S if S is None else S[:k, :k], T) for S, T in terms], Y[:k])
    else:  # the transposed equation has the same form
        _halve([(T, S) for S, T in reversed(terms)], Y.T)


def _flipped(S: Array | None) -> Array | None:
    return None if S is None else np.conjugate(S.T[::-1, ::-1], order="C")


def _small(terms: _Pairs, F: Array) -> Array:
    if [[M is None for M in pair] for pair in terms] == [[False, True], [True, False]]:
        (S, _), (_, T) = terms
        Y, scale, perturbed = get_lapack_funcs("trsyl", (S, T, F))(S, T.conj(), F, tranb="C")
        return Y / (0 if perturbed else scale)  # LAPACK puts a small number for a zero pivot

    # Column j is a triangular system, once the later columns are known.
    m, n = F.shape
    S = np.array([np.eye(m) if M is None else M for M, _ in terms], F.dtype)
    T = np.array([np.eye(n) if M is None else M for _, M in terms], F.dtype)
    side_by_side, flat = np.hstack(list(S)), S.mT.reshape(len(S), -1)
    trsv = get_blas_funcs("trsv", (F,))
    Y = np.zeros((n, m), F.dtype)
    for j in reversed(range(n)):
        known = side_by_side @ (T[:, j] @ Y).ravel()
        Y[j] = trsv((T[:, j, j] @ flat).reshape(m, m).T, F[:, j] - known)
    return Y.T
