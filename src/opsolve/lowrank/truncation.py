"""Cutting a factored X to the least rank that meets the tolerance, by its recomputed residual."""

from __future__ import annotations

import bisect
import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy.linalg import get_lapack_funcs

from .._arrays import EPS, Array, Function
from ..forms.terms import Term
from ..inverses.matrices import by_parts
from ..krylov.space import norm
from .equation import Factored, joint_triangle

_BLOCK = 32


def compress(X: Factored, *, hermitian: bool) -> tuple[Factored, Array]:
    """Return X by its singular vectors, from the largest down, and its singular values.

    If it is Hermitian, each column on the right is ± the conjugate of that on the left, in the
    argument as in the result.
    """
    if not X.left.shape[1]:
        return X, np.zeros(0)
    Q, R = _qr(X.left)
    if hermitian:
        signs = np.sign(np.einsum("ij,ij->j", X.left, X.right).real)
        if not (signs.min() < 0 < signs.max()):
            return _compress_definite(X.left, R, -1 if signs.min() < 0 else 1)
        values, W = np.linalg.eigh(R * signs @ R.conj().T)
        order = np.argsort(-abs(values))
        order = order[abs(values[order]) > EPS / 10 * abs(values).max()]
        Z = Q(W[:, order] * np.sqrt(abs(values[order])))
        return Factored(Z, Z.conj() * np.sign(values[order])), abs(values[order])
    P, S = _qr(X.right)
    U, s, VH = np.linalg.svd(R @ S.T, full_matrices=False)
    kept = s > EPS / 10 * s[0]
    roots = np.sqrt(s[kept])
    return Factored(Q(U[:, kept] * roots), P(VH[kept].T * roots)), s[kept]


def _compress_definite(Z: Array, R: Array, sign: int) -> tuple[Factored, Array]:
    """Compress ±Z Zᴴ, where Z = Q R, by combining the columns of Z.

    Each row of Z then keeps its own relative accuracy. Through R Rᴴ, all entries of X would get
    errors of eps ‖X‖, which a stiff coefficient magnifies in the residual.
    """
    _, s, VH = np.linalg.svd(R, full_matrices=False)
    kept = s > math.sqrt(EPS / 10) * s[0]
    Z = Z @ VH[kept].conj().T
    return Factored(Z, sign * Z.conj()), s[kept] ** 2


def _qr(M: Array) -> tuple[Function, Array]:
    """Return the product with Q, and R.

    With many columns, LAPACK's recursive QR takes half the time of NumPy's. With few, the change
    from NumPy's BLAS to SciPy's would cost more than that saves.
    """
    if M.shape[1] <= _BLOCK:
        Q, R = np.linalg.qr(M)
        return Q.dot, R
    geqrt, gemqrt = get_lapack_funcs(("geqrt", "gemqrt"), (M,))
    count = min(M.shape)
    V, T, _ = geqrt(min(count, _BLOCK), M)

    def product(W: Array) -> Array:
        if not W.size:
            return M[:, :0]
        padded = np.zeros((len(M), W.shape[1]), V.dtype, order="F")
        padded[:count] = W
        return gemqrt(V[:, :count], T, padded, overwrite_c=True)[0]

    return (product if np.iscomplexobj(M) else by_parts(product)), np.triu(V[:count])


class Residuals:
    """The residual of each leading part of X, from one QR factorisation on each side."""

    def __init__(self, terms: Sequence[Term], X: Factored, C: Factored, *, hermitian: bool) -> None:
        self.rank, self._count = X.left.shape[1], len(terms)
        lefts = [C.left, *(term.factors[0].left(X.left) for term in terms)]
        rights = [C.right, *(-term.scale * term.factors[1].left(X.right) for term in terms)]
        self._cuts = np.cumsum([M.shape[1] for M in lefts[:-1]])
        self._left = joint_triangle(lefts)
        self._right = self._mirror(lefts, rights) if hermitian else None
        if self._right is None:
            self._right = joint_triangle(rights)

    def _mirror(self, lefts: list[Array], rights: list[Array]) -> Array | None:
        """Spare the second QR, if each column on the right is a multiple of one on the left."""
        triangles, found = np.hsplit(self._left.conj(), self._cuts), []
        for k, right in enumerate(rights):
            for j in dict.fromkeys((k, len(rights) - k) if k else (0,)):
                squares = np.einsum("ij,ij->j", lefts[j], lefts[j].conj()).real
                multiples = np.einsum("ij,ij->j", lefts[j], right) / np.where(squares, squares, 1)
                if norm((right - lefts[j].conj() * multiples).ravel()) <= 4 * EPS * norm(
                    right.ravel()
                ):
                    found.append(triangles[j] * multiples)
                    break
            else:
                return None
        return np.hstack(found)

    def at(self, rank: int) -> float:
        """Return ‖C − L(X)‖, with X cut to this rank."""
        assert self._right is not None
        left, right = (np.hsplit(M, self._cuts) for M in (self._left, self._right))
        core = left[0] @ right[0].T
        for P, Q in zip(left[1:], right[1:], strict=True):
            core = core + P[:, :rank] @ Q[:, :rank].T
        return norm(core.ravel())

    def least_rank(self, accepts: Callable[[float], bool]) -> int:
        """Return about the least rank whose residual is accepted, or else the full one."""
        return bisect.bisect_left(range(self.rank), True, key=lambda rank: accepts(self.at(rank)))
