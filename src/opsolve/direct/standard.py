"""A X B + C X D = E in standard form, with an identity in each of its two pencils.

Dividing by a mass matrix costs a few matrix products. QZ, which needs no division, costs hundreds.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..forms.sizes import Measure
from ..operators.factors import Dense, Factor, Identity, Scaling
from ..operators.kronecker import Stages
from . import inverses
from .base import Factorization
from .terms import Term

#: The largest condition, after balancing, of a matrix to divide by.
_DIVISOR = 1e4


class Standard(NamedTuple):
    """The two terms of P L, where P is a Kronecker product."""

    first: Term
    second: Term
    P: Stages | None = None
    #: The factor by which dividing has magnified the errors in the coefficients.
    condition: float = 1.0

    def undo(self, found: Factorization) -> Factorization:
        """Turn an inverse of P L into one of L."""
        if (P := self.P) is None:
            return found
        return found._replace(
            solve=lambda b: found.solve(P.run(b)),
            adjoint=lambda z: P.H.run(found.adjoint(z)),
            amplification=None,
            condition=None,
        )


class _Divided(NamedTuple):
    """A pencil whose member number ``place`` has become the identity."""

    members: tuple[Factor, ...]
    place: int | None
    inverse: Factor
    condition: float = 1.0


def standardize(first: Term, second: Term, eps: float) -> Standard:
    """Divide each pencil by one of its members, if one is well conditioned."""
    pencils = list(zip(first.factors, second.factors, strict=True))
    left = _divide(pencils[0], 1, eps)
    if left.place is not None and all(map(_are_conjugates, pencils[0], pencils[1][::-1])):
        members = tuple(F.conj() for F in left.members[::-1])
        right = _Divided(members, 1 - left.place, left.inverse.conj(), left.condition)
    else:  # Identities in different terms give Sylvester's form, which is the cheaper one.
        right = _divide(pencils[1], 1 if left.place == 0 else 0, eps)
    if isinstance(left.inverse, Identity) and isinstance(right.inverse, Identity):
        return Standard(first, second)
    return Standard(
        first._replace(factors=(left.members[0], right.members[0])),
        second._replace(factors=(left.members[1], right.members[1])),
        Stages([left.inverse, right.inverse]),
        left.condition + right.condition,
    )


def _are_conjugates(F: Factor, G: Factor) -> bool:
    return type(F) is type(G) and np.array_equal(F.dense().conj(), G.dense())


def _divide(pencil: tuple[Factor, Factor], preferred: int, eps: float) -> _Divided:
    unit = Identity(pencil[0].shape[0])
    places = preferred, 1 - preferred
    for place in places:
        if isinstance(pencil[place], Identity):
            return _Divided(pencil, place, unit)
    for place in sorted(places, key=lambda place: not isinstance(pencil[place], Scaling)):
        if found := _inverse(pencil[place], eps):
            quotient = Dense(found.factor.left(pencil[1 - place].dense()))
            members = (quotient, unit) if place else (unit, quotient)
            return _Divided(members, place, found.factor, found.condition)
    return _Divided(pencil, None, unit)


def _inverse(F: Factor, eps: float) -> inverses.Pseudoinverse | None:
    if isinstance(F, Scaling):
        found: inverses.Pseudoinverse | None = inverses.of_diagonal(F, eps)
    else:
        found = inverses.by_lu(F.dense(), Measure().dense(F), eps)
    return found if found and found.rank == F.shape[0] and found.condition < _DIVISOR else None
