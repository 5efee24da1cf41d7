"""Small facts about dense matrices."""

from __future__ import annotations

import numpy as np

from .._arrays import Array, Function
from ..krylov.space import norm


def frobenius(M: Array) -> float:
    """Return the Frobenius norm, without overflow."""
    return norm(M.ravel("K"))


def gram(M: Array) -> Array:
    """Return MᴴM. BLAS halves the work only for a real matrix, so a complex one becomes such."""
    if M.dtype.kind != "c" or not M.flags.c_contiguous:
        return M.conj().T @ M
    parts = M.view(M.real.dtype)
    G = parts.T @ parts
    return G[::2, ::2] + G[1::2, 1::2] + 1j * (G[::2, 1::2] - G[1::2, ::2])


def is_hermitian(M: Array) -> bool:
    """Tell whether M = Mᴴ exactly."""
    square = M.shape[0] == M.shape[1] and M.size > 0
    return bool(square and M[0, -1] == M[-1, 0].conjugate() and np.array_equal(M, M.conj().T))


def by_parts(function: Function) -> Function:
    """Extend a real map, which may refuse complex numbers, to them."""

    def extended(x: Array) -> Array:
        return function(x.real) + 1j * function(x.imag) if np.iscomplexobj(x) else function(x)

    return extended


def triangle(M: Array) -> Array:
    """Return the square and upper triangular R with RᴴR = MᴴM."""
    R, n = np.asarray(np.linalg.qr(M, mode="r")), M.shape[1]
    return R if len(R) == n else np.pad(R, ((0, n - len(R)), (0, 0)))
