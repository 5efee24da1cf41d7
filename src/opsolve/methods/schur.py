"""Inverting a square equation by triangular forms (Bartels and Stewart, 1972).

Each axis's pencil is balanced and then made triangular, by a Schur form where one factor is the
identity and by QZ otherwise.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.linalg

from .._arrays import Array, Function, max_norm
from ..forms.balancing import balance
from ..forms.form import Memo
from ..forms.sizes import of_matrix
from ..forms.terms import Term
from ..inverses.base import Factorization
from ..inverses.matrices import by_parts, is_hermitian
from ..operators.factors import Dense, Factor
from . import triangular
from .by_axis import Axis, reduce_axes
from .pencils import are_real
from .transforms import eigenpairs


def invert(memo: Memo, terms: list[Term]) -> Factorization:
    """Return the inverse, which is nonsense if the equation is singular."""
    shape, is_real = terms[0].dims, are_real(terms)
    is_sylvester = len(shape) == 2 and all(
        any(F.is_identity for F in term.factors) for term in terms
    )
    real = is_sylvester and is_real  # LAPACK solves with 2×2 blocks only in that form
    reduced = reduce_axes(memo, triangularize, terms, real=real)
    into, back = reduced.bases()

    def solver(before: Function, solve: Callable[..., Array], after: Function) -> Function:
        def apply(r: Array) -> Array:
            F = before(r.astype(float if real else complex, copy=False)).reshape(shape)
            x = after(solve(reduced.terms, F).ravel())
            return x.real if is_real and np.isrealobj(r) else x

        return by_parts(apply) if real else apply

    return Factorization(
        "direct-schur",
        solver(into.run, triangular.solve, back.run),
        solver(lambda z: back.H.run(z), triangular.solve_adjoint, lambda y: into.H.run(y)),
    )


def triangularize(*pencil: Factor, real: bool) -> Axis:
    """Make a pencil triangular. If ``real``, it may keep 2×2 blocks. An identity's form is None."""
    matrices = [F.dense() for F in pencil if not F.is_identity]
    if not matrices:
        return Axis(pencil[0], pencil[0], [None])
    if len(matrices) == 2:
        sizes = sum(abs(M) / (max_norm(M) or 1) for M in matrices)
        rows, columns = balance(of_matrix(sizes), rows_first=True)
        balanced = (rows[:, None] * M * columns for M in matrices)
        S, T, Q, Z = scipy.linalg.qz(*balanced, output="complex", check_finite=False)
        return Axis(Dense(Q.conj().T * rows), Dense(columns[:, None] * Z), [S, T])
    if is_hermitian(matrices[0]):  # its Schur form is diagonal
        values, V = eigenpairs(Dense(matrices[0]))
        W, S = V.H, np.diag(values)
    else:
        M, _, _, d, _ = scipy.linalg.get_lapack_funcs("gebal", matrices)(matrices[0], scale=1)
        S, Z = scipy.linalg.schur(M, overwrite_a=True, check_finite=False)
        if not real and np.isrealobj(S) and S.diagonal(-1).any():
            S, Z = scipy.linalg.rsf2csf(S, Z, check_finite=False)
        W, V = Dense(Z.conj().T / d), Dense(d[:, None] * Z)
    return Axis(W, V, [None if F.is_identity else S for F in pencil])
