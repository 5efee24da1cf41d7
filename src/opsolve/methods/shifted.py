"""A large pencil beside a small dense one, as in A X + M X B = C with few columns.

The small pencil is made triangular. Each column then takes one solve, with its own shift.
If it is Hermitian it becomes diagonal, and banded columns are all solved at once.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from operator import mul
from typing import Any

import numpy as np
import scipy.sparse

from .._arrays import Array, Function
from ..forms import costs
from ..forms.form import Form
from ..inverses.base import Factorization
from ..inverses.factorize import Elimination, analyse, dense_route, factorize
from ..inverses.regularity import survives_rounding
from ..operators.composite import total
from ..operators.factors import Factor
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
    if any(F.is_implicit for F in large) or (is_dense and n < _LARGER * k):
        return None
    elimination = dense_route(n) if is_dense else analyse(total(abs(F.sparse()) for F in large))
    is_general = sum(not F.is_identity for F in pencils(terms)[1 - axis]) == 2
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
    S = [term.factors[axis] for term in terms]
    solvers: Callable[[], Sequence[Function] | None]
    if route.band is not None and not np.triu(T, 1).any():
        count, calls, solvers = owners.size, 0, partial(_as_one_band, S, T)
    else:
        count, calls = shifts.shape[1], _CALLS
        solvers = partial(_by_substitution, S, T, shifts, owners, route)
    cost = count * (route.cost + calls * costs.SPARSE_CALL)
    cost += 6 * costs.PASS * route.fill * owners.size
    is_real = are_real(terms)

    def by_columns(before: Factor, solve: Function, after: Factor, v: Array) -> Array:
        V = np.moveaxis(v.reshape(terms[0].dims), axis, 1)
        F = before.left(V.astype(np.result_type(V, float if is_real else complex)))
        x = np.moveaxis(after.left(solve(F)), 1, axis).ravel()
        return x.real if is_real and np.isrealobj(v) else x

    def build() -> Factorization | None:
        if not (found := solvers()):
            return None
        solve = partial(by_columns, pencil.left, found[0], pencil.right)
        adjoint = partial(by_columns, pencil.right.H, found[1], pencil.left.H)
        is_regular = survives_rounding(solve, form)
        return Factorization("direct-shifted", solve, adjoint) if is_regular else None

    return Candidate(_NAME, cost, 1.5 * count * route.memory, build, "the equation may be singular")


def _as_one_band(S: list[Factor], T: list[Array]) -> list[Function] | None:
    """Return the solve and its adjoint for diagonal Tₜ, whose columns' bands make one long band."""
    F = factorize(total(map(scipy.sparse.kron, T, (M.sparse() for M in S))))
    return [partial(_on_all_entries, each) for each in (F, F.H)] if F else None


def _on_all_entries(F: Factor, V: Array) -> Array:
    return F.right(V.ravel()).reshape(V.shape)


def _by_substitution(
    S: list[Factor], T: list[Array], shifts: Array, owners: Array, route: Elimination
) -> tuple[Function, Function] | None:
    """Return the solve with Σ Sₜ Y Tₜᵀ and its adjoint, for upper triangular Tₜ.

    Their diagonals give these distinct shifts, and ``owners`` has the one of each column.
    """
    matrices = [M.sparse() for M in S]
    distinct: Any = [
        factorize(total(map(mul, matrices, shift if shift.imag.any() else shift.real)), route)
        for shift in shifts.T
    ]
    solvers = [distinct[k] for k in owners.ravel()]

    def backwards(F: Array) -> Array:
        Y = np.zeros_like(F)
        for j in reversed(range(len(F))):
            known = total(M.right(each[j] @ Y) for M, each in zip(S, T, strict=True))
            Y[j] = solvers[j].right(F[j] - known)
        return Y

    def forwards(F: Array) -> Array:
        Y = np.zeros_like(F)
        for j in range(len(F)):
            known = total(M.H.right(each[:, j].conj() @ Y) for M, each in zip(S, T, strict=True))
            Y[j] = solvers[j].H.right(F[j] - known)
        return Y

    return (backwards, forwards) if all(distinct) else None
