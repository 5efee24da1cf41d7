"""Seeing an operator as a sum of Kronecker products."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._arrays import Array
from .._shapes import Shape
from ..forms.sizes import Measure
from ..operators.base import Operator
from ..operators.block import Block, MultiSandwich
from ..operators.composite import Product, Sum, total
from ..operators.factors import Factor, Identity, Scaling, from_matrix
from ..operators.kronecker import Kronecker, ModeProduct, Sandwich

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


def collect(terms: list[Term]) -> list[Term]:
    """Add up the terms A X of a sum on one matrix, and the terms X B; c X joins one of them."""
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
            factors[axis] = _added([(term.scale, term.factors[axis]) for term in group])
            group[:] = [Term(1, tuple(factors))]
    return lefts + rights + rest


def _added(members: list[tuple[complex, Factor]]) -> Factor:
    matrix = total(c * F.dense() for c, F in members)
    sizes = total(abs(c) * Measure().dense(F) for c, F in members)
    added = from_matrix(matrix)
    if isinstance(added, Identity):
        added = Scaling(np.ones(len(matrix)))
    added.summands = sizes.diagonal() if isinstance(added, Scaling) else sizes
    return added


def unit(F: Factor) -> tuple[Array, float]:
    """Return a factor as a dense matrix whose largest entry is 1 in size, and that entry's size."""
    matrix = F.dense()
    peak = float(np.abs(matrix).max(initial=0))
    return (matrix / peak if peak else matrix), peak
