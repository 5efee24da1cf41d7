"""A square equation in standard form, with an identity in each of its pencils.

Dividing by a mass matrix costs a few matrix products. QZ, which needs no division, costs hundreds.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from ..forms.sizes import Measure
from ..forms.terms import Term
from ..inverses import pseudoinverses
from ..inverses.base import Factorization
from ..operators.factors import Dense, Factor, Identity, Scaling
from ..operators.kronecker import Stages
from .pencils import are_conjugates, pencils, place

#: The largest condition, after balancing, of a matrix to divide by.
_DIVISOR = 1e4


class Standard(NamedTuple):
    """The terms of P L, where P is a Kronecker product."""

    terms: list[Term]
    P: Stages | None = None
    #: The factor by which dividing has magnified the errors in the coefficients.
    condition: float = 1.0
    #: How much P lengthens a typical vector.
    stretch: float = 1.0

    def undo(self, found: Factorization) -> Factorization:
        """Turn an inverse of P L into one of L."""
        if (P := self.P) is None:
            return found
        return found._replace(
            solve=lambda b: found.solve(P.run(b)),
            adjoint=lambda z: P.H.run(found.adjoint(z)),
            inverse_norm=found.inverse_norm and found.inverse_norm * self.stretch,
        )


class _Divided(NamedTuple):
    """A pencil, one of whose members has become the identity."""

    members: list[Factor]
    inverse: Factor
    condition: float = 1.0
    stretch: float = 1.0

    def conj(self) -> _Divided:
        return self._replace(members=[F.conj() for F in self.members], inverse=self.inverse.conj())


def standardize(terms: list[Term], eps: float) -> Standard:
    """Divide each pencil by one of its members, if one is well conditioned."""
    found = pencils(terms)
    if all(any(isinstance(F, Identity) for F in pencil) for pencil in found):
        return Standard(terms)
    # On a matrix, identities in different terms give Sylvester's form, which is the cheapest.
    # On a tensor, identities in the same term give Stein's.
    plainest = max(terms, key=lambda term: sum(isinstance(F, Identity) for F in term.factors))
    divided: list[_Divided] = []
    for axis, pencil in enumerate(found):
        if len(found) == 2 and axis and _are_mirror_images(found[0], pencil):
            twin = divided[0].conj()
            divided.append(twin._replace(members=twin.members[::-1]))
            continue
        preferred = place(pencil, plainest.factors[axis]) or 0
        if len(found) == 2:
            has_identity = [
                isinstance(F, Identity) for F in (divided[0].members if axis else found[1])
            ]
            preferred = (len(pencil) - 1) * has_identity[0]
        divided.append(_divide(pencil, preferred, eps))

    def quotient(term: Term) -> Term:
        places = (place(pencil, F) or 0 for pencil, F in zip(found, term.factors, strict=True))
        return Term(
            term.scale, tuple(each.members[k] for each, k in zip(divided, places, strict=True))
        )

    P = Stages([each.inverse for each in divided])
    stretch = math.prod(each.stretch for each in divided)
    return Standard(list(map(quotient, terms)), P, sum(each.condition for each in divided), stretch)


def _are_mirror_images(first: list[Factor], second: list[Factor]) -> bool:
    return len(first) == len(second) and all(map(are_conjugates, first, second[::-1]))


def _divide(pencil: list[Factor], preferred: int, eps: float) -> _Divided:
    unit = Identity(pencil[0].shape[0])
    if any(isinstance(F, Identity) for F in pencil):
        return _Divided(pencil, unit)
    for k in sorted(
        range(len(pencil)), key=lambda k: (not isinstance(pencil[k], Scaling), k != preferred)
    ):
        if found := _inverse(pencil[k], eps):
            members: list[Factor] = [
                unit if F is pencil[k] else Dense(found.factor.left(F.dense())) for F in pencil
            ]
            return _Divided(
                members, found.factor, found.condition, found.inverse_norm / found.rank**0.5
            )
    return _Divided(pencil, unit)


def _inverse(F: Factor, eps: float) -> pseudoinverses.Pseudoinverse | None:
    if isinstance(F, Scaling):
        found: pseudoinverses.Pseudoinverse | None = pseudoinverses.of_diagonal(F, eps)
    else:
        found = pseudoinverses.by_lu(F.dense(), Measure().dense(F), eps)
    return found if found and found.rank == F.shape[0] and found.condition < _DIVISOR else None
