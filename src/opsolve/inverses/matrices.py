"""Small facts about matrices."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from .._arrays import Array, Function, row_lengths
from ..forms import costs

#: The most entries of a sparse matrix that are made dense at once.
_PIECE = 2**22


#: The solve with the factors of a matrix, or on request with their adjoint.
Substitution: TypeAlias = Callable[..., Array]


def gram_costs(M: Any) -> tuple[Array, float]:
    """Return what each row adds to the cost of MᴴM as it is, and what a dense one would."""
    n = M.shape[1]
    return 3 * costs.PASS * row_lengths(M).astype(float) ** 2, n * (n / 2 + costs.PASS)


def dense_gram(M: Any) -> Array:
    """Return MᴴM for a matrix in compressed rows. Only its long rows are made dense."""
    by_pairs, as_dense = gram_costs(M)
    is_short = by_pairs < as_dense
    short, long, height = M[is_short], M[~is_short], max(_PIECE // M.shape[1], 1)
    G = (short.conj().T @ short).toarray()
    for start in range(0, long.shape[0], height):
        piece = long[start : start + height].toarray()
        G += piece.conj().T @ piece
    return G


def by_row(reduction: np.ufunc, M: Any, values: Array) -> Array:
    """Reduce a value for each nonzero along the compressed rows. An empty row gets zero."""
    found, is_used = np.zeros(M.shape[0], values.dtype), row_lengths(M) > 0
    found[is_used] = reduction.reduceat(values, M.indptr[:-1][is_used])
    return found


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
