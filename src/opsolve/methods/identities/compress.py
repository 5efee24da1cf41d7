"""Compression: a few equations see a large matrix only in the span of their thin factors.

Take a unitary H on each axis whose first columns span those factors, and write X = H₀ Y H₁ᵀ. The
equations then hold only the first rows and columns of Y: a small core, and two borders on which the
long axis is idle. The rest of Y is zero in the answer of least norm. H is a block reflector
(Schreiber and Parlett, 1988), so nothing takes more than a few passes over X.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ... import _shapes
from ..._arrays import Array
from ...forms import costs
from ...forms.assembly import is_stored, pinned
from ...forms.form import Form, Variable
from ...forms.rewrites import standalone
from ...forms.sizes import Measure
from ...forms.terms import Term
from ...inverses.base import Factorization
from ...inverses.pseudoinverses import Solving, decompose
from ...operators.factors import Dense, Factor, Identity
from ...operators.kronecker import Stages
from ...structures import ties
from ..candidates import Goal
from .rewriting import Rewrite, Rewritten

#: The thin factors of an axis may have this part of its length as rows, in all.
_THIN = 0.25
#: On each axis a block of Y takes the span (0) or its complement (1).
_Block = tuple[int, ...]


def rewrite(form: Form, goal: Goal) -> Rewrite | None:
    """Accept like matrices, free or with one symmetry, under thin factors and identities."""
    terms = form.terms
    if not is_stored(form) or any(t.is_bare or not t.is_plain for t in terms):
        return None
    shape, outline = form.unknowns[0].shape, form.unknowns[0].outline
    is_alike = all((X.shape, X.outline) == (shape, outline) for X in form.unknowns)
    if (
        len(shape) != 2
        or not is_alike
        or outline.has_other_ties
        or any(t.dims != shape for t in terms)
    ):
        return None
    thin = [[t.factors[k] for t in terms if not isinstance(t.factors[k], Identity)] for k in (0, 1)]
    if outline.sign:  # both axes need one basis
        thin = [thin[0] + [F.conj() if outline.conjugate else F for F in thin[1]]]
    counts = [sum(F.shape[0] for F in set(own)) for own in thin]
    if not all(0 < count <= _THIN * n for count, n in zip(counts, shape, strict=False)):
        return None
    has_one_pattern = all(len(set(map(_idle, e.terms))) == 1 for e in form.equations)
    if not form.shapes(0) or not has_one_pattern or any(pinned(X).size for X in form.unknowns):
        return None
    if goal.damping_rule and form.is_real_linear:  # the blocks would count their data differently
        return None
    cost = 4 * costs.step(form) + costs.SVD * max(shape) * max(counts) ** 2
    return Rewrite("compression to the span of the factors", cost, lambda: _compress(form, thin))


def _idle(term: Term) -> tuple[bool, ...]:
    return tuple(isinstance(F, Identity) for F in term.factors)


def _reflector(factors: Sequence[Factor], eps: float) -> tuple[Factor, int] | None:
    """Return H = Hᴴ = H⁻¹, whose first columns span the factors' rows, and the number of those."""
    rows = np.vstack([F.dense() for F in dict.fromkeys(factors)])
    rows = rows / np.maximum(abs(rows).max(axis=1, keepdims=True), np.finfo(float).tiny)
    _, _, Q, is_rank_ambiguous, _ = decompose(Dense(rows), eps)
    if is_rank_ambiguous or not (rank := Q.shape[1]):
        return None
    # In this basis the top of Q is Hermitian and negative, so nothing cancels in E − Q.
    U, _, VH = np.linalg.svd(Q[:rank])
    P = np.linalg.qr(np.eye(*Q.shape) + Q @ (U @ VH).conj().T)[0]

    def reflect(X: Array) -> Array:
        Y = np.matmul(P, -2 * P.conj().T @ X, order="F" if X.flags.f_contiguous else "C")
        return np.add(Y, X, out=Y)

    return Solving(reflect, reflect, (len(P),) * 2, P.dtype), rank


class _Piece(NamedTuple):
    """A block of a rotated unknown or right side."""

    owner: int
    where: tuple[slice, ...]
    part: Variable
    weight: float = 1.0


