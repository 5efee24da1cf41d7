"""One Kronecker product, of any shape and rank, from its factors' decompositions."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import cache, partial

from ..forms import costs
from ..forms.form import Form
from ..forms.sizes import Measure, of_matrix
from ..forms.terms import Term
from ..inverses.base import Factorization, spectral
from ..inverses.factorize import Elimination, analyse, factorize, if_regular
from ..inverses.pseudoinverses import Pseudoinverse, pseudoinverse
from ..inverses.spectrum import Spectrum
from ..operators.factors import Dense, Factor, Identity, Scaling, Sparse
from ..operators.kronecker import Stages
from .by_axis import combine, once, reduce_axes
from .candidates import Candidate, Goal
from .kronecker_svd import thin_svd

#: From this order on, a factor with no more right sides than rows is only factorised.
_LARGE = 200
#: Below this condition, a product with an explicit inverse is as good as a backward stable solve.
_WELL_CONDITIONED = 10


def match(form: Form, goal: Goal) -> Candidate | None:
    """Accept A X B, or a tensor's mode products, on a free unknown."""
    if len(form.plain_terms) != 1 or not form.is_free:
        return None
    term = form.terms[0]
    factors = [F for F in set(term.factors) if not isinstance(F, Identity | Scaling)]
    cost, memory = 4 * costs.product(term.factors), 0.0
    by_sparse_lu = {}
    for F in factors:
        entries = F.size
        is_quick = isinstance(F, Dense) and _has_few_sides(term, F)
        passes = costs.SVD if any(goal) else costs.LU if is_quick else 3 * costs.INVERSE
        dense_cost = passes * entries * min(F.shape)
        is_sparse = isinstance(F, Sparse) or F.nonzeros < entries / 20
        if is_sparse and F.shape[0] == F.shape[1] and dense_cost > 1e8 and not any(goal):
            elimination = analyse(F.sparse())
            sides = 4 * term.width / F.shape[0]
            sparse_cost = elimination.cost + sides * costs.PASS * elimination.fill
            if sparse_cost < dense_cost + sides * entries:
                by_sparse_lu[F] = elimination
                cost, memory = cost + sparse_cost, memory + elimination.memory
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
    return m == n >= _LARGE and term.width <= n * n


def by_inverses(form: Form, routes: Mapping[Factor, Elimination]) -> Factorization | None:
    """Invert each factor, which is enough without damping or a bound."""
    term, eps = form.terms[0], form.eps

    @cache
    def invert(F: Factor) -> Pseudoinverse | None:
        if F in routes:
            M, rows = F.sparse(), of_matrix(Measure().compressed(F)).rows
            return if_regular(factorize(M, routes[F]), M, rows, eps)
        is_explicit = not _has_few_sides(term, F)
        return once(form.of_factors, pseudoinverse, F, eps=eps, is_explicit=is_explicit)

    found = list(filter(None, map(invert, term.factors)))
    if len(found) < len(term.factors) or not term.scale:
        return None
    forward = Stages([each.factor for each in found], 1 / term.scale)
    condition = sum(each.condition for each in found)
    return Factorization(
        "direct-product",
        forward.run,
        lambda z: forward.H.run(z),
        unique=math.prod(each.rank for each in found) == term.width,
        is_rank_ambiguous=any(each.is_rank_ambiguous for each in found),
        inverse_norm=math.prod(each.inverse_norm for each in found) / abs(term.scale),
        sensitivity=eps * condition,
        is_stable=condition < _WELL_CONDITIONED,
    )


def by_svd(form: Form) -> Factorization:
    """Diagonalise the product: kron(Uₖ sₖ Vₖᴴ) = kron(Uₖ) kron(sₖ) kron(Vₖ)ᴴ."""
    reduced = reduce_axes(form.of_factors, thin_svd, form.terms, eps=form.eps)
    (UH, V), axes = reduced.bases(), reduced.axes
    spectrum = Spectrum.of(combine(reduced.terms).ravel(), UH.H.run, UH.run, V.run, V.H.run)
    return spectral(
        "direct-svd",
        spectrum,
        form.shape[1],
        any(axis.is_rank_ambiguous for axis in axes),
    )._replace(sensitivity=form.eps * sum(axis.condition for axis in axes), is_stable=True)
