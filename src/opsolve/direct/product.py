"""One Kronecker product, of any shape and rank, from its factors' decompositions."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import TypeVar

import numpy as np

from .._arrays import Array
from ..operators.factors import Dense, Factor, Identity, Scaling
from ..operators.kronecker import Stages
from . import inverses
from .base import Factorization, spectral
from .spectrum import Spectrum
from .terms import Term

T = TypeVar("T")


def by_inverses(term: Term, eps: float) -> Factorization | None:
    """Invert each factor, which is enough without damping or a bound."""
    if not term.scale:
        return None
    found = _each(lambda F: inverses.pseudoinverse(F, eps), term.factors)
    forward = Stages([each.factor for each in found], 1 / term.scale)
    return Factorization(
        "direct-product",
        forward.run,
        lambda z: forward.H.run(z),
        unique=math.prod(each.rank for each in found) == math.prod(term.dims),
        close_call=any(each.close_call for each in found),
        amplification=math.prod(each.amplification for each in found) / abs(term.scale),
        sensitivity=eps * sum(each.condition for each in found),
    )


def by_svd(term: Term, eps: float) -> Factorization:
    """Diagonalise the product: kron(Uₖ sₖ Vₖᴴ) = kron(Uₖ) kron(sₖ) kron(Vₖ)ᴴ."""

    def decompose(F: Factor) -> tuple[Factor, Array, Factor, bool, float]:
        if isinstance(F, Identity | Scaling):
            return Identity(F.shape[0]), inverses.diagonal(F, eps), Identity(F.shape[0]), False, 1
        U, s, V, close_call, condition = inverses.decompose(F, eps)
        return Dense(U), s, Dense(V), close_call, condition

    left, singular, right, close, conditions = zip(*_each(decompose, term.factors), strict=True)
    U, V = Stages(left), Stages(right)
    values = term.scale * reduce(np.multiply.outer, singular).ravel()
    spectrum = Spectrum.of(values, U.run, U.H.run, V.run, V.H.run)
    unique = len(spectrum.values) == math.prod(term.dims)
    found = spectral("direct-svd", spectrum, unique=unique, close_call=any(close))
    return found._replace(sensitivity=eps * sum(conditions))


def _each(decompose: Callable[[Factor], T], factors: Sequence[Factor]) -> list[T]:
    """Decompose each factor, and equal ones once: A X Aᵀ has the factors A and A."""
    results: list[T] = []
    for k, F in enumerate(factors):
        twin = next((j for j in range(k) if _equal(F, factors[j])), None)
        results.append(decompose(F) if twin is None else results[twin])
    return results


def _equal(F: Factor, G: Factor) -> bool:
    return isinstance(F, Dense) and isinstance(G, Dense) and np.array_equal(F.matrix, G.matrix)
