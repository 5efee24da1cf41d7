"""A square equation in standard form, with an identity in each of its pencils.

Dividing by a mass matrix costs a few matrix products. QZ, which needs no division, costs hundreds.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from ..forms.form import Memo
from ..forms.terms import Term
from ..inverses.base import Factorization
from ..inverses.pseudoinverses import pseudoinverse
from ..operators.factors import Dense, Factor, Identity, Scaling
from ..operators.kronecker import Stages
from .by_axis import once
from .pencils import pencils

#: The largest condition, after balancing, of a matrix to divide by.
_DIVISOR = 1e4


class Standard(NamedTuple):
    """The terms of P L, where P is a Kronecker product."""

    terms: list[Term]
    P: Stages | None = None
    #: The factor by which dividing has magnified the errors in the coefficients.
    condition: float = 1.0
    #: How much P lengthens a typical vector.
    gain: float = 1.0

    def undo(self, found: Factorization) -> Factorization:
        """Turn an inverse of P L into one of L."""
        if (P := self.P) is None:
            return found
        return found._replace(
            solve=lambda b: found.solve(P.run(b)),
            adjoint=lambda z: P.H.run(found.adjoint(z)),
            inverse_norm=found.inverse_norm and found.inverse_norm * self.gain,
        )


def standardize(memo: Memo, terms: list[Term], eps: float) -> Standard:
    """Divide each pencil by one of its factors, if one is well conditioned."""
    found = pencils(terms)
    if all(map(_identities, found)):
        return Standard(terms)
    inverses = [pseudoinverse(Identity(n), eps) for n in terms[0].dims]
    # On a matrix, identities in different terms give Sylvester's form, which is the cheapest.
    # On a tensor, identities in the same term give Stein's.
    choose = min if len(found) == 2 else max
    for axis, pencil in enumerate(found):
        if _identities(pencil):
            continue
        preferred = choose(terms, key=lambda term: _identities(term.factors)).factors[axis]
        for D in sorted(pencil, key=lambda F: (not isinstance(F, Scaling), F is not preferred)):
            inverse = once(memo, pseudoinverse, D, eps=eps)
            if inverse.rank == D.shape[0] and inverse.condition < _DIVISOR:
                quotients = {F: once(memo, _product, inverse.factor, F) for F in {*pencil} - {D}}
                unit, inverses[axis] = inverses[axis].factor, inverse
                terms = [t.with_factor(axis, quotients.get(t.factors[axis], unit)) for t in terms]
                break
    P = Stages([each.factor for each in inverses])
    gain = math.prod(each.inverse_norm / each.rank**0.5 for each in inverses)
    return Standard(terms, P, sum(each.condition for each in inverses), gain)


def _identities(factors: Sequence[Factor]) -> int:
    return sum(F.is_identity for F in factors)


def _product(F: Factor, G: Factor) -> Factor:
    return Dense(F.left(G.dense()))
