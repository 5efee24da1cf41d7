"""Scaling rows and columns by powers of two, until all are about equally large."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._arrays import Array, or_one
from ..krylov.space import SERIAL, Space
from .sizes import Sizes

#: Rows or columns within this factor of each other are well scaled: the norm sees them all.
WELL_SCALED = 32


class Balance(NamedTuple):
    """The diagonals of R and D, for R L D."""

    rows: Array
    columns: Array


def spread(sizes: Array, space: Space = SERIAL) -> float:
    """Return the largest size over the smallest that is not zero."""
    peak = space.peak(sizes)
    return peak / space.smallest_above(sizes, 0) if 0 < peak < math.inf else 1.0


def is_well_scaled(sizes: Sizes) -> bool:
    """Tell whether both the rows and the columns are well scaled."""
    return spread(sizes.rows(None)) <= WELL_SCALED and spread(sizes.columns(None)) <= WELL_SCALED


def reciprocals(sizes: Array) -> Array:
    """Return the powers of two nearest to 1 / sizes, and 1 for a size of zero."""
    return np.exp2(-np.round(np.log2(or_one(sizes))))


def exact_reciprocals(sizes: Array) -> Array:
    """Return 1 / sizes. A size of zero counts as large as the largest."""
    return 1 / np.where(sizes > 0, sizes, sizes.max() or 1)


def balance(
    sizes: Sizes, *, rows_first: bool, space: Space = SERIAL, slack: float = 4, sweeps: int = 30
) -> Balance:
    """Normalise one side and then the other, in turn, until the first has at most this spread.

    This is Sinkhorn's iteration. A sparse matrix has many balanced forms, and which one comes
    out depends on the side that goes first. The result is blind to that side's units.
    """
    if not rows_first:
        columns, rows = balance(sizes.T, rows_first=True, space=space, slack=slack, sweeps=sweeps)
        return Balance(rows, columns)
    row_sizes = sizes.rows(None)
    for _ in range(sweeps):
        rows = reciprocals(row_sizes)
        columns = reciprocals(sizes.columns(rows))
        row_sizes = sizes.rows(columns)
        if spread(rows * row_sizes, space) <= slack:
            break
    return Balance(rows, columns)
