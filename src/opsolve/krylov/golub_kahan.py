"""Golub–Kahan bidiagonalisation."""

from __future__ import annotations

from collections.abc import Iterator

from .._arrays import Array
from .space import Map


def golub_kahan(L: Map, b: Array) -> Iterator[tuple[float, Array, float, Array]]:
    """Yield β, u, α, v with

        β₁ u₁ = b,                      α₁ v₁ = Lᴴ u₁,
        βₖ₊₁ uₖ₊₁ = L vₖ − αₖ uₖ,       αₖ₊₁ vₖ₊₁ = Lᴴ uₖ₊₁ − βₖ₊₁ vₖ.

    Stores two vectors, which each step overwrites. A breakdown yields zeros.
    """
    forward, adjoint, space = L
    u = b.copy()
    beta = space.normalize(u)
    v = adjoint(u).copy()
    alpha = space.normalize(v)
    while True:
        yield beta, u, alpha, v
        space.recur(u, -alpha, forward(v))
        beta = space.normalize(u)
        space.recur(v, -beta, adjoint(u))
        alpha = space.normalize(v)
