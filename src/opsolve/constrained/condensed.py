"""A small, regular problem with linear constraints, as the nearest point of a polyhedron.

    minimise ‖M z − b‖²  subject to  E z = e  and  C z ≤ h.

Let z₀ be the minimiser under the equalities. Let the columns of T span their null space, such that
M T is orthonormal. Then z = z₀ + T u costs ‖u‖² more than z₀, and SciPy's ``nnls`` finds the
shortest u that is feasible (Lawson and Hanson, 1974, chapter 23). All the factorisations are of
the matrices alone, so new data cost only products.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs
from scipy.optimize import nnls

from .._arrays import Array
from ..inverses.base import BreakdownError
from ..inverses.matrices import frobenius

#: The largest norm of an inverse, beside columns and rows of about the size 1.
_CONDITION = 1e4
#: A row of C that T shortens to this is one that the equalities have settled.
_SETTLED = 1e-10


class ActiveSet(NamedTuple):
    """Some rows of C, which hold as equalities."""

    numbers: Array
    #: Their rows of C T, and the Cholesky factor of the products of those.
    A: Array
    factor: Array


class Condensed:
    """The factorisations. It raises `BreakdownError` unless the problem is clearly regular."""

    def __init__(self, M: Array, E: Array, C: Array) -> None:
        (q, n), m = E.shape, len(M)
        if not q <= n <= m + q:
            raise BreakdownError
        Q, S = np.linalg.qr(E.T, "complete") if q else (np.eye(n), E.T)
        null = Q[:, q:]
        self._T = null @ _inverse(np.asarray(np.linalg.qr(M @ null, "r")))
        shortest = Q[:, :q] @ _inverse(S[:q]).T
        #: From a change in e to the change in z₀, and to the opposite of that in its multipliers.
        self._onto = shortest - self._T @ ((M @ self._T).T @ (M @ shortest))
        images = M @ self._onto
        self._stiffness = images.T @ images
        self._A, self._C_onto = C @ self._T, C @ self._onto
        self._lengths = np.linalg.norm(self._A, axis=1)
        self._is_free = self._lengths > _SETTLED

    def active(self, gradient: Array, e: Array, h: Array) -> ActiveSet:
        """Return the rows that are active at the minimiser, given Mᵀ b.

        Most rows are far from it. So only those that some earlier guess has violated are asked.
        """
        room = h - self._C_onto @ e - self._A @ (gradient @ self._T)
        room = np.where(self._is_free, room / self._lengths, np.inf)
        is_asked, left = np.zeros(len(h), bool), room
        numbers = np.flatnonzero(is_asked)
        while (is_new := (left < 0) & ~is_asked).any():
            is_asked |= is_new
            asked = np.flatnonzero(is_asked)
            u, is_active = _shortest(self._A[asked] / self._lengths[asked, None], room[asked])
            numbers, left = asked[is_active], room - self._A @ u / self._lengths
        A = self._A[numbers]
        factor, bad_pivot = dpotrf(A @ A.T)
        if bad_pivot:
            raise BreakdownError
        return ActiveSet(numbers, A, factor)

    def step(
        self, active: ActiveSet, gradient: Array, e: Array, h: Array
    ) -> tuple[Array, Array, Array]:
        """Solve MᵀM z + Eᵀ v + Cᵀ y = gradient with E z = e and C z = h, on C's active rows."""
        C_onto, u, y = self._C_onto[active.numbers], gradient @ self._T, h
        if len(h):
            y = dpotrs(active.factor, active.A @ u + C_onto @ e - h)[0]
        z = self._onto @ e + self._T @ (u - y @ active.A)
        return z, gradient @ self._onto - y @ C_onto - self._stiffness @ e, y


def _inverse(R: Array) -> Array:
    if not R.diagonal().all() or not frobenius(W := np.linalg.inv(R)) < _CONDITION:
        raise BreakdownError
    return W


def _shortest(A: Array, room: Array) -> tuple[Array, Array]:
    """Return the shortest u with A u ≤ room, and the mask of the rows that it lies on."""
    unit, target = -room.min(), np.zeros(A.shape[1] + 1)
    target[-1] = -1
    stacked = np.vstack([A.T, room / unit])
    try:
        y, distance = nnls(stacked, target)
    except (RuntimeError, ValueError):  # it has cycled, or the data have overflowed
        raise BreakdownError from None
    if not distance > 1 / _CONDITION:  # the rows conflict, or nearly so
        raise BreakdownError
    return -unit / distance**2 * (y @ A), y > 0
