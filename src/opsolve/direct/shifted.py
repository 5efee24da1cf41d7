"""A large sparse pencil beside a small dense one, as in A X + M X B = C with few columns.

The small pencil is made triangular. Each column then takes one sparse solve, with its own shift.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from .._arrays import Array, Function
from ..forms import costs
from ..forms.form import Form
from ..forms.terms import Term
from ..operators.composite import total
from ..operators.factors import Implicit
from . import schur, sparse_lu
from .base import Factorization
from .inverses import Solving
from .offers import Goal, Offer
from .pencils import pencils, place, square_terms
from .regularity import survives_rounding


def offer(form: Form, goal: Goal) -> Offer | None:
    """Accept a square equation on a free matrix, with sparse factors along its longer axis."""
    terms = square_terms(form)
    if goal.is_damped or not terms or not form.is_free or len(terms[0].dims) != 2:
        return None
    axis = int(np.argmax(terms[0].dims))
    n, k = terms[0].dims[axis], terms[0].dims[1 - axis]
    members = pencils(terms)[axis]
    if any(isinstance(F, Implicit) or F.nonzeros > n * n / 10 for F in members):
        return None
    cost, fill = costs.elimination(total(abs(F.sparse()) for F in members))
    return Offer(
        "shifted sparse LU",
        k * cost + costs.SCHUR * k**3,
        3 * k * fill,
        partial(_invert, form, terms, axis),
        "the equation may be singular",
    )


def _invert(form: Form, terms: list[Term], axis: int) -> Factorization | None:
    small = pencils(terms)[1 - axis]
    is_real = all(np.isrealobj(t.scale) and F.dtype.kind == "f" for t in terms for F in t.factors)
    pencil = schur.reduce_pencil(small, real=False)
    k = len(pencil.into)
    forms = [np.eye(k) if T is None else T for T in pencil.forms]
    # Σ Sₜ Y Tₜᵀ = F, with sparse Sₜ and upper triangular Tₜ.
    S = [term.factors[axis].sparse() for term in terms]
    T = [term.scale * forms[place(small, term.factors[1 - axis]) or 0] for term in terms]

    shifts = np.array([each.diagonal() for each in T]).T
    solvers: list[Solving] = []
    for j, shift in enumerate(shifts):
        # A real equation has its shifts in conjugate pairs. Refinement removes any difference.
        gaps = abs(shifts[:j].conj() - shift).max(axis=1) / abs(shift).max()
        is_nearly_real = is_real and abs(shift.imag).max() <= 1e-14 * abs(shift).max()
        if is_real and j and gaps.min() < 1e-13:
            solver = solvers[int(gaps.argmin())].conj()
            assert isinstance(solver, Solving)
        else:
            values = shift.real if is_nearly_real else shift
            found = sparse_lu.factorize(total(c * M for c, M in zip(values, S, strict=True)))
            if found is None:
                return None
            solver = found
        solvers.append(solver)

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
        X = np.moveaxis(after @ function(before @ V.astype(complex)), 1, axis).ravel()
        return X.real if is_real and np.isrealobj(v) else X

    found_inverse = Factorization(
        "direct-shifted",
        partial(by_columns, pencil.into, substitute, pencil.back),
        partial(by_columns, pencil.back.conj().T, substitute_adjoint, pencil.into.conj().T),
    )
    return found_inverse if survives_rounding(found_inverse.solve, form) else None
