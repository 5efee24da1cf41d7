"""Newton steps by conjugate gradients, for sparse and matrix-free problems."""

from __future__ import annotations

import copy
from typing import Any, Self

import numpy as np
import scipy.linalg
import scipy.sparse

from .._arrays import Array, Function
from ..inverses import sparse_lu
from ..inverses.base import BreakdownError
from ..inverses.factorize import factorize, semidefinite
from ..krylov.normal import normal_cg, roughly
from ..krylov.space import SERIAL, Map
from .model import Model
from .program import Program, Scaling
from .sets import Face

#: A constraint with more entries than this, such as a sum, stays out of the Gram matrix.
LONG_ROW = 24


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
    has_long_rows = np.diff(G.tocsr().indptr).max(initial=0) > LONG_ROW
    if rho < 1e3 and not has_long_rows:
        return semidefinite(N + rho**2 * (G.T @ G))(delta**2 + 1e-13)
    # Pivoting on a long row would fill the factors. Without pivoting, they need a larger shift.
    least = 1e-10 if has_long_rows else 1e-13
    first = N + (delta**2 + least) * scipy.sparse.eye_array(n)
    last = -max(1 / rho**2, 1e-10 * has_long_rows) * scipy.sparse.eye_array(p)
    saddle = scipy.sparse.block_array([[first, G.T], [G, last]], format="csc")
    if has_long_rows:
        solve = sparse_lu.definite(saddle)
    else:
        solve = found.left if (found := factorize(saddle, balanced=True)) else None
    if solve is None:
        raise BreakdownError
    return lambda g: solve(np.pad(g, (0, p))[:, None])[:n, 0]
