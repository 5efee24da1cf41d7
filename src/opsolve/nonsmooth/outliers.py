"""Outliers so far off that their rounding errors would swamp the other data.

Beyond its rounded part, a term pulls equally hard at any distance. So such a datum may be moved
nearer, and the answer is the same for as long as the fit stays far from it.
"""

from __future__ import annotations

import numpy as np

from .._arrays import Array
from ..constrained.rows import Constraint
from .magnitudes import median_size
from .terms import SumOfMagnitudes

#: No datum stays above this many typical ones, and the fit must stay below the next part of that.
_FARTHEST, _NEAREST = 1e9, 1e-5


def drawn_in(rows: Constraint) -> Constraint:
    """Return a term on single entries with its far data moved nearer, and all else as it is."""
    term, sizes = rows.term and rows.term(is_complex=False), abs(rows.constant)
    if not (isinstance(term, SumOfMagnitudes) and term.axes == () and sizes.any()):
        return rows
    typical = max(median_size(sizes), np.max(term.softness * term.weights))
    return rows._replace(constant=rows.constant / np.maximum(sizes / typical / _FARTHEST, 1))


def are_still_far(x: Array, given: Constraint, nearer: Constraint) -> bool:
    """Tell whether an answer for the nearer data is also one for those that were given."""
    is_moved = given.constant != nearer.constant
    return bool((abs(given.op._forward(x)) <= _NEAREST * abs(nearer.constant))[is_moved].all())
