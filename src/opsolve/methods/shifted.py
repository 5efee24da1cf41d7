"""A large pencil beside a small dense one, as in A X + M X B = C with few columns.

The small pencil is made triangular. Each column then takes one solve, with its own shift.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from operator import mul
from typing import Any

import numpy as np

from .._arrays import Array
from ..forms import costs
from ..forms.form import Form
from ..forms.terms import Term
from ..inverses.base import Factorization
from ..inverses.factorize import Elimination, analyse, dense_route, factorize
from ..inverses.regularity import survives_rounding
from ..operators.composite import total
from ..operators.factors import Factor, Identity, Implicit
from . import schur
from .by_axis import Axis, once
from .candidates import Candidate, Goal
from .pencils import are_real, pencils, place, square_terms

_NAME = "shifted LU"
#: A large pencil with more than this share of nonzeros must be this many times the small one.
_SPARSE_SHARE, _LARGER = 0.1, 10
#: The sparse matrices that are built for each shift, on the way to its factors.
_CALLS = 8


def match(form: Form, goal: Goal) -> Candidate | None:
    """Accept a square equation on a free matrix, whose longer axis is sparse or far the longer."""
    terms = square_terms(form)
    if goal.is_damped or not terms or not form.is_free or len(terms[0].dims) != 2:
        return None
    axis = int(np.argmax(terms[0].dims))
    n, k = terms[0].dims[axis], terms[0].dims[1 - axis]
    large = pencils(terms)[axis]
    is_dense = any(F.nonzeros > _SPARSE_SHARE * n * n for F in large)
    if any(isinstance(F, Implicit) for F in large) or (is_dense and n < _LARGER * k):
        return None
    elimination = dense_route(n) if is_dense else analyse(total(abs(F.sparse()) for F in large))
    is_general = sum(not isinstance(F, Identity) for F in pencils(terms)[1 - axis]) == 2
    cost = elimination.cost * (k if is_dense else 1)
    cost += (costs.QZ if is_general else costs.SCHUR) * k**3
    return Candidate(
        _NAME, cost, 1.5 * elimination.memory, partial(_reduce, form, axis, elimination)
    )


def _reduce(form: Form, axis: int, route: Elimination) -> Candidate:
    """Make the small pencil triangular, and revise the price for the distinct shifts."""
    terms = form.terms
    small = pencils(terms)[1 - axis]
    pencil = once(form.of_factors, schur.triangularize, *small, real=False)
    forms = [np.eye(pencil.left.shape[0]) if T is None else T for T in pencil.forms]
    T = [term.scale * forms[place(small, term.factors[1 - axis]) or 0] for term in terms]
    shifts, owners = np.unique([each.diagonal() for each in T], axis=1, return_inverse=True)
    count = shifts.shape[1]
    cost = count * (route.cost + _CALLS * costs.SPARSE_CALL)
    cost += 6 * costs.PASS * route.fill * owners.size

    def build() -> Factorization | None:
        S = [term.factors[axis].sparse() for term in terms]
        solvers = [
            factorize(total(map(mul, S, shift if shift.imag.any() else shift.real)), route)
            for shift in shifts.T
        ]
        if not all(solvers):
            return None
        found = _substitution(terms, axis, pencil, T, [solvers[k] for k in owners.ravel()])
        return found if survives_rounding(found.solve, form) else None

    return Candidate(_NAME, cost, 1.5 * count * route.memory, build, "the equation may be singular")


def _substitution(
    terms: list[Term], axis: int, pencil: Axis, T: list[Array], solvers: list[Any]
) -> Factorization:
    """Solve Σ Sₜ Y Tₜᵀ = F with upper triangular Tₜ, given the inverse for each column."""
    S, is_real = [term.factors[axis] for term in terms], are_real(terms)

    def backwards(F: Array, Y: Array) -> None:
        for j in reversed(range(len(F))):
            known = total(M.right(each[j] @ Y) for M, each in zip(S, T, strict=True))
            Y[j] = solvers[j].right(F[j] - known)

    def forwards(F: Array, Y: Array) -> None:
        for j in range(len(F)):
            known = total(M.H.right(each[:, j].conj() @ Y) for M, each in zip(S, T, strict=True))
            Y[j] = solvers[j].H.right(F[j] - known)

    def by_columns(
        before: Factor, substitute: Callable[..., None], after: Factor, v: Array
    ) -> Array:
        V = np.moveaxis(v.reshape(terms[0].dims), axis, 1)
        F = before.left(V.astype(np.result_type(V, float if is_real else complex)))
        substitute(F, Y := np.zeros_like(F))
        x = np.moveaxis(after.left(Y), 1, axis).ravel()
        return x.real if is_real and np.isrealobj(v) else x

    return Factorization(
        "direct-shifted",
        partial(by_columns, pencil.left, backwards, pencil.right),
        partial(by_columns, pencil.right.H, forwards, pencil.left.H),
    )
