"""Compression: a few equations see a large matrix only in the span of their thin factors.

Split each axis into that span and its complement, and X into the four blocks that those give. The
equations then hold only a small core, and two borders on which the long axis is idle. The fourth
block is zero in the answer of least norm. The complement's basis is part of a block reflector
(Schreiber and Parlett, 1988), so nothing takes more than a few passes over X.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cache
from operator import getitem
from typing import NamedTuple

import numpy as np

from ..._arrays import TINY, Array
from ...forms import costs
from ...forms.assembly import is_stored, pinned
from ...forms.form import Form, Variable
from ...forms.rewrites import standalone
from ...forms.sizes import Measure
from ...forms.terms import Term
from ...inverses.base import Factorization
from ...inverses.pseudoinverses import Solving, decompose
from ...operators.base import Operator
from ...operators.block import Block
from ...operators.factors import Dense, Factor, Identity
from ...operators.kronecker import kronecker
from ...structures import ties
from ..candidates import Candidate, Goal
from .rewriting import Rewritten

#: The thin factors of an axis may have this part of its length as rows, in all.
_THIN = 0.25


def rewrite(form: Form, goal: Goal) -> Candidate | None:
    """Accept like matrices, free or with one symmetry, under thin factors and identities."""
    if not (is_stored(form) and form.shapes(0)):
        return None
    terms, (shape, _, _, outline) = form.terms, form.unknowns[0]
    if len(shape) != 2 or any(t.is_bare or t.conjugate or t.dims != shape for t in terms):
        return None
    if outline.has_other_ties or any(
        (X.shape, X.outline) != (shape, outline) or pinned(X).size for X in form.unknowns
    ):
        return None
    thin = [[t.factors[k] for t in terms if not t.factors[k].is_identity] for k in (0, 1)]
    if outline.sign:  # both axes need one basis
        thin = [thin[0] + [F.conj() if outline.conjugate else F for F in thin[1]]]
    counts = [sum(F.shape[0] for F in set(own)) for own in thin]
    if not all(0 < count <= _THIN * n for count, n in zip(counts, shape, strict=False)):
        return None
    for own, _ in form.equations:  # the terms of each must have their identities on the same axes
        if len({tuple(F.is_identity for F in t.factors) for t in own}) > 1:
            return None
    if goal.damping_rule and form.is_real_linear:  # the blocks would count their data differently
        return None
    cost = 4 * costs.step(form) + costs.SVD * max(shape) * max(counts) ** 2
    return Candidate(
        "compression to the span of the factors", cost, 0, lambda: _compress(form, thin)
    )


def _bases(factors: Sequence[Factor], eps: float) -> list[Factor]:
    """Return orthonormal bases of the span of the factors' rows and of the rest, if it is clear."""
    rows = np.vstack([F.dense() for F in dict.fromkeys(factors)])
    rows = rows / np.maximum(abs(rows).max(axis=1, keepdims=True), TINY)
    _, _, Q, is_rank_ambiguous, _ = decompose(Dense(rows), eps)
    if is_rank_ambiguous or not (rank := Q.shape[1]):
        return []
    # In this basis the top of Q is Hermitian and negative, so nothing cancels in E − Q.
    U, _, VH = np.linalg.svd(Q[:rank])
    P = np.linalg.qr(np.eye(*Q.shape) + Q @ (U @ VH).conj().T)[0]

    def reflect(X: Array) -> Array:
        return X - 2 * P @ (P.conj().T @ X)

    rest = Solving(
        lambda Y: reflect(np.pad(Y, ((rank, 0), (0, 0)))),
        lambda X: reflect(X)[rank:],
        (len(Q), len(Q) - rank),
        Q.dtype,
    )
    return [Dense(Q), rest]


class _Blocks(NamedTuple):
    """The maps from the blocks to a form's right sides, and to its unknowns' coordinates."""

    into_sides: Operator
    into_unknowns: Operator

    def gather(self, v: Array, side: int) -> Array:
        return self[side]._backward(v)

    def scatter(self, v: Array, side: int) -> Array:
        return self[side]._forward(v)


def _compress(form: Form, thin: Sequence[Sequence[Factor]]) -> Rewritten | None:
    sign, conjugate, _ = outline = form.unknowns[0].outline
    if not all(bases := [_bases(own, form.eps) for own in thin]):
        return None
    if sign:
        bases.append([Q.conj() if conjugate else Q for Q in bases[0]])
    unknowns, equations = list[Variable](), list[list[Term]]()
    into_sides: dict[tuple[int, int], Operator] = {}
    into_unknowns: dict[tuple[int, int], Operator] = {}

    @cache
    def number(unknown: int, block: tuple[int, ...]) -> int:
        """Make a block an unknown. On each axis it takes the span (0) or the complement (1)."""
        weight = math.sqrt(2) if sign and any(block) else 1
        into: Operator = kronecker(list(map(getitem, bases, block)), weight)
        part = Variable.free(into.dims)
        if sign and not any(block):  # the core has the symmetry
            entry = ties.entry_numbers(part.shape)
            tie = ties.Tie(entry, entry.T, sign, conjugate)
            basis, _ = ties.parametrize([tie], part.shape, form.dtype)
            part, into = Variable(part.shape, range(basis.shape[1]), basis, outline), into @ basis
        into_unknowns[unknown, len(unknowns)] = into
        unknowns.append(part)
        return len(unknowns) - 1

    def on_block(term: Term, block: tuple[int, ...]) -> Term:
        scale, factors = term.scale, tuple(map(_times, term.factors, map(getitem, bases, block)))
        if sign and any(block):  # the two borders are one unknown, which counts twice
            scale /= math.sqrt(2)
            if block[1]:
                return Term(
                    sign * scale, factors[::-1], number(term.unknown, (1, 0)), (1, 0), conjugate
                )
        return Term(scale, factors, number(term.unknown, block))

    for i, (terms, _) in enumerate(form.equations):
        # Only an identity reaches beyond the span, and it passes the basis on to the right side.
        choices = [
            own if F.is_identity else [Identity(F.shape[0])]
            for F, own in zip(terms[0].factors, bases, strict=True)
        ]
        for block in np.ndindex(*map(len, choices)):
            into_sides[i, len(equations)] = kronecker(list(map(getitem, choices, block)))
            equations.append([on_block(term, block) for term in terms])
    small = standalone(equations, unknowns, form)
    change = _Blocks(
        Block(into_sides, small.lengths[:1], form.shape[:1]),
        form.basis.H @ Block(into_unknowns, small.lengths[1:], form.basis.shape[:1]),
    )
    return Rewritten([small], change, _with_null_space)


def _times(F: Factor, Q: Factor) -> Factor:
    """Return F Q, or for an identity Qᴴ Q."""
    if F.is_identity:
        return Identity(Q.shape[1])
    G = Dense(F.left(Q.dense()))
    G.abs_sum = np.sqrt(Measure().dense(F) ** 2 @ abs(Q.dense()) ** 2)
    return G


def _with_null_space(found: Factorization) -> Factorization | None:
    """Add the fourth block. A factorisation of the Gram matrix alone knows nothing of that."""
    return found._replace(unique=False, shifted=None) if found.solves else None
