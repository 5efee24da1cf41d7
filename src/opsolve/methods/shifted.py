"""A large pencil beside a small dense one, as in A X + M X B = C with few columns.

The small pencil is made triangular. Each column then takes one solve, with its own shift.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from .._arrays import Array, Function
from ..forms import costs
from ..forms.form import Form
from ..inverses.base import Factorization
from ..inverses.factorize import Elimination, analyse, dense_route, factorize
from ..inverses.regularity import survives_rounding
from ..operators.composite import total
from ..operators.factors import Factor, Identity, Implicit
from . import schur
from .by_axis import once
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


def _reduce(form: Form, axis: int, elimination: Elimination) -> Candidate:
    """Make the small pencil triangular, and revise the price for the distinct shifts."""
    terms = form.terms
    small = pencils(terms)[1 - axis]
    pencil = once(form.of_factors, schur.triangularize, *small, real=False)
    into, back = pencil.left.dense(), pencil.right.dense()
    forms = [np.eye(len(into)) if T is None else T for T in pencil.forms]
    if are_real(terms) and not np.iscomplex([into, back]).any():
        into, back, forms = into.real, back.real, [T.real for T in forms]
    T = [term.scale * forms[place(small, term.factors[1 - axis]) or 0] for term in terms]
    count = len(np.unique([each.diagonal() for each in T], axis=1).T)
    cost = count * (elimination.cost + _CALLS * costs.SPARSE_CALL)
    cost += 6 * costs.PASS * elimination.fill * len(into)
    build = partial(_invert, form, axis, into, back, T, elimination)
    return Candidate(
        _NAME, cost, 1.5 * count * elimination.memory, build, "the equation may be singular"
    )


def _invert(
    form: Form, axis: int, into: Array, back: Array, T: list[Array], route: Elimination
) -> Factorization | None:
    """Solve Σ Sₜ Y Tₜᵀ = F, with sparse Sₜ and upper triangular Tₜ."""
    terms, k = form.terms, len(into)
    S, is_real = [term.factors[axis].sparse() for term in terms], are_real(terms)
    solvers = _solvers(S, np.array([each.diagonal() for each in T]).T, is_real, route)
    if solvers is None:
        return None

    def substitute(F: Array) -> Array:
        Y = np.zeros_like(F)
        for j in reversed(range(k)):
            known = total(M @ (each[j] @ Y) for M, each in zip(S, T, strict=True))
            Y[j] = solvers[j].right(F[j] - known)
        return Y

    def substitute_adjoint(F: Array) -> Array:
        Y = np.zeros_like(F)
        for j in range(k):
            known = total(M.T @ (each[:, j] @ Y.conj()) for M, each in zip(S, T, strict=True))
            Y[j] = solvers[j].H.right(F[j] - known.conj())
        return Y

    def by_columns(before: Array, function: Function, after: Array, v: Array) -> Array:
        V = np.moveaxis(v.reshape(terms[0].dims), axis, 1)
        X = np.moveaxis(
            after @ function(before @ V.astype(np.result_type(V, float if is_real else complex))),
            1,
            axis,
        ).ravel()
        return X.real if is_real and np.isrealobj(v) else X

    found_inverse = Factorization(
        "direct-shifted",
        partial(by_columns, into, substitute, back),
        partial(by_columns, back.conj().T, substitute_adjoint, into.conj().T),
    )
    return found_inverse if survives_rounding(found_inverse.solve, form) else None


def _solvers(S: list[Any], shifts: Array, is_real: bool, route: Elimination) -> list[Factor] | None:
    """Factorise Σ cₜ Sₜ for each row c of the shifts. Equal or conjugate ones share the work."""
    solvers: list[Factor] = []
    for j, shift in enumerate(shifts):
        tolerance = 1e-13 * abs(shift).max()  # refinement removes such a difference
        equal, conjugate = (
            np.flatnonzero(abs(earlier - shift).max(axis=1) <= tolerance)
            for earlier in (shifts[:j], shifts[:j].conj())
        )
        if equal.size:
            solvers.append(solvers[equal[0]])
        elif conjugate.size and is_real:
            solvers.append(solvers[conjugate[0]].conj())
        else:
            values = shift.real if abs(shift.imag).max() <= tolerance else shift
            found = factorize(total(c * M for c, M in zip(values, S, strict=True)), route)
            if found is None:
                return None
            solvers.append(found)
    return solvers
