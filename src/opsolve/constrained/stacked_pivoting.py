"""Block pivoting, for many small and well-conditioned problems (Júdice and Pires, 1994).

Each pass fixes the active values at their bounds and solves for the rest. Then it adds those that
have left their bounds, and drops those with multipliers of the wrong sign. That may cycle, but most
problems are done in a few passes, and the others go on to `nonnegative`.
"""

from __future__ import annotations

import math

import numpy as np

from .._arrays import EPS
from .linear import QPSolution
from .sets import Box
from .stacks import Stack, norms, times

_PASSES, _REFINEMENTS = 12, 3
#: It uses the normal equations, which square the condition. So that must be below this.
CONDITION = 1e3
#: What keeps the system regular where active rows depend on each other.
_REGULARISATION = 1e-11


def pivot(stack: Stack, box: Box, eps: float) -> QPSolution:
    """Return the answers, with an infinite error for each problem that is not done."""
    (count, width), n = box.lower.shape, stack.R.shape[2]
    N, G = stack.R.mT @ stack.R, stack.G
    K = np.zeros((len(N), width, width))
    K[:, :n, :n], K[:, n:, :n], K[:, :n, n:] = N, G, G.mT
    shift = _REGULARISATION * np.diag(is_row := np.arange(width) >= n)
    C = np.pad(times(stack.R.mT, stack.b), ((0, 0), (0, width - n)))
    Z, Y, errors = np.zeros((count, n)), np.zeros((count, width)), np.full((count, n), math.inf)
    numbers, is_equality, has_rows = np.arange(count), box.lower == box.upper, width > n
    at_lower, at_upper = is_equality, np.zeros(is_equality.shape, bool)
    for _ in range(_PASSES):
        # u is z and the rows' multipliers. An entry on a bound is known, as is a free row's zero.
        is_active = at_lower | at_upper
        bounds = np.where(at_lower, box.lower, np.where(at_upper, box.upper, 0))
        is_known = is_active ^ is_row
        blocks = np.where(is_known[:, :, None] | is_known[:, None], np.eye(width), K - shift)
        u, rhs = bounds * ~is_row, C + bounds * is_row
        for _ in range(_REFINEMENTS if has_rows else 1):
            step = np.linalg.solve(blocks, ((rhs - times(K, u)) * ~is_known)[..., None])[..., 0]
            u += step
        images, slack = times(K, u), 4 * EPS * norms(u[:, :n])
        s, y = np.where(is_row, images, u), np.where(is_row, u, C - images) * is_active
        low = (at_lower & ((y <= 0) | is_equality)) | (~is_active & (s < box.lower - slack))
        high = (at_upper & (y >= 0)) | (~is_active & (s > box.upper + slack))
        goes_on = ((low != at_lower) | (high != at_upper)).any(axis=1)
        # Active rows may conflict, or be too nearly dependent for this method.
        is_done = ~goes_on & (abs(s - bounds) * is_active <= 4 * slack).all(axis=1)
        done = numbers[is_done]
        Z[done], Y[done] = u[is_done, :n], y[is_done]
        errors[done] = abs(step[is_done, :n]) if has_rows else 0
        state = (each[goes_on] for each in (numbers, C, is_equality, low, high))
        (numbers, C, is_equality, at_lower, at_upper), box = state, box[goes_on]
        K = K[goes_on] if len(K) > 1 else K
        if not numbers.size:
            break
    condition = stack.condition[:, None]
    return QPSolution(Z, Y, errors + (eps + EPS * condition) * condition / math.sqrt(n) * abs(Z))
