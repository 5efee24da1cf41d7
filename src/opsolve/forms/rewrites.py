"""Exact rewrites, after which it does not matter how an equation was spelt."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from .. import _shapes
from .._arrays import DType, unzip
from .factor_pool import Pool
from .form import Form, TermSum, Variable, Whole, as_array
from .like_terms import collect, join
from .rearrangements import respell
from .terms import Term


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
            break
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
    basis = None if form.is_free else form.basis
    return rewrite(replace(form, whole=Whole(form.operator, basis)))


def _without_conjugates(form: Form) -> Form:
    """Conjugate each equation all of whose terms are in conj(X)."""
    if form.dtype.kind != "c" or not any(term.conjugate for term in form.terms):
        return form
    conjugated, equations = np.zeros(form.lengths[0], bool), []
    for equation in form.equations:
        if all(term.conjugate for term in equation.terms):
            conjugated[as_array(equation.rows)] = True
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
        scalars, factors = unzip(map(pool.simplest, term.factors))
        conjugate = term.conjugate and form.dtype.kind == "c"
        scale = term.scale * math.prod(scalars)
        if form.dtype.kind == "f":  # then only the terms of Im X have complex scales, and cancel
            scale = scale.real
        terms.append(term._replace(scale=scale, factors=factors, conjugate=conjugate))
    shapes = {term.result_shape for term in terms}
    is_transposed = all(term.axes == terms[0].axes and term.outer is None for term in terms)
    if not (terms[0].axes and is_transposed and len(shapes) == 1):
        return equation._replace(terms=tuple(terms))
    rows = as_array(equation.rows)[np.argsort(terms[0].transposition())]
    return TermSum(tuple(term._replace(axes=None) for term in terms), rows)
