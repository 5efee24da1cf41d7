"""A square equation whose pencils are Hermitian and definite, as with a stiffness and a mass.

One W on each axis makes both members diagonal: Wᴴ E W = 1 and Wᴴ A W = Λ. That is a Cholesky
factorisation and a Hermitian eigenproblem, a fraction of the cost of a Schur form.
"""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from .._arrays import Array
from ..forms.terms import Term
from ..inverses.base import BreakdownError, Factorization
from ..inverses.definite import inverse_factor
from ..krylov.space import norm
from ..operators.factors import Dense, Factor, Identity
from ..operators.kronecker import Stages
from .pencils import are_conjugates, has_hermitian_matrix, pencils, place

#: The largest condition of the definite member, with a unit diagonal.
_DEFINITE = 1e6
#: Each eigenvalue of the operator must exceed its rounding error by this factor.
_MARGIN = 1e3


class _Diagonal(NamedTuple):
    W: Array
    #: The diagonal of each member.
    values: list[Array]
    condition: float


def may_apply(terms: list[Term]) -> bool:
    """Tell whether there is a mass matrix, and all the factors are Hermitian."""
    members = [[F for F in pencil if not isinstance(F, Identity)] for pencil in pencils(terms)]
    has_mass = any(len(own) == 2 for own in members)
    return has_mass and all(has_hermitian_matrix(F) for own in members for F in own)


def invert(terms: list[Term], eps: float) -> Factorization | None:
    """Invert, if the pencils are of this kind and the equation is clearly regular."""
    found = pencils(terms)
    axes: list[_Diagonal] = []
    for pencil in found:
        twins = (_conjugate(axis, other, pencil) for axis, other in zip(axes, found, strict=False))
        if (axis := next(filter(None, twins), None) or _diagonalize(pencil)) is None:
            return None
        axes.append(axis)
    lines = [
        [a.values[place(p, F) or 0] for a, p, F in zip(axes, found, term.factors, strict=True)]
        for term in terms
    ]
    pieces = [t.scale * reduce(np.multiply.outer, own) for t, own in zip(terms, lines, strict=True)]
    values = reduce(np.add, pieces).ravel()
    error = eps * sum(axis.condition for axis in axes) * sum(abs(piece).max() for piece in pieces)
    if not abs(values).min() > _MARGIN * error:
        return None
    W = Stages([Dense(axis.W) for axis in axes])
    return Factorization(
        "direct-eigh",
        lambda b: W.run(W.H.run(b) / values),
        lambda z: W.run(W.H.run(z) / values.conj()),
    )


def _conjugate(
    axis: _Diagonal, these: Sequence[Factor], those: Sequence[Factor]
) -> _Diagonal | None:
    """Return one pencil's diagonal form from another's, as for Lyapunov's equation."""
    for step in (1, -1) if len(these) == len(those) else ():
        if all(map(are_conjugates, these[::step], those)):
            return axis._replace(W=axis.W.conj(), values=axis.values[::step])
    return None


def _diagonalize(pencil: Sequence[Factor]) -> _Diagonal | None:
    members = [*pencil, Identity(pencil[0].shape[0])][:2]
    matrices = [F.dense() for F in members]
    candidates = []
    for k, E in enumerate(matrices):
        sign = np.sign(E[0, 0].real)
        with contextlib.suppress(BreakdownError):
            if (sign * E.diagonal().real > 0).all():
                T = inverse_factor(sign * E, 0.0)
                condition = norm((T * np.sqrt(abs(E.diagonal()))).ravel()) ** 2 / len(E)
                candidates.append((condition, k, sign, T))
    if not candidates or (best := min(candidates, key=lambda each: each[0]))[0] > _DEFINITE:
        return None
    condition, k, sign, T = best
    values, V = np.linalg.eigh(T @ matrices[1 - k] @ T.conj().T)
    diagonals = [np.full(len(values), sign), values]
    return _Diagonal(T.conj().T @ V, diagonals[:: -1 if k else 1], condition)
