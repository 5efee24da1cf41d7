"""What the building blocks cost, in multiplications at the speed of a large matrix product.

The figures need only be right within a factor of three.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from .._arrays import Array
from ..operators.factors import Dense, Factor, Identity
from .form import Form

#: How many make a second.
SECOND = 1e10
#: One pass over one entry in memory, or one multiplication in a sparse product.
PASS = 15
#: One call of NumPy from Python, and one that builds a sparse matrix.
CALL, SPARSE_CALL = 5e4, 1e6
#: For each nonzero of a sparse matrix, before its pattern has been looked at.
LEAST_ELIMINATION = 1000
#: Times n³.
INVERSE, EIGH, SVD, SCHUR = 1, 3, 8, 15


def product(factors: Sequence[Factor]) -> float:
    """Return the cost of applying a Kronecker product."""
    size = max(math.prod(F.shape[side] for F in factors) for side in (0, 1))
    cost = CALL + PASS * size
    for F in factors:
        vectors = size / max(F.shape)
        speed = 1 + 5 / vectors if isinstance(F, Dense) else PASS
        cost += 0 if isinstance(F, Identity) else CALL + F.cost * vectors * speed
    return cost


def rotation(dims: Sequence[int]) -> float:
    """Return the cost of a dense change of basis on each axis."""
    return math.prod(dims) * (sum(dims) + PASS * len(dims)) + CALL * len(dims)


def step(form: Form) -> float:
    """Return the cost of one step of LSQR."""
    rows, columns = form.shape
    products = sum(product(term.factors) for term in form.terms) or 20 * PASS * (rows + columns)
    entries = sum(part.size for part in form.unknowns if part.basis)
    return (
        2 * products
        + PASS * (5 * (rows + columns) + 4 * entries)
        + CALL * (10 + 4 * form.spelt_terms)
    )


class Elimination(NamedTuple):
    """The cost of a sparse LU factorisation, and the entries in its factors."""

    cost: float
    fill: float


def are_long(lengths: Array, n: int) -> Array:
    """Return the mask of the lines that fill much of their n places, if there are only a few.

    A sum over all entries gives such a row, and a scalar unknown beside a large one such a column.
    """
    is_long = lengths > max(100, 10 * math.sqrt(n))
    return is_long & (is_long.sum() <= math.sqrt(n))


def long_lines(M: Any) -> tuple[Array, Array]:
    """Return the masks of a square sparse matrix's long rows, and of its long columns."""
    n = M.shape[0]
    rows, columns = (
        are_long(np.bincount(index, minlength=n), n) for index in M.tocoo(copy=False).coords
    )
    return rows, columns


def elimination(M: Any) -> Elimination:
    """Estimate it from the width w of a breadth-first search, about that of a separator."""
    n = M.shape[0]
    if M.nnz <= n:
        return Elimination(PASS * n, n)
    entries = M.tocoo(copy=False)
    (rows, columns), (long_rows, long_columns) = entries.coords, long_lines(entries)
    if count := int(max(long_rows.sum(), long_columns.sum())):
        is_short = ~(long_rows[rows] | long_columns[columns])
        rows, columns = rows[is_short], columns[is_short]
    # Without a diagonal, row k may have nothing to do with column k, and gets a node of its own.
    has_diagonal = np.count_nonzero(rows == columns) >= n - 2 * count
    w = _width(rows, columns, n) if has_diagonal else _width(rows + n, columns, 2 * n)
    fill = min(2 * n * w, 5 * w * w + 60 * n)
    cost = 10 * SPARSE_CALL + 500 * fill + 8 * min(n * w * w, w**3)
    if count:  # long lines call for an ordering with about three times the fill
        cost, fill = 3 * cost + count * (PASS * fill + 1000 * n), 3 * (fill + count * n)
    return Elimination(cost, fill)


def _width(tails: Array, heads: Array, nodes: int) -> float:
    """Return how far back a node's edges reach on average, in breadth-first order."""
    graph = scipy.sparse.csr_array((np.ones(len(tails), bool), (tails, heads)), (nodes, nodes))
    place, reach = np.empty(nodes, np.intp), np.zeros(nodes, np.intp)
    place[reverse_cuthill_mckee(graph + graph.T, symmetric_mode=True)] = np.arange(nodes)
    np.maximum.at(reach, np.maximum(place[tails], place[heads]), abs(place[tails] - place[heads]))
    return 1 + float(reach.mean())
