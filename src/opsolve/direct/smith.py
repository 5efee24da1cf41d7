"""Stable Sylvester and Stein equations, by matrix products alone: Smith's squared iteration.

If X = E + T(X) with T(X) = c F X Gᵀ of spectral radius below 1, then

    X = ⋯ (1 + T⁴)(1 + T²)(1 + T) E,

and each factor comes from squaring F and G. A Schur form costs twenty products or more, so this
wins when a few factors suffice. That the powers of T vanish also proves that X is unique.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array
from ..krylov.space import SERIAL, norm
from .base import Factorization, frobenius
from .terms import Term, sides

#: Below this order a Schur form is cheap, and it has the advantage of balancing.
MIN_ORDER = 100
#: The most factors that are worth forming.
_FACTORS = 10
#: The largest estimate of T's spectral radius to go on with. It calls for nine factors.
_RADIUS = 0.9


class _Sides(NamedTuple):
    """The matrices of X ↦ F X Gᵀ. For Lyapunov's equation G is conj(F), and costs nothing."""

    F: Any
    G: Any
    twins: bool

    @classmethod
    def of(cls, F: Array, G: Array) -> _Sides:
        return cls(F, G, np.array_equal(F.conj(), G))

    def each(self, function: Callable[[Array], Any]) -> _Sides:
        F = function(self.F)
        return _Sides(F, F.conjugate() if self.twins else function(self.G), self.twins)

    def product(self, measure: Callable[[Array], float]) -> float:
        return math.prod(self.each(measure)[:2])

    def apply(self, X: Array) -> Array:
        return self.F @ X @ self.G.T

    def apply_adjoint(self, X: Array) -> Array:
        return self.F.conj().T @ X @ self.G.conj()


class _Splitting(NamedTuple):
    """L(X) = C, written as X = a W(C) + c T(X). If W is None, it is the identity."""

    a: complex
    W: _Sides | None
    c: complex
    T: _Sides
    #: About ‖L‖ ‖a W‖.
    condition: float


def invert(first: Term, second: Term, eps: float) -> Factorization | None:
    """Invert, if a few factors suffice and they show that the condition is modest."""
    found = _split(first, second) if max(first.dims) >= MIN_ORDER else None
    if found is None:
        return None
    a, W, c, T, condition = found
    if not abs(c) * T.product(lambda M: abs(_ritz_values(M)).max()) < _RADIUS:
        return None
    factors: list[tuple[complex, _Sides]] = []

    def solve(r: Array) -> Array:
        X = a * (W.apply(r.reshape(first.dims)) if W else r.reshape(first.dims))
        for c, T in factors:
            X = X + c * T.apply(X)
        return X.ravel()

    def adjoint(z: Array) -> Array:
        X = z.reshape(first.dims)
        for c, T in factors:
            X = X + c.conjugate() * T.apply_adjoint(X)
        return a.conjugate() * (W.apply_adjoint(X) if W else X).ravel()

    for _ in range(_FACTORS):
        c, T = c * T.product(frobenius), T.each(_normalized)
        condition *= 1 + abs(c) * T.product(_spectral_norm)
        if not condition < min(1e8, 0.005 / (math.sqrt(max(first.dims)) * eps)):
            break
        factors.append((c, T))
        c *= c
        if abs(c) < 100 * eps:  # it bounds the next power, which is the relative error
            return Factorization("direct-smith", solve, adjoint, condition=condition)
        T = T.each(lambda M: M @ M)
    return None


def _split(first: Term, second: Term) -> _Splitting | None:
    if (found := sides(first, second)) is None:
        return None
    left, right = found
    A, B = left.factors[0].dense(), right.factors[1].dense()
    if left is right:
        return _stein((second if left is first else first).scale, left.scale, _Sides.of(A, B))
    return _sylvester(_Sides.of(left.scale * A, right.scale * B))


def _stein(a: complex, b: complex, T: _Sides) -> _Splitting | None:
    """Split a X + b T(X)."""
    if not a:
        return None
    return _Splitting(1 / a, None, -b / a, T, 1 + abs(b / a) * T.product(_spectral_norm))


def _sylvester(AB: _Sides) -> _Splitting | None:
    """Split 2p (A X + X Bᵀ) as (A + p) X (B + p)ᵀ − (A − p) X (B − p)ᵀ, with the best real p."""
    spectra = AB.each(_ritz_values)[:2]
    sizes = abs(np.concatenate(spectra))
    if not sizes.all():
        return None
    shifts = np.outer([1, -1], np.geomspace(sizes.min(), sizes.max(), 32)).reshape(-1, 1)
    radii = math.prod(abs((values - shifts) / (values + shifts)).max(axis=1) for values in spectra)
    if not np.min(radii) < _RADIUS:
        return None
    p = shifts[np.argmin(radii)].item()
    try:
        W = AB.each(lambda M: np.linalg.inv(M / (2 * p) + np.eye(len(M)) / 2))
    except np.linalg.LinAlgError:  # −p is an eigenvalue that the Ritz values missed
        return None
    condition = sum(AB.each(_spectral_norm)[:2]) / abs(2 * p) * W.product(_spectral_norm)
    T = W.each(lambda M: np.eye(len(M)) - M)
    return _Splitting(1 / (2 * p), W, 1, T, condition)


def _ritz_values(M: Array) -> Array:
    """Outline the spectrum by some steps of Arnoldi's process."""
    Q, MQ = np.zeros((2, min(len(M), 24), len(M)), M.dtype)
    q = SERIAL.random(len(M), M.dtype)
    for k in range(len(Q)):
        for _ in range(2):
            q = q - Q.conj() @ q @ Q
        SERIAL.normalize(q)
        Q[k] = q
        MQ[k] = q = M @ q
    size = frobenius(MQ) or 1.0  # NumPy 2.0's eigvals can fail on huge complex entries
    return size * np.linalg.eigvals(Q.conj() @ MQ.T / size)


def _spectral_norm(M: Array) -> float:
    """Estimate ‖M‖₂ by the power method, which soon finds a singular value that stands out."""
    x = SERIAL.random(len(M), M.dtype)
    for _ in range(2):
        for factor in (M, M.T):  # the conjugates make this Mᴴ
            x = (factor @ (x / (norm(x) or 1))).conj()
    return norm(x)


def _normalized(M: Array) -> Array:
    """Scale to norm 1, and drop the entries whose products would be slow, subnormal numbers."""
    M = M / (frobenius(M) or 1)
    M[abs(M) < 1e-100] = 0
    return M
