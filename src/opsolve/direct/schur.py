"""Inverting A X B + C X D by triangular forms (Bartels and Stewart, 1972).

The pencils (A, C) and (Bᵀ, Dᵀ) are balanced and then made triangular, by a Schur form where one
member is the identity and by QZ otherwise.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from .._arrays import Array, Function
from ..forms.balancing import EVEN, balance, spread
from ..forms.sizes import of_matrix
from ..operators.factors import Identity
from . import triangular
from .base import Factorization, by_parts, frobenius
from .regularity import unit_noise
from .terms import Term


class Pencil(NamedTuple):
    """`into` F `back` is triangular for both members F. None in `forms` is the identity."""

    into: Array
    forms: tuple[Any, Any]
    back: Array

    def conj(self) -> Pencil:
        """Return the reduction of the conjugate pencil."""
        first, second = (M if M is None else M.conj() for M in self.forms)
        return Pencil(self.into.conj(), (first, second), self.back.conj())


class Reduction:
    """The triangular equation, and the way to it and back."""

    def __init__(self, first: Term, second: Term) -> None:
        if not isinstance(first.factors[1], Identity):  # Sylvester's form has A X first
            first, second = second, first
        pencils = [
            [None if isinstance(F, Identity) else F.dense() for F in pencil]
            for pencil in zip(first.factors, second.factors, strict=True)
        ]
        identities = [[M is None for M in pencil] for pencil in pencils]
        is_sylvester = identities == [[False, True], [True, False]]
        scalars, factors = (first.scale, second.scale), first.factors + second.factors
        self._is_real = np.isrealobj(scalars) and all(F.dtype.kind == "f" for F in factors)
        real = is_sylvester and self._is_real  # LAPACK solves with 2×2 blocks only in that form
        self.dtype, self._shape = np.dtype(float if real else complex), first.dims

        left = _reduce(pencils[0][0], pencils[0][1], first.dims[0], real)
        right = _reuse(left, *pencils) or _reduce(pencils[1][0], pencils[1][1], first.dims[1], real)
        self._terms = [
            _scaled(c, S, T, first.dims)
            for c, S, T in zip(scalars, left.forms, right.forms, strict=True)
        ]
        into, back = (left.into, right.into), (left.back, right.back)
        self._is_even = all(spread(abs(M).max(axis=1)) <= EVEN for M in back)
        into_H, back_H = ([M.conj().T for M in side] for side in (into, back))
        self.inverse = Factorization(
            "direct-schur",
            self._solver(triangular.solve, into, back),
            self._solver(triangular.solve_adjoint, back_H, into_H),
        )

    def _solver(self, solve: Callable[..., Array], before: Any, after: Any) -> Function:
        terms, shape, dtype, is_real = self._terms, self._shape, self.dtype, self._is_real

        def apply(r: Array) -> Array:
            F = triangular.transform(before[0], r.reshape(shape).astype(dtype), before[1])
            X = triangular.transform(after[0], solve(terms, F), after[1]).ravel()
            return X.real if is_real and np.isrealobj(r) else X

        return by_parts(apply) if dtype.kind == "f" else apply

    def clearly_regular(self, eps: float) -> Factorization | None:
        """Return the inverse if its condition in the norm is so modest that no doubt remains.

        Gaps between eigenvalues say nothing about a nonnormal equation. But for G of unit variance
        ‖L⁻¹ G‖ is about ‖L⁻¹‖_F, and misses ‖L⁻¹‖₂ by a factor t only with a probability near 1/t.
        """
        size = sum(math.prod(map(_norm_bound, term)) for term in self._terms)
        if _is_definite(self._terms, 10 * math.sqrt(max(self._shape)) * eps * size):
            (S, _), (_, T) = self._terms
            growth = frobenius(size / np.add.outer(S.diagonal(), T.diagonal()))
        else:
            G = unit_noise(math.prod(self._shape), self.dtype, 0).reshape(self._shape)
            growth = frobenius(triangular.solve(self._terms, size * G))
            if not 0 < growth * eps < 1e-6:
                return None
        return self.inverse._replace(amplification=growth / size if self._is_even else None)


def _reduce(F: Array | None, G: Array | None, order: int, real: bool) -> Pencil:
    if F is not None and G is not None:
        sizes = abs(F) / (abs(F).max() or 1) + abs(G) / (abs(G).max() or 1)
        rows, columns = balance(of_matrix(sizes), rows_first=True)
        balanced = (rows[:, None] * M * columns for M in (F, G))
        S, T, Q, Z = scipy.linalg.qz(*balanced, output="complex", check_finite=False)
        return Pencil(Q.conj().T * rows, (S, T), columns[:, None] * Z)
    M = G if F is None else F
    if M is None:
        return Pencil(np.eye(order), (None, None), np.eye(order))
    gebal = scipy.linalg.get_lapack_funcs("gebal", (M,))
    M, _, _, d, _ = gebal(M, scale=1)
    S, Z = scipy.linalg.schur(M, overwrite_a=True, check_finite=False)
    if not real and np.isrealobj(S):
        S, Z = scipy.linalg.rsf2csf(S, Z, check_finite=False)
    return Pencil(Z.conj().T / d, (None, S) if F is None else (S, None), d[:, None] * Z)


def _reuse(left: Pencil, these: list[Any], those: list[Any]) -> Pencil | None:
    """Return the second pencil's reduction from the first's, as for Lyapunov's equation."""

    def equal(M: Array | None, N: Array | None) -> bool:
        return M is N if M is None or N is None else np.array_equal(M, N)

    conjugates = [M if M is None else M.conj() for M in these]
    for members in (these, conjugates):
        for step in (1, -1):
            if all(map(equal, members[::step], those)):
                found = left if members is these else left.conj()
                return found._replace(forms=found.forms[::step])
    return None


def _scaled(c: complex, S: Any, T: Any, dims: tuple[int, ...]) -> tuple[Any, Any]:
    """Move a term's scalar into one of its triangular forms."""
    if c == 1:
        return S, T
    if T is not None:
        return S, c * T
    return c * (np.eye(dims[0]) if S is None else S), T


def _is_definite(terms: triangular.Terms, margin: float) -> bool:
    """Tell whether the equation is S Y + Y Tᵀ with both Hermitian parts ≥ margin, or ≤ −margin.

    Then |Re⟨Y, L Y⟩| ≥ 2 margin ‖Y‖², which proves what the estimate would only suggest, at a tenth
    of its cost. Dissipative systems are of this kind.
    """
    if (found := triangular.sylvester_form(terms)) is None:
        return False
    S, T = found
    sign = np.sign(S[0, 0].real)
    try:
        for M in (S,) if S is T else (S, T):
            H = M + M.conj().T
            H.flat[:: len(H) + 1] -= 2 * sign * margin
            np.linalg.cholesky(sign * H)
    except np.linalg.LinAlgError:
        return False
    return True


def _norm_bound(M: Array | None) -> float:
    """Return the largest column norm, which is at most ‖M‖₂ and at least ‖M‖₂/√n."""
    if M is None:
        return 1.0
    peak = float(abs(M).max())
    return peak * float(np.linalg.norm(M / peak, axis=0).max()) if peak else 0.0
