"""What a direct method hands to the solver, and the rule for numerical rank."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._arrays import Array, Function
from ..krylov.secular import Curve, Point
from ..krylov.space import norm
from ..operators.base import Operator

#: Every factorisation is computed in double precision.
EPS = float(np.finfo(float).eps)
#: What is at most this many eps of the whole may be rounding error, and balancing leaves it small.
NOISE = 4


class Spectrum(NamedTuple):
    """L = U diag(values) Vᴴ, where U and V have orthonormal columns."""

    #: Nonzero, and of any phase.
    values: Array
    U: Function
    UH: Function
    V: Function
    #: 2 if U's columns are orthonormal over the reals only, so that a complex datum counts twice.
    per_datum: int = 1
    #: A bound on singular values that are left out but, as balancing has shown, are not zero.
    unresolved: float = 0.0

    def pseudoinverse(self, b: Array) -> Array:
        """Return L⁺ b."""
        return self.V(self.UH(b) / self.values)


class Factorization(NamedTuple):
    """A way to solve with one operator, for any right side."""

    name: str
    #: Applies the pseudoinverse, well enough for iterative refinement to converge.
    solve: Function
    #: If present, damping and a norm bound are one-dimensional problems.
    spectrum: Spectrum | None = None
    #: False if `solve` is right only for a right side that can be met exactly.
    least_squares: bool = True


class Inverse(NamedTuple):
    """The inverse of a square operator, and its adjoint."""

    forward: Function
    adjoint: Function


def inverted(name: str, solve: Function, basis: Operator | None) -> Factorization:
    """Return an inverse as a factorisation, on the coordinates of a structure's ``basis``."""
    if basis is None:
        return Factorization(name, solve)
    return Factorization(name, lambda r: basis._backward(solve(r)), least_squares=False)


def spectral(name: str, values: Array, U: Function, UH: Function, V: Function) -> Factorization:
    """Return the factorisation U diag(values) Vᴴ, in which values may be zero."""
    kept = values != 0

    def padded(h: Array) -> Array:
        full = np.zeros(values.shape, h.dtype)
        full[kept] = h
        return full

    if kept.all():
        spectrum = Spectrum(values, U, UH, V)
    else:
        spectrum = Spectrum(
            values[kept], lambda h: U(padded(h)), lambda b: UH(b)[kept], lambda h: V(padded(h))
        )
    return Factorization(name, spectrum.pseudoinverse, spectrum)


class Filter(Curve):
    """The Tikhonov curve of one right side, exactly, from a spectrum."""

    def __init__(self, spectrum: Spectrum, b: Array) -> None:
        self._spectrum = spectrum
        self._beta = spectrum.UH(b)
        self._sigma, self._weight = abs(spectrum.values), abs(self._beta)
        self._outside = norm(b - spectrum.U(self._beta))
        self.gradient = norm(self._sigma * self._weight)

    def guess(self, radius: float) -> float:
        """Return the multiplier at which the largest single component has this norm."""
        return float((self._sigma * (self._weight / radius - self._sigma)).max())

    def at(self, multiplier: float) -> Point:
        shifted = self._sigma + multiplier / self._sigma  # (σ² + λ)/σ, with no square to underflow
        h = self._weight / shifted
        size = norm(h)
        unit = h / size if size else h
        tangent = unit / shifted / self._sigma
        misfit = math.hypot(self._outside, norm(h * (multiplier / self._sigma)))
        return Point(multiplier, h, size, tangent, float(unit @ tangent), misfit)

    def extent(self) -> tuple[float, float]:
        return float(self._sigma.min()), float(self._sigma.max())

    def unfitted(self, multiplier: float, rows: int) -> float:
        """Return trace(I − L (LᴴL + λ)⁻¹ Lᴴ), for data with this many rows."""
        damped = multiplier / self._sigma
        return max(rows - self._sigma.size, 0) + float((damped / (self._sigma + damped)).sum())

    def solution(self, multiplier: float) -> Array:
        """Return the unknown itself."""
        values = self._spectrum.values
        return self._spectrum.V(self._beta / (values + multiplier / values.conj()))


def cutoff(order: int, eps: float) -> float:
    """Return the fraction of the largest singular value at or below which another is zero.

    The first term is the usual bound on the decomposition's own error. The second is the rounding
    of the data, and decides in single precision.
    """
    return max(order * EPS, 2 * math.sqrt(order) * eps)


def truncated_svd(M: Array, eps: float, scale: float = 0.0) -> tuple[Array, Array, Array]:
    """Return U, s, V with M = U diag(s) Vᴴ, at the numerical rank. ``s`` may be negative.

    ``scale`` stands in for the largest singular value, if M came from cancelling larger terms.
    """
    if is_hermitian(M):
        s, U = np.linalg.eigh(M)
        V = U
    else:
        U, s, VH = np.linalg.svd(M, full_matrices=False)
        V = VH.conj().T
    kept = abs(s) > cutoff(max(M.shape), eps) * max(abs(s).max(initial=0), scale)
    return (U, s, V) if kept.all() else (U[:, kept], s[kept], V[:, kept])


def full_rank_qr(M: Array, eps: float) -> tuple[Array, Array, float] | None:
    """Return Q, R⁻¹ and a bound on the condition, if that shows full column rank and is modest."""
    m, n = M.shape
    if not m >= n > 0:
        return None
    Q, R = np.linalg.qr(M)
    if not R.diagonal().all():
        return None
    W = np.linalg.inv(R)
    condition = frobenius(R) * frobenius(W)
    return (Q, W, condition) if condition < min(1e7, 1 / cutoff(m, eps)) else None


def orthonormalize(M: Array, eps: float) -> tuple[Array, Array, float]:
    """Return Q, W and a bound on M's condition, with M⁺ = W Qᴴ and Q = M W orthonormal."""
    if found := full_rank_qr(M, eps):
        return found
    U, s, V = truncated_svd(M, eps)
    return U, V / s, float(abs(s).max() / abs(s).min()) if s.size else 1.0


def frobenius(M: Array) -> float:
    """Return the Frobenius norm, without overflow."""
    return norm(M.ravel("K"))


def is_hermitian(M: Array) -> bool:
    """Tell whether M = Mᴴ exactly."""
    square = M.shape[0] == M.shape[1] and M.size > 0
    return bool(square and M[0, -1] == M[-1, 0].conjugate() and np.array_equal(M, M.conj().T))


def equilibrate(E: Array, floor: float) -> tuple[Array, Array]:
    """Return powers of two r and c that even out the rows and columns of diag(r) E diag(c).

    E is nonnegative. A row or column with no entry above ``floor`` may be rounding error, and is
    scaled like the largest one.
    """
    peak = E.max(initial=0) or 1.0
    rows, columns = np.full(E.shape[0], 1 / peak), np.ones(E.shape[1])
    live = [E.max(axis, initial=0) > floor for axis in (1, 0)]
    for _ in range(30):  # Ruiz's iteration
        scaled = rows[:, None] * E * columns
        r, c = (
            np.where(on, scaled.max(axis, initial=0), 1)
            for axis, on in zip((1, 0), live, strict=True)
        )
        if min(r.min(initial=1), c.min(initial=1)) > 0.5:
            break
        rows /= np.sqrt(r)
        columns /= np.sqrt(c)
    return np.exp2(np.round(np.log2(rows))), np.exp2(np.round(np.log2(columns)))
