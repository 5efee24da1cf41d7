"""The blocks of a batch: problems that are stated together, but share no row and no unknown.

Blocks that are not told apart count as one, which is always safe.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .._arrays import Array
from ..operators.composite import total
from ..operators.factors import Dense, Factor, Identity, Scaling
from .assembly import assembly_of
from .form import Form
from .splitting import components, independent_forms, is_aligned, mixes_axes

#: A matrix is searched only if it has at most this many entries for each row and column.
_SPARSE = 50


class IndependentBlocks(NamedTuple):
    """Which block each entry of the problem's b and z belongs to."""

    number: int
    rows: Array
    #: Formed on demand, since z may be far longer than b.
    columns: Callable[[], Array]


_WHOLE = IndependentBlocks(1, np.zeros(1, np.intp), lambda: np.zeros(1, np.intp))


def blocks_of(form: Form) -> IndependentBlocks | None:
    """Return a form's independent blocks, if there are several."""
    if not form.equations or 0 in form.shape:
        return None
    forms = independent_forms(form)
    found = [(_by_axes if is_aligned(each) else _by_matrix)(each) for each in forms]
    starts = np.cumsum([0, *(blocks.number for blocks in found)])
    if starts[-1] == 1:
        return None

    def placed(side: int, labels: Iterable[Array]) -> Array:
        return total(
            each.scatter(np.broadcast_to(own + start if start else own, each.shape[side]), side)
            for each, own, start in zip(forms, labels, starts, strict=False)
        )

    rows = placed(0, (blocks.rows for blocks in found))
    return IndependentBlocks(int(starts[-1]), rows, lambda: placed(1, (b.columns() for b in found)))


def _by_axes(form: Form) -> IndependentBlocks:
    """Split each axis by itself."""
    variable, terms = form.unknowns[0], form.terms
    if mixes_axes(form):
        return _WHOLE
    axes = [
        _along([[term.factors[axis] for term in e.terms] for e in form.equations])
        for axis in range(len(terms[0].dims))
    ]
    counts = [1 + int(max(map(np.max, labels))) for labels in axes]
    if math.prod(counts) == 1:
        return _WHOLE

    def labels(k: int) -> Array:
        return np.ravel_multi_index(np.ix_(*(each[k] for each in axes)), counts).ravel()

    def through(matrix: Any, found: Array) -> Array:
        """Pass labels on by a sparse matrix, each of whose rows has at most one entry."""
        return found if matrix is None else ((matrix != 0) @ found).astype(np.intp)

    rows = [through(e.terms[0].outer, labels(1 + i)) for i, e in enumerate(form.equations)]
    filling = None if variable.filling is None else variable.filling.T
    return IndependentBlocks(
        math.prod(counts), np.concatenate(rows), lambda: through(filling, labels(0))
    )


def _along(equations: list[list[Factor]]) -> list[Array]:
    """Label the columns of one axis, and then the rows of each equation on it."""
    factors = [F for own in equations for F in own]
    lengths = [factors[0].shape[1], *(own[0].shape[0] for own in equations)]
    if all(isinstance(F, Identity | Scaling) for F in factors):
        return [np.arange(length) for length in lengths]
    if any(map(_joins_all, factors)):
        return [np.zeros(length, np.intp) for length in lengths]
    links = [sum(abs(F.sparse()) for F in own) for own in equations]
    columns, rows = components(scipy.sparse.vstack(links, "csr"))
    return [columns, *np.split(rows, np.cumsum(lengths[1:-1], dtype=int))]


def _joins_all(F: Factor) -> bool:
    return F.is_implicit or (isinstance(F, Dense) and bool(F.matrix[0].all()))


def _by_matrix(form: Form) -> IndependentBlocks:
    for term in form.terms:  # a full row joins each column of X, and a symmetry joins those
        if form.unknowns[term.unknown].outline.sign and any(map(_joins_all, term.factors)):
            return _WHOLE
    assembly = form.once(assembly_of)
    if (
        assembly is None
        or assembly.slice_count > 1
        or assembly.work > _SPARSE * sum(assembly.shape)
    ):
        return _WHOLE
    if any(variable.is_real_linear for variable in form.unknowns) or not min(assembly.shape):
        return _WHOLE
    M = assembly.matrix
    if assembly.coordinates.are_real:  # a number's two parts belong to one block
        M, owners = M.tocoo(), assembly.coordinates.of((1 + 1j) * np.arange(form.shape[1]))
        places = M.row % form.shape[0], owners.astype(np.intp)[M.col]
        M = scipy.sparse.csr_array((np.ones(M.nnz), places), form.shape)
    columns, rows = components(M)
    return IndependentBlocks(1 + int(max(columns.max(), rows.max())), rows, lambda: columns)
