"""Exact minimisers for the physical sweep, from code that shares nothing with the package.

Each is found by a balanced factorisation in double precision, and refined on residuals in long
double. An answer counts only if the refinement finds it again after a disturbance.
"""

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from scipy.optimize import brentq

ACCURACY = 1e-10


class UnconfirmedError(Exception):
    """The reference cannot vouch for its own answer."""


def extended(A):
    return A.astype(np.clongdouble if np.iscomplexobj(A) else np.longdouble)


def double(A):
    return A.astype(complex if np.iscomplexobj(A) else float)


def norm(x):
    return np.sqrt(np.sum(abs(x) ** 2))


def power_of_two(sizes):
    return np.ldexp(1.0, np.frexp(double(sizes))[1])


def refine(x, correction, parts):
    """Add corrections until they vanish or stop shrinking."""
    previous = np.inf
    for _ in range(40):
        step = correction(x)
        x = x + step
        change = max(norm(d) / norm(p) for d, p in zip(parts(step), parts(x), strict=True))
        if change < ACCURACY / 100 or (previous <= change < 100 * ACCURACY):
            break
        previous = change
    return x


def confirmed(zero, correction, parts=lambda x: [x]):
    """Return the parts of the fixed point, if a second start leads to the same ones.

    Small corrections alone prove nothing, since the factorisation may be blind to a direction.
    """
    first = refine(zero, correction, parts)
    disturbance = 1e-5 * np.random.default_rng(0).standard_normal(first.shape)
    second = refine(first * (1 + disturbance), correction, parts)
    for a, b in zip(parts(first), parts(second), strict=True):
        if not norm(a - b) <= ACCURACY * norm(b):
            raise UnconfirmedError
    return parts(second)


def square_system(A, b):
    """Solve A x = b, for a dense or sparse A."""
    A, b = extended(sp.csr_array(A)), extended(b)
    rows = sp.diags_array(1 / power_of_two(abs(A).max(axis=1).toarray().ravel()))
    try:
        lu = sla.splu(sp.csc_array(rows @ double(A)))
    except RuntimeError as error:
        raise UnconfirmedError from error
    return confirmed(0 * b, lambda x: lu.solve(rows @ double(b - A @ x)))[0]


def least_squares(A, b, split=lambda x: [x]):
    """Minimise ‖A x − b‖, and return ``split(x)``, with each part accurate on its own scale.

    This is Björck's refinement of r + A x = b, Aᴴ r = 0. Sorting the rows and pivoting the columns
    makes the QR factorisation safe for heavy weights.
    """
    A, b = extended(A), extended(b)
    m, n = A.shape
    columns = power_of_two(abs(A).max(axis=0))
    A = A / columns
    order = np.argsort(-abs(A).max(axis=1))
    Q, R, pivots = la.qr(double(A[order]), mode="economic", pivoting=True)
    A, B = A[order][:, pivots], b[order].reshape(m, -1)
    AH, QH, restore = A.conj().T.copy(), Q.conj().T, np.argsort(pivots)

    def correction(state):
        r, x = state[:m], state[m:]
        f, g = double(B - r - np.dot(A, x)), double(-np.dot(AH, r))
        h = QH @ f - la.solve_triangular(R, g, trans="C", check_finite=False)
        return np.vstack([f - Q @ h, la.solve_triangular(R, h, check_finite=False)])

    def parts(state):
        return split((state[m:][restore] / columns[:, None]).reshape(n, *b.shape[1:]))

    return confirmed(np.zeros((m + n, B.shape[1]), B.dtype), correction, parts)


def stacked(A, b, damp):
    """Return the plain least-squares problem that is equivalent to the damped one."""
    if not damp:
        return A, b
    n = A.shape[1]
    zeros = np.zeros((n, *b.shape[1:]), b.dtype)
    return np.vstack([A, damp * np.eye(n, dtype=A.dtype)]), np.concatenate([b, zeros])


def damped(A, b, damp):
    """Minimise ‖A x − b‖² + damp² ‖x‖²."""
    return least_squares(*stacked(extended(A), extended(b), damp))[0]


def bounded(A, b, radius):
    """Minimise ‖A x − b‖ subject to ‖x‖ ≤ radius."""
    x = damped(A, b, 0)
    if norm(x) <= radius:
        return x

    def excess(log_damp):
        return float(np.log(norm(damped(A, b, np.exp(log_damp))) / radius))

    high = np.log(4 * float(norm(extended(b))) / radius)
    root = brentq(excess, high - 60, high, xtol=ACCURACY / 100)
    if not excess(root - ACCURACY) > 0 > excess(root + ACCURACY):
        raise UnconfirmedError
    return damped(A, b, np.exp(root))


def product(A, B, C):
    """Minimise ‖A X B − C‖. The halves are taken in both orders, since errors may compound."""
    first = damped(B.T, damped(A, C, 0).T, 0).T
    second = damped(A, damped(B.T, C.T, 0).T, 0)
    if not norm(first - second) <= ACCURACY * norm(first):
        raise UnconfirmedError
    return first


def schur_solver(A, B, discrete):
    """Return a function that solves A X + X B = C, or X − A X B = C, in double precision."""

    def triangular(M):
        M, (d, _) = la.matrix_balance(double(M), permute=False, separate=True)
        T, U = la.schur(M, output="complex")
        return T, d[:, None] * U, U.conj().T / d

    (S, U, U_inverse), (T, V, V_inverse) = triangular(A), triangular(B)
    identity = np.eye(len(S))

    def solve(C):
        Y = U_inverse @ double(C) @ V
        if discrete:
            for j in range(len(T)):
                column = Y[:, j] + S @ (Y[:, :j] @ T[:j, j])
                Y[:, j] = la.solve_triangular(identity - T[j, j] * S, column, check_finite=False)
        else:
            Y, scale, _ = la.lapack.ztrsyl(S, T, Y)
            Y = Y / scale
        X = U @ Y @ V_inverse
        return X if np.iscomplexobj(C) else X.real

    return solve


def factor(A):
    """Return A in long double, and sparse if that makes its products cheaper."""
    return extended(sp.csr_array(A) if np.count_nonzero(A) < A.size / 2 else A)


def sylvester(A, B, C):
    """Solve A X + X B = C."""
    solve = schur_solver(A, B, discrete=False)
    A, B, C = factor(A), factor(B), extended(C)
    return confirmed(0 * C, lambda X: solve(C - A @ X - X @ B))[0]


def stein(A, Q):
    """Solve X − A X Aᴴ = Q."""
    solve = schur_solver(A, A.conj().T, discrete=True)
    A, Q = factor(A), extended(Q)
    return confirmed(0 * Q, lambda X: solve(Q - X + A @ X @ A.conj().T))[0]


def generalised_lyapunov(A, E, C):
    """Solve A X Eᴴ + E X Aᴴ = C."""
    G = la.inv(double(E))
    F = G @ double(A)
    solve = schur_solver(F, F.conj().T, discrete=False)
    A, E, C = factor(A), factor(E), extended(C)

    def correction(X):
        residual = C - A @ X @ E.conj().T - E @ X @ A.conj().T
        return solve(G @ double(residual) @ G.conj().T)

    return confirmed(0 * C, correction)[0]
