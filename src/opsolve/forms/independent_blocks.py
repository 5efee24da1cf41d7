"""The blocks of a batch: problems that are stated together, but share no row and no unknown.

Members that are not told apart count as one, which is always safe.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from .._arrays import Array
from ..operators.factors import Dense, Factor, Identity, Implicit, Scaling
from ..structures.base import Outline
from .assembly import assembly_of, share_weights
from .form import Form, as_array, index
from .rewrites import independent_parts

#: More independent parts than this are told apart by the assembled matrix,
_MAX_PARTS = 64
#: which is formed only if it has at most this many entries for each row and column.
_SPARSE = 50


class IndependentBlocks(NamedTuple):
    """Which block each entry of the problem's b and z belongs to."""

    number: int
    rows: Array
    #: Formed on demand, since z may be far longer than b.
    columns: Callable[[], Array]


def blocks_of(form: Form) -> IndependentBlocks | None:
    """Return a form's independent blocks, if there are several."""
    if not form.equations or 0 in form.shape:
        return None
    parts = independent_parts(form, _MAX_PARTS)
    found = [_by_axes(part) or _by_matrix(part) for part in parts]
    starts = np.cumsum([0, *(each.number if each else 1 for each in found)])
    if starts[-1] == 1:
        return None

    if len(parts) == 1 and found[0] and form.is_in_order:
        return found[0]

    def placed(side: int) -> Array:
        labels = np.zeros(form.lengths[side], np.intp)
        for part, own, start in zip(parts, found, starts, strict=False):
            places = [e.rows for e in part.equations], [X.columns for X in part.unknowns]
            at = places[side][0] if len(places[side]) == 1 else _joined(places[side])
            labels[index(at)] = start + ((own.columns() if side else own.rows) if own else 0)
        return labels

    return IndependentBlocks(int(starts[-1]), placed(0), lambda: placed(1))


def _joined(places: Sequence[range | Array]) -> Array:
    return np.concatenate(list(map(as_array, places)))


def _by_axes(form: Form) -> IndependentBlocks | None:
    """Split each axis by itself, if all terms act on the same axes of one unknown."""
    part, terms = form.unknowns[0], form.terms
    is_aligned = len({term.dims for term in terms}) == 1 and all(
        len({term.dimsd for term in e.terms}) == 1 and share_weights(e.terms)
        for e in form.equations
    )
    if len(form.unknowns) > 1 or not is_aligned or any(t.inner is not None for t in terms):
        return None
    if part.outline != Outline() or any(term.axes for term in terms):
        return IndependentBlocks(1, np.zeros(1, np.intp), lambda: np.zeros(1, np.intp))
    axes = [
        _along([[term.factors[axis] for term in e.terms] for e in form.equations])
        for axis in range(len(terms[0].dims))
    ]
    counts = [1 + int(max(line.max() for line in lines)) for lines in axes]
    if math.prod(counts) == 1:
        return IndependentBlocks(1, np.zeros(1, np.intp), lambda: np.zeros(1, np.intp))

    def labels(k: int) -> Array:
        strides = np.cumprod([1, *counts[:0:-1]])[::-1]
        lines = (stride * each[k] for stride, each in zip(strides, axes, strict=True))
        return reduce(np.add.outer, lines).ravel()

    def through(matrix: Any, found: Array) -> Array:
        """Pass labels on by a sparse matrix, each of whose rows has at most one entry."""
        return found if matrix is None else ((matrix != 0) @ found).astype(np.intp)

    rows = [through(e.terms[0].outer, labels(1 + i)) for i, e in enumerate(form.equations)]
    filling = None if part.filling is None else part.filling.T
    joined = rows[0] if len(rows) == 1 else np.concatenate(rows)
    return IndependentBlocks(math.prod(counts), joined, lambda: through(filling, labels(0)))


def _along(equations: list[list[Factor]]) -> list[Array]:
    """Label the columns of one axis, and then the rows of each equation on it."""
    factors = [F for own in equations for F in own]
    lengths = [factors[0].shape[1], *(own[0].shape[0] for own in equations)]
    if all(isinstance(F, Identity | Scaling) for F in factors):
        return [np.arange(length) for length in lengths]
    if any(map(_joins_all, factors)):
        return [np.zeros(length, np.intp) for length in lengths]
    links = [reduce(lambda M, N: M + N, (abs(F.sparse()) for F in own)) for own in equations]
    columns, rows = components(links[0] if len(links) == 1 else scipy.sparse.vstack(links, "csr"))
    return [columns, *np.split(rows, np.cumsum(lengths[1:-1], dtype=int))]


def _joins_all(F: Factor) -> bool:
    return isinstance(F, Implicit) or (isinstance(F, Dense) and bool(F.matrix[0].all()))


def _by_matrix(form: Form) -> IndependentBlocks | None:
    assembly = assembly_of(form)
    if assembly is None or assembly.copies > 1 or assembly.work > _SPARSE * sum(assembly.shape):
        return None
    if any(part.is_real_linear for part in form.unknowns) or not min(assembly.shape):
        return None
    M = assembly.matrix
    if assembly.coordinates.are_real:  # a number's two parts belong to one block
        M, owners = M.tocoo(), assembly.coordinates.of((1 + 1j) * np.arange(form.shape[1]))
        places = M.row % form.shape[0], owners.astype(np.intp)[M.col]
        M = scipy.sparse.csr_array((np.ones(M.nnz), places), form.shape)
    columns, rows = components(M)
    return IndependentBlocks(1 + int(max(columns.max(), rows.max())), rows, lambda: columns)


def components(M: Any) -> tuple[Array, Array]:
    """Label the columns and the rows of a matrix in compressed rows, by its graph."""
    m, n = M.shape
    pointers = np.concatenate([np.zeros(n, M.indptr.dtype), M.indptr])
    graph = scipy.sparse.csr_array((np.ones(M.nnz), M.indices, pointers), (m + n, m + n))
    labels = connected_components(graph, directed=False)[1]
    return labels[:n], labels[n:]
