"""Block pivoting, for many small problems with bounds alone (Júdice and Pires, 1994).

Each pass holds some entries at their bounds and solves for the rest. Then it holds those that have
left their bounds, and frees those that pull inwards. That may cycle, but most problems are done in
a few passes, and Newton's method takes the others.
"""

from __future__ import annotations

import numpy as np

from .._arrays import Array
from ..krylov.space import SERIAL

_PASSES = 10


def pivot(N: Array, C: Array, lower: Array, upper: Array) -> tuple[Array, Array, Array]:
    """Minimise zᵀ N z / 2 − cᵀ z in the bounds, for each row c. Return z, y and which are done."""
    Z, Y, is_done = C @ np.linalg.inv(N), np.zeros(C.shape), np.zeros(len(C), bool)
    numbers, at_lower, at_upper = np.arange(len(C)), Z < lower, Z > upper
    for _ in range(_PASSES):
        is_held = at_lower | at_upper
        held = np.where(at_lower, lower, np.where(at_upper, upper, 0))
        z = held + _solve_by_kinds(N, np.where(is_held, 0, C - held @ N), is_held)
        y = (C - z @ N) * is_held
        Z[numbers], Y[numbers] = z, y
        low, high = (z < lower) | (at_lower & (y <= 0)), (z > upper) | (at_upper & (y >= 0))
        goes_on = ((low != at_lower) | (high != at_upper)).any(axis=1)
        is_done[numbers[~goes_on]] = True
        state = (each[goes_on] for each in (numbers, C, lower, upper, low, high))
        numbers, C, lower, upper, at_lower, at_upper = state
        if not numbers.size:
            break
    return Z, Y, is_done


def _solve_by_kinds(N: Array, C: Array, is_held: Array) -> Array:
    """Solve on the free entries. Problems that hold the same ones share an inverse."""
    keys = is_held @ (1 + SERIAL.random(len(N), N.dtype))
    _, firsts, kinds = np.unique(keys, return_index=True, return_inverse=True)
    is_shared = 4 * len(firsts) < len(keys)
    free = ~is_held[firsts if is_shared else slice(None)]
    blocks = np.where(free[:, :, None] & free[:, None], N, np.eye(len(N)))
    if is_shared:
        return np.einsum("kij,kj->ki", np.linalg.inv(blocks)[kinds], C)
    return np.linalg.solve(blocks, C[..., None])[..., 0]
