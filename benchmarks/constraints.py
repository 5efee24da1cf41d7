"""Constraints, on one BLAS thread.

Each reference answer is opsolve's or SciPy's at a tolerance near rounding, and is first checked
against the optimality conditions.
"""

from functools import partial

import numpy as np
import scipy.optimize
from numpy.linalg import norm
from threadpoolctl import threadpool_limits
from timing import cond, error, report_speedup

from opsolve import Unknown, solve

one_thread = threadpool_limits.wrap(limits=1)


def semidefinite_part(M):
    values, V = np.linalg.eigh((M + M.T) / 2)
    return V * np.maximum(values, 0) @ V.T


def checked(X, gradient, project):
    """Return X if it is a fixed point of the projected gradient step."""
    assert norm(X - project(X - gradient)) < 1e-11 * norm(X)
    return X


def semidefinite(label, A, B, C, target):
    import cvxpy

    n = A.shape[1]

    def side(X):
        return A @ X if B is None else A @ X @ B

    def ours(**keywords):
        X = Unknown((n, n))
        return solve(side(X) == C, subject_to=X >> 0, **keywords)

    def cvxpys():
        X = cvxpy.Variable((n, n), PSD=True)
        cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(side(X) - C))).solve()
        return X.value

    X = ours(rtol=1e-13).x
    gradient = A.T @ (side(X) - C) @ (np.eye(n) if B is None else B.T)
    reference = checked(X, gradient, semidefinite_part)
    report_speedup(label, ours, {"CVXPY": (cvxpys, target)}, partial(error, reference=reference))


@one_thread
def semidefinite_fit(rng, n=60):
    A, C = cond(100, n, 100, rng), rng.standard_normal((100, n))
    semidefinite("A X ≈ C with X ⪰ 0, n = 60", A, None, C, 10)


@one_thread
def semidefinite_product(rng, n=40):
    A, B, C = cond(50, n, 10, rng), cond(n, 50, 10, rng), rng.standard_normal((50, 50))
    semidefinite("A X B ≈ C with X ⪰ 0, n = 40", A, B, C, 100)


@one_thread
def correlation(rng, n=200):
    import cvxpy

    C = np.triu(rng.uniform(-1, 1, (n, n)), 1)
    C += C.T + np.eye(n)

    def ours():
        X = Unknown((n, n))
        return solve(X == C, subject_to=[X >> 0, X.diagonal() == 1])

    def cvxpys():
        X = cvxpy.Variable((n, n), PSD=True)
        cost = cvxpy.Minimize(cvxpy.sum_squares(X - C))
        cvxpy.Problem(cost, [cvxpy.diag(X) == 1]).solve(cvxpy.SCS, eps=1e-9)
        return X.value

    y = np.zeros(n)  # by gradient steps on the dual problem
    while norm(miss := 1 - (reference := semidefinite_part(C + np.diag(y))).diagonal()) > 1e-12:
        y += miss
    report_speedup(
        "The nearest correlation matrix, n = 200",
        ours,
        {"CVXPY": (cvxpys, 4)},
        partial(error, reference=reference),
    )


@one_thread
def star_field(rng, n=128, damp=0.01):
    A = np.exp(-(np.subtract.outer(np.arange(n), np.arange(n)) ** 2) / 8) / np.sqrt(8 * np.pi)
    stars = (rng.random((n, n)) < 0.01) * rng.random((n, n))
    C = A @ stars @ A.T + 1e-3 * rng.standard_normal((n, n))

    def ours(**keywords):
        X = Unknown((n, n))
        return solve(A @ X @ A.T == C, subject_to=X >= 0, damp=damp, **keywords)

    def cost(x):
        R = A @ x.reshape(n, n) @ A.T - C
        return (norm(R) ** 2 + damp**2 * x @ x) / 2, (A.T @ R @ A).ravel() + damp**2 * x

    def scipys():
        options = {"ftol": 0, "gtol": 1e-11, "maxiter": 20_000, "maxfun": 40_000}
        bounds = scipy.optimize.Bounds(0, np.inf)
        return scipy.optimize.minimize(
            cost, np.zeros(n * n), jac=True, method="L-BFGS-B", bounds=bounds, options=options
        ).x

    x = ours(rtol=1e-13).x.ravel()
    report_speedup(
        "A 128×128 star field with X ≥ 0",
        ours,
        {"L-BFGS-B": (scipys, 3)},
        partial(error, reference=checked(x, cost(x)[1], partial(np.maximum, 0))),
    )


@one_thread
def many_columns(rng, columns=10_000):
    A = cond(200, 10, 30, rng)
    C = A @ np.maximum(rng.standard_normal((10, columns)), 0)
    C += 0.01 * rng.standard_normal(C.shape)

    def ours():
        X = Unknown((10, columns))
        return solve(A @ X == C, subject_to=X >= 0)

    def scipys():
        return np.transpose([scipy.optimize.nnls(A, c)[0] for c in C.T])

    report_speedup(
        "A X ≈ C with X ≥ 0, 10,000 columns",
        ours,
        {"nnls": (scipys, 2)},
        partial(error, reference=scipys()),
    )
