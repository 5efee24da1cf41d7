"""A X B ≈ C with X = ±X*, where * is the transpose or the adjoint, and with fixed entries.

With W from the generalised SVD of A and B*, and X = W Z W*, the normal operator on the set is
diagonal: it multiplies Z[i, j] by (cᵢ sⱼ + sᵢ cⱼ)/2. That is no isometry, so the method applies
only where the minimiser is unique.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from .._arrays import Array, Function
from ..operators.base import Operator
from .base import Factorization
from .pair import diagonalize
from .terms import Term, unit


def factorize(
    term: Term, basis: Operator, sign: int, conjugate: bool, fixed: Array, eps: float
) -> Factorization | None:
    """Factorise on the coordinates of ``basis``, whose matrices vanish on the mask ``fixed``."""
    (A, a), (BT, b) = map(unit, term.factors)
    n, scale = A.shape[1], term.scale * a * b
    if not scale:
        return None

    def star(M: Array) -> Array:
        return M.conj().T if conjugate else M.T

    W, AW, BW, c, s, condition = diagonalize(A, BT.conj() if conjugate else BT, eps)
    weights = (np.outer(c, s) + np.outer(s, c)) / 2
    if sign < 0 and not (conjugate and basis.dtype.kind == "c"):
        np.fill_diagonal(weights, 1)  # Z has no diagonal
    if W.shape[1] < n or weights.min() < 1e-13:  # eigh cannot resolve a smaller weight
        return None
    # Rounding in A or B can lift a zero weight to about this.
    if math.sqrt(weights.min()) < 6 * math.sqrt(n) * eps * _condition(W, condition):
        return None
    constrain = _constraint(W, star(W), weights, fixed) if fixed.any() else None

    def normal(G: Array) -> Array:
        Z = (G + sign * star(G)) / (2 * weights)
        return constrain(Z) if constrain else Z

    def solve(r: Array) -> Array:
        G = AW.conj().T @ r.reshape(len(AW), len(BW)) @ star(BW).conj().T / scale
        return basis._backward((W @ normal(G) @ star(W)).ravel())

    def adjoint(z: Array) -> Array:
        G = W.conj().T @ basis._forward(z).reshape(n, n) @ star(W).conj().T
        return (AW @ normal(G) @ star(BW)).ravel() / scale.conjugate()

    # Without the fixed entries, which only lower it.
    lengths = np.linalg.norm(W, axis=0) ** 2
    amplification = math.sqrt(lengths @ (0.5 / weights) @ lengths) / abs(scale)
    return Factorization("direct-symmetric", solve, adjoint, amplification=amplification)


def _condition(W: Array, bound: float) -> float:
    """Sharpen a bound in the Frobenius norm, if it is large enough to matter."""
    return bound if bound < 300 else float(np.linalg.cond(W))


def _constraint(W: Array, W_star: Array, weights: Array, fixed: Array) -> Function:
    """Return the projection of Z, in the normal operator's metric, on (W Z W*)[fixed] = 0.

    Its multipliers solve a positive definite system, at O(k n²) a product for k rows of X.
    """
    rows = np.flatnonzero(fixed.any(axis=1))
    fixed, left, right = fixed[np.ix_(rows, rows)], W[rows], W_star[:, rows]
    left_H, right_H, count = left.conj().T, right.conj().T, int(fixed.sum())
    diagonal = (abs(left) ** 2 @ (1 / weights) @ abs(right) ** 2)[fixed]

    def entries(Z: Array) -> Array:
        return (left @ Z @ right)[fixed]

    def response(multipliers: Array) -> Array:
        M = np.zeros(fixed.shape, multipliers.dtype)
        M[fixed] = multipliers
        return left_H @ M @ right_H / weights

    def constrain(Z: Array) -> Array:
        size = abs(Z).max() or 1.0
        system, jacobi = (
            LinearOperator((count, count), product, dtype=np.result_type(Z, W))
            for product in (lambda m: entries(response(m)), lambda m: m / diagonal)
        )
        multipliers, _ = cg(system, entries(Z / size), rtol=1e-14, maxiter=2000, M=jacobi)
        return Z - size * response(multipliers)

    return constrain
