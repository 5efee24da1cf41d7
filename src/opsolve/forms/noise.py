"""Telling a small row or column from one that is only rounding error.

Balancing scales a small row up. One that should have been zero must not be, or its rounding errors
would pass for data. So its entries count as uncertain by a rounding of the largest ones. All that
is said of rows here holds for columns too.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.sparse import issparse

from .._arrays import EPS, Array, stored_entries
from ..krylov.space import SERIAL, Space
from ..operators.composite import total

#: A row of at most this many eps of the largest may be rounding error,
NOISE = 4
#: unless steps of at most this factor lead down to it from the rows that are not.
_STEP = 1e3
#: The errors of a long computation reach eps to this power: some 1,000 roundings, or 25 in single
#: precision. A row of that size counts as data, but an answer that rests on it is in doubt.
LONG_COMPUTATION = 0.8


def noise_mask(sizes: Array, eps: float, space: Space = SERIAL) -> Array:
    """Return the mask of the nonzero rows, of these sizes, that may be rounding error."""
    peak = space.peak(sizes)
    level = space.smallest_above(sizes, NOISE * eps * peak)
    while (lower := space.smallest_above(sizes, level / _STEP)) < level:
        level = lower
    # Single precision leaves no errors this small, and double precision none this large.
    between_precisions = (sizes < eps * peak / _STEP) & (sizes > NOISE * EPS * peak)
    return np.asarray((sizes > 0) & (sizes < level) & ~between_precisions)


def with_noise_raised(E: Any, eps: float) -> Any | None:
    """Raise the noise in a dense or sparse matrix of absolute values. Return None without any."""
    entries = stored_entries(E)
    if not entries.size or entries.min() > NOISE * eps * entries.max():
        return None
    rows, columns = noise_mask(_row_peaks(E), eps), noise_mask(_row_peaks(E.T), eps)
    if not (rows.any() or columns.any()):
        return None
    if _has_tiny_data(E, rows, eps) or _has_tiny_data(E.T, columns, eps):  # the units are mixed
        return None
    if not issparse(E):
        return np.where((rows[:, None] | columns) & (E > 0), E.max(), E)
    E = E.tocoo(copy=True)
    E.data[rows[E.row] | columns[E.col]] = E.data.max()
    return E.tocsr()


def _has_tiny_data(E: Any, small: Array, eps: float) -> bool:
    """Tell whether some tiny row is no rounding error, given the rows that are so by their size.

    Errors fill the places where the large rows have entries. The identity block of a state-space
    model does not, and nor does the interior beside a boundary condition by penalty.
    """
    peaks, present = _row_peaks(E), 1.0 * (E > 0)
    if not small.any():
        return bool(((peaks > 0) & (peaks < eps * peaks.max())).any())
    large_columns = _row_peaks(E.T) > peaks[small].max()
    counts, in_large_columns = present @ np.ones(E.shape[1]), present @ large_columns
    usual_count = counts[~small & (peaks > 0)].mean()
    are_sparser = small.sum() > 1 and 4 * counts[small].max() <= usual_count
    is_unit_row = (counts == 1) & (peaks == 1)
    keeps_clear = (in_large_columns == 0) & (counts > 1)
    return bool(are_sparser or (is_unit_row | keeps_clear)[small].any())


def _row_peaks(E: Any) -> Array:
    return E.max(axis=1).toarray().ravel() if issparse(E) else E.max(axis=1)


def added_up(parts: Sequence[Any], eps: float) -> Any:
    """Add dense or sparse matrices. An entry that cancels to a rounding error becomes zero."""
    whole = total(parts)
    if len(parts) == 1:
        return whole
    return whole * (abs(whole) > NOISE * eps * total(map(abs, parts)))


def has_tiny_pivot(E: Any, level: float) -> bool:
    """Tell whether a triangular matrix of absolute values has a pivot below this relative level.

    A factorisation leaves its errors in proportion to each column of an upper triangle, and to each
    row of a lower one. So such a pivot is what remains of a dependent column or row.
    """
    rows, columns = E.nonzero()
    is_upper, pivots = (rows <= columns).all(), E.diagonal()
    if not (is_upper or (rows >= columns).all()):
        return False
    peaks = _row_peaks(E.T if is_upper else E)[: len(pivots)]
    return bool(((pivots > 0) & (pivots < level * peaks)).any())


def may_be_computed(E: Any) -> bool:
    """Tell whether a matrix is as full as the results of long computations are.

    A chain of decays or a rod has at most three entries to a row. Its tiny ones are units.
    """
    count = np.count_nonzero(stored_entries(E))
    return bool(count >= min(3 * max(E.shape), E.shape[0] * E.shape[1] / 2))
