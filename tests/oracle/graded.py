"""Dense least squares in any units, under equalities, with damping and a radius.

All is real. Ranks are judged after balancing, and Jacobi's SVD keeps the small singular values of
a matrix whose rows and columns differ in size.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg as la
from numpy.linalg import norm
from scipy.optimize import brentq

from .precise import extended

EPS = np.finfo(float).eps
#: A balanced singular value below this many roundings is zero.
ROUNDINGS = 64


def peaks(A, axis):
    found = abs(A).max(axis=axis, initial=0)
    return np.where(found > 0, found, 1)


def balanced(A):
    """Return r and c such that A / outer(r, c) has about 1 as the peak of each row and column."""
    c = peaks(A, 0)
    r = peaks(A / c, 1)
    for _ in range(6):
        r = r * np.sqrt(peaks(A / np.outer(r, c), 1))
        c = c * np.sqrt(peaks(A / np.outer(r, c), 0))
    return r, c


def orthonormal(A):
    """Return a basis of the range of A, by a QR factorisation that is accurate row by row."""
    if not A.size:
        return A
    order = np.argsort(-abs(A).max(axis=1))
    return la.qr(A[order], mode="economic", pivoting=True)[0][np.argsort(order)]


def svd(A):
    """Return U, s and V, with a value for each column."""
    m, n = A.shape
    A = np.pad(A, ((0, max(n - m, 0)), (0, 0)))
    if not A.size or max(np.ptp(np.log10(peaks(A, axis))) for axis in (0, 1)) < 1.5:
        U, s, VT = np.linalg.svd(A, full_matrices=False)
        return U[:m], s, VT.T
    s, U, V, work, *_ = la.lapack.dgejsv(A, joba=2, jobr=0)
    return U[:m], s * (work[0] / work[1]), V


class Spaces(NamedTuple):
    """Bases of a matrix's row space and null space, which are not orthonormal."""

    rows: np.ndarray
    null: np.ndarray
    #: Whether a wide gap parts the singular values that count from those that do not.
    is_clear: bool


def spaces(A, eps, sizes=None):
    """``sizes`` are those of the entries before any cancellation."""
    is_used = (A if sizes is None else sizes).any(axis=0)
    if is_used.any() and not is_used.all():
        # A zero column has no unit. Mixed into the other null vectors, it would swamp them.
        used = spaces(A[:, is_used], eps, None if sizes is None else sizes[:, is_used])
        into, zeros = np.eye(len(is_used))[:, is_used], np.eye(len(is_used))[:, ~is_used]
        return Spaces(into @ used.rows, np.hstack([into @ used.null, zeros]), used.is_clear)
    r, c = balanced(A if sizes is None else sizes)
    _, s, VT = np.linalg.svd(A / np.outer(r, c), full_matrices=len(A) < A.shape[1])
    largest = max(s.max(initial=0), 1)
    rank = int((s > ROUNDINGS * eps * largest).sum())
    is_clear = rank == len(s) or s[:rank].min(initial=largest) > eps**0.35 * largest
    return Spaces(VT[:rank].T * c[:, None], VT[rank:].T / c[:, None], is_clear)


def least_norm(A, b, row_space):
    W = orthonormal(row_space)
    U, s, V = svd(A @ W)
    x = np.zeros(len(W))
    for _ in range(2):
        x = x + W @ (V @ ((b - A @ x) @ U / s))
    return x


class Curve:
    """The minimisers of ‖M z − b‖² + λ ‖z‖² with E z = e, for every λ."""

    def __init__(self, M, b, E, e, eps):
        self.M, self.b = M, b
        self.start, self.Z, self.is_clear = np.zeros(M.shape[1]), np.eye(M.shape[1]), True
        if len(E):
            columns = peaks(M, 0)
            found, weights = spaces(E / columns, eps), 1 / peaks(E / columns, 1)
            self.Z, self.is_clear = orthonormal(found.null / columns[:, None]), found.is_clear
            self.start = least_norm(
                weights[:, None] * E, weights * e, found.rows * columns[:, None]
            )
        self.K, self.r = M @ self.Z, b - M @ self.start
        self.spaces = spaces(self.K, eps, abs(M) @ abs(self.Z))
        self.is_unique = not self.spaces.null.shape[1]
        self.U, self.s, self.V = svd(self.K)
        self.undamped = self.start + self.Z @ least_norm(self.K, self.r, self.spaces.rows)

    def at(self, multiplier):
        if not multiplier:
            return self.undamped
        w = self.V @ (self.s * (self.r @ self.U) / (self.s**2 + multiplier))
        return self.start + self.Z @ w

    def refined(self, multiplier):
        """Correct that point by its gradient, in extended precision, if the corrections shrink.

        Jacobi's SVD can lose five digits where the rows and the columns both differ in size.
        """
        z = self.at(multiplier)
        if not 0 < multiplier < np.inf:
            return z
        M = extended(self.M)

        def correction(z):
            gradient = ((self.b - M @ z) @ M - multiplier * z) @ self.Z
            return self.Z @ (self.V @ (gradient @ self.V / (self.s**2 + multiplier))).astype(float)

        step = correction(z)
        return z + step if norm(correction(z + step)) < norm(step) / 10 else z


def sizes_at(curves, multiplier):
    """Return the norms of the residual and of z, for several problems together."""
    points = [(curve, curve.at(multiplier)) for curve in curves]
    return norm([norm(c.b - c.M @ z) for c, z in points]), norm([norm(z) for _, z in points])


def root(function, curves):
    """Return the largest λ at which a rising function is zero, or an end of the range."""
    largest = max(curve.s.max(initial=0) for curve in curves) or 1
    grid = 2 * np.log(largest) + np.arange(60, -161, -10)

    def in_logarithms(t):
        return function(np.exp(t))

    # Far below the root, the function may be all rounding error.
    low = next((t for t in grid if in_logarithms(t) <= 0), None)
    if low is None or low == grid[0]:
        return np.exp(grid[-1] if low is None else low)
    return np.exp(brentq(in_logarithms, low, low + 10, xtol=1e-14))


def within(curves, radius, least):
    """Return the smallest λ ≥ least that keeps z within the radius."""
    if sizes_at(curves, least)[1] <= radius:
        return least
    return max(least, root(lambda t: radius - sizes_at(curves, t)[1], curves))


def gcv_score(curves, multiplier):
    data = sum(int((curve.M.any(axis=1) | (curve.b != 0)).sum()) for curve in curves)
    s = np.concatenate([curve.s for curve in curves])
    s = np.pad(np.sort(s)[::-1], (0, data))[:data]
    return sizes_at(curves, multiplier)[0] / (multiplier / (s * s + multiplier)).sum()


def curvature(curves, multiplier):
    """Return that of the L-curve, by differences."""
    h = 0.05
    x, y = np.log([sizes_at(curves, multiplier * np.exp(t)) for t in (-h, 0, h)]).T
    dx, dy, ddx, ddy = (x[2] - x[0]) / 2, (y[2] - y[0]) / 2, *np.diff([x, y], 2)[:, 0]
    return (dx * ddy - dy * ddx) / np.hypot(dx, dy) ** 3
