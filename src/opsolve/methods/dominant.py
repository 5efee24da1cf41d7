"""Near inverses of a square sum: its largest term or two, or its diagonal in an eigenbasis."""

from __future__ import annotations

import math
from functools import partial

from ..forms import costs
from ..forms.form import Form
from ..inverses.base import Factorization, RightPreconditioner
from ..inverses.wrappers import keeps_structure
from ..krylov.space import SERIAL, norm
from . import eigen, eigenbasis, product, shifted, sylvester
from .alternatives import cheapest
from .candidates import Candidate, Goal
from .pencils import most_coefficients

#: A term that is this many times the size of the next may do alone.
_DOMINANCE = 2
#: An inverse is near enough if it changes the length of a random vector by less than this factor.
_DISTORTION = 3
#: Eigenvectors up to this condition are good enough for a preconditioner.
_EIGENVECTORS = 1e8


def match(form: Form, goal: Goal) -> Candidate | None:
    """Accept a square sum of products on one unknown, with no damping or bound."""
    terms = form.plain_terms
    if any(goal) or len(terms) < 2 or terms[0].dims != terms[0].dimsd:
        return None
    is_measured = all(F.frobenius is not None for term in terms for F in term.factors)
    if not (is_measured and sylvester.may_keep_structure(form)):
        return None
    terms = sorted(terms, key=eigenbasis.size, reverse=True)
    by_terms = []
    if len(terms) > 2:  # two terms capture the smallest singular values better than one
        by_terms += _of_two(form.with_terms(terms[:2]), goal)
    if eigenbasis.size(terms[0]) > _DOMINANCE * eigenbasis.size(terms[1]):
        by_terms += [product.match(form.with_terms(terms[:1]), goal)]
    bases = {
        "dominant terms": min(filter(None, by_terms), key=lambda base: base.cost, default=None),
        "diagonal in the eigenbasis": eigenbasis.match(form),
    }
    found = cheapest(
        base and base.then(partial(_preconditioner, form), partial(_priced, form, name))
        for name, base in bases.items()
    )
    return found if found and keeps_structure(form) else None


def _priced(form: Form, name: str, base: Candidate) -> Candidate:
    step = costs.step(form) / 2 + base.cost / 20
    reason = "that part is singular, or the rest is too large"
    return Candidate(name, base.cost, base.memory, base.build, reason, step)


def _of_two(pair: Form, goal: Goal) -> list[Candidate | None]:
    """Keep a large sparse coefficient sparse. Else prefer eigenvectors, whose solves are quick."""
    dense = sylvester.match(pair, goal)
    if dense:
        by_schur, memo = dense.build, pair.of_factors

        def build() -> Factorization | None:
            is_standard = most_coefficients(pair.terms) < 2
            found = is_standard and eigen.invert(memo, pair.terms, pair.eps, _EIGENVECTORS)
            return found if found and found.unique else by_schur()

        dense = dense._replace(cost=dense.cost / 2, build=build)
    if sparse := shifted.match(pair, goal):  # its first price is that of a single shift
        sparse = sparse._replace(cost=sparse.cost * min(pair.terms[0].dims))
    return [dense, sparse]


def _preconditioner(form: Form, inverse: Factorization) -> RightPreconditioner | None:
    variable = form.unknowns[0]
    if not inverse.unique:
        return None
    x = SERIAL.random(variable.size, form.double_dtype)
    y = inverse.solve(x)
    if not 1 / _DISTORTION < norm(form.apply(y)) / norm(x) < _DISTORTION:
        return None
    return RightPreconditioner(
        lambda b: variable.restrict(inverse.solve(b)),
        norm(y) / norm(x) * math.sqrt(variable.size),
        variable.project,
    )
