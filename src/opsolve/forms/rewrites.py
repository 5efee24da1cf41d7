"""Exact rewrites, after which it does not matter how an equation was spelt."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import reduce

import numpy as np
import scipy.sparse

from .._arrays import Array
from .._shapes import Shape
from ..operators.factors import Dense, Factor, Identity, Implicit, Sparse
from .factors import Pool, added, stacked
from .form import Equation, Form, Part, Positions, as_array, index
from .rearrangements import respell
from .terms import Term

#: More equations than this, with at most `_FEW_ROWS` rows each, are written out as one matrix,
_MANY, _FEW_ROWS = 16, 16
#: if that has at most this many entries.
_ROW_ENTRIES = 2**25


def rewrite(form: Form) -> Form:
    """Apply all the rewrites."""
    if not form.equations:
        return form
    pool, form = form.of_factors.setdefault("pool", Pool()), _without_conjugates(form)
    form = respell(form)
    form = _each_equation(form, lambda equation: collect(_tidy(equation, form, pool), pool))
    while len(form.equations) + len(form.unknowns) > 2:
        shorter = _merge(_stack(form, pool), pool)
        if len(shorter.terms) == len(form.terms):
            return _write_out(form)
        form = shorter
    return form


def _without_conjugates(form: Form) -> Form:
    """Conjugate each equation all of whose terms are in conj(X)."""
    if form.dtype.kind != "c" or not any(term.conjugate for term in form.terms):
        return form
    conjugated, equations = np.zeros(form.lengths[0], bool), []
    for equation in form.equations:
        if all(term.conjugate for term in equation.terms):
            conjugated[index(equation.rows)] = True
            equation = equation._replace(terms=tuple(term.conjugated() for term in equation.terms))
        equations.append(equation)
    return replace(form, equations=tuple(equations), conjugated=conjugated)


def _each_equation(form: Form, change: Callable[[Equation], Equation]) -> Form:
    return replace(form, equations=tuple(map(change, form.equations)))


def _tidy(equation: Equation, form: Form, pool: Pool) -> Equation:
    """Simplify each factor, and transpose the equation if its first term is transposed."""
    others = [term for term in equation.terms if not term.is_bare and term.inner is None]
    terms = []
    for term in equation.terms:
        term = term.on(form.unknowns[term.unknown].shape)
        if term.is_bare and others:
            term = term.on(next((t.dims for t in others if t.unknown == term.unknown), term.dims))
        scalars, factors = zip(*map(pool.simplest, term.factors), strict=True)
        conjugate = term.conjugate and form.dtype.kind == "c"
        scale = term.scale * math.prod(scalars)
        if form.dtype.kind == "f":  # then only the terms of Im X have complex scales, and cancel
            scale = scale.real
        terms.append(term._replace(scale=scale, factors=factors, conjugate=conjugate))
    shapes = {tuple(term.dimsd[k] for k in term.order) for term in terms}
    is_transposed = all(term.axes == terms[0].axes and term.outer is None for term in terms)
    if not (terms[0].axes and is_transposed and len(shapes) == 1):
        return equation._replace(terms=tuple(terms))
    rows = as_array(equation.rows)[np.argsort(terms[0].transposition())]
    return Equation(tuple(term._replace(axes=None) for term in terms), rows)


def _frame(term: Term, axis: int) -> Hashable:
    """Return all that there is to a term but its scale, its unknown and its factor on one axis."""
    others = term.factors[:axis] + term.factors[axis + 1 :]
    return others, term.axes, term.conjugate, id(term.inner), id(term.outer)


def collect(equation: Equation, pool: Pool) -> Equation:
    """Add up the terms that differ on one axis only: A X + B X = (A + B) X."""
    terms = list(equation.terms)
    if len(terms) == 1:
        return equation
    terms = _share_shifts(terms)
    for axis in range(max(len(term.factors) for term in terms)):
        groups: dict[Hashable, list[Term]] = defaultdict(list)
        for k, term in enumerate(terms):
            is_stored = axis < len(term.factors) and not isinstance(term.factors[axis], Implicit)
            groups[(term.unknown, _frame(term, axis)) if is_stored else k].append(term)
        terms = [_sum(group, axis, pool) for group in groups.values()]
    return equation._replace(terms=tuple(terms))


def _share_shifts(terms: list[Term]) -> list[Term]:
    """Write A X + X B + c X as (A + c/2) X + X (B + c/2), which keeps Lyapunov's form."""
    shifts = [term for term in terms if term.is_bare and term.is_plain]
    rest = [term for term in terms if not (term.is_bare and term.is_plain)]
    if len(shifts) != 1:
        return terms
    shift, hosts = shifts[0], {}
    for k, term in enumerate(rest):
        active = [axis for axis, F in enumerate(term.factors) if not isinstance(F, Identity)]
        is_alike = (term.unknown, term.dims, term.dimsd) == (shift.unknown, shift.dims, shift.dims)
        if term.is_plain and is_alike and len(active) == 1:
            hosts[active[0]] = k
    if len(hosts) < 2 or any(isinstance(rest[k].factors[a], Implicit) for a, k in hosts.items()):
        return terms
    for axis, k in hosts.items():
        members = (
            (rest[k].scale, rest[k].factors[axis]),
            (shift.scale / len(hosts), shift.factors[axis]),
        )
        rest[k] = rest[k].with_factor(axis, added(members))._replace(scale=1)
    return rest


