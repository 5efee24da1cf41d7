"""Factorising an assembled matrix. Its pattern picks the route: dense, banded or sparse.

Many small blocks are a narrow band too, once each block's rows are together. LAPACK takes those
in one call, however their sizes differ.
"""

from __future__ import annotations

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse import issparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from .._arrays import EPS, Array, Function, Pair, row_lengths
from ..forms import costs
from ..forms.balancing import balance, is_well_scaled
from ..forms.sizes import Side, absolute, of_matrix
from ..krylov.space import norm
from ..operators.factors import Factor
from . import banded, definite, sparse_lu
from .base import BreakdownError, Shifted
from .matrices import by_row
from .pseudoinverses import Pseudoinverse, Solving, dense_lu, unscaled_inverse
from .regularity import is_regular, unit_noise

#: A band may have this many places for each nonzero, or else this many for each row.
_BAND_PLACES, _BAND_WIDTH = 4, 40
#: A matrix with more than this share of nonzeros, or below this order, is as good as dense.
_DENSE_SHARE, _DENSE_ORDER = 0.1, 200
#: A sparse LU has about this many entries for each row, and this many times w² for its separators,
#: where w is the width of a breadth-first search. The second figure is that of a mesh in a cube.
_FILL_PER_ROW, _FILL_PER_SEPARATOR = 60, 30
#: Eliminating its separators costs this many times w³.
_COST_PER_SEPARATOR = 25
#: Long rows or columns call for an ordering with this many times the fill.
_LONG_ROWS_FILL = 3
#: A cost above this for each nonzero is worth a second estimate. There a dense core of order k
#: costs the second figure times k³.
_WORTH_A_LOOK, _COST_PER_CORE = 3000, 3


class Elimination(NamedTuple):
    """How to factorise the matrices that have one pattern, and what that would take."""

    cost: float
    #: The entries in the factors.
    fill: float
    #: The order of the rows and columns in which they form a band, if they do.
    band: Array | None = None
    is_dense: bool = False
    #: The order of elimination, if SuperLU is not to find one.
    order: Array | None = None

    @property
    def memory(self) -> float:
        """The numbers that it stores. SuperLU adds an index to each, and room to grow."""
        return (3 if self.band is None else 1.5) * self.fill


def dense_route(n: int) -> Elimination:
    """Return the elimination of a dense matrix of this order."""
    return Elimination(n * n * (n / 3 + 10 * costs.PASS), n * n, is_dense=True)


def analyse(M: Any, *, is_definite: bool = False) -> Elimination:
    """Choose the route for a square sparse matrix, and price it."""
    dense = dense_route(n := M.shape[0])
    if M.nnz > n * n / 2 + n:  # no band holds so many
        return dense
    entries = M.tocoo(copy=False)
    rows, columns = entries.coords
    room = max(_BAND_PLACES * M.nnz, _BAND_WIDTH * n)

    def as_band(reach: int, order: Array) -> Elimination:
        cost, fill = banded.price(n, reach)
        return Elimination(cost + 3 * costs.PASS * M.nnz, fill, order)

    reach = int(abs(rows - columns).max(initial=0))
    if n * (2 * reach + 1) <= min(room, n * n / 2 + n):
        return as_band(reach, np.arange(n))
    if is_definite and (n < _DENSE_ORDER or M.nnz > _DENSE_SHARE * n * n):
        return dense
    long_rows, long_columns = costs.long_rows_and_columns(entries)
    if count := int(max(long_rows.sum(), long_columns.sum())):
        is_short = ~(long_rows[rows] | long_columns[columns])
        rows, columns = rows[is_short], columns[is_short]
    # Without a diagonal, row k may have nothing to do with column k, and gets a node of its own.
    if is_definite or np.count_nonzero(rows == columns) >= n - 2 * count:
        order, reaches = breadth_first(rows, columns, n)
        if not count and n * (2 * reaches.max() + 1) <= room:
            return as_band(int(reaches.max()), order)
    else:
        reaches = breadth_first(rows + n, columns, 2 * n)[1]
    w = 1 + float(reaches.mean())
    fill = min(2 * n * w, _FILL_PER_SEPARATOR * w * w + _FILL_PER_ROW * n)
    # The separators are dense, and so far cheaper for each entry than the rest.
    scattered = min(fill, w * w + _FILL_PER_ROW * n)
    cost = 10 * costs.SPARSE_CALL + 500 * scattered + _COST_PER_SEPARATOR * min(n * w * w, w**3)
    if count:
        cost = _LONG_ROWS_FILL * cost + count * (costs.PASS * fill + 1000 * n)
        fill = _LONG_ROWS_FILL * (fill + count * n)
    found = Elimination(cost, fill)
    if is_definite and cost > _WORTH_A_LOOK * M.nnz:
        return min(found, dense, _round_a_core(M), key=lambda each: each.cost)
    return dense if is_definite and dense.cost < cost else found


