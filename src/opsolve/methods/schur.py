"""Inverting a square equation by triangular forms (Bartels and Stewart, 1972).

Each axis's pencil is balanced and then made triangular, by a Schur form where one member is the
identity and by QZ otherwise.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from .._arrays import Array, Function
from ..forms.balancing import EVEN, balance, spread
from ..forms.factors import are_equal
from ..forms.sizes import of_matrix
from ..forms.terms import Term
from ..inverses.base import Factorization
from ..inverses.definite import is_above
from ..inverses.matrices import by_parts, frobenius
from ..inverses.regularity import unit_noise
from ..operators.factors import Dense, Factor, Identity
from ..operators.kronecker import Stages
from . import triangular
from .pencils import are_conjugates, pencils, place


class Reduced(NamedTuple):
    """`into` F `back` is triangular for each member F of a pencil. None is the identity."""

    into: Array
    forms: list[Any]
    back: Array

    def conj(self) -> Reduced:
        """Return the reduction of the conjugate pencil."""
        forms = [M if M is None else M.conj() for M in self.forms]
        return Reduced(self.into.conj(), forms, self.back.conj())


class Reduction:
    """The triangular equation, and the way to it and back."""

    def __init__(self, terms: list[Term]) -> None:
        self._shape, found = terms[0].dims, pencils(terms)
        factors = [F for term in terms for F in term.factors]
        has_real_scales = np.isrealobj([term.scale for term in terms])
        self._is_real = has_real_scales and all(F.dtype.kind == "f" for F in factors)
        is_sylvester = len(found) == 2 and all(
            any(isinstance(F, Identity) for F in term.factors) for term in terms
        )
        real = is_sylvester and self._is_real  # LAPACK solves with 2×2 blocks only in that form
        self._dtype = np.dtype(float if real else complex)

        reduced: list[Reduced] = []
        for pencil in found:
            reused = (
                _reuse(each, other, pencil) for each, other in zip(reduced, found, strict=False)
            )
            reduced.append(next(filter(None, reused), None) or reduce_pencil(pencil, real=real))
        self._terms = [
            (
                term.scale,
                [
                    r.forms[place(p, F) or 0]
                    for r, p, F in zip(reduced, found, term.factors, strict=True)
                ],
            )
            for term in terms
        ]
        self._is_even = all(spread(abs(each.back).max(axis=1)) <= EVEN for each in reduced)
        into = Stages([Dense(each.into) for each in reduced])
        back = Stages([Dense(each.back) for each in reduced])
        self.inverse = Factorization(
            "direct-schur",
            self._solver(into.run, triangular.solve, back.run),
            self._solver(
                lambda z: back.H.run(z), triangular.solve_adjoint, lambda y: into.H.run(y)
            ),
        )

    def _solver(self, before: Function, solve: Callable[..., Array], after: Function) -> Function:
        terms, shape, dtype, is_real = self._terms, self._shape, self._dtype, self._is_real

        def apply(r: Array) -> Array:
            x = after(solve(terms, before(r.astype(dtype, copy=False)).reshape(shape)).ravel())
            return x.real if is_real and np.isrealobj(r) else x

        return by_parts(apply) if dtype.kind == "f" else apply

    def clearly_regular(self, eps: float) -> Factorization | None:
        """Return the inverse if its condition in the norm is so modest that no doubt remains.

        Gaps between eigenvalues say nothing about a nonnormal equation. But for G of unit variance
        ‖L⁻¹ G‖ is about ‖L⁻¹‖_F, and misses ‖L⁻¹‖₂ by a factor t only with a probability near 1/t.
        """
        size = sum(abs(c) * math.prod(map(_norm_bound, forms)) for c, forms in self._terms)
        sylvester = triangular.sylvester_form(self._terms, self._shape)
        if sylvester and _is_definite(*sylvester, 10 * math.sqrt(max(self._shape)) * eps * size):
            growth = frobenius(size / np.add.outer(*(M.diagonal() for M in sylvester)))
        else:
            G = unit_noise(math.prod(self._shape), self._dtype, 0).reshape(self._shape)
            growth = frobenius(triangular.solve(self._terms, size * G))
            if not 0 < growth * eps < 1e-6:
                return None
        return self.inverse._replace(inverse_norm=growth / size if self._is_even else None)


def reduce_pencil(pencil: list[Factor], *, real: bool) -> Reduced:
    """Make a pencil triangular. If ``real``, it may keep 2×2 blocks."""
    matrices = [F.dense() for F in pencil if not isinstance(F, Identity)]
    if not matrices:
        return Reduced(np.eye(pencil[0].shape[0]), [None], np.eye(pencil[0].shape[0]))
    if len(matrices) == 2:
        sizes = sum(abs(M) / (abs(M).max() or 1) for M in matrices)
        rows, columns = balance(of_matrix(sizes), rows_first=True)
        balanced = (rows[:, None] * M * columns for M in matrices)
        S, T, Q, Z = scipy.linalg.qz(*balanced, output="complex", check_finite=False)
        return Reduced(Q.conj().T * rows, [S, T], columns[:, None] * Z)
    M, _, _, d, _ = scipy.linalg.get_lapack_funcs("gebal", matrices)(matrices[0], scale=1)
    S, Z = scipy.linalg.schur(M, overwrite_a=True, check_finite=False)
    if not real and np.isrealobj(S):
        S, Z = scipy.linalg.rsf2csf(S, Z, check_finite=False)
    forms = [None if isinstance(F, Identity) else S for F in pencil]
    return Reduced(Z.conj().T / d, forms, d[:, None] * Z)


def _reuse(reduced: Reduced, these: list[Factor], those: list[Factor]) -> Reduced | None:
    """Return one pencil's reduction from another's, as for Lyapunov's equation."""
    for step in (1, -1) if len(these) == len(those) else ():
        if all(map(are_equal, these[::step], those)):
            return reduced._replace(forms=reduced.forms[::step])
        if all(map(are_conjugates, these[::step], those)):
            return reduced._replace(forms=reduced.forms[::step]).conj()
    return None


def _is_definite(S: Array, T: Array, margin: float) -> bool:
    """Tell whether S Y + Y Tᵀ has both Hermitian parts ≥ margin, or ≤ −margin.

    Then |Re⟨Y, L Y⟩| ≥ 2 margin ‖Y‖², which proves what the estimate would only suggest, at a tenth
    of its cost. Dissipative systems are of this kind.
    """
    sign = np.sign(S[0, 0].real)
    matrices = (S,) if S is T else (S, T)
    return all(is_above(sign * (M + M.conj().T), 2 * margin) for M in matrices)


def _norm_bound(M: Array | None) -> float:
    """Return the largest column norm, which is at most ‖M‖₂ and at least ‖M‖₂/√n."""
    if M is None:
        return 1.0
    peak = float(abs(M).max())
    return peak * float(np.linalg.norm(M / peak, axis=0).max()) if peak else 0.0
