"""Adding up like terms, and joining the equations or unknowns that share all factors but one."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse

from .._arrays import Array, unzip
from .._shapes import Shape
from ..operators.factors import Factor, Sparse
from .factor_pool import Pool, added, stacked
from .form import Form, Positions, TermSum, Variable, as_array
from .terms import Term


def _frame(term: Term, axis: int) -> Hashable:
    """Return all that there is to a term but its scale, its unknown and its factor on one axis."""
    others = term.factors[:axis] + term.factors[axis + 1 :]
    return others, term.axes, term.conjugate, id(term.inner), id(term.outer)


def _with(term: Term, axis: int, F: Factor, pool: Pool) -> Term:
    """Give a term the factor F, which holds its scale too."""
    scale, F = pool.simplest(F)
    return term.with_factor(axis, F)._replace(scale=scale)


def collect(equation: TermSum, pool: Pool) -> TermSum:
    """Add up the terms that differ on one axis only: A X + B X = (A + B) X."""
    if len(equation.terms) == 1:
        return equation
    terms, shares = _share_shift(list(equation.terms))
    for axis in range(max(len(term.factors) for term in terms)):
        groups: dict[Hashable, list[Term]] = defaultdict(list)
        for k, term in enumerate(terms + shares.get(axis, [])):
            groups[_likeness(term, axis) or k].append(term)
        terms = [_sum(group, axis, pool) for group in groups.values()]
    return equation._replace(terms=tuple(terms))


def _is_stored(term: Term, axis: int) -> bool:
    return axis < len(term.factors) and not term.factors[axis].is_implicit


def _likeness(term: Term, axis: int) -> Hashable:
    """Return what terms share if their factors on this axis can be added, or else None."""
    return (term.unknown, _frame(term, axis)) if _is_stored(term, axis) else None


def _share_shift(terms: list[Term]) -> tuple[list[Term], dict[int, list[Term]]]:
    """Take out a lone c X, and return the other terms and each axis's share of it.

    So A X + X B + c X becomes (A + c/2) X + X (B + c/2), which keeps Lyapunov's form.
    """
    shifts = [term for term in terms if term.is_bare and term.is_plain]
    if len(shifts) != 1:
        return terms, {}
    shift, rest = shifts[0], [term for term in terms if term is not shifts[0]]
    axes = [k for k in shift.order if _likeness(shift, k) in {_likeness(t, k) for t in rest}]
    shares = {k: [shift._replace(scale=shift.scale / len(axes))] for k in axes}
    return rest if shares else terms, shares


def _sum(group: Sequence[Term], axis: int, pool: Pool) -> Term:
    if len(group) == 1:
        return group[0]
    return _with(group[0], axis, added([(term.scale, term.factors[axis]) for term in group]), pool)


def _joinable(terms: Sequence[Term], axis: int) -> bool:
    return len({len(term.factors) for term in terms}) == 1 and all(
        term.is_plain and _is_stored(term, axis) for term in terms
    )


def _side_by_side(positions: Sequence[Positions], shapes: Sequence[Shape], axis: int) -> Array:
    blocks = [as_array(at).reshape(shape) for at, shape in zip(positions, shapes, strict=True)]
    return np.concatenate(blocks, axis).ravel()


def join(form: Form, pool: Pool) -> Form:
    """Stack equations, and then merge free unknowns, whose terms differ on one axis only.

    A X = C and B X = D give [A; B] X = [C; D], and A X + B Y gives [A B] [X; Y].
    """
    for side in (0, 1):
        for axis in range(max(len(term.factors) for term in form.terms)):
            form = _joined(form, side, axis, pool)
    return form


def _joined(form: Form, side: int, axis: int, pool: Pool) -> Form:
    """Join the rows (side 0) or the columns (side 1) of the grid of equations by unknowns."""
    positions = form.positions(side)
    if len(positions) < 2:
        return form
    # The terms in each, with their places on the other side.
    cells: list[list[tuple[int, Term]]] = [[] for _ in positions]
    for i, equation in enumerate(form.equations):
        for term in equation.terms:
            cells[term.unknown if side else i].append((i if side else term.unknown, term))

    def shape(term: Term) -> Shape:
        return term.dims if side else term.dimsd

    groups: dict[Hashable, list[int]] = defaultdict(list)
    for k, own in enumerate(cells):
        terms, has_structure = [term for _, term in own], side and form.unknowns[k].basis
        fits = not has_structure and _joinable(terms, axis) and len(set(map(shape, terms))) == 1
        groups[tuple((other, _frame(term, axis)) for other, term in own) if fits else k].append(k)
    if len(groups) == len(positions):
        return form

    rows, unknowns = form.positions(0) if side else [], [] if side else list(form.unknowns)
    sums: dict[int, list[Term]] = defaultdict(list)
    for number, group in enumerate(groups.values()):
        at, is_alone = positions[group[0]], len(group) == 1
        for alike in unzip(cells[k] for k in group):
            other, term = alike[0]
            if not is_alone:
                F = stacked([(t.scale, t.factors[axis]) for _, t in alike], side)
                term = _with(term, axis, F, pool)
            i, j = (other, number) if side else (number, other)
            sums[i].append(term._replace(unknown=j))
        if not is_alone:
            shapes = [shape(cells[k][0][1]) for k in group]
            at = _side_by_side([positions[k] for k in group], shapes, axis)
        if side:
            unknowns.append(form.unknowns[group[0]] if is_alone else Variable(term.dims, at))
        else:
            rows.append(at)
    equations = tuple(TermSum(tuple(sums[i]), at) for i, at in enumerate(rows))
    return replace(form, equations=equations, unknowns=tuple(unknowns))


def as_one_pencil(form: Form, axis: int) -> Form | None:
    """Join all the equations and all the unknowns along one axis, with zeros where needed.

    That takes free matrices, and only two different factors on their other axis.
    """
    terms = form.terms
    if not (form.is_free and _joinable(terms, axis) and len(terms[0].factors) == 2):
        return None
    pool, frames = form.of_factors["pool"], {t.factors[1 - axis]: t for t in terms}
    dimsd, dims = form.shapes(0), form.shapes(1)
    if not (dims and dimsd and len(frames) == 2 and len({F.shape for F in frames}) == 1):
        return None

    def block(equation: TermSum, j: int, frame: Factor) -> tuple[complex, Factor]:
        own = [t for t in equation.terms if t.unknown == j and t.factors[1 - axis] is frame]
        zeros = scipy.sparse.csr_array((equation.terms[0].dimsd[axis], dims[j][axis]))
        return 1, added([(t.scale, t.factors[axis]) for t in own]) if own else Sparse(zeros)

    def joined(frame: Factor) -> Term:
        grid = ([block(e, j, frame) for j in range(len(dims))] for e in form.equations)
        F = stacked([(1, stacked(row, 1)) for row in grid], 0)
        return _with(frames[frame], axis, F, pool)._replace(unknown=0)

    pencil = tuple(map(joined, frames))
    rows = _side_by_side(form.positions(0), dimsd, axis)
    columns = _side_by_side(form.positions(1), dims, axis)
    unknown = Variable(pencil[0].dims, columns)
    return replace(form, equations=(TermSum(pencil, rows),), unknowns=(unknown,), whole=None)
