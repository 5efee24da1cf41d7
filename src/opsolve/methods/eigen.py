"""A square equation with one coefficient on each axis, diagonalised by their eigenvectors."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from .._arrays import EPS, TINY, Array
from ..forms import costs
from ..forms.balancing import is_even
from ..forms.form import Form
from ..forms.sizes import Measure, of_matrix
from ..forms.terms import Term
from ..inverses.base import Factorization, spectral
from ..inverses.matrices import frobenius, is_hermitian
from ..inverses.pseudoinverses import decompose
from ..inverses.rank import MODEST, ROUNDINGS, has_ambiguous_rank
from ..inverses.spectrum import Spectrum
from ..inverses.wrappers import keeps_structure
from ..operators.factors import Dense, Factor, Identity, Scaling
from ..operators.kronecker import Stages
from .candidates import Candidate, Goal
from .pencils import are_conjugates, coefficients, has_hermitian_matrix, square_terms


class _Eigen(NamedTuple):
    values: Array
    #: How far rounding may have moved each value.
    errors: Array
    vectors: Factor
    inverse: Factor
    condition: float = 1.0

    def conj(self) -> _Eigen:
        vectors, inverse = self.vectors.conj(), self.inverse.conj()
        return self._replace(values=self.values.conj(), vectors=vectors, inverse=inverse)


def match(form: Form, goal: Goal) -> Candidate | None:
    """Accept Hermitian or diagonal coefficients.

    The eigenvectors are then orthonormal, so singular equations, damping and a bound are as easy
    as for one product.
    """
    terms = square_terms(form)
    factors = coefficients(terms) if terms else None
    if factors is None or (goal.damping_rule and not form.is_free):
        return None
    stored = {F for F in factors if not isinstance(F, Identity | Scaling)}
    if not all(map(has_hermitian_matrix, stored)):
        return None
    cost = sum(costs.EIGH * F.shape[0] ** 3 for F in stored) + 2 * costs.rotation(terms[0].dims)
    memory = sum(6 * F.shape[0] ** 2 for F in stored)
    reason = "the structure is not kept, or the small eigenvalues are not resolved"
    return Candidate("eigenvectors", cost, memory, partial(_factorize, form), reason)


def _factorize(form: Form) -> Factorization | None:
    part = form.unknowns[0]
    if not keeps_structure(form) or (found := _diagonalize(form.terms, form.eps)) is None:
        return None
    values, margins, axes = found
    if part.basis and part.outline.sign <= 0 and not values.all():
        return None  # the null space may miss the structure
    Q = Stages([each.vectors for each in axes])
    spectrum = Spectrum.of(
        values,
        lambda h: part.project(Q.run(h)),
        lambda b: Q.H.run(part.project(b)),
        lambda h: part.restrict(Q.run(h)),
        lambda z: Q.H.run(part.expand(z)),
    )
    unique, is_rank_ambiguous = bool(values.all()), has_ambiguous_rank(margins, form.eps)
    return spectral(
        "direct-eigh", spectrum, unique=unique, is_rank_ambiguous=is_rank_ambiguous
    )._replace(is_stable=True)


def invert(terms: list[Term], eps: float, condition: float) -> Factorization | None:
    """Invert by matrix products alone, if the eigenvectors have at most this condition."""
    if (found := _diagonalize(terms, eps)) is None:
        return None
    values, margins, axes = found
    # An eigenvalue's error grows with the condition of its vector.
    worst = max(each.condition for each in axes)
    if not (margins.min() > 10 * worst and math.prod(each.condition for each in axes) < condition):
        return None
    V, W = Stages([each.vectors for each in axes]), Stages([each.inverse for each in axes])
    is_real = all(np.isrealobj(t.scale) and F.dtype.kind == "f" for t in terms for F in t.factors)

    def like(x: Array, given: Array) -> Array:
        return x.real if is_real and np.isrealobj(given) else x

    return Factorization(
        "direct-eig",
        lambda r: like(V.run(W.run(r) / values), r),
        lambda x: like(W.H.run(V.H.run(x) / values.conj()), x),
    )


def _diagonalize(terms: list[Term], eps: float) -> tuple[Array, Array, list[_Eigen]] | None:
    """Return the operator's eigenvalues, and each one's size over its error.

    Where that is at most 1, the value is set to zero.
    """
    if (factors := coefficients(terms)) is None:
        return None
    axes: list[_Eigen] = []
    for F in factors:
        twin = next((e for e, G in zip(axes, factors, strict=False) if are_conjugates(G, F)), None)
        if (found := twin.conj() if twin else _decompose(F, eps)) is None:
            return None
        axes.append(found)

    def combined(lines: list[Array], scalar: Callable[[complex], Any]) -> Array:
        def piece(term: Term) -> Array:
            own = (
                np.ones(1) if isinstance(F, Identity) else v
                for F, v in zip(term.factors, lines, strict=True)
            )
            return scalar(term.scale) * reduce(np.multiply.outer, own)

        return np.broadcast_to(reduce(np.add, map(piece, terms)), terms[0].dims).ravel()

    values = combined([each.values for each in axes], np.asarray)
    sizes = combined([(1 - eps) * abs(each.values) for each in axes], abs)
    moved = combined([abs(each.values) + each.errors for each in axes], abs)
    margins = abs(values) / np.maximum(moved - sizes, TINY)
    return np.where(margins > 1, values, 0), margins, axes


def _decompose(F: Factor, eps: float) -> _Eigen | None:
    if isinstance(F, Identity):
        return _Eigen(np.ones(F.shape[0]), np.zeros(F.shape[0]), F, F)
    if isinstance(F, Scaling):
        values = F.entries.astype(np.promote_types(F.dtype, float))
        unit = Identity(len(values))
        return _Eigen(values, ROUNDINGS * eps * Measure().diagonal(F), unit, unit)
    M, E = F.dense(), Measure().dense(F)

    def errors(values: Array) -> Array:
        largest = max(abs(values).max(), of_matrix(E).columns(None).max())
        return np.full(len(M), ROUNDINGS * max(eps, math.sqrt(len(M)) * EPS) * largest)

    if is_hermitian(M):
        values, V = np.linalg.eigh(M)
        is_resolved = (abs(values) * min(MODEST, 1e-3 / eps) > abs(values).max()).all()
        if is_resolved or is_even(of_matrix(E)):
            return _Eigen(values, errors(values), Dense(V), Dense(V).H)
        return _graded(F, E, eps)
    if found := _symmetrize(M):
        d, H = found
        values, V = np.linalg.eigh(H)
        vectors, inverse = Dense(V / d[:, None]), Dense(V.conj().T * d)
        return _Eigen(values, errors(values), vectors, inverse, d.max() / d.min())
    values, V = np.linalg.eig(M)
    if not values.imag.any() and np.isrealobj(M):
        values, V = values.real, np.ascontiguousarray(V.real)
    W = np.linalg.inv(V)
    return _Eigen(values, errors(values), Dense(V), Dense(W), frobenius(W) / math.sqrt(len(W)))


def _graded(F: Factor, E: Array, eps: float) -> _Eigen | None:
    """Diagonalise a Hermitian matrix of mixed units by its SVD, which keeps the small values."""
    U, s, V, is_rank_ambiguous, _ = decompose(F, eps)
    signs = np.sum(U.conj() * V, axis=0).real
    if (
        is_rank_ambiguous or (abs(signs) < 1 - 1e3 * EPS).any()
    ):  # λ and −λ mix their singular vectors
        return None
    errors = ROUNDINGS * eps * np.sum(abs(V) * (E @ abs(V)), axis=0)
    nullity = len(V) - len(s)
    if nullity:
        V = np.hstack([V, np.linalg.qr(V, mode="complete")[0][:, len(s) :]])
    values = np.sign(signs) * s
    return _Eigen(np.pad(values, (0, nullity)), np.pad(errors, (0, nullity)), Dense(V), Dense(V).H)


def _symmetrize(M: Array) -> tuple[Array, Array] | None:
    """Return d and a Hermitian diag(d) M diag(d)⁻¹, if the first off-diagonals give such a d.

    They do for convection and diffusion on a line, and for a stiffness over a lumped mass. The
    eigenvectors then come from `eigh`, at a fraction of the cost.
    """
    d = np.cumprod(np.sqrt(np.r_[1, abs(M.diagonal(1) / M.diagonal(-1))]))
    if not d.max() < 1e4 * d.min():
        return None
    H = d[:, None] * M / d
    return (d, H) if frobenius(H - H.conj().T) <= len(M) * EPS * frobenius(H) else None
