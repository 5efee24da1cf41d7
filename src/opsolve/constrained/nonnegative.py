"""Guessing the active set of small dense problems with SciPy's ``nnls``.

It takes only unknowns that are not negative, but any condition. So z is measured from one of its
bounds, or split in two if it has none. Every other constraint becomes a heavy row, with a slack
unknown if it is an inequality (Haskell and Hanson, 1981).
"""

from __future__ import annotations

import contextlib

import numpy as np
from scipy.optimize import nnls

from .._arrays import Array, Pair
from .sets import Box
from .stacks import Stack, norms, times

#: A heavy row is missed by about 1 / weight², and magnifies rounding errors by the weight.
_WEIGHT = 2.0**20
#: Measuring from a bound this far beyond the data would cost their digits, so it is left out.
_FAR = 1e7
#: The most steps, for each column.
_STEPS = 30


def guess(stack: Stack, box: Box) -> Pair:
    """Return z, and for each value the side on which it is active: −1, 1, or 0 if it is free."""
    (count, width), n = box.lower.shape, stack.R.shape[2]
    reach = _FAR * (norms(stack.b) + norms(box.excess(np.zeros((count, width)))))
    has_lower, has_upper, is_equal = box.lower >= -reach, box.upper <= reach, box.lower == box.upper
    has_lower, has_upper = has_lower | is_equal, has_upper & ~is_equal

    # z = origin + signs · u − v, where only an entry without bounds has a v.
    from_lower, from_upper = has_lower[:, :n], has_upper[:, :n] & ~has_lower[:, :n]
    origin = np.where(from_lower, box.lower[:, :n], np.where(from_upper, box.upper[:, :n], 0))
    signs, is_split = np.where(from_upper, -1.0, ~is_equal[:, :n]), ~(from_lower | from_upper)
    split = np.flatnonzero(is_split.any(axis=0))

    # The heavy rows are those of the lower bounds, and then those of the upper ones.
    remains = np.hstack([has_lower, has_upper])
    remains[:, :n] = False
    remains[:, width : width + n] &= from_lower
    heavy = np.flatnonzero(remains.any(axis=0))
    sides, values, remains = np.where(heavy < width, -1, 1), heavy % width, remains[:, heavy]
    H = np.concatenate([np.broadcast_to(np.eye(n), (len(stack.G), n, n)), stack.G], 1)[:, values]
    bounds = np.where(remains, np.hstack([box.lower, box.upper])[:, heavy] - times(H, origin), 0)
    has_slack = remains & ~is_equal[:, values]

    def on_columns(M: Array) -> Array:
        return np.concatenate([M * signs[:, None], -M[..., split] * is_split[:, None, split]], 2)

    h, k = len(heavy), n + len(split)
    matrices = np.zeros((count, h + stack.R.shape[1], k + h))
    matrices[:, :h, :k] = _WEIGHT * remains[..., None] * on_columns(H)
    matrices[:, range(h), range(k, k + h)] = _WEIGHT * sides * has_slack
    matrices[:, h:, :k] = on_columns(stack.R)
    rhs = np.hstack([_WEIGHT * bounds, stack.b - times(stack.R, origin)])
    U = np.zeros((count, k + h))
    for u, M, c in zip(U, matrices, rhs, strict=True):
        with contextlib.suppress(RuntimeError):  # then the exchanges start from zero
            u[:] = nnls(M, c, maxiter=_STEPS * len(u))[0] if len(c) else 0

    Z, active = origin + signs * U[:, :n], np.zeros((count, width), np.int8)
    Z[:, split] -= U[:, n:k]
    active[:, :n] = np.where(is_split | (U[:, :n] > 0), 0, np.where(from_lower, -1, 1))
    problems, rows = np.nonzero(remains & (U[:, k:] == 0))
    active[problems, values[rows]] = sides[rows]
    return Z, active
