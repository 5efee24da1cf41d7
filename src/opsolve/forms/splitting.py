"""Splitting a matrix or a form into blocks that share no row and no unknown.

`components` is the one search, on a pattern of nonzeros. `independent_axes` sees the same from
the kinds of the factors, with no pattern.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from .._arrays import Pair, row_lengths, unzip
from ..operators.factors import Identity, Scaling
from ..structures.base import Outline
from .form import Form
from .terms import Term

#: More independent forms than this are better assembled into one sparse matrix.
_MAX_FORMS = 64


def components(M: Any) -> Pair:
    """Label the columns and the rows of a matrix in compressed rows, by its graph."""
    m, n = M.shape
    pointers = np.concatenate([np.zeros(n, M.indptr.dtype), M.indptr])
    graph = scipy.sparse.csr_array((np.ones(M.nnz), M.indices, pointers), (m + n, m + n))
    labels = connected_components(graph, directed=False)[1]
    return labels[:n], labels[n:]


def split(pattern: Any, most: float = np.inf) -> list[Pair]:
    """Return the rows and the columns of each block of a matrix, if it has from 2 to ``most``.

    A row or a column of zeros belongs to none.
    """
    is_dense = isinstance(pattern, np.ndarray)
    if min(pattern.shape) < 2 or (is_dense and (pattern[0].all() or pattern[:, 0].all())):
        return []
    columns, rows = components(scipy.sparse.csr_array(pattern))
    if not 1 < len(labels := np.intersect1d(rows, columns)) <= most:
        return []
    return [(np.flatnonzero(rows == k), np.flatnonzero(columns == k)) for k in labels]


def independent_forms(form: Form) -> list[Form]:
    """Split a form into groups of equations that share no unknown, unless there are too many."""
    if min(len(form.equations), len(form.unknowns)) < 2:
        return [form]
    cells = [(i, t.unknown) for i, e in enumerate(form.equations) for t in e.terms]
    pattern = scipy.sparse.coo_array((np.ones(len(cells)), np.array(cells).T))
    return [subform(form, rows.tolist()) for rows, _ in split(pattern, _MAX_FORMS)] or [form]


def subform(form: Form, chosen: Sequence[int]) -> Form:
    """Keep some equations, and the unknowns in them."""
    equations = [form.equations[i] for i in chosen]
    used = sorted({term.unknown for equation in equations for term in equation.terms})
    number = {j: k for k, j in enumerate(used)}
    renumbered = (
        equation._replace(
            terms=tuple(t._replace(unknown=number[t.unknown]) for t in equation.terms)
        )
        for equation in equations
    )
    unknowns = tuple(form.unknowns[j] for j in used)
    return replace(form, equations=tuple(renumbered), unknowns=unknowns, whole=None)


def is_aligned(form: Form) -> bool:
    """Tell whether all terms act on the same axes of one unknown, and are weighted only as sums."""
    if len(form.unknowns) != 1 or len({term.dims for term in form.terms}) > 1:
        return False
    return all(term.inner is None for term in form.terms) and all(
        len({term.dimsd for term in e.terms}) == 1 and share_weights(e.terms)
        for e in form.equations
    )


def mixes_axes(form: Form) -> bool:
    """Tell whether a transpose or a structure ties entries of the one unknown across its axes."""
    return form.unknowns[0].outline != Outline() or any(term.axes for term in form.terms)


def independent_axes(form: Form, kinds: Any = Identity | Scaling) -> list[int]:
    """Return the axes along which the slices are separate problems, by factors of these kinds."""
    if not is_aligned(form) or mixes_axes(form):
        return []
    by_axis = unzip(term.factors for term in form.terms)
    return [k for k, own in enumerate(by_axis) if all(isinstance(F, kinds) for F in own)]


def idle_axes(form: Form) -> list[int]:
    """Return the axes on which nothing acts, so that the slices are right sides of one problem."""
    is_plain = form.is_free and all(term.is_plain for term in form.terms)
    return independent_axes(form, Identity) if is_plain else []


def share_weights(terms: Sequence[Term]) -> bool:
    """Tell whether an equation is w ∘ Σ terms, or a selection of that. It may be plain."""
    outer = terms[0].outer
    if any(term.outer is not outer for term in terms[1:]):
        shapes = {None if term.outer is None else term.outer.shape for term in terms}
        if len(shapes) > 1 or any((term.outer != outer).nnz for term in terms[1:]):
            return False
    return outer is None or bool(row_lengths(outer).max() <= 1)
