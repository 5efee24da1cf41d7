"""Cutting the long rows of a sparse matrix into short ones (Grcar's matrix stretching).

One pivot in a long row would fill all of an LU factorisation, and stability may need that pivot.
So c₁x₁ + c₂x₂ + c₃x₃ = b becomes a chain, through partial sums that are new unknowns:

    c₁x₁ − s₁ = b,      c₂x₂ + s₁ − s₂ = 0,      c₃x₃ + s₂ = 0.

The inverse of the given matrix is the leading block of the new one's.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from .._arrays import Array, join_fields, max_norm


def stretch(M: Any, long_rows: Array, long_columns: Array) -> Any:
    """Return the larger square matrix, in compressed columns."""
    M = scipy.sparse.csr_array(M)
    size, place = M.shape[0], _places(M, long_rows, long_columns)
    width = max(8, 2 * int(long_rows.sum()))
    short = (scipy.sparse.diags_array(1.0 * ~long_rows) @ M).tocoo()
    triples = [(short.data, short.row, short.col)]
    for i in np.flatnonzero(long_rows):
        row = M[[i]]
        order = np.argsort(place[row.indices])
        piece = np.arange(row.nnz) // width
        sums = size + np.arange(piece[-1])
        rows, glue = np.concatenate([[i], sums]), np.full(len(sums), max_norm(row.data))
        triples += [
            (row.data[order], rows[piece], row.indices[order]),
            (-glue, rows[:-1], sums),
            (glue, rows[1:], sums),
        ]
        size += len(sums)
    values, rows, columns = join_fields(triples)
    return scipy.sparse.csc_array((values, (rows, columns)), shape=(size, size))


def _places(M: Any, long_rows: Array, long_columns: Array) -> Array:
    """Number the columns so that neighbours share short rows. The chain then adds little fill."""
    links = (M[~long_rows] != 0) @ scipy.sparse.diags_array(1.0 * ~long_columns)
    graph = scipy.sparse.block_array([[None, links.T], [links, None]], format="csr")
    return np.argsort(reverse_cuthill_mckee(graph, symmetric_mode=True))[: M.shape[1]]