def _sum(group: Sequence[Term], axis: int, pool: Pool) -> Term:
    if len(group) == 1:
        return group[0]
    return _with(group, axis, added([(term.scale, term.factors[axis]) for term in group]), pool)


def _with(group: Sequence[Term], axis: int, F: Factor, pool: Pool) -> Term:
    """Return the term that a group has become, whose scales have gone into F."""
    scale, F = pool.simplest(F)
    return group[0].with_factor(axis, F)._replace(scale=scale)


def _joinable(terms: Sequence[Term], axis: int) -> bool:
    return len({len(term.factors) for term in terms}) == 1 and all(
        term.is_plain and axis < len(term.factors) and not isinstance(term.factors[axis], Implicit)
        for term in terms
    )


def _side_by_side(positions: Sequence[Positions], shapes: Sequence[Shape], axis: int) -> Array:
    blocks = [as_array(at).reshape(shape) for at, shape in zip(positions, shapes, strict=True)]
    return np.concatenate(blocks, axis).ravel()


def _stack(form: Form, pool: Pool) -> Form:
    """Stack equations that differ on one axis only: A X = C and B X = D give [A; B] X = [C; D]."""
    equations = list(form.equations)
    for axis in range(max(len(term.factors) for term in form.terms)):
        groups: dict[Hashable, list[Equation]] = defaultdict(list)
        for k, equation in enumerate(equations):
            terms = equation.terms
            fits = _joinable(terms, axis) and len({term.dimsd for term in terms}) == 1
            key = tuple((term.unknown, _frame(term, axis)) for term in terms)
            groups[key if fits else k].append(equation)
        equations = [_stacked(group, axis, pool) for group in groups.values()]
    return replace(form, equations=tuple(equations))


def _stacked(group: Sequence[Equation], axis: int, pool: Pool) -> Equation:
    if len(group) == 1:
        return group[0]
    terms = tuple(
        _with(alike, axis, stacked([(term.scale, term.factors[axis]) for term in alike], 0), pool)
        for alike in zip(*(equation.terms for equation in group), strict=True)
    )
    shapes = [equation.terms[0].dimsd for equation in group]
    return Equation(terms, _side_by_side([equation.rows for equation in group], shapes, axis))


def _merge(form: Form, pool: Pool) -> Form:
    """Merge free unknowns whose terms differ on one axis only: A X + B Y = [A B] [X; Y]."""
    for axis in range(max(len(term.factors) for term in form.terms) if form.unknowns[1:] else 0):
        uses: list[list[tuple[int, Term]]] = [[] for _ in form.unknowns]
        for i, equation in enumerate(form.equations):
            for term in equation.terms:
                uses[term.unknown].append((i, term))
        groups: dict[Hashable, list[int]] = defaultdict(list)
        for j, part in enumerate(form.unknowns):
            terms = [term for _, term in uses[j]]
            fits = not part.basis and _joinable(terms, axis) and len({t.dims for t in terms}) == 1
            groups[tuple((i, _frame(term, axis)) for i, term in uses[j]) if fits else j].append(j)
        if len(groups) < len(form.unknowns):
            form = _merged(form, [[(j, uses[j]) for j in js] for js in groups.values()], axis, pool)
    return form


def _merged(
    form: Form, groups: Sequence[list[tuple[int, list[tuple[int, Term]]]]], axis: int, pool: Pool
) -> Form:
    terms: list[list[Term]] = [[] for _ in form.equations]
    unknowns = []
    for number, group in enumerate(groups):
        parts = [form.unknowns[j] for j, _ in group]
        for places in zip(*(uses for _, uses in group), strict=True):
            alike, term = [term for _, term in places], places[0][1]
            if len(group) > 1:
                F = stacked([(each.scale, each.factors[axis]) for each in alike], 1)
                term = _with(alike, axis, F, pool)
            terms[places[0][0]].append(term._replace(unknown=number))
        if len(group) > 1:
            shapes = [uses[0][1].dims for _, uses in group]
            parts = [Part(term.dims, _side_by_side([part.columns for part in parts], shapes, axis))]
        unknowns.append(parts[0])
    equations = (e._replace(terms=tuple(new)) for e, new in zip(form.equations, terms, strict=True))
    return replace(form, equations=tuple(equations), unknowns=tuple(unknowns))


