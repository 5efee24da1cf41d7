"""Coupled square equations, and equations in both X and Xᵀ, by eliminating unknowns.

If one equation has an unknown in a single, invertible term, it can be solved for that unknown.
Substituting it in the others only multiplies factors. A coupled pair, a periodic system or a
cascade so comes down to classical equations. A X B + C Xᵀ D = E is a pair too, with Y = Xᵀ and the
transposed equation as the second. Xᴴ and conj(X) go the same way.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import NamedTuple, TypeAlias

import numpy as np

from .. import _shapes
from .._arrays import Array, Function
from ..forms import costs
from ..forms.factor_pool import Pool
from ..forms.form import Form, TermSum
from ..forms.like_terms import collect
from ..forms.terms import Term
from ..inverses import pseudoinverses
from ..inverses.base import Factorization
from ..inverses.regularity import survives_rounding
from ..operators.base import Operator
from ..operators.composite import total
from ..operators.factors import Dense, Factor
from . import sylvester
from .candidates import Candidate, Goal
from .pencils import pencils

#: The terms in which equation i holds unknown j.
Grid: TypeAlias = dict[tuple[int, int], list[Term]]
_NAME = "direct-elimination"
#: The most equations, and the most terms that a cell may grow to.
_MAX_EQUATIONS, _MAX_TERMS = 200, 4


def match(form: Form, goal: Goal) -> Candidate | None:
    """Accept as many equations as free unknowns, with square terms and no damping."""
    terms, count = form.terms, len(form.equations)
    if goal.is_damped or not form.is_free or not 0 < count == len(form.unknowns) <= _MAX_EQUATIONS:
        return None
    if any(t.has_weights or len(t.dims) != 2 for t in terms):
        return None
    if count > 1 and not form.is_real_linear and form.shapes(0) and form.shapes(1):
        grid: Grid = {}
        for i, equation in enumerate(form.equations):
            for term in equation.terms:
                grid.setdefault((i, term.unknown), []).append(term._replace(unknown=0))
        invert = partial(_invert_grid, grid, count, form.eps)
    elif len(terms) == 2 and count == 1:
        plain, starred = sorted(terms, key=lambda term: not term.is_plain)
        dims = plain.dims[::-1] if starred.axes else plain.dims
        if (
            starred.is_plain
            or not plain.is_plain
            or not starred.dims == starred.dimsd == plain.dimsd == dims
        ):
            return None
        invert = partial(_starred, plain, starred, form.eps)
    else:
        return None

    def build() -> Factorization | None:
        found = invert()
        return found if found and survives_rounding(found.solve, form) else None

    largest = max(terms, key=lambda term: sum(term.dims))
    cost = sylvester.cost([largest]) + 3 * len(terms) * costs.rotation(largest.dims)
    memory = sum(10 * n * n for term in terms for n in term.dims)
    return Candidate("elimination", cost, memory, build, "no unknown could be eliminated safely")


class _Step(NamedTuple):
    """Equation i, solved for unknown j; the other cells of that equation, and of that unknown."""

    i: int
    j: int
    size: int
    solve: Function
    adjoint: Function
    beside: dict[int, list[Term]]
    below: dict[int, list[Term]]


def _invert_grid(grid: Grid, count: int, eps: float) -> Factorization | None:
    """Run Gaussian elimination on the cells of this many equations."""
    inverse_of, pool = cache(partial(pseudoinverses.pseudoinverse, eps=eps)), Pool()

    def merit(at: tuple[int, int]) -> tuple[int, float]:
        """Rank a pivot by the terms that it would create, and then by its condition."""
        terms = grid[at]
        beside, below = (
            sum(len(grid[k]) for k in grid if k[s] == at[s] and k != at) for s in (0, 1)
        )
        fill = beside * below
        if terms[0].dims != terms[0].dimsd:
            return 0, math.inf
        if len(terms) > 1:
            return 0, math.inf if fill or any(len(each) > 2 for each in pencils(terms)) else 1.0
        found = [inverse_of(F) for F in terms[0].factors]
        is_regular = terms[0].scale and math.prod(each.rank for each in found) == math.prod(
            terms[0].dims
        )
        return fill, math.prod(each.condition for each in found) if is_regular else math.inf

    steps: list[_Step] = []
    for _ in range(count):
        merits = {at: rating for at in grid if math.isfinite((rating := merit(at))[1])}
        if not merits:
            return None
        i, j = min(merits, key=merits.__getitem__)
        beside = {b: terms for (a, b), terms in grid.items() if a == i and b != j}
        below = {a: terms for (a, b), terms in grid.items() if b == j and a != i}
        pivot, *others = grid[i, j]
        if others:
            _, solve, adjoint, *_ = sylvester.unchecked(grid[i, j], eps)
        else:
            inverse = Term(1 / pivot.scale, tuple(inverse_of(F).factor for F in pivot.factors))
            solve, adjoint = (op := inverse.operator())._forward, op._backward
        steps.append(_Step(i, j, pivot.width, solve, adjoint, beside, below))
        grid = {at: terms for at, terms in grid.items() if at[0] != i and at[1] != j}
        for a, b in itertools.product(below, beside):
            added = [_through(s, inverse, t) for s in below[a] for t in beside[b]]
            cell = TermSum((*grid.get((a, b), ()), *added), range(0))
            grid[a, b] = list(collect(cell, pool).terms)
            if len(grid[a, b]) > _MAX_TERMS:
                return None
    transposed = [_Step(s.j, s.i, s.size, s.adjoint, s.solve, s.below, s.beside) for s in steps]
    return Factorization(
        _NAME,
        partial(_substitute, steps, Term.operator),
        partial(_substitute, transposed, lambda term: term.operator().H),
    )


def _through(left: Term, inverse: Term, right: Term) -> Term:
    """Return −left · inverse · right."""

    def product(F: Factor, W: Factor, G: Factor) -> Factor:
        if W.is_identity and (F.is_identity or G.is_identity):
            return G if F.is_identity else F
        return Dense(F.left(W.left(G.dense())))

    factors = tuple(map(product, left.factors, inverse.factors, right.factors))
    return Term(-left.scale * inverse.scale * right.scale, factors)


def _substitute(steps: Sequence[_Step], operator: Callable[[Term], Operator], b: Array) -> Array:
    """Substitute forwards and then backwards, with each term as this operator."""
    rhs, x = [b[at] for at in _shapes.slices(step.size for step in sorted(steps))], {}
    for step in steps:
        if step.below:
            x[step.j] = step.solve(rhs[step.i])
        for a, terms in step.below.items():
            rhs[a] = rhs[a] - total(operator(t)._forward(x[step.j]) for t in terms)
    for step in reversed(steps):
        if step.beside or not step.below:
            known = (operator(t)._forward(x[j]) for j, terms in step.beside.items() for t in terms)
            x[step.j] = step.solve(rhs[step.i] - sum(known))
    return np.concatenate([x[j] for j in sorted(x)])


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
    grid: Grid = {
        (0, 0): [plain],
        (0, 1): [on_star],
        (1, 0): [mirrored(on_star)],
        (1, 1): [mirrored(plain)],
    }
    found = _invert_grid(grid, 2, eps)
    if found is None:
        return None

    def halved(function: Function, v: Array) -> Array:
        first, second = function(np.concatenate([v, star(v)])).reshape(2, -1)
        return (first + star(second)) / 2

    return Factorization(_NAME, partial(halved, found.solve), partial(halved, found.adjoint))
