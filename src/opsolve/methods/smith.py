"""Stable Sylvester and Stein equations, by matrix products alone: Smith's iteration (1968).

If X = E + T(X) with T(X) = c F X Gᵀ of spectral radius below 1, then

    X = ⋯ (1 + T⁴)(1 + T²)(1 + T) E,

and each factor comes from squaring F and G. On a tensor T has more matrices.
A Schur form costs twenty products or more, so this wins when a few factors suffice. That the powers
of T vanish also proves that X is unique.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array, max_norm
from ..forms.terms import Term
from ..inverses.base import Factorization
from ..krylov.gram_schmidt import project_out
from ..krylov.space import SERIAL, frobenius, norm
from ..operators.factors import Dense, Identity
from ..operators.kronecker import Stages

#: Below this order a Schur form is cheap, and it has the advantage of balancing.
MIN_ORDER = 100
#: The most factors that are worth forming.
_FACTORS = 10
#: The largest estimate of T's spectral radius to go on with. It calls for nine factors.
_RADIUS = 0.9


class _Splitting(NamedTuple):
    """L(X) = C, written as X = a W(C) + c T(X). W and T have a matrix for each axis."""

    a: complex
    W: list[Array]
    c: complex
    T: list[Array]
    #: About ‖L‖, and ‖a W‖.
    size: float
    inverse_size: float


def _each(function: Callable[[Array], Any], matrices: list[Array]) -> list[Any]:
    """Map the matrices of X ↦ F X Gᵀ. For Lyapunov's equation G is conj(F), and costs nothing."""
    if len(matrices) == 2 and np.array_equal(matrices[0].conj(), matrices[1]):
        return [first := function(matrices[0]), first.conjugate()]
    return list(map(function, matrices))


def _norm(matrices: list[Array]) -> float:
    return math.prod(map(_spectral_norm, matrices))


def invert(terms: list[Term], eps: float) -> Factorization | None:
    """Invert, if a few factors suffice and they show that the condition is modest.

    Each axis must have at most one factor that is no identity.
    """
    dims = terms[0].dims
    found = _split(terms) if max(dims) >= MIN_ORDER or len(dims) > 2 else None
    if found is None:
        return None
    a, W, c, T, size, inverse_size = found
    start = Stages(list(map(Dense, W)) or [Identity(math.prod(dims))], a)
    factors: list[Stages] = []

    def solve(r: Array) -> Array:
        x = start.run(r)
        for factor in factors:
            x = factor.run(x) + x
        return x

    def adjoint(z: Array) -> Array:
        for factor in factors:
            z = factor.H.run(z) + z
        return start.H.run(z)

    for _ in range(_FACTORS):
        c, T = c * math.prod(map(frobenius, T)), _each(_normalized, T)
        inverse_size *= 1 + abs(c) * _norm(T)
        if not size * inverse_size < min(1e8, 0.005 / (math.sqrt(max(dims)) * eps)):
            break
        factors.append(Stages([Dense(c * T[0]), *map(Dense, T[1:])]))
        c *= c
        if abs(c) < 100 * eps:  # it bounds the next power, which is the relative error
            inverse_norm = inverse_size * math.sqrt(math.prod(dims))
            return Factorization("direct-smith", solve, adjoint, inverse_norm=inverse_norm)
        T = _each(lambda M: M @ M, T)
    return None


def _split(terms: list[Term]) -> _Splitting | None:
    if len(terms) != 2:
        return None
    first, second = sorted(terms, key=lambda term: not term.is_bare)
    if first.is_bare:
        return _stein(first.scale, second.scale, [F.dense() for F in second.factors])
    left, right = sorted(terms, key=lambda term: term.factors[0].is_identity)
    if len(left.dims) > 2 or not all(F.is_identity for F in (left.factors[1], right.factors[0])):
        return None
    return _sylvester(
        [left.scale * left.factors[0].dense(), right.scale * right.factors[1].dense()]
    )


def _stein(a: complex, b: complex, T: list[Array]) -> _Splitting | None:
    """Split a X + b T(X)."""
    radius = math.prod(max_norm(values) for values in _each(_ritz_values, T))
    if not abs(b) * radius < _RADIUS * abs(a):
        return None
    return _Splitting(1 / a, [], -b / a, T, abs(a) + abs(b) * _norm(T), 1 / abs(a))


def _sylvester(AB: list[Array]) -> _Splitting | None:
    """Split 2p (A X + X Bᵀ) as (A + p) X (B + p)ᵀ − (A − p) X (B − p)ᵀ, with the best real p."""
    spectra = _each(_ritz_values, AB)
    sizes = abs(np.concatenate(spectra))
    if not sizes.all():
        return None
    shifts = np.outer([1, -1], np.geomspace(sizes.min(), sizes.max(), 32)).reshape(-1, 1)
    radii = math.prod(abs((values - shifts) / (values + shifts)).max(axis=1) for values in spectra)
    if not np.min(radii) < _RADIUS:
        return None
    p = shifts[np.argmin(radii)].item()
    try:
        W = _each(lambda M: np.linalg.inv(M / (2 * p) + np.eye(len(M)) / 2), AB)
    except np.linalg.LinAlgError:  # −p is an eigenvalue that the Ritz values missed
        return None
    T = [np.eye(len(M)) - M for M in W]
    return _Splitting(1 / (2 * p), W, 1, T, sum(map(_spectral_norm, AB)), _norm(W) / abs(2 * p))


def _ritz_values(M: Array) -> Array:
    """Outline the spectrum by some steps of Arnoldi's process."""
    Q, MQ = np.zeros((2, min(len(M), 24), len(M)), M.dtype)
    q = SERIAL.random_like(M)
    for k in range(len(Q)):
        SERIAL.normalize(q := project_out(Q, q))
        Q[k] = q
        MQ[k] = q = M @ q
    size = frobenius(MQ) or 1.0  # NumPy 2.0's eigvals can fail on huge complex entries
    return size * np.linalg.eigvals(Q.conj() @ MQ.T / size)


def _spectral_norm(M: Array) -> float:
    """Estimate ‖M‖₂ by the power method, which soon finds a singular value that stands out."""
    x = SERIAL.random_like(M)
    for _ in range(2):
        for factor in (M, M.T):  # the conjugates make this Mᴴ
            x = (factor @ (x / (norm(x) or 1))).conj()
    return norm(x)


def _normalized(M: Array) -> Array:
    """Scale to norm 1, and drop the entries whose products would be slow, subnormal numbers."""
    M = M / (frobenius(M) or 1)
    M[abs(M) < 1e-100] = 0
    return M