def as_one_pencil(form: Form, axis: int) -> Form | None:
    """Join all the equations and all the unknowns along one axis, with zeros where needed.

    That takes free matrices, and only two different factors on their other axis.
    """
    terms = form.terms
    if not (form.is_free and _joinable(terms, axis) and len(terms[0].factors) == 2):
        return None
    pool, frames = form.of_factors["pool"], {t.factors[1 - axis]: t for t in terms}
    dims = {t.unknown: t.dims for t in terms}
    dimsd = [e.terms[0].dimsd for e in form.equations]
    is_aligned = all(t.dims == dims[t.unknown] for t in terms) and all(
        t.dimsd == shape for e, shape in zip(form.equations, dimsd, strict=True) for t in e.terms
    )
    if not (is_aligned and len(frames) == 2 and len({F.shape for F in frames}) == 1):
        return None

    def block(equation: Equation, j: int, frame: Factor) -> tuple[complex, Factor]:
        own = [t for t in equation.terms if t.unknown == j and t.factors[1 - axis] is frame]
        zeros = scipy.sparse.csr_array((equation.terms[0].dimsd[axis], dims[j][axis]))
        return 1, added([(t.scale, t.factors[axis]) for t in own]) if own else Sparse(zeros)

    def joined(frame: Factor) -> Term:
        grid = ([block(e, j, frame) for j in sorted(dims)] for e in form.equations)
        F = stacked([(1, stacked(row, 1)) for row in grid], 0)
        return _with([frames[frame]], axis, F, pool)._replace(unknown=0)

    pencil, shapes = tuple(map(joined, frames)), [dims[j] for j in sorted(dims)]
    rows = _side_by_side([equation.rows for equation in form.equations], dimsd, axis)
    columns = _side_by_side([part.columns for part in form.unknowns], shapes, axis)
    unknown = Part(pencil[0].dims, columns)
    return replace(form, equations=(Equation(pencil, rows),), unknowns=(unknown,), whole=None)


def _write_out(form: Form) -> Form:
    """Write many tiny equations, such as uᵀ X v = c, as the rows of one matrix for each unknown."""

    def is_tiny(equation: Equation) -> bool:
        factors = [F for term in equation.terms for F in term.factors]
        is_stored = not any(isinstance(F, Implicit) for F in factors)
        is_linear = not any(term.conjugate for term in equation.terms)
        return len(equation.rows) <= _FEW_ROWS and is_linear and is_stored

    tiny = [equation for equation in form.equations if is_tiny(equation)]
    height = sum(len(equation.rows) for equation in tiny)
    used = sorted({term.unknown for equation in tiny for term in equation.terms})
    entries = height * sum(form.unknowns[j].size for j in used)
    if len(tiny) <= _MANY or len(used) > _MANY or entries > _ROW_ENTRIES:
        return form
    dtype = np.promote_types(form.dtype, float)
    matrices = {j: np.zeros((height, form.unknowns[j].size), dtype) for j in used}
    sizes = {j: np.zeros(M.shape) for j, M in matrices.items()}
    start = 0
    for equation in tiny:
        rows = slice(start, start := start + len(equation.rows))
        for term in equation.terms:
            block = _rows(term, len(equation.rows))
            matrices[term.unknown][rows] += block
            sizes[term.unknown][rows] += abs(block)
    terms = tuple(Term(1, (Dense(matrices[j]),), j) for j in used)
    for term in terms:
        term.factors[0].abs_sum = sizes[term.unknown]
    joined = Equation(terms, np.concatenate([as_array(equation.rows) for equation in tiny]))
    return replace(form, equations=(*(e for e in form.equations if not is_tiny(e)), joined))


def _rows(term: Term, count: int) -> Array:
    """Return the matrix of a term that has few rows."""
    if term.is_plain:
        return term.scale * reduce(_kron, [F.dense() for F in term.factors])
    return np.conj([term.apply_adjoint(unit) for unit in np.eye(count)])


def _kron(A: Array, B: Array) -> Array:
    """Do as np.kron, at a tenth of its overhead."""
    return (A[:, None, :, None] * B[:, None]).reshape(len(A) * len(B), -1)
