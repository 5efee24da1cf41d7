"""One Kronecker product, of any shape and rank, from its factors' decompositions."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from functools import partial, reduce
from typing import TypeVar

import numpy as np

from .._arrays import Array
from ..forms import costs
from ..forms.form import Form
from ..forms.terms import Term
from ..inverses import factorize, pseudoinverses
from ..inverses.base import Factorization, spectral
from ..inverses.spectrum import Spectrum
from ..operators.factors import Dense, Factor, Identity, Scaling, Sparse
from ..operators.kronecker import Stages
from .candidates import Candidate, Goal

T = TypeVar("T")
#: From this order on, a factor with this many right sides for each of its rows is only factorised.
_LARGE, _FEW = 200, 0.25


def match(form: Form, goal: Goal) -> Candidate | None:
    """Accept A X B, or a tensor's mode products, on a free unknown."""
    if len(form.plain_terms) != 1 or not form.is_free:
        return None
    term = form.terms[0]
    factors = [F for F in set(term.factors) if not isinstance(F, Identity | Scaling)]
    cost, memory = 4 * costs.product(term.factors), 0.0
    by_sparse_lu = {}
    for F in factors:
        entries = math.prod(F.shape)
        is_quick = isinstance(F, Dense) and _has_few_sides(term, F)
        passes = costs.SVD if any(goal) else costs.INVERSE * (1 if is_quick else 3)
        dense_cost = passes * entries * min(F.shape)
        is_sparse = isinstance(F, Sparse) or F.nonzeros < entries / 20
        if is_sparse and F.shape[0] == F.shape[1] and dense_cost > 1e8 and not any(goal):
            elimination = factorize.analyse(F.sparse())
            solves = 4 * costs.PASS * elimination.fill * math.prod(term.dims) / F.shape[0]
            if (
                elimination.cost + solves
                < dense_cost + 4 * entries * math.prod(term.dims) / F.shape[0]
            ):
                by_sparse_lu[F] = elimination
                cost, memory = cost + elimination.cost + solves, memory + elimination.memory
                continue
        cost, memory = cost + dense_cost, memory + (0 if isinstance(F, Dense) else 8 * entries)
    if any(goal):
        return Candidate("SVD of each factor", cost, memory, partial(by_svd, form))
    build = partial(by_inverses, form, by_sparse_lu)
    return Candidate(
        "inverse of each factor", cost, memory, build, "a sparse factor may be singular"
    )


def _has_few_sides(term: Term, F: Factor) -> bool:
    """Tell whether a large square factor meets so few vectors that its inverse would be a waste."""
    m, n = F.shape
    return m == n >= _LARGE and math.prod(term.dims) <= _FEW * n * n


def _once(form: Form, decompose: Callable[..., T], F: Factor, *details: object) -> T:
    """Decompose a factor, unless that has been done: A X Aᵀ has the factors A and A."""
    key = decompose, F, form.eps
    if key not in form.of_factors:
        form.of_factors[key] = decompose(F, form.eps, *details)
    return form.of_factors[key]


def by_inverses(form: Form, routes: Mapping[Factor, factorize.Elimination]) -> Factorization | None:
    """Invert each factor, which is enough without damping or a bound."""
    term, eps, found = form.terms[0], form.eps, []
    for F in term.factors:
        if F not in routes:
            found.append(_once(form, pseudoinverses.pseudoinverse, F, not _has_few_sides(term, F)))
        elif each := _once(form, factorize.of_factor, F, routes[F]):
            found.append(each)
    if len(found) < len(term.factors) or not term.scale:
        return None
    forward = Stages([each.factor for each in found], 1 / term.scale)
    return Factorization(
        "direct-product",
        forward.run,
        lambda z: forward.H.run(z),
        unique=math.prod(each.rank for each in found) == math.prod(term.dims),
        is_rank_ambiguous=any(each.is_rank_ambiguous for each in found),
        inverse_norm=math.prod(each.inverse_norm for each in found) / abs(term.scale),
        sensitivity=eps * sum(each.condition for each in found),
    )


def by_svd(form: Form) -> Factorization:
    """Diagonalise the product: kron(Uₖ sₖ Vₖᴴ) = kron(Uₖ) kron(sₖ) kron(Vₖ)ᴴ."""
    term, eps = form.terms[0], form.eps

    def decompose(F: Factor) -> tuple[Factor, Array, Factor, bool, float]:
        if isinstance(F, Identity | Scaling):
            return (
                Identity(F.shape[0]),
                pseudoinverses.diagonal(F, eps),
                Identity(F.shape[0]),
                False,
                1,
            )
        U, s, V, is_rank_ambiguous, condition = _once(form, pseudoinverses.decompose, F)
        return Dense(U), s, Dense(V), is_rank_ambiguous, condition

    left, singular, right, close, conditions = zip(*map(decompose, term.factors), strict=True)
    U, V, values = Stages(left), Stages(right), reduce(np.multiply.outer, singular).ravel()
    spectrum = Spectrum.of(term.scale * values, U.run, U.H.run, V.run, V.H.run)
    unique = len(spectrum.values) == math.prod(term.dims)
    found = spectral("direct-svd", spectrum, unique=unique, is_rank_ambiguous=any(close))
    return found._replace(sensitivity=eps * sum(conditions), is_stable=True)
