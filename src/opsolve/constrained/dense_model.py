"""Newton steps by dense factorisations, for one small problem or for many at once."""

from __future__ import annotations

import copy
import math
from typing import Self

import numpy as np
import scipy.linalg
import scipy.sparse

from .._arrays import EPS, Array
from ..forms.balancing import EVEN, spread
from ..krylov.space import norm
from .exchange import Squares, exchange
from .model import Model
from .pivoting import pivot
from .program import Program, Scaling
from .sets import Box, Face


class DenseModel(Model):
    """Problems that share two small matrices, and differ in their right sides and bounds."""

    is_exact, good_rate = True, 0.01

    def __init__(
        self,
        program: Program,
        scaling: Scaling,
        positions: tuple[Array, Array],
        matrices: tuple[Array, Array],
        B: Array,
    ) -> None:
        super().__init__(program, scaling, *positions)
        columns, rows = scaling.columns[self._columns[0]], scaling.rows[self._rows[0]]
        self._G = rows[:, None] * matrices[1] / columns
        self._spread = spread(columns)
        M = matrices[0] / columns
        if program.damp:
            M = np.vstack([M, np.diag(program.damp / columns)])
        # Householder's QR keeps light rows only if the heavy ones come first.
        order = np.argsort(-abs(M).max(axis=1), kind="stable")
        Q, self._R = np.linalg.qr(M[order])
        self.b = B @ Q[np.argsort(order)][: B.shape[1]]
        self._outside = math.sqrt(max(norm(program.b) ** 2 - norm(self.b.ravel()) ** 2, 0))
        self._condition = _condition(self._R)
        self.is_definite = self._condition < 1e11
        if self._condition < 1e3:
            self.first_delta = 1e-13
        if self._condition < 1e3 and len(columns) <= 30:
            self.first_rho, self.bold_steps = 1e3, 5

    def L(self, z: Array) -> Array:
        return z @ self._R.T

    def G(self, z: Array) -> Array:
        return z @ self._G.T

    def adjoint(self, r: Array, y: Array) -> Array:
        return r @ self._R + y @ self._G

    def step(self, r: Array, face: Face, rho: Array, delta: Array, pull: Array) -> Array:
        if self._condition < 1e3 and self._condition * rho.max() < 1e7:
            gradient = self.adjoint(r, -(rho**2) * face.excess) + delta**2 * pull
            return self._by_gram(gradient, face, rho, delta)
        count, n = pull.shape
        blocks = [
            (rho[..., None] * self._active_rows(face), -rho * face.excess),
            (np.broadcast_to(self._R, (count, *self._R.shape)), r),
            (delta[..., None] * np.eye(n), delta * pull),
        ]
        K = np.concatenate([np.concatenate([M, v[..., None]], 2) for M, v in blocks], 1)
        K = K[:, K.any(axis=(0, 2))]
        T = np.asarray(np.linalg.qr(K, "r"))
        return np.linalg.solve(T[:, :n, :n], T[:, :n, n:])[..., 0]

    def _active_rows(self, face: Face) -> Array:
        """Return √D G, for each problem."""
        return face.root(self._G.T[:, None]).transpose(1, 2, 0)

    def _by_gram(self, gradient: Array, face: Face, rho: Array, delta: Array) -> Array:
        n = gradient.shape[1]
        N = self._R.T @ self._R + delta.max() ** 2 * np.eye(n)
        if len(gradient) == 1:
            K = rho.item() * self._active_rows(face)[0]
            return np.linalg.solve(N + K.T @ K, gradient[0])[None]
        squares = (self._G[:, :, None] * self._G[:, None]).reshape(-1, n * n)
        grams = N + (rho**2 * face.diagonal @ squares).reshape(-1, n, n)
        return np.linalg.solve(grams, gradient[..., None])[..., 0]

    def head_start(self, Z: Array, Y: Array) -> tuple[Array, Array, Array]:
        box, d = self.sets.as_box(), self._G.diagonal()
        has_bounds_alone = np.array_equal(self._G, np.diag(abs(d))) and d.all()
        if not (box and has_bounds_alone and self._condition < 1e3 and len(Z) > 1):
            return super().head_start(Z, Y)
        lower, upper = ((bound - self.offset) / d for bound in (box.lower, box.upper))
        z, y, is_done = pivot(self._R.T @ self._R, self.b @ self._R, lower, upper)
        return np.clip(z, lower, upper), y / d * is_done[:, None], is_done

    def finish(self, Z: Array, Y: Array, errors: Array) -> None:
        box = self.sets.as_box()
        if box is None:
            return
        lower, upper = box.lower - self.offset, box.upper - self.offset
        outside = self._outside / math.sqrt(max(len(self._program.b), 1))
        for k in np.flatnonzero(self._are_doubtful(Z, Y, Box(lower, upper))):
            own = Box(lower[k], upper[k])
            Z[k], Y[k], errors[k] = exchange(
                Squares(self._R, self.b[k], outside, self.eps), self._G, own, Z[k], Y[k]
            )

    def _are_doubtful(self, Z: Array, Y: Array, box: Box) -> Array:
        """Tell which answers may owe something to the rounding error of a gradient."""
        S, R = self.G(Z), self.b - self.L(Z)
        sizes, gradients, misfits = (
            np.linalg.norm(V, axis=1) for V in (np.hstack([Z, self.b]), self.adjoint(R, -Y), R)
        )
        is_unfinished = (gradients > 500 * EPS * sizes) | (
            abs(box.excess(S)).max(axis=1) > 50 * EPS * sizes
        )
        if len(Z) == 1:
            return (
                is_unfinished
                | (self._condition >= 1e3)
                | (self._spread > EVEN)
                | (self._G.size < 10**5)
            )
        is_faint = (Y != 0) & (abs(Y) < 1e-11 * sizes[:, None]) & (box.lower < box.upper)
        is_hidden = is_faint.any(axis=1) & (misfits > 1e-14 * sizes) & (self._condition > 1e4)
        return is_unfinished | is_hidden

    def without_equations(self) -> Self:
        other = copy.copy(self)
        other._R, other.b, other._condition = self._R[:0], self.b[:, :0], math.inf
        return other

    def gradient_size(self, misfit: Array, summands: Array, multiplier: Array) -> Array:
        return (summands + multiplier) * math.sqrt(self._G.shape[1])

    def sensitivity(self, z: Array, face: Face | None, rho: Array, delta: Array) -> Array:
        if face is None or self._condition < 1e3:
            # Pivoting has used the normal equations, which square the condition.
            own = EPS * self._condition if face is None else 0
            return (self.eps + own) * self._condition / z.shape[1] ** 0.5 * z
        noise = self.eps * np.random.default_rng(0).standard_normal((2, *z.shape))
        r = self.b - self.L(z)
        misfit = np.hypot(np.linalg.norm(r, axis=1, keepdims=True), self._outside / len(z) ** 0.5)
        in_residual = noise[0, :, : r.shape[1]] * (abs(self.b) + abs(z) @ abs(self._R.T))
        in_gradient = noise[1] * misfit / math.sqrt(len(self._program.b) / len(self._rows))
        at_rest = face._replace(excess=0 * face.excess)
        return self.step(in_residual, at_rest, rho, delta, in_gradient / delta**2)

    def _misfit(self, Z: Array) -> float:
        return math.hypot(super()._misfit(Z), self._outside)


def _condition(R: Array) -> float:
    if R.shape[0] < R.shape[1] or not R.diagonal().all():
        return math.inf
    inverse = scipy.linalg.solve_triangular(R, np.eye(len(R)), check_finite=False)
    return norm(inverse.ravel()) if np.isfinite(inverse).all() else math.inf
