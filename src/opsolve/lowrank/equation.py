"""The equation A₁ X B₁ᵀ + A₂ X B₂ᵀ = C, where C has low rank.

The coefficients are sparse, or sparse plus low rank.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple, NoReturn, TypeAlias

import numpy as np

from .._arrays import EPS, Array, unzip
from ..forms.factor_pool import Pool, are_equal
from ..forms.form import TermSum
from ..forms.like_terms import collect
from ..forms.read_terms import OpaqueError, pieces_of
from ..forms.terms import Term
from ..forms.updates import as_updated
from ..krylov.space import SERIAL, frobenius, norm
from ..operators.base import Operator
from ..operators.factors import Factor
from ..operators.kronecker import kronecker
from ..operators.lowrank import LowRank

#: Coefficients mirror each other if their products differ by at most this part.
_MIRRORS = 8 * EPS
#: The two coefficients on one side: sparse matrices, or operators that `as_updated` can read.
Pencil: TypeAlias = tuple[Any, Any]


class Factored(NamedTuple):
    """The matrix left @ right.T."""

    left: Array
    right: Array

    def cut(self, rank: int) -> Factored:
        """Keep only this many leading columns."""
        return Factored(self.left[:, :rank], self.right[:, :rank])


class TwoTerms(NamedTuple):
    """The pencils (A₁, A₂) and (B₁, B₂) of the equation."""

    left: Pencil
    right: Pencil
    #: Whether B₁ = conj A₂ and B₂ = conj A₁, as in Lyapunov's equation.
    is_mirrored: bool


def refuse(fault: str, expected: str) -> NoReturn:
    """Say that this storage cannot do something."""
    raise ValueError(f"{fault}, which storage='lowrank' cannot do; expected {expected}")


def image(terms: Sequence[Term], X: LowRank) -> LowRank:
    """Apply a sum of products, and of their transposes and conjugates."""

    def one(term: Term) -> LowRank:
        U, W = (X.U.conj(), X.V.conj().T) if term.conjugate else (X.U, X.V.T)
        if not term.is_bare:
            U, W = term.factors[0].left(U), term.factors[1].left(W)
        return LowRank(W, term.scale * U.T) if term.axes else LowRank(U, term.scale * W.T)

    return reduce(operator.add, map(one, terms))


def read_terms(op: Operator, *, is_complex: bool) -> list[Term]:
    """Return the one or two square terms that an operator adds up to."""
    pool, terms = Pool(), []
    for piece in pieces_of(op):
        term = piece.term.on(op.input_shape)
        term = term._replace(conjugate=term.conjugate and is_complex)
        if not term.is_plain or term.dims != term.dimsd:
            refuse("The equation has X.T, X.conj() or a factor that is not square", _EXPECTED)
        scalars, factors = unzip(map(pool.simplest, term.factors))
        terms.append(Term(term.scale * math.prod(scalars), factors))
    terms = list(collect(TermSum(tuple(terms), range(0)), pool).terms)
    if len(terms) > 2:
        refuse(f"The equation has {len(terms)} terms in X", _EXPECTED)
    return terms


_EXPECTED = "a Sylvester, Lyapunov or Stein equation, such as A @ X @ E.T + E @ X @ A.T == C"


def pencils(terms: Sequence[Term]) -> TwoTerms:
    """Return the same operator, with Lyapunov's symmetry on view if it has that."""
    first, second = terms if len(terms) == 2 else (terms[0], terms[0]._replace(scale=0))
    factors = first.factors + second.factors
    has_operators = any(F.is_implicit for F in factors)
    A1, B1, A2, B2 = (kronecker([F]) if has_operators else F.sparse() for F in factors)
    s, t = first.scale, second.scale

    def mirrors(one: Term, other: Term) -> bool:
        F, G = one.factors[0].conj(), other.factors[1]
        if not has_operators or F.shape != G.shape:
            return are_equal(F, G)
        v = SERIAL.random(F.shape[1])
        return norm(F.right(v) - G.right(v)) <= _MIRRORS * norm(F.right(v))

    if mirrors(first, second) and mirrors(second, first) and s == t.conjugate():
        A: Any = s * A1
        E: Any = A2
    elif (
        mirrors(first, first)
        and mirrors(second, second)
        and not (s.imag or t.imag or (s * t).real >= 0)
    ):
        # Stein's equation: P X Pᴴ − Q X Qᴴ = A X Eᴴ + E X Aᴴ, by Cayley's transform.
        P, Q = abs(s) ** 0.5 * A1, abs(t) ** 0.5 * A2
        A, E = (P - Q if s.real > 0 else Q - P), (P + Q) / 2
    else:
        return TwoTerms((s * A1, t * A2), (B1, B2), False)
    return TwoTerms((A, E), (E.conj(), A.conj()), True)


def magnitude_of(F: Factor) -> float:
    """Return the root mean square of a coefficient's singular values, before any cancellation."""
    try:
        S, L = as_updated(kronecker([F]))
    except OpaqueError:
        refuse(
            "A coefficient is an operator, so its inverse is unknown",
            "a matrix, or one plus a LowRank, as in asoperator(A) - LowRank(B, K)",
        )
    return (norm(S.data) + factored_norm(Factored(L.U, L.V.T))) / math.sqrt(F.shape[0])


def sparse_part(M: Any) -> Any:
    """Return a coefficient without its update of low rank."""
    return as_updated(M)[0] if isinstance(M, Operator) else M


def joint_triangle(blocks: Sequence[Array]) -> Array:
    """Return R of the QR factorisation of tall blocks side by side, a few rows at a time."""
    height = max(2048, 8 * sum(M.shape[1] for M in blocks))
    pieces = (
        np.hstack([M[i : i + height] for M in blocks]) for i in range(0, len(blocks[0]), height)
    )
    return np.asarray(np.linalg.qr(np.vstack([np.linalg.qr(piece, "r") for piece in pieces]), "r"))


def factored_norm(X: Factored) -> float:
    """Return the norm, with no error from cancellation between the columns."""
    left, right = (np.asarray(np.linalg.qr(M, "r")) for M in X)
    return frobenius(left @ right.T)
