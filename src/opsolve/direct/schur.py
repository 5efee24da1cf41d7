"""Two square terms on one unknown, A X B + C X D = E: Sylvester, Lyapunov, Stein and the rest.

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
from ..krylov.space import SERIAL
from ..operators.base import Operator
from ..operators.factors import Identity
from . import triangular
from .base import NOISE, Factorization, Inverse, cutoff, equilibrate, frobenius, inverted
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


def factorize(
    first: Term, second: Term, basis: Operator | None, eps: float
) -> Factorization | None:
    """Factorise, unless the equation may be singular. ``basis`` gives a structure's coordinates."""
    inverse = invert(first, second, eps)
    return inverse and inverted("direct-schur", inverse.forward, basis)


def invert(first: Term, second: Term, eps: float) -> Inverse | None:
    """Return the inverse, if a condition estimate of the balanced equation shows that it exists."""
    if not isinstance(first.factors[1], Identity):  # Sylvester's form has A X first
        first, second = second, first
    members = list(zip(first.factors, second.factors, strict=True))
    ones = [[isinstance(F, Identity) for F in pencil] for pencil in members]
    sylvester = ones == [[False, True], [True, False]]
    matrices = [
        [None if isinstance(F, Identity) else F.dense() for F in pencil] for pencil in members
    ]
    scalars = first.scale, second.scale
    real_operator = np.isrealobj(scalars) and all(
        F.dtype.kind == "f" for F in first.factors + second.factors
    )
    real = sylvester and real_operator  # LAPACK solves with 2×2 blocks only in that form

    left = _reduce(matrices[0][0], matrices[0][1], first.dims[0], real, eps)
    right = _reuse(left, *matrices) or _reduce(
        matrices[1][0], matrices[1][1], first.dims[1], real, eps
    )
    terms = [
        _scaled(c, S, T, first.dims)
        for c, S, T in zip(scalars, left.forms, right.forms, strict=True)
    ]
    dtype, shape = np.dtype(float if real else complex), first.dims
    if not _is_regular(terms, shape, dtype, eps):
        return None

    def solver(solve: Callable[..., Array], before: Any, after: Any) -> Function:
        def apply(r: Array) -> Array:
            if real and np.iscomplexobj(r):
                return apply(r.real) + 1j * apply(r.imag)
            F = triangular.transform(before[0], r.reshape(shape).astype(dtype), before[1])
            X = triangular.transform(after[0], solve(terms, F), after[1]).ravel()
            return X.real if real_operator and np.isrealobj(r) else X

        return apply

    into, back = (left.into, right.into), (left.back, right.back)
    into_H, back_H = ([M.conj().T for M in side] for side in (into, back))
    return Inverse(
        solver(triangular.solve, into, back), solver(triangular.solve_adjoint, back_H, into_H)
    )


def _reduce(F: Array | None, G: Array | None, order: int, real: bool, eps: float) -> Pencil:
    if F is not None and G is not None:
        sizes = abs(F) / (abs(F).max() or 1) + abs(G) / (abs(G).max() or 1)
        rows, columns = equilibrate(sizes, NOISE * eps * 2)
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


def _is_regular(terms: triangular.Terms, shape: tuple[int, ...], dtype: Any, eps: float) -> bool:
    """Estimate the condition. Gaps between eigenvalues say nothing about a nonnormal equation.

    For G of unit variance ‖L⁻¹ G‖ is about ‖L⁻¹‖_F, and misses ‖L⁻¹‖₂ by a factor t with a
    probability near 1/t. Where that could matter, one solve with the adjoint removes the chance.
    """
    size = sum(math.prod(_norm_bound(M) for M in term) for term in terms)
    limit = 0.1 / cutoff(max(shape), eps)
    if _is_definite(terms, size / limit):
        return True
    G = SERIAL.random(math.prod(shape), dtype).reshape(shape) * math.sqrt(12)
    Y = triangular.solve(terms, size * G)
    growth = frobenius(Y)
    if growth < 1e-6 * limit or not 0 < growth < math.inf:
        return 0 < growth < math.inf
    return frobenius(triangular.solve_adjoint(terms, Y * (size / growth))) < limit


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
