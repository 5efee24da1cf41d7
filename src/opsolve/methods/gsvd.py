"""Diagonalising two matrices at once: the generalised singular value decomposition."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._arrays import Array
from ..inverses.pseudoinverses import decompose
from ..inverses.rank import full_rank_qr
from ..operators.factors import Dense


class Pair(NamedTuple):
    """W such that P W and Q W both have orthogonal columns, of squared norms c and s = 1 − c."""

    W: Array
    PW: Array
    QW: Array
    c: Array
    s: Array
    #: A bound on the condition of [P; Q] with unit columns.
    condition: float


def diagonalize(P: Array, Q: Array, eps: float) -> Pair:
    """Orthonormalise [P; Q]. The eigenvectors of one half's Gram matrix then serve both."""
    stack, W, condition = orthonormalize(np.vstack([P, Q]), eps)
    top = stack[: len(P)]
    _, V = np.linalg.eigh(top.conj().T @ top)
    PW, QW = np.vsplit(stack @ V, [len(P)])
    # Column norms keep the digits of a small c or s, which the eigenvalues lose.
    c, s = (np.linalg.norm(half, axis=0) ** 2 for half in (PW, QW))
    return Pair(W @ V, PW, QW, c, s, condition * np.sqrt(len(c)))


def orthonormalize(M: Array, eps: float) -> tuple[Array, Array, float]:
    """Return Q, W and the condition, with M⁺ = W Qᴴ and Q = M W orthonormal."""
    if found := full_rank_qr(M, eps):
        return found
    U, s, V, _, condition = decompose(Dense(M), eps)
    return U, V / s, condition
