"""The primal active-set method, which gives an ill-conditioned problem its last digits.

It holds some independent rows of G at their bounds, and solves for the rest of z by an orthogonal
factorisation. A row that blocks the way is added, and one that pulls inwards is dropped. Its
multipliers come from the residual itself, so their signs are right even where they are far below
the rounding error of a gradient (Lawson and Hanson, 1974).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._arrays import EPS, Array
from ..krylov.space import SERIAL, norm
from .sets import Box


class Squares(NamedTuple):
    """‖R z − b‖², for a matrix whose columns have about the size 1."""

    R: Array
    b: Array
    #: The size of one entry of the residual that R cannot reach.
    outside: float
    #: The precision of the data.
    eps: float


class Vertex(NamedTuple):
    """Where the exchanges have ended."""

    z: Array
    y: Array
    #: A likely change in z from rounding the data. It is infinite if they have not ended.
    error: Array


class _Held:
    """The rows that are held, their bounds, and the QR factorisation of their transpose."""

    def __init__(self, G: Array, box: Box, s: Array, y: Array, eps: float) -> None:
        self._G, self._box = G, box
        #: A sum is zero if it is at most this part of its summands.
        self.noise = max(1e3 * EPS, 8 * eps)
        self.rows: list[int] = []
        #: 1 at an upper bound, −1 at a lower one, and 0 for an equality.
        self.sides = np.where(
            box.lower == box.upper, 0, np.where(abs(s - box.upper) < abs(s - box.lower), 1, -1)
        )
        self.Q, self.T = np.eye(G.shape[1]), np.zeros((G.shape[1], 0))
        priority = np.where(self.sides == 0, math.inf, self.sides * y)
        for row in np.argsort(-priority, kind="stable")[: np.count_nonzero(priority > 0)]:
            self.add(row, self.sides[row])

    @property
    def free(self) -> Array:
        """An orthonormal basis of the directions that keep them."""
        return self.Q[:, len(self.rows) :]

    def add(self, row: int, side: int) -> bool:
        """Hold one more, unless it depends on the others."""
        g = self._G[row]
        if not norm(g @ self.free) > self.noise * norm(abs(g) @ abs(self.free)) + 10 * EPS * norm(
            g
        ):
            return False
        self.Q, self.T = scipy.linalg.qr_insert(
            self.Q, self.T, g, len(self.rows), "col", check_finite=False
        )
        self.rows.append(row)
        self.sides[row] = side
        return True

    def drop(self, row: int) -> None:
        """Let one go."""
        self.Q, self.T = scipy.linalg.qr_delete(
            self.Q, self.T, self.rows.index(row), which="col", check_finite=False
        )
        self.rows.remove(row)

    def correction(self, s: Array) -> Array:
        """Return the shortest step that puts the held rows on their bounds."""
        k, rows = len(self.rows), self.rows
        bounds = np.where(self.sides[rows] > 0, self._box.upper[rows], self._box.lower[rows])
        return self.Q[:, :k] @ _triangular(self.T[:k], bounds - s[rows], "T")

    def multipliers(self, gradient: Array) -> Array:
        """Return the y with Gᵀ y = gradient."""
        k, y = len(self.rows), np.zeros(len(self._G))
        y[self.rows] = _triangular(self.T[:k], gradient @ self.Q[:, :k], "N")
        return y


def _triangular(T: Array, b: Array, trans: str) -> Array:
    return scipy.linalg.solve_triangular(T, b, trans, check_finite=False) if len(b) else b


def exchange(squares: Squares, G: Array, box: Box, z: Array, y: Array) -> Vertex:
    """Minimise the squares with G z in the box, from a point that is nearly feasible."""
    (R, b, outside, eps), held = squares, _Held(G, box, G @ z, y, squares.eps)
    #: Rows that were dropped to no avail since z last moved.
    tried: set[int] = set()
    for _ in range(100 + 10 * len(z)):
        z = z + held.correction(G @ z)
        free, r = held.free, b - R @ z
        U, sigma, VT = np.linalg.svd(R @ free, full_matrices=False)
        kept = sigma > max(8 * EPS, 2 * eps) * max(sigma.max(initial=0), 1)
        U, sigma, V = U[:, kept], sigma[kept], free @ VT[kept].T
        dz = V @ (r @ U / sigma)
        length, blocker, side = _ratio_test(G, box, held, z, dz)
        if length * norm(r @ U) > EPS * norm(r):
            tried.clear()
        z = z + length * dz
        if length < 1:
            held.add(blocker, side)
            continue
        for _ in range(2):  # the second pass removes the rounding errors of the first
            r = r - U @ (r @ U)
        y = held.multipliers(r @ R)
        inward = -held.sides * y
        inward[list(tried)] = 0
        is_noise = norm(r) <= EPS * (norm(b) + norm(z)) or inward.max() <= 4 * EPS * norm(r)
        if is_noise:
            in_residual = eps * (norm(b) + norm(z)) / math.sqrt(max(len(b), 1))
            in_gradient = eps * math.hypot(outside, norm(r) / math.sqrt(max(len(b), 1)))
            changes = (in_residual + in_gradient / sigma) / sigma
            in_rows = held.correction(
                G @ z + eps * (abs(G) @ abs(z)) * SERIAL.random(len(G), G.dtype)
            )
            in_rows -= V @ (R @ in_rows @ U / sigma)
            return Vertex(z, y, np.hypot(np.linalg.norm(V * changes, axis=1), in_rows))
        tried.add(row := int(np.argmax(inward)))
        held.drop(row)
    return Vertex(z, y, np.full(len(z), math.inf))


def _ratio_test(G: Array, box: Box, held: _Held, z: Array, dz: Array) -> tuple[float, int, int]:
    """Return how much of a step can be taken, and the row and the side that limit it."""
    s, ds = G @ z, G @ dz
    room = np.maximum(np.where(ds > 0, box.upper - s, s - box.lower), 0)
    # A row that depends on the held ones moves only by rounding errors.
    moves = abs(ds) > held.noise * (abs(G) @ abs(dz)) + 20 * EPS * norm(dz) * math.sqrt(len(z))
    moves[held.rows] = False
    lengths = np.where(moves, room / abs(ds), math.inf)
    row = int(np.argmin(lengths))
    side = 0 if box.lower[row] == box.upper[row] else int(np.sign(ds[row]))
    return min(float(lengths[row]), 1.0), row, side
