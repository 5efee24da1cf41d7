"""A square equation, diagonalised by eigenvectors on each axis (Lynch, Rice and Thomas, 1964).

An axis has one coefficient, or a Hermitian and definite pencil such as a stiffness and a mass.
Either costs a fraction of a Schur form.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from functools import partial
from itertools import starmap
from typing import Any, NamedTuple

import numpy as np

from .._arrays import EPS, TINY, Array, Pair, double_dtype, max_norm
from ..forms import costs
from ..forms.balancing import is_well_scaled
from ..forms.form import Form, Memo
from ..forms.sizes import Measure, of_matrix
from ..forms.terms import Term, coefficients
from ..inverses.base import BreakdownError, Factorization, spectral
from ..inverses.definite import congruence, inverse_factor
from ..inverses.matrices import is_hermitian
from ..inverses.rank import MODEST, ROUNDINGS, has_ambiguous_rank
from ..inverses.spectrum import Spectrum
from ..inverses.wrappers import keeps_structure
from ..krylov.space import frobenius
from ..operators.factors import Dense, Factor, Identity, Scaling
from .by_axis import Axis, Reduced, combine, reduce_axes
from .candidates import Candidate, Goal
from .pencils import are_real, has_hermitian_matrix, most_coefficients, square_terms
from .transforms import eigenpairs, eigenvectors

#: The largest condition of a pencil's definite matrix, with a unit diagonal.
_DEFINITE = 1e6
#: The roundings of the largest eigenvalue by which those of such a pencil are uncertain.
_PENCIL_ROUNDINGS = 200


class _Eigenvalues(NamedTuple):
    values: Array
    #: How far rounding may have moved each.
    errors: Array


_OF_IDENTITY = _Eigenvalues(np.ones(1), np.zeros(1))


def match(form: Form, goal: Goal) -> Candidate | None:
    """Accept Hermitian or diagonal coefficients.

    The eigenvectors are then orthonormal, so singular equations, damping and a bound are as easy
    as for one product.
    """
    terms = square_terms(form)
    if not terms or most_coefficients(terms) > 1 or (goal.damping_rule and not form.is_free):
        return None
    stored = {F for F in coefficients(terms) if not isinstance(F, Scaling)}
    if not all(map(has_hermitian_matrix, stored)):
        return None
    by_eigh = sum(costs.EIGH * F.shape[0] ** 3 for F in stored if not eigenvectors(F))
    cost = by_eigh + 2 * (costs.rotation(terms[0].dims) if by_eigh else costs.step(form))
    memory = sum(6 * F.shape[0] ** 2 for F in stored)
    reason = "the structure is not kept, or the small eigenvalues are not resolved"
    return Candidate("eigenvectors", cost, memory, partial(_factorize, form), reason)


def _factorize(form: Form) -> Factorization | None:
    variable = form.unknowns[0]
    if not keeps_structure(form):
        return None
    reduced = reduce_axes(form.of_factors, _diagonalize, form.terms, eps=form.eps)
    values, margins = _eigenvalues(reduced, form.eps)
    if variable.basis and variable.outline.sign <= 0 and not values.all():
        return None  # the null space may miss the structure
    Q = reduced.bases()[1]
    spectrum = Spectrum.of(
        values,
        lambda h: variable.project(Q.run(h)),
        lambda b: Q.H.run(variable.project(b)),
        lambda h: variable.restrict(Q.run(h)),
        lambda z: Q.H.run(variable.expand(z)),
    )
    found = spectral("direct-eigh", spectrum, values.size, has_ambiguous_rank(margins, form.eps))
    return found._replace(is_stable=True)


def has_hermitian_pencil(terms: list[Term]) -> bool:
    """Tell whether there is a mass matrix, and all the factors are Hermitian."""
    return most_coefficients(terms) == 2 and all(map(has_hermitian_matrix, coefficients(terms)))


def invert(memo: Memo, terms: list[Term], eps: float, condition: float) -> Factorization | None:
    """Invert an equation, if the eigenvectors have at most this condition.

    Each axis must have one coefficient, or else a Hermitian pencil. If an eigenvalue may be zero,
    the result is not `unique`, and is the inverse of a regular neighbour.
    """
    try:
        reduced = reduce_axes(memo, _diagonalize, terms, eps=eps)
    except BreakdownError:
        return None
    values, margins = _eigenvalues(reduced, eps)
    # An eigenvalue's error grows with the condition of its vector.
    conditions = [axis.condition for axis in reduced.axes]
    if not math.prod(conditions) < condition:
        return None
    values = np.where(margins > 1, values, eps * max_norm(values))
    (W, V), is_real = reduced.bases(), are_real(terms)

    def like(x: Array, given: Array) -> Array:
        return x.real if is_real and np.isrealobj(given) else x

    return Factorization(
        "direct-eigh" if most_coefficients(terms) == 2 else "direct-eig",
        lambda r: like(V.run(W.run(r) / values), r),
        lambda x: like(W.H.run(V.H.run(x) / values.conj()), x),
        unique=bool(margins.min() > 10 * max(conditions)),
    )


def _eigenvalues(reduced: Reduced, eps: float) -> Pair:
    """Return the operator's eigenvalues, and each one's size over its error.

    Where that is at most 1, the value is set to zero.
    """

    def combined(scalar: Callable[[complex], Any], diagonal: Callable[..., Array]) -> Array:
        found = combine((scalar(c), starmap(diagonal, forms)) for c, forms in reduced.terms)
        return np.broadcast_to(found, [axis.right.shape[1] for axis in reduced.axes]).ravel()

    values = combined(np.asarray, lambda values, _: values)
    sizes = combined(abs, lambda values, _: (1 - eps) * abs(values))
    moved = combined(abs, lambda values, errors: abs(values) + errors)
    margins = abs(values) / np.maximum(moved - sizes, TINY)
    return np.where(margins > 1, values, 0), margins


def _diagonalize(*pencil: Factor, eps: float) -> Axis:
    """Make the one or two factors of an axis diagonal, or raise `BreakdownError`."""
    others = [F for F in pencil if not F.is_identity]
    if len(others) == 2:
        return _of_definite_pencil([F.dense() for F in others], eps)
    axis = _of_coefficient(others[0], eps) if others else Axis(pencil[0], pencil[0], [])
    return axis._replace(forms=[axis.forms[0] if F in others else _OF_IDENTITY for F in pencil])


def _of_coefficient(F: Factor, eps: float) -> Axis:
    if isinstance(F, Scaling):
        values, unit = F.entries.astype(double_dtype(F.dtype)), Identity(F.shape[0])
        return Axis(unit, unit, [_Eigenvalues(values, ROUNDINGS * eps * Measure().diagonal(F))])
    M, E = F.dense(), Measure().dense(F)
    if is_hermitian(M):
        values, V = eigenpairs(F)
        is_resolved = (abs(values) * min(MODEST, 1e-3 / eps) > max_norm(values)).all()
        if not (is_resolved or is_well_scaled(of_matrix(E))):
            raise BreakdownError  # the small eigenvalues need a method that balances
        W, condition = V.H, 1.0
    else:
        values, vectors = np.linalg.eig(M)
        V, W = Dense(vectors), Dense(inverse := np.linalg.inv(vectors))
        condition = frobenius(inverse) / math.sqrt(len(M))
    largest = max(max_norm(values), of_matrix(E).columns(None).max())
    errors = np.full(len(M), ROUNDINGS * max(eps, math.sqrt(len(M)) * EPS) * largest)
    return Axis(W, V, [_Eigenvalues(values, errors)], condition)


def _of_definite_pencil(matrices: list[Array], eps: float) -> Axis:
    """Find W with Wᴴ E W = ±1 and Wᴴ A W = Λ, where E is the better conditioned, definite one."""
    candidates = []
    for k, E in enumerate(matrices):
        sign = np.sign(E[0, 0].real)
        with contextlib.suppress(BreakdownError):
            if (sign * E.diagonal().real > 0).all():
                T = inverse_factor(sign * E, 0.0)
                condition = frobenius(T * np.sqrt(abs(E.diagonal()))) ** 2 / len(E)
                candidates.append((condition, k, sign, T))
    if not candidates or min(candidates)[0] > _DEFINITE:
        raise BreakdownError
    condition, k, sign, T = min(candidates)
    values, W = congruence(matrices[1 - k], T)
    diagonals = [values, np.array([sign])] if k else [np.array([sign]), values]
    forms = [_Eigenvalues(d, _PENCIL_ROUNDINGS * eps * abs(d).max()) for d in diagonals]
    return Axis(Dense(W).H, Dense(W), forms, condition)
