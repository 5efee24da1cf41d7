"""What the building blocks cost, in multiplications at the speed of a large matrix product.

The figures need only be right within a factor of three.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._arrays import Array, Pair
from ..operators.factors import Dense, Factor
from .form import Form

#: How many make a second.
SECOND = 1e10
#: One pass over one entry in memory, or one multiplication in a sparse product.
PASS = 15
#: One call of NumPy from Python, and one that builds a sparse matrix.
CALL, SPARSE_CALL = 5e4, 1e6
#: The calls that any solve makes to measure and to check, whether it iterates or factorises.
SOLVE = 400 * CALL
#: For each nonzero of a sparse matrix, before its pattern has been looked at.
LEAST_ELIMINATION = 1000
#: Times n³.
LU, INVERSE, EIGH, SVD, SCHUR, QZ = 1 / 3, 1, 3, 8, 15, 150


def product(factors: Sequence[Factor]) -> float:
    """Return the cost of applying a Kronecker product."""
    size = max(math.prod(F.shape[side] for F in factors) for side in (0, 1))
    cost = CALL + PASS * size
    for F in factors:
        vectors = size / max(F.shape)
        speed = 1 + 5 / vectors if isinstance(F, Dense) else PASS
        cost += 0 if F.is_identity else CALL + F.cost * vectors * speed
    return cost


def rotation(dims: Sequence[int]) -> float:
    """Return the cost of a dense change of basis on each axis."""
    return math.prod(dims) * (sum(dims) + PASS * len(dims)) + CALL * len(dims)


def step(form: Form) -> float:
    """Return the cost of one step of LSQR."""
    rows, columns = form.shape
    products = sum(product(term.factors) for term in form.terms) or 20 * PASS * (rows + columns)
    entries = sum(variable.size for variable in form.unknowns if variable.basis)
    return (
        2 * products
        + PASS * (5 * (rows + columns) + 4 * entries)
        + CALL * (10 + 4 * form.spelt_terms)
    )


def are_long(lengths: Array, n: int) -> Array:
    """Return the mask of the rows or columns that fill much of their n places, if they are few.

    A sum over all entries gives such a row, and a scalar unknown beside a large one such a column.
    """
    is_long = lengths > max(100, 3 * math.sqrt(n))
    return is_long & (is_long.sum() <= math.sqrt(n))


def long_rows_and_columns(M: Any) -> Pair:
    """Return the masks of a square sparse matrix's long rows, and of its long columns."""
    n = M.shape[0]
    rows, columns = (
        are_long(np.bincount(index, minlength=n), n) for index in M.tocoo(copy=False).coords
    )
    return rows, columns
