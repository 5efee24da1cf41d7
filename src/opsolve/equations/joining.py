"""Joining the operators of expressions: side by side in a block, or one after another."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from .. import _shapes
from ..operators.algebra import compose
from ..operators.base import Operator
from ..operators.block import Block, MultiSandwich
from ..operators.composite import Product, Sum
from ..operators.convert import reshaped
from ..operators.entrywise import Selection
from ..operators.factors import Dense
from ..operators.kronecker import Kronecker, kronecker

if TYPE_CHECKING:
    from .expression import Expression
    from .unknown import Unknown

#: A sum of more terms than this is written out as a matrix, if that has at most so many entries.
_LONG, _ENTRIES = 16, 2**23


def ordered(expressions: Sequence[Expression]) -> tuple[Unknown, ...]:
    """Return the unknowns of some expressions, in the order of their creation."""
    unknowns = {X for expression in expressions for X in expression._linear}
    return tuple(sorted(unknowns, key=lambda X: X._birth))


def assemble(expressions: Sequence[Expression], unknowns: Sequence[Unknown]) -> Operator:
    """Return the operator with one row for each expression and one column for each unknown."""
    column = {X: j for j, X in enumerate(unknowns)}
    entries = {
        (i, column[X]): expression._linear[X]
        for i, expression in enumerate(expressions)
        for X in expression.unknowns
    }
    if len(expressions) == len(unknowns) == 1:
        return entries[0, 0]
    dims, dimsd = ([item._stored_shape for item in side] for side in (unknowns, expressions))
    shapes = (side[0] if len(side) == 1 else tuple(side) for side in (dims, dimsd))
    return Block(entries, *shapes, widths=_shapes.sizes(tuple(dims)))


def after(op: Operator, L: Operator) -> Operator:
    """Return op ∘ L, where the output of L has the size of the input of op."""
    return compose(op, reshaped(L, L.input_shape, op.input_shape))


def thin_after(op: Operator, L: Operator) -> Operator:
    """Return op ∘ L, with a thin product taken into a long sum: (Σ tₑ Kₑ) V = Σ tₑ (Kₑ V)."""
    whole = after(op, L)
    is_thin = isinstance(op, Kronecker) and op.shape[0] < op.shape[1]
    is_exact = whole.clinear and whole._ours and not whole._traits.weak
    is_small = whole.shape[0] * whole.shape[1] <= _ENTRIES
    if not (is_thin and is_exact and is_small and type(L) is Sum and L._count > _LONG):
        return whole
    chains = [term._operands if type(term) is Product else (term,) for _, term in L._terms]
    firsts = (chain[-1] for chain in chains)
    chosen = [int(f._chosen[0]) for f in firsts if type(f) is Selection and f.shape[0] == 1]
    if len(set(chosen)) < len(chains):  # each term needs an entry of its own, so that none cancel
        return whole
    M = np.zeros(whole.shape, whole.dtype)
    for k, (c, _), chain in zip(chosen, L._terms, chains, strict=True):
        M[:, k] = Product([op, *chain[:-1]], (1,), op.shape[:1])._forward(np.full(1, c, M.dtype))
    return reshaped(kronecker([Dense(M)]), whole.input_shape, whole.output_shape)


def columns_of(op: Operator) -> list[Operator]:
    """Return what an operator does to each part of its input. A tuple of outputs becomes flat."""
    shapes = _shapes.parts(op.input_shape)
    dimsd = op.shape[:1] if _shapes.is_tuple(op.output_shape) else op.output_shape
    if len(shapes) == 1:
        return [reshaped(op, shapes[0], dimsd)]
    if type(op) is MultiSandwich:
        return list(op._entries.values())
    whole = reshaped(op, op.shape[1:], dimsd)
    pieces = _shapes.slices(map(_shapes.size, shapes))
    return [whole @ Selection(op.shape[1:], piece).H for piece in pieces]