def _round_a_core(N: Any) -> Elimination:
    """Price the elimination of all that has fewer links than its neighbours, and a dense rest.

    That is cheap where many small unknowns hang on a few shared ones, however wide the search is.
    """
    n, N = N.shape[0], N.tocsr()
    degrees = row_lengths(N)
    ranks = degrees * np.int64(n) + np.arange(n)
    is_core = (degrees > 0) & (by_row(np.minimum, N, ranks[N.indices]) < ranks)
    core, pairs = float(is_core.sum()), np.square(degrees[~is_core], dtype=float).sum()
    cost = 10 * costs.SPARSE_CALL + costs.LEAST_ELIMINATION * N.nnz + costs.PASS * pairs
    order = np.argsort(is_core, kind="stable")
    return Elimination(cost + _COST_PER_CORE * core**3, N.nnz + core**2, order=order)


def breadth_first(tails: Array, heads: Array, nodes: int) -> Pair:
    """Return the nodes in that order, and how far back the edges of each reach."""
    graph = scipy.sparse.csr_array((np.ones(len(tails), bool), (tails, heads)), (nodes, nodes))
    graph = graph + graph.T
    order = reverse_cuthill_mckee(graph, symmetric_mode=True)
    place, reaches = np.empty(nodes, order.dtype), np.zeros(nodes, np.intp)
    place[order] = np.arange(nodes)
    earliest = by_row(np.minimum, graph, place[graph.indices])
    reaches[place] = np.maximum(place - earliest, 0) * (row_lengths(graph) > 0)
    return order, reaches


def factorize(
    M: Any, route: Elimination | None = None, *, balanced: bool = False
) -> Solving | None:
    """Return M⁻¹, or None if its zeros make it singular, or a pivot is exactly zero.

    Unless it is ``balanced`` as its pivots should see it, it is made so first.
    """
    route, M = route or analyse(M), M.tocsc()
    R = D = np.ones(M.shape[0])
    if not (balanced or is_well_scaled(sizes := of_matrix(absolute(M)))):
        R, D = balance(sizes, rows_first=True)
        M = scipy.sparse.diags_array(R) @ M @ scipy.sparse.diags_array(D)
    if route.is_dense:
        solve = dense_lu(M.toarray())
    else:
        solve = sparse_lu.general(M) if route.band is None else banded.general(M, route.band)
    return None if solve is None else unscaled_inverse(solve, R, D, M.dtype)


def semidefinite(N: Any, route: Elimination | None = None) -> Shifted:
    """Return λ ↦ (N + λ)⁻¹ on the last axis, for a dense or sparse N.

    A zero pivot is raised by a few roundings, and a column of zeros is left out.
    """
    if not issparse(N):
        return partial(definite.definite_inverse, N)
    route = route or analyse(N, is_definite=True)
    if route.is_dense:
        return partial(definite.definite_inverse, N.toarray())
    diagonal = N.diagonal().real

    def shifted(shift: float) -> Function:
        pivots = diagonal + shift
        for roundings in definite.REGULARISATIONS:
            added = np.where(pivots > 0, shift + roundings * EPS * pivots, 1)
            M = N + scipy.sparse.diags_array(added)
            if route.band is None:
                solve = sparse_lu.definite(M, route.order)
            else:
                solve = banded.general(M, route.band)
            if solve:
                break
        else:
            raise BreakdownError
        apply = Solving(solve, solve, N.shape, N.dtype).right
        return apply if pivots.all() else lambda g: apply(g * (pivots > 0))

    return shifted


def if_regular(F: Factor | None, M: Any, rows: Side, eps: float) -> Pseudoinverse | None:
    """Accept the inverse of a matrix whose rows have these sizes, unless that may be singular."""
    n, noise = M.shape[0], unit_noise(M.shape[0], M.dtype)
    sizes = rows(None)
    if F is None or not is_regular(F.right, M.dot, rows, sizes * noise, eps):
        return None
    responses = F.right(np.stack([noise, sizes * noise]))
    return Pseudoinverse(F, n, norm(responses[0]), norm(responses[1]) / math.sqrt(n))