class _Rotation(NamedTuple):
    """From a form's vectors to the pieces."""

    form: Form
    #: For the right sides and then the unknowns: the rotation of each, and the pieces.
    rotations: tuple[list[Stages], list[Stages]]
    pieces: tuple[list[_Piece], list[_Piece]]

    def gather(self, v: Array, side: int) -> Array:
        v, shapes = self.form.gather(v, side), self.form.shapes(side)
        arrays = _shapes.unflatten(self.form.basis._forward(v) if side else v, shapes)
        rotated = [
            H.H.run(V.ravel()).reshape(V.shape)
            for H, V in zip(self.rotations[side], arrays, strict=True)
        ]
        return np.concatenate(
            [
                w * part.restrict(rotated[k][where].ravel())
                for k, where, part, w in self.pieces[side]
            ]
        )

    def scatter(self, v: Array, side: int) -> Array:
        pieces, dtype = self.pieces[side], np.promote_types(v.dtype, self.form.dtype)
        arrays = [np.zeros(shape, dtype) for shape in self.form.shapes(side)]
        places = _shapes.slices(len(piece.part.columns) for piece in pieces)
        for (k, where, part, w), at in zip(pieces, places, strict=True):
            arrays[k][where] = w * part.expand(v[at]).reshape(part.shape)
        v = np.concatenate(
            [H.run(V.ravel()) for H, V in zip(self.rotations[side], arrays, strict=True)]
        )
        return self.form.scatter(self.form.basis._backward(v) if side else v, side)


def _compress(form: Form, thin: Sequence[Sequence[Factor]]) -> Rewritten | None:
    found = list(filter(None, (_reflector(own, form.eps) for own in thin)))
    if len(found) < len(thin):
        return None
    (sign, conjugate, _), shape = form.unknowns[0].outline, form.unknowns[0].shape
    (H0, r0), (H1, r1) = found[0], found[-1]
    bases, ranks = (H0, H1.conj() if sign and conjugate else H1), (r0, r1)

    def piece(owner: int, shape: _shapes.Shape, block: Sequence[int | None]) -> _Piece:
        where = tuple(
            slice(None) if b is None else slice(r, None) if b else slice(r)
            for b, r in zip(block, ranks, strict=True)
        )
        own = np.broadcast_to(0, shape)[where].shape
        return _Piece(owner, where, Variable(own, range(math.prod(own))))

    unknowns: dict[tuple[int, _Block], _Piece] = {}
    equations: list[list[Term]] = []
    sides: list[_Piece] = []
    for i, equation in enumerate(form.equations):
        idle = _idle(equation.terms[0])
        for block in _blocks(idle):
            sides.append(
                piece(
                    i,
                    equation.terms[0].dimsd,
                    [b if is_idle else None for b, is_idle in zip(block, idle, strict=True)],
                )
            )
            equations.append([])
            for term in equation.terms:
                factors = map(_in_basis, term.factors, bases, ranks, block)
                term, own = term._replace(factors=tuple(factors)), block
                if sign and any(block):  # the two borders are one unknown, which counts twice
                    term, own = term._replace(scale=term.scale / math.sqrt(2)), (1, 0)
                if own != block:
                    term = Term(
                        sign * term.scale, term.factors[::-1], term.unknown, (1, 0), conjugate
                    )
                key = term.unknown, own
                unknowns.setdefault(key, piece(term.unknown, shape, own))
                equations[-1].append(term._replace(unknown=list(unknowns).index(key)))

    def with_symmetry(block: _Block, each: _Piece) -> _Piece:
        if any(block):
            return each._replace(weight=math.sqrt(2))
        entry = ties.entry_numbers(each.part.shape)
        basis, _ = ties.parametrize(
            [ties.Tie(entry, entry.T, sign, conjugate)], entry.shape, form.dtype
        )
        return each._replace(
            part=Variable(entry.shape, range(basis.shape[1]), basis, form.unknowns[0].outline)
        )

    parts = [with_symmetry(block, each) if sign else each for (_, block), each in unknowns.items()]
    of_sides = [
        Stages(
            [
                H if isinstance(F, Identity) else Identity(F.shape[0])
                for F, H in zip(e.terms[0].factors, bases, strict=True)
            ]
        )
        for e in form.equations
    ]
    rotation = _Rotation(form, (of_sides, [Stages(bases)] * len(form.unknowns)), (sides, parts))
    return Rewritten(
        [standalone(equations, [each.part for each in parts], form)], rotation, _with_null_space
    )


def _blocks(idle: Sequence[bool]) -> Iterator[_Block]:
    """Yield the blocks of Y that a term reaches. Only an identity reaches beyond the span."""
    return itertools.product(*(range(1 + is_idle) for is_idle in idle))


def _in_basis(F: Factor, H: Factor, rank: int, is_beyond: int) -> Factor:
    if isinstance(F, Identity):
        return Identity(F.shape[0] - rank if is_beyond else rank)
    Q = H.left(np.eye(H.shape[0], rank))
    G = Dense(F.left(Q))
    G.abs_sum = np.sqrt(Measure().dense(F) ** 2 @ abs(Q) ** 2)
    return G


def _with_null_space(found: Factorization) -> Factorization | None:
    """Add the rest of Y. A factorisation of the Gram matrix alone knows nothing of that."""
    return found._replace(unique=False, shifted=None) if found.solves else None
