"""One Kronecker product, of any shape and rank, from its factors' decompositions."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, TypeVar

import numpy as np

from .._arrays import Array
from ..operators.factors import Dense, Factor, Identity, Scaling
from ..operators.kronecker import kronecker
from .base import Factorization, cutoff, full_rank_qr, is_hermitian, spectral, truncated_svd
from .terms import Term

T = TypeVar("T")


def by_svd(term: Term, eps: float, known: dict[Any, Any]) -> Factorization:
    """Diagonalise the product: kron(Uₖ sₖ Vₖᴴ) = kron(Uₖ) kron(sₖ) kron(Vₖ)ᴴ.

    ``known`` keeps each factor's decomposition for other products that it is part of.
    """

    def decompose(F: Factor) -> tuple[Factor, Array, Factor]:
        if (F, eps) not in known:
            known[F, eps] = _svd(F, eps)
        return known[F, eps]

    left, singular, right = zip(*_each(decompose, term.factors), strict=True)
    U, V = kronecker(left), kronecker(right)
    values = term.scale * reduce(np.multiply.outer, singular).ravel()
    return spectral("direct-svd", values, U._forward, U._backward, V._forward)


def by_qr(term: Term, eps: float) -> Factorization | None:
    """Invert each factor by QR, which is cheaper and enough without damping or a bound.

    Explicit inverses leave a residual of eps times the condition, for refinement to remove. So
    this declines an ill-conditioned product, and one that QR does not show to have full rank.
    """
    found = _each(lambda F: _pseudoinverse(F, eps), term.factors)
    inverses = [inverse for inverse, _ in found if inverse is not None]
    if not (term.scale and math.prod(condition for _, condition in found) < 1e12):
        return None
    return Factorization("direct-qr", kronecker(inverses, 1 / term.scale)._forward)


def _each(decompose: Callable[[Factor], T], factors: Sequence[Factor]) -> list[T]:
    """Decompose each factor, and equal ones once: A X Aᵀ has the factors A and A."""
    results: list[T] = []
    for k, F in enumerate(factors):
        twin = next((j for j in range(k) if _equal(F, factors[j])), None)
        results.append(decompose(F) if twin is None else results[twin])
    return results


def _equal(F: Factor, G: Factor) -> bool:
    return isinstance(F, Dense) and isinstance(G, Dense) and np.array_equal(F.matrix, G.matrix)


def _svd(F: Factor, eps: float) -> tuple[Factor, Array, Factor]:
    n = F.shape[1]
    if isinstance(F, Identity | Scaling):
        s = F.right(np.ones(n))
        s = np.where(abs(s) > cutoff(n, eps) * abs(s).max(initial=0), s, 0)
        return Identity(n), s, Identity(n)
    U, s, V = truncated_svd(F.dense(), eps)
    return Dense(U), s, Dense(V)


def _pseudoinverse(F: Factor, eps: float) -> tuple[Factor | None, float]:
    """Return the pseudoinverse and a bound on the condition, which is infinite if QR fails."""
    if isinstance(F, Identity):
        return F, 1.0
    if F.shape[0] < F.shape[1]:
        inverse, condition = _pseudoinverse(F.H, eps)
        return inverse and inverse.H, condition
    if isinstance(F, Scaling):
        s = _svd(F, eps)[1]
        return (Scaling(1 / s), 1.0) if s.all() else (None, math.inf)
    matrix = F.dense()
    found = None if is_hermitian(matrix) else full_rank_qr(matrix, eps)  # eigh is as cheap
    if found is None:
        return None, math.inf
    Q, W, condition = found
    return Dense(W @ Q.conj().T), condition
