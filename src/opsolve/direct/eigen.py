"""Sylvester's and Stein's equations, diagonalised by the eigenvectors of their coefficients."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array
from ..operators.factors import Dense, Factor, Identity, Scaling
from ..operators.kronecker import kronecker
from .base import EPS, NOISE, Factorization, Inverse, cutoff, frobenius, is_hermitian, spectral
from .terms import Term, sides


class _Eigen(NamedTuple):
    values: Array
    vectors: Factor
    inverse: Factor
    condition: float = 1.0


def factorize(first: Term, second: Term, eps: float) -> Factorization | None:
    """Factorise, if the coefficients are Hermitian or diagonal.

    The eigenvectors are then orthonormal, so singular equations, damping and a bound are as easy
    as for one product.
    """
    found = _diagonalize(first, second, eps, lambda M: M.ndim == 1 or is_hermitian(M))
    if found is None:
        return None
    values, left, right = found
    Q = kronecker([left.vectors, right.vectors])
    return spectral("direct-eigh", values, Q._forward, Q._backward, Q._forward)


def invert(first: Term, second: Term, eps: float) -> Inverse | None:
    """Return an inverse that is good enough to precondition with, at four matrix products."""
    found = _diagonalize(first, second, eps, lambda M: True)
    if found is None:
        return None
    values, left, right = found
    if not (values.all() and left.condition * right.condition < 1e10):
        return None
    V, W = kronecker([left.vectors, right.vectors]), kronecker([left.inverse, right.inverse])
    return Inverse(
        lambda r: V._forward(W._forward(r) / values),
        lambda x: W._backward(V._backward(x) / values.conj()),
    )


def _diagonalize(
    first: Term, second: Term, eps: float, suits: Callable[[Array], bool]
) -> tuple[Array, _Eigen, _Eigen] | None:
    """Return the operator's eigenvalues, if each side of X has one factor that is no identity."""
    if (terms := sides(first, second)) is None:
        return None
    A, B = (
        F.right(np.ones(F.shape[0])) if isinstance(F, Scaling) else F.dense()
        for F in (terms[0].factors[0], terms[1].factors[1])
    )
    if not (suits(A) and suits(B)):
        return None
    left = _decompose(A)
    right = left if np.array_equal(A, B) else _decompose(B)

    def total(a: Array, b: Array, scalar: Callable[[complex], Any]) -> Array:
        first_piece, second_piece = (
            scalar(scale)
            * np.outer(1 if isinstance(F, Identity) else a, 1 if isinstance(G, Identity) else b)
            for scale, (F, G), _ in (first, second)
        )
        return first_piece + second_piece

    # A computed eigenvalue errs by eps times the largest; a diagonal entry only by eps of itself.
    a, b = (
        abs(M) if M.ndim == 1 else np.full(len(M), abs(found.values).max())
        for M, found in ((A, left), (B, right))
    )
    values, sizes = total(left.values, right.values, np.asarray), total(a, b, abs)
    values[
        abs(values) <= np.maximum(cutoff(max(values.shape), eps) * sizes, NOISE * eps * sizes.max())
    ] = 0
    return values.ravel(), left, right


def _decompose(M: Array) -> _Eigen:
    """Diagonalise a matrix, which may be given as its diagonal."""
    if M.ndim == 1:
        return _Eigen(M, Identity(len(M)), Identity(len(M)))
    if is_hermitian(M):
        values, V = np.linalg.eigh(M)
        return _Eigen(values, Dense(V), Dense(V).H)
    if found := _symmetrize(M):
        d, H = found
        values, V = np.linalg.eigh(H)
        return _Eigen(values, Dense(V / d[:, None]), Dense(V.conj().T * d), d.max() / d.min())
    values, V = np.linalg.eig(M)
    if not values.imag.any() and np.isrealobj(M):
        values, V = values.real, np.ascontiguousarray(V.real)
    try:
        W = np.linalg.inv(V)
    except np.linalg.LinAlgError:  # M is defective
        return _Eigen(values, Dense(V), Dense(V), np.inf)
    return _Eigen(values, Dense(V), Dense(W), frobenius(W))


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
