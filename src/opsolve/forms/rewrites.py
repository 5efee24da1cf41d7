"""Exact rewrites, after which it does not matter how an equation was spelt."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import reduce

import numpy as np

from .. import _shapes
from .._arrays import Array, DType
from ..operators.block import Block
from ..operators.factors import Dense, Implicit
from ..operators.kronecker import identity
from .factor_pool import Pool
from .form import Form, TermSum, Variable, Whole, as_array, index
from .like_terms import collect, join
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
    equations = (collect(_tidy(equation, form, pool), pool) for equation in form.equations)
    form = replace(form, equations=tuple(equations))
    while len(form.equations) + len(form.unknowns) > 2:
        shorter = join(form, pool)
        if len(shorter.terms) == len(form.terms):
            return _write_out(form)
        form = shorter
    return form


def standalone(
    equations: Sequence[Sequence[Term]],
    unknowns: Sequence[Variable],
    like: Form,
    dtype: DType | None = None,
) -> Form:
    """Return a problem of its own, with these equations' terms and these unknowns in turn."""

    def spans(lengths: Iterable[int]) -> list[range]:
        return [range(at.start, at.stop) for at in _shapes.slices(lengths)]

    rows = spans(terms[0].operator().shape[0] for terms in equations)
    columns = spans(len(each.columns) for each in unknowns)
    form = Form(
        tuple(map(TermSum, map(tuple, equations), rows)),
        tuple(each._replace(columns=at) for each, at in zip(unknowns, columns, strict=True)),
        (rows[-1].stop, columns[-1].stop),
        dtype or like.dtype,
        spelt_terms=sum(map(len, equations)),
        noise=like.noise,
        of_factors=like.of_factors,
    )
    bases = {(j, j): each.basis or identity((each.size,)) for j, each in enumerate(unknowns)}
    basis = None if form.is_free else Block(bases, form.lengths[1:], form.operator.input_shape)
    return rewrite(replace(form, whole=Whole(form.operator, basis)))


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


def _tidy(equation: TermSum, form: Form, pool: Pool) -> TermSum:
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
    return TermSum(tuple(term._replace(axes=None) for term in terms), rows)


def _write_out(form: Form) -> Form:
    """Write many tiny equations, such as uᵀ X v = c, as the rows of one matrix for each unknown."""

    def is_tiny(equation: TermSum) -> bool:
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
    joined = TermSum(terms, np.concatenate([as_array(equation.rows) for equation in tiny]))
    return replace(form, equations=(*(e for e in form.equations if not is_tiny(e)), joined))


def _rows(term: Term, count: int) -> Array:
    """Return the matrix of a term that has few rows."""
    if term.is_plain:
        return term.scale * reduce(_kron, [F.dense() for F in term.factors])
    return term.operator()._backward(np.eye(count)).conj()


def _kron(A: Array, B: Array) -> Array:
    """Do as np.kron, at a tenth of its overhead."""
    return (A[:, None, :, None] * B[:, None]).reshape(len(A) * len(B), -1)
