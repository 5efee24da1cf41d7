"""Sylvester's and Stein's equations, diagonalised by the eigenvectors of their coefficients."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._arrays import EPS, Array
from ..forms.balancing import is_even
from ..forms.sizes import Measure, of_matrix
from ..operators.factors import Dense, Factor, Identity, Scaling
from ..operators.kronecker import Stages
from .base import Factorization, frobenius, is_hermitian, spectral
from .inverses import decompose
from .rank import MODEST, ROUNDINGS, is_close_call
from .spectrum import Spectrum
from .terms import Term, sides


class _Eigen(NamedTuple):
    values: Array
    #: How far rounding may have moved each value.
    errors: Array
    vectors: Factor
    inverse: Factor
    condition: float = 1.0


def factorize(first: Term, second: Term, eps: float) -> Factorization | None:
    """Factorise, if the coefficients are Hermitian or diagonal.

    The eigenvectors are then orthonormal, so singular equations, damping and a bound are as easy
    as for one product.
    """
    found = _diagonalize(first, second, eps, _is_normal)
    if found is None:
        return None
    values, margins, left, right = found
    Q = Stages([left.vectors, right.vectors])
    spectrum = Spectrum.of(values, Q.run, Q.H.run, Q.run, Q.H.run)
    unique, close_call = bool(values.all()), is_close_call(margins, eps)
    return spectral("direct-eigh", spectrum, unique=unique, close_call=close_call)


def invert(first: Term, second: Term, eps: float) -> Factorization | None:
    """Return an inverse that is good enough to precondition with, at four matrix products."""
    found = _diagonalize(first, second, eps, lambda F: True)
    if found is None:
        return None
    values, _, left, right = found
    if not (values.all() and left.condition * right.condition < 1e10):
        return None
    V, W = Stages([left.vectors, right.vectors]), Stages([left.inverse, right.inverse])
    return Factorization(
        "direct-eig",
        lambda r: V.run(W.run(r) / values),
        lambda x: W.H.run(V.H.run(x) / values.conj()),
    )


def _is_normal(F: Factor) -> bool:
    return isinstance(F, Scaling) or is_hermitian(F.dense())


def _diagonalize(
    first: Term, second: Term, eps: float, suits: Callable[[Factor], bool]
) -> tuple[Array, Array, _Eigen, _Eigen] | None:
    """Return the operator's eigenvalues, if each side of X has one factor that is no identity.

    Also return each one's size over its error. Where that is at most 1, the value is set to zero.
    """
    if (terms := sides(first, second)) is None:
        return None
    A, B = terms[0].factors[0], terms[1].factors[1]
    if not (suits(A) and suits(B)):
        return None
    left = _decompose(A, eps)
    right = left if np.array_equal(A.dense(), B.dense()) else _decompose(B, eps)
    if left is None or right is None:
        return None

    def total(a: Array, b: Array, scalar: Callable[[complex], Any]) -> Array:
        first_piece, second_piece = (
            scalar(scale)
            * np.outer(1 if isinstance(F, Identity) else a, 1 if isinstance(G, Identity) else b)
            for scale, (F, G), _ in (first, second)
        )
        return (first_piece + second_piece).ravel()

    values = total(left.values, right.values, np.asarray)
    sizes = total(abs(left.values), abs(right.values), abs)
    moved = total(abs(left.values) + left.errors, abs(right.values) + right.errors, abs)
    margins = np.nan_to_num(abs(values) / (moved - sizes + eps * sizes))
    return np.where(margins > 1, values, 0), margins, left, right


def _decompose(F: Factor, eps: float) -> _Eigen | None:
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
    return _Eigen(values, errors(values), Dense(V), Dense(W), frobenius(W))


def _graded(F: Factor, E: Array, eps: float) -> _Eigen | None:
    """Diagonalise a Hermitian matrix of mixed units by its SVD, which keeps the small values."""
    U, s, V, close_call, _ = decompose(F, eps)
    signs = np.sum(U.conj() * V, axis=0).real
    if close_call or (abs(signs) < 1 - 1e3 * EPS).any():  # λ and −λ mix their singular vectors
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
