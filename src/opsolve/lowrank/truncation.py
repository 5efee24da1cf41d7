"""Cutting a factored X to the least rank that meets the tolerance, by its recomputed residual."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from .._arrays import EPS, Array
from ..forms.terms import Term
from ..krylov.space import frobenius
from ..operators.lowrank import signed_factor
from .equation import Factored, joint_triangle


def compress(X: Factored, *, hermitian: bool) -> tuple[Factored, Array]:
    """Return X by its singular vectors, from the largest down, and its singular values.

    If it is Hermitian, each column on the right is ± the conjugate of that on the left, in the
    argument as in the result.
    """
    if not X.left.shape[1]:
        return X, np.zeros(0)
    if hermitian:
        signs = np.sign(np.einsum("ij,ij->j", X.left, X.right).real)
        if not (signs.min() < 0 < signs.max()):
            return _compress_definite(X.left, -1 if signs.min() < 0 else 1)
        Q, R = np.linalg.qr(X.left)
        Z, values = signed_factor(Q, R * signs @ R.conj().T, EPS / 10)
        return Factored(Z, Z.conj() * np.sign(values)), abs(values)
    (Q, R), (P, S) = map(np.linalg.qr, X)
    U, s, VH = np.linalg.svd(R @ S.T, full_matrices=False)
    kept = s > EPS / 10 * s[0]
    roots = np.sqrt(s[kept])
    return Factored(Q @ (U[:, kept] * roots), P @ (VH[kept].T * roots)), s[kept]


def _compress_definite(Z: Array, sign: int) -> tuple[Factored, Array]:
    """Compress ±Z Zᴴ, where Z = Q R, by combining the columns of Z.

    Each row of Z then keeps its own relative accuracy. Through R Rᴴ, all entries of X would get
    errors of eps ‖X‖, which a stiff coefficient magnifies in the residual.
    """
    _, s, VH = np.linalg.svd(joint_triangle([Z]), full_matrices=False)
    kept = s > math.sqrt(EPS / 10) * s[0]
    Z = Z @ VH[kept].conj().T
    return Factored(Z, sign * Z.conj()), s[kept] ** 2


def residual_by_rank(terms: Sequence[Term], X: Factored, C: Factored) -> Callable[[int], float]:
    """Return ‖C − L(X)‖ as a function of the rank that X is cut to, from one QR on each side."""
    left = joint_triangle([C.left, *(term.factors[0].left(X.left) for term in terms)])
    right = joint_triangle([C.right, *(-t.scale * t.factors[1].left(X.right) for t in terms)])
    # The column of X that each of theirs comes from. The columns of C count as −1.
    sources = np.array([-1] * C.left.shape[1] + [*range(X.left.shape[1])] * len(terms))
    return lambda rank: frobenius(left[:, sources < rank] @ right[:, sources < rank].T)
