"""Seeing an operator as a sum of Kronecker products."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._arrays import Array
from .._shapes import Shape
from ..operators.base import Operator
from ..operators.block import Block, MultiSandwich
from ..operators.composite import Product, Sum
from ..operators.factors import Factor, Identity, Scaling, from_matrix
from ..operators.kronecker import Kronecker, ModeProduct, Sandwich
from .base import frobenius

#: A longer sum is left to the Krylov methods.
MAX_TERMS = 64


class Term(NamedTuple):
    """scale · kron(factors), on one of the unknowns. For A X B the factors are A and Bᵀ."""

    scale: complex
    factors: tuple[Factor, ...]
    unknown: int = 0

    @property
    def dims(self) -> Shape:
        """The shape of the unknown."""
        return tuple(F.shape[1] for F in self.factors)

    @property
    def dimsd(self) -> Shape:
        """The shape of the result."""
        return tuple(F.shape[0] for F in self.factors)


def read_terms(op: Operator) -> list[Term]:
    """Return the terms of an operator with one right side, or none if it is of another kind."""
    terms = _walk(op) or []
    dims = {term.unknown: term.dims for term in terms}
    if any(term.dimsd != terms[0].dimsd or term.dims != dims[term.unknown] for term in terms):
        return []
    return terms


def _walk(op: Operator) -> list[Term] | None:
    members: list[tuple[complex, int, Operator]]
    if type(op) in (Sandwich, ModeProduct):  # not a user's subclass, which may do anything
        assert isinstance(op, Kronecker)
        return [Term(op._scale, op._factors)]
    if type(op) is Product and len(op._members) == 1:
        return _walk(op._members[0])
    if type(op) is Sum and op._count <= MAX_TERMS:
        members = [(c, 0, member) for c, member in op._terms]
    elif type(op) in (Block, MultiSandwich) and len(op._by_row) == 1:
        members = [(1, j, member) for (_, j), member in op._entries.items()]
    else:
        return None
    terms, layouts = [], set()
    for c, j, member in members:
        found = _walk(member)
        if found is None:
            return None
        layouts.add(max(term.unknown for term in found))
        terms += [Term(c * term.scale, term.factors, j + term.unknown) for term in found]
    nested = len(layouts) > 1 or (isinstance(op, Block) and layouts != {0})
    return None if nested or len(terms) > MAX_TERMS else terms


def multiple_of_identity(F: Factor) -> complex | None:
    """Return c if F = c I."""
    if isinstance(F, Identity):
        return 1
    if isinstance(F, Scaling) and (F.entries == F.entries[0]).all():
        return F.entries[0].item()
    return None


def sides(first: Term, second: Term) -> tuple[Term, Term] | None:
    """Return the terms that hold the only factor left of X and the only one right of it.

    They differ in Sylvester's equation, and are the same term in Stein's. Any other gives None.
    """
    left, right = (
        [term for term in (first, second) if not isinstance(term.factors[axis], Identity)]
        for axis in (0, 1)
    )
    return (left[0], right[0]) if len(left) == len(right) == 1 else None


def collect(terms: list[Term]) -> tuple[list[Term], float]:
    """Add up the terms A X of a sum on one matrix, and the terms X B; c X joins one of them.

    Also return the factor by which cancellation has magnified the data's rounding errors.
    """
    lefts: list[Term] = []
    rights: list[Term] = []
    shifts: list[Term] = []
    rest: list[Term] = []
    for term in terms:
        a, b = map(multiple_of_identity, term.factors)
        left, right = (
            F if c is None else Identity(F.shape[0])
            for F, c in zip(term.factors, (a, b), strict=True)
        )
        plain = Term(term.scale * (1 if a is None else a) * (1 if b is None else b), (left, right))
        kinds = {(0, 1): lefts, (1, 0): rights, (1, 1): shifts, (0, 0): rest}
        kinds[a is not None, b is not None].append(plain)
    (rights if rights and not lefts else lefts).extend(shifts)
    for axis, group in enumerate((lefts, rights)):
        if len(group) > 1:
            factors = list(group[0].factors)
            factors[axis] = from_matrix(
                sum(term.scale * term.factors[axis].dense() for term in group)
            )
            group[:] = [Term(1, tuple(factors))]
    collected = lefts + rights + rest
    if len(collected) == len(terms):
        return collected, 1.0
    before, after = (sum(map(_size, group)) for group in (terms, collected))
    return collected, max(before / after, 1.0) if after else 1.0


def _size(term: Term) -> float:
    return abs(term.scale) * math.prod(F.frobenius or frobenius(F.dense()) for F in term.factors)


def unit(F: Factor) -> tuple[Array, float]:
    """Return a factor as a dense matrix whose largest entry is 1 in size, and that entry's size."""
    matrix = F.dense()
    peak = float(np.abs(matrix).max(initial=0))
    return (matrix / peak if peak else matrix), peak
