"""Sylvester's and Stein's equations with Hermitian or diagonal coefficients.

Their Schur forms are diagonal, so the whole operator is diagonal in an orthonormal basis. Singular
equations, damping and a bound are then as easy as for one product.
"""

from __future__ import annotations

import numpy as np

from .._arrays import Array
from ..operators.factors import Dense, Factor, Identity, Scaling
from ..operators.kronecker import kronecker
from .base import Factorization, cutoff, is_hermitian, spectral
from .terms import Term


def factorize(first: Term, second: Term, eps: float) -> Factorization | None:
    """Factorise, if each side of X has the identity and one Hermitian or diagonal matrix."""
    terms = first, second
    sides = [
        [term.factors[axis] for term in terms if not isinstance(term.factors[axis], Identity)]
        for axis in (0, 1)
    ]
    if any(len(side) != 1 for side in sides):
        return None
    A, B = (F.right(np.ones(F.shape[0])) if isinstance(F, Scaling) else F.dense() for (F,) in sides)
    if not all(M.ndim == 1 or is_hermitian(M) for M in (A, B)):
        return None
    a, U = _eigh(A)
    b, V = (a, U) if np.array_equal(A, B) else _eigh(B)

    values, size = np.zeros((len(a), len(b))), 0.0
    for scale, (F, G), _ in terms:
        piece = scale * np.outer(
            1 if isinstance(F, Identity) else a, 1 if isinstance(G, Identity) else b
        )
        values, size = values + piece, size + abs(piece).max()
    values[abs(values) <= cutoff(max(values.shape), eps) * size] = 0
    Q = kronecker([U, V])
    return spectral("direct-eigh", values.ravel(), Q._forward, Q._backward, Q._forward)


def _eigh(M: Array) -> tuple[Array, Factor]:
    if M.ndim == 1:
        return M, Identity(len(M))
    values, vectors = np.linalg.eigh(M)
    return values, Dense(vectors)
