"""Coupled pairs of square equations, and equations in both X and Xᵀ, by eliminating one unknown.

    A₁ X B₁ + C₁ Y D₁ = E₁,    A₂ X B₂ + C₂ Y D₂ = E₂

leaves two terms in X, once the first equation is solved for Y. And A X B + C Xᵀ D = E is such a
pair, with Y = Xᵀ and the transposed equation as the second. Xᴴ and conj(X) go the same way.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from .._arrays import Array, Function
from ..forms import costs
from ..forms.form import Form
from ..forms.terms import Term
from ..operators.factors import Dense, Identity
from ..operators.kronecker import Stages
from . import inverses, square
from .base import Factorization
from .offers import Goal, Offer
from .regularity import survives_rounding

Grid = Sequence[Sequence[Term]]
_NAME = "direct-elimination"


def offer(form: Form, goal: Goal) -> Offer | None:
    """Accept either kind, undamped and on free matrices."""
    terms = form.terms
    if goal.is_damped or not form.is_free or len(terms) not in (2, 4):
        return None
    dims = terms[0].dims
    is_square = all(term.dims == term.dimsd == dims for term in terms) and len(dims) == 2
    if not is_square or any(term.inner is not None or term.outer is not None for term in terms):
        return None
    grid = [sorted(equation.terms, key=lambda term: term.unknown) for equation in form.equations]
    if [[(t.unknown, t.is_plain) for t in row] for row in grid] == [[(0, True), (1, True)]] * 2:
        invert = partial(_pair, grid, form.eps)
    elif len(form.equations) == len(form.unknowns) == 1 and len(terms) == 2:
        plain, starred = sorted(terms, key=lambda term: not term.is_plain)
        if starred.is_plain or not plain.is_plain or (starred.axes and dims[0] != dims[1]):
            return None
        invert = partial(_starred, plain, starred, form.eps)
    else:
        return None

    def build() -> Factorization | None:
        found = invert()
        return found if found and survives_rounding(found.solve, form) else None

    cost = square.cost(terms) + 10 * costs.rotation(dims)
    memory = sum(20 * n * n for n in dims)
    return Offer("elimination", cost, memory, build, "the equations may be singular")


def _pair(grid: Grid, eps: float) -> Factorization | None:
    """Eliminate by the best-conditioned term."""
    known = {F: inverses.pseudoinverse(F, eps) for row in grid for t in row for F in t.factors}

    def condition(at: tuple[int, int]) -> float:
        term = grid[at[0]][at[1]]
        is_regular = term.scale and all(known[F].rank == F.shape[0] for F in term.factors)
        return math.prod(known[F].condition for F in term.factors) if is_regular else math.inf

    i, j = min([(0, 0), (0, 1), (1, 0), (1, 1)], key=condition)
    if math.isinf(condition((i, j))):
        return None
    pivot, beside, below, rest = grid[i][j], grid[i][1 - j], grid[1 - i][j], grid[1 - i][1 - j]
    W = [known[F].factor for F in pivot.factors]
    through = tuple(
        G if isinstance(G, Identity) and G is w is F else Dense(G.left(w.left(F.dense())))
        for G, w, F in zip(below.factors, W, beside.factors, strict=True)
    )
    scale = -below.scale * beside.scale / pivot.scale
    reduced = square.unchecked([Term(rest.scale, rest.factors), Term(scale, through)], eps)
    inverse = Stages(W, 1 / pivot.scale)
    right, lower = (Stages(term.factors, term.scale) for term in (beside, below))

    def solve(b: Array) -> Array:
        first, second = b.reshape(2, -1)[[i, 1 - i]]
        kept = reduced.solve(second - lower.run(inverse.run(first)))
        return np.concatenate([inverse.run(first - right.run(kept)), kept][:: 1 - 2 * j])

    def adjoint(z: Array) -> Array:
        first, second = z.reshape(2, -1)[[j, 1 - j]]
        kept = reduced.adjoint(second - right.H.run(inverse.H.run(first)))
        return np.concatenate([inverse.H.run(first - lower.H.run(kept)), kept][:: 1 - 2 * i])

    return Factorization(_NAME, solve, adjoint)


def _starred(plain: Term, starred: Term, eps: float) -> Factorization | None:
    """Invert X ↦ plain(X) + starred(X), by way of the pair in X and X*."""
    dims, step = plain.dims, -1 if starred.axes else 1

    def star(x: Array) -> Array:
        x = x.reshape(dims).T.ravel() if starred.axes else x
        return x.conj() if starred.conjugate else x

    def mirrored(term: Term) -> Term:
        term = Term(term.scale, term.factors[::step])
        return term.conjugated()._replace(conjugate=False) if starred.conjugate else term

    on_star = Term(starred.scale, starred.factors[::step])
    found = _pair([[plain, on_star], [mirrored(on_star), mirrored(plain)]], eps)
    if found is None:
        return None

    def halved(function: Function, v: Array) -> Array:
        first, second = function(np.concatenate([v, star(v)])).reshape(2, -1)
        return (first + star(second)) / 2

    return Factorization(_NAME, partial(halved, found.solve), partial(halved, found.adjoint))
