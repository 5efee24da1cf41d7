"""A square sum of Hermitian products, preconditioned by its diagonal in one basis for each axis.

The factor nearest to the identity is an axis's mass. Its stiffness is the sum of its factors in the
terms that have masses on all other axes. The bases are the eigenvectors of those pencils, so only
the further terms, such as the mixed derivative of a plate, are not diagonal.
"""

from __future__ import annotations

import math

import numpy as np

from .._arrays import Array
from ..forms import costs
from ..forms.factor_pool import are_equal
from ..forms.form import Form
from ..forms.terms import Term, coefficients
from ..inverses.base import Factorization
from ..inverses.definite import congruence, inverse_factor
from ..operators.composite import total
from ..operators.factors import Dense, Factor
from ..operators.kronecker import Stages
from .by_axis import combine
from .candidates import Candidate
from .pencils import has_hermitian_matrix, pencils, square_terms


def match(form: Form) -> Candidate | None:
    """Accept such a sum of stored factors, unless it is a pencil on each axis."""
    dims = form.terms[0].dims
    are_hermitian = all(map(has_hermitian_matrix, coefficients(form.terms)))
    if len(dims) < 2 or square_terms(form) or not are_hermitian:
        return None
    cost = sum(2 * costs.EIGH * n**3 for n in dims)
    memory = sum(8 * n * n for n in dims)
    return Candidate("diagonal in the eigenbasis", cost, memory, lambda: _invert(form.terms))


def _invert(terms: list[Term]) -> Factorization:
    masses = [max(pencil, key=lambda F: abs(_unit(F).trace())) for pencil in pencils(terms)]
    differing = [[k for k, F in enumerate(t.factors) if not are_equal(F, masses[k])] for t in terms]
    bases = []
    for axis, mass in enumerate(masses):
        chosen = [t for t, axes in zip(terms, differing, strict=True) if axes == [axis]] or terms
        stiffness = total(size(term) * _unit(term.factors[axis]) for term in chosen)
        bases.append(congruence(stiffness, inverse_factor(_unit(mass), 0.0))[1])

    def diagonal(F: Factor, W: Array) -> Array:
        return np.sum(W.conj() * F.left(W), axis=0).real

    values = combine((t.scale, map(diagonal, t.factors, bases)) for t in terms).ravel()
    W = Stages(list(map(Dense, bases)))
    return Factorization("", lambda r: W.run(W.H.run(r) / values), unique=bool(values.all()))


def _unit(F: Factor) -> Array:
    """Scale a matrix to a norm of 1, and to a trace that is not negative."""
    M = F.dense()
    return M / math.copysign(F.frobenius or 1, M.trace().real)


def size(term: Term) -> float:
    """Return the Frobenius norm of a term whose factors are stored."""
    return abs(term.scale) * math.prod(F.frobenius or 0 for F in term.factors)
