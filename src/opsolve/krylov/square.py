"""Recurrences for a square L, which need no adjoint and do not square the condition.

They solve the equation or fail: neither finds a least-squares solution. So a step's gradient is
only the bound ‖L‖ ‖r‖, and its column holds only a guess at the smallest singular value.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from .._arrays import Array
from .gram_schmidt import orthonormalize
from .space import Map, NotFiniteError, norm
from .step import Column, Formed, Step, Steps

#: GMRES starts again after this many steps, or sooner if its basis would exceed this many bytes.
_RESTART, _BYTES = 60, 2**29


def _step(
    form: Callable[[], Formed],
    residual: float,
    largest: float,
    smallest: float,
    v: Array,
) -> Step:
    return Step(form, residual, residual, largest * residual, largest, Column(smallest, 0, 0, v))


def definite_cg(L: Map, b: Array) -> Steps:
    """Run conjugate gradients on a Hermitian L, until it proves not to be semidefinite.

    The iterates lie in the span of b, L b, …, so a solution has the least norm.
    """
    forward, _, space = L
    x, r, p = np.zeros_like(b), b.copy(), b.copy()
    residual = least = space.normalize(p)  # p is the usual direction over ‖r‖
    largest, sign = 0.0, 0.0

    def form() -> Formed:
        return x, 0.0

    yield _step(form, residual, 1.0, 0.0, p)
    while residual:
        Lp = forward(p)
        curvature = space.inner(p, Lp)
        if not math.isfinite(curvature):
            raise NotFiniteError
        sign = sign or math.copysign(1, curvature)
        if sign * curvature <= 0 or residual > 1e4 * least:  # indefinite, or with no solution
            return
        rayleigh = abs(curvature) / space.inner(p, p)
        space.add(x, residual / curvature, p)
        space.add(r, -residual / curvature, Lp)
        previous, residual = residual, space.norm(r)
        p *= residual / previous
        space.add(p, 1 / (residual or 1), r)
        largest, least = max(largest, rayleigh), min(least, residual)
        yield _step(form, residual, largest, rayleigh, p)


def gmres(L: Map, b: Array) -> Steps:
    """Minimise ‖L x − b‖ over the span of b, L b, … (Saad and Schultz, 1986), on one machine.

    The span is over the reals, so L may conjugate.
    """
    x, r = np.zeros_like(b), b
    room = int(np.clip(_BYTES // max(b.nbytes, 1), 8, _RESTART))
    residual, largest = norm(b), 0.0
    yield _step(lambda: (x, 0.0), residual, 1.0, 0.0, b)
    while residual:
        V, H = np.empty((room + 1, len(b)), b.dtype), np.zeros((room + 1, room))
        V[0], first = r / residual, residual
        for k in range(1, room + 1):
            H[: k + 1, k - 1] = orthonormalize(V, k, L.forward(V[k - 1]))
            U, s, WT = np.linalg.svd(H[: k + 1, :k])
            if not s[-1]:
                return
            y = first * U[0, :k] / s @ WT
            residual, largest = first * float(abs(U[0, k])), max(largest, float(s[0]))
            form = partial(_combination, x, y.astype(b.dtype), V[:k])
            yield _step(form, residual, largest, float(s[-1]), V[k])
        x = form()[0]
        r = b - L.forward(x)
        residual = norm(r)


def _combination(x: Array, y: Array, V: Array) -> Formed:
    return x + y @ V, 0.0
