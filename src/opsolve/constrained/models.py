"""The linear algebra of a Newton step: dense, in many small blocks, sparse or matrix-free.

A model is a program in the units of a `Scaling`, with the damping as further rows of L.
"""

from __future__ import annotations

import copy
import math
from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import splu

from .._arrays import EPS, Array, Function
from ..forms.balancing import EVEN, spread
from ..krylov.normal import normal_cg, roughly
from ..krylov.space import SERIAL, Map, norm
from ..preconditioners.base import definite_inverse
from .exchange import Squares, exchange
from .pivoting import pivot
from .program import Iterate, Program, Scaling
from .sets import Box, Face, Sets


class Model(ABC):
    """The arrays have one row for each independent problem."""

    b: Array
    offset: Array
    sets: Sets
    #: Whether its steps are exact or at least factorised, and whether L has no null space.
    is_exact: bool
    is_factorized = True
    is_definite: bool
    #: Where ρ and δ start, and the factor by which each update should cut the violation.
    first_rho = 1.0
    first_delta = 1e-2
    good_rate: float
    #: The first steps that are taken in full. That finds a small active set the soonest.
    bold_steps = 0

    def __init__(self, program: Program, scaling: Scaling, columns: Array, rows: Array) -> None:
        """Take the positions of each problem's z and of its constraints' rows."""
        columns, rows = np.ascontiguousarray(columns), np.ascontiguousarray(rows)
        self._program, self._scaling, self._columns, self._rows = program, scaling, columns, rows
        #: The precision of the data, below which no row is taken for independent.
        self.eps = program.problem.eps
        self.offset = (scaling.rows * program.offset)[rows]
        self.sets = program.sets.scaled(scaling.rows)
        if len(rows) > 1 and (box := self.sets.as_box()):
            self.sets = Sets([box[rows]])

    @abstractmethod
    def L(self, z: Array) -> Array:
        """Apply the equations' operator."""

    @abstractmethod
    def G(self, z: Array) -> Array:
        """Apply the constraints' operator."""

    @abstractmethod
    def adjoint(self, r: Array, y: Array) -> Array:
        """Return Lᵀ r + Gᵀ y."""

    @abstractmethod
    def step(self, r: Array, face: Face, rho: Array, delta: Array, pull: Array) -> Array:
        """Minimise ‖L dz − r‖² + ρ² ‖√D G dz + excess‖² + δ² ‖dz − pull‖²."""

    @abstractmethod
    def without_equations(self) -> Self:
        """Return the model of the constraints alone."""

    @abstractmethod
    def gradient_size(self, misfit: Array, summands: Array, multiplier: Array) -> Array:
        """Return what a gradient is measured against, given these norms."""

    def head_start(self, Z: Array, Y: Array) -> tuple[Array, Array, Array]:
        """Return a better z and y, if those come cheaply, and which problems they settle."""
        return Z, Y, np.zeros(len(Z), bool)

    def sensitivity(self, z: Array, face: Face | None, rho: Array, delta: Array) -> Array:
        """Return the change in z that rounding the data would make, if that is known."""
        return np.full(z.shape, math.nan)

    def finish(self, Z: Array, Y: Array, errors: Array) -> None:
        """Improve the answers of Newton's method in place, if there is a way to."""
        return

    def sets_of(self, numbers: Array) -> Sets:
        """Return the sets of some of the problems."""
        box = self.sets.members[0]
        return Sets([box[numbers]]) if isinstance(box, Box) and box.lower.ndim > 1 else self.sets

    def __getitem__(self, kept: Array) -> Self:
        other = copy.copy(self)
        other.b, other.offset, other.sets = self.b[kept], self.offset[kept], self.sets_of(kept)
        return other

    def gather(self, point: Iterate) -> tuple[Array, Array]:
        """Return z and y in the model's units and order."""
        columns, rows = self._scaling
        return (point.z * columns)[self._columns], (point.y / rows)[self._rows]

    def scatter(
        self, Z: Array, Y: Array, distance: float, violation: float, errors: Array | None = None
    ) -> Iterate:
        """Undo `gather`."""
        columns, rows = self._scaling
        z, y = np.empty(len(columns)), np.empty(len(rows))
        z[self._columns], y[self._rows] = Z, Y
        error = math.nan if errors is None else norm((errors / columns[self._columns]).ravel())
        misfit = self._misfit(Z)
        return Iterate(
            z / columns, y * rows, distance, violation, misfit, None if math.isnan(error) else error
        )

    def _misfit(self, Z: Array) -> float:
        return norm((self.b - self.L(Z)).ravel())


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
        is_unfinished = (gradients > 500 * self.eps * sizes) | (
            abs(box.excess(S)).max(axis=1) > 50 * self.eps * sizes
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


class IterativeModel(Model):
    """Steps by conjugate gradients, which a sparse factorisation guides if there are matrices."""

    is_exact = False

    def __init__(
        self, program: Program, scaling: Scaling, matrices: tuple[Any, Any] | None = None
    ) -> None:
        super().__init__(program, scaling, *(np.arange(len(side))[None] for side in scaling))
        self._damping = program.damp / scaling.columns if program.damp else np.zeros(0)
        self.b = np.concatenate([program.b, 0 * self._damping])[None]
        self.is_definite, self._has_equations = bool(program.damp), True
        self.good_rate, self._matrices, self.is_factorized = 0.3, None, bool(matrices)
        if matrices:
            D, W = (scipy.sparse.diags_array(d) for d in (1 / scaling.columns, scaling.rows))
            L = matrices[0] @ D
            N = L.T @ L + program.damp**2 * D @ D
            self.good_rate, self._matrices = 0.01, (N, W @ matrices[1] @ D)

    def L(self, z: Array) -> Array:
        if not self._has_equations:
            return z[:, :0]
        image = self._program.L.forward(z[0] / self._scaling.columns)
        return (np.concatenate([image, self._damping * z[0]]) if self._damping.size else image)[
            None
        ]

    def G(self, z: Array) -> Array:
        return (self._scaling.rows * self._program.G.forward(z[0] / self._scaling.columns))[None]

    def adjoint(self, r: Array, y: Array) -> Array:
        program, m = self._program, len(self._program.b)
        g = program.G.adjoint(self._scaling.rows * y[0])
        if self._has_equations:
            g = g + program.L.adjoint(r[0, :m]) + (program.damp * r[0, m:] if program.damp else 0)
        return (g / self._scaling.columns)[None]

    def step(self, r: Array, face: Face, rho: Array, delta: Array, pull: Array) -> Array:
        cuts = np.cumsum([r.shape[1], face.excess.shape[1]])

        def forward(z: Array) -> Array:
            Z = z[None]
            return np.concatenate([self.L(Z), rho * face.root(self.G(Z)), delta * Z], 1)[0]

        def adjoint(u: Array) -> Array:
            r, y, w = np.split(u[None], cuts, 1)
            return (self.adjoint(r, rho * face.root(y)) + delta * w)[0]

        rhs = np.concatenate([r, -rho * face.excess, delta * pull], 1)[0]
        inverse = self._preconditioner(face, rho.item(), delta.item())
        steps = normal_cg(Map(forward, adjoint, SERIAL), rhs, 0.0, inverse, None)
        if not self._has_equations:  # then the rows can often be met exactly
            return roughly(steps, 1e-6, 1000, misfit_factor=1e-4)[None]
        return roughly(steps, 1e-6 if self._matrices else 1e-2, 1000)[None]

    def _preconditioner(self, face: Face, rho: float, delta: float) -> Function:
        program, (columns, rows), D = self._program, self._scaling, face.diagonal[0]
        if self._matrices:
            N, G = self._matrices
            active = scipy.sparse.diags_array(np.sqrt(D[D > 0])) @ G[D > 0]
            return _saddle_inverse(N if self._has_equations else 0 * N, active, rho, delta)
        if not self._has_equations:
            return np.asarray
        pairs = zip(program.rows, program.sets.split(rows * np.sqrt(D)), strict=True)
        squares = sum(each.sizes.columns(w[:: 1 + each.is_complex]) ** 2 for each, w in pairs)
        diagonal = 1 + rho**2 * np.repeat(squares, 1 + program.is_complex) / columns**2
        return lambda g: g / diagonal

    def without_equations(self) -> Self:
        other = copy.copy(self)
        other._has_equations, other.b = False, self.b[:, :0]
        return other

    def gradient_size(self, misfit: Array, summands: Array, multiplier: Array) -> Array:
        return np.maximum(misfit, 1e-3 * summands)


def _saddle_inverse(N: Any, G: Any, rho: float, delta: float) -> Function:
    """Return (N + ρ² GᵀG + δ²)⁻¹ without forming that, in which a large ρ would drown N."""
    n, p = G.shape[::-1]
    if rho < 1e3:
        return definite_inverse(N + rho**2 * (G.T @ G), delta**2 + 1e-13)
    corners = (c * scipy.sparse.eye_array(k) for c, k in ((delta**2 + 1e-13, n), (-1 / rho**2, p)))
    saddle = scipy.sparse.block_array([[N + next(corners), G.T], [G, next(corners)]], format="csc")
    try:
        lu = splu(saddle)
    except RuntimeError as error:
        raise np.linalg.LinAlgError from error
    return lambda g: lu.solve(np.pad(g, (0, p)))[:n]
