"""Rewrites that undo a mere rearrangement of entries, such as NumPy's functions make."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from .._arrays import Array, row_lengths
from ..operators.factors import Dense, Factor, Sparse, from_matrix
from ..structures.ties import Tied
from .form import Form, TermSum, Variable, as_array
from .splitting import split
from .terms import Term


def respell(form: Form) -> Form:
    """Apply them all."""
    equations = [piece for equation in form.equations for piece in _split(_unpermuted(equation))]
    form = replace(form, equations=tuple(equations))
    for unknown in {term.unknown for term in form.terms if term.inner is not None}:
        form = _with_pattern(form, unknown)
    return form


def _is_shared(matrices: list[Any]) -> bool:
    """Tell whether all are one sparse matrix, whose columns each have a 1 in a row of its own."""
    M, *others = matrices
    if M is None or M.nnz != M.shape[1] or row_lengths(M).max() > 1:
        return False
    is_selection = (M.data == 1).all() and np.bincount(M.indices).max() == 1
    return is_selection and all(
        N is not None and M.shape == N.shape and not (M != N).nnz for N in others
    )


def _unpermuted(equation: TermSum) -> TermSum:
    """Move a permutation that all the terms end with over to the right side."""
    P = equation.terms[0].outer
    if not (_is_shared([term.outer for term in equation.terms]) and P.shape[0] == P.shape[1]):
        return equation
    terms = tuple(term._replace(outer=None) for term in equation.terms)
    return TermSum(terms, as_array(equation.rows)[np.argsort(P.indices)])


def _split(equation: TermSum) -> list[TermSum]:
    """Split an equation whose terms reach separate parts of it, as those of [A X; X B] do."""
    terms = equation.terms
    if len(terms) < 2 or any(term.outer is not None for term in terms):
        return [equation]
    shapes = {term.result_shape for term in terms}
    if len(shapes) > 1:
        return [equation]
    shape = shapes.pop()
    for axis in range(len(shape)):
        factors = [term.factors[term.order[axis]] for term in terms]
        if not all(isinstance(F, Dense | Sparse) for F in factors):
            continue
        if not any(map(_starts_with_zeros, factors)):
            continue
        reach = np.array([abs(F.sparse()).sum(axis=1) > 0 for F in factors])
        if not (reach.any(axis=1).all() and (blocks := split(reach))):
            continue
        rows, pieces = as_array(equation.rows).reshape(shape), list[TermSum]()
        unreached = np.flatnonzero(~reach.any(axis=0))  # they stay with the first block
        for own, reached in blocks:
            slices = reached if pieces else np.union1d(reached, unreached)
            kept = tuple(_cut(terms[k], axis, slices) for k in own)
            pieces += _split(TermSum(kept, rows.take(slices, axis).ravel()))
        return pieces
    return [equation]


def _starts_with_zeros(F: Factor) -> bool:
    if isinstance(F, Dense):
        return not F.matrix[0].any()
    return isinstance(F, Sparse) and F.matrix.indptr[1] == 0


def _cut(term: Term, axis: int, slices: Array) -> Term:
    """Keep some slices of a term's result."""
    F = term.factors[term.order[axis]]
    assert isinstance(F, Dense | Sparse)
    return term.with_factor(term.order[axis], from_matrix(F.matrix[slices]))


def _with_pattern(form: Form, unknown: int) -> Form:
    """Take a free unknown that only ever fills a pattern, as in diag(x), for that matrix."""
    variable = form.unknowns[unknown]
    own = [term for term in form.terms if term.unknown == unknown]
    if variable.basis or not _is_shared([term.inner for term in own]):
        return form
    shape = max((term.dims for term in own), key=len)
    filled = Variable(shape, variable.columns, Tied(own[0].inner, shape, np.dtype(float)))
    equations = tuple(
        TermSum(tuple(t._replace(inner=None) if t.unknown == unknown else t for t in terms), rows)
        for terms, rows in form.equations
    )
    unknowns = (*form.unknowns[:unknown], filled, *form.unknowns[unknown + 1 :])
    return replace(form, equations=equations, unknowns=unknowns)
