"""Inverting a square equation by triangular forms (Bartels and Stewart, 1972).

Each axis's pencil is balanced and then made triangular, by a Schur form where one factor is the
identity and by QZ otherwise.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import scipy.linalg

from .._arrays import Array, Function
from ..forms.balancing import WELL_SCALED, balance, spread
from ..forms.sizes import of_matrix
from ..forms.terms import Term
from ..inverses.base import Factorization
from ..inverses.matrices import by_parts, frobenius
from ..inverses.regularity import unit_noise
from ..operators.factors import Dense, Factor, Identity
from . import triangular
from .by_axis import Axis, Memo, reduce_axes
from .pencils import are_real


class Reduction:
    """The triangular equation, and the way to it and back."""

    def __init__(self, memo: Memo, terms: list[Term]) -> None:
        self._shape, self._is_real = terms[0].dims, are_real(terms)
        is_sylvester = len(self._shape) == 2 and all(
            any(isinstance(F, Identity) for F in term.factors) for term in terms
        )
        real = is_sylvester and self._is_real  # LAPACK solves with 2×2 blocks only in that form
        self._dtype = np.dtype(float if real else complex)
        reduced = reduce_axes(memo, triangularize, terms, real=real)
        self._terms, (into, back) = reduced.terms, reduced.bases()
        self._is_well_scaled = all(
            spread(abs(a.right.dense()).max(axis=1)) <= WELL_SCALED for a in reduced.axes
        )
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
        G = unit_noise(math.prod(self._shape), self._dtype, 0).reshape(self._shape)
        growth = frobenius(triangular.solve(self._terms, size * G))
        if not 0 < growth * eps < 1e-6:
            return None
        return self.inverse._replace(inverse_norm=growth / size if self._is_well_scaled else None)


def triangularize(*pencil: Factor, real: bool) -> Axis:
    """Make a pencil triangular. If ``real``, it may keep 2×2 blocks. An identity's form is None."""
    matrices = [F.dense() for F in pencil if not isinstance(F, Identity)]
    if not matrices:
        return Axis(pencil[0], pencil[0], [None])
    if len(matrices) == 2:
        sizes = sum(abs(M) / (abs(M).max() or 1) for M in matrices)
        rows, columns = balance(of_matrix(sizes), rows_first=True)
        balanced = (rows[:, None] * M * columns for M in matrices)
        S, T, Q, Z = scipy.linalg.qz(*balanced, output="complex", check_finite=False)
        return Axis(Dense(Q.conj().T * rows), Dense(columns[:, None] * Z), [S, T])
    M, _, _, d, _ = scipy.linalg.get_lapack_funcs("gebal", matrices)(matrices[0], scale=1)
    S, Z = scipy.linalg.schur(M, overwrite_a=True, check_finite=False)
    if not real and np.isrealobj(S):
        S, Z = scipy.linalg.rsf2csf(S, Z, check_finite=False)
    forms = [None if isinstance(F, Identity) else S for F in pencil]
    return Axis(Dense(Z.conj().T / d), Dense(d[:, None] * Z), forms)


def _norm_bound(M: Array | None) -> float:
    """Return the largest column norm, which is at most ‖M‖₂ and at least ‖M‖₂/√n."""
    if M is None:
        return 1.0
    peak = float(abs(M).max())
    return peak * float(np.linalg.norm(M / peak, axis=0).max()) if peak else 0.0
