"""Costs that are no squares, each beside PyProximal or CVXPY.

A peer that iterates is stopped with hindsight, once its cost is within 1e-6 of the least. The
ratio is opsolve's time over the peer's plus 20 ms. The least cost is that of a far tighter solve.
"""

import contextlib
import time
import tracemalloc
import warnings

import cvxpy as cp
import numpy as np
import pylops
import pyproximal
import scipy.sparse as sp
from numpy.linalg import norm
from pyproximal.optimization.primal import ProximalGradient
from skimage import data, transform
from threadpoolctl import threadpool_limits
from timing import cond, duration

from opsolve import Symmetric, Unknown, huber, pinball, solve, tv

TOLERANCE, ALLOWANCE = 1e-6, 0.02


def picture(rng, n, noise):
    return transform.resize(data.coins(), (n, n)) + noise * rng.standard_normal((n, n))


def spikes(rng, shape, share):
    return rng.standard_normal(shape) * (rng.random(shape) < share)


def by_cvxpy(shape, cost, **attributes):
    def run(is_close):
        X = cp.Variable(shape, **attributes)
        start = time.process_time()
        cp.Problem(cp.Minimize(cost(X))).solve()
        return time.process_time() - start

    return run


def by_fista(op, b, term):
    """Count the steps that are needed, and then time a run of as many."""

    def steps(count, callback=None):
        tau = 0.98 / abs((op.H @ op).eigs(1, symmetric=True, tol=0.01)[0])
        squares, zeros = pyproximal.L2(op, b.ravel()), np.zeros(op.shape[1])
        ProximalGradient(
            squares, term, zeros, tau=tau, niter=count, acceleration="fista", callback=callback
        )

    def run(is_close):
        seen = []

        def watch(x):
            seen.append(None)
            if is_close(x):
                raise InterruptedError

        with contextlib.suppress(InterruptedError):
            steps(20_000, watch)
        start = time.process_time()
        steps(len(seen))
        return time.process_time() - start

    return run


# Each problem returns the unknown, the misfit and the cost as functions of it, and the peer.


def noisy_picture(rng, n=128):
    Y, D = picture(rng, n, 0.08), sp.csr_array(np.diff(np.eye(n), axis=0, append=np.eye(n)[-1:]))

    def theirs(X):
        steps = cp.vstack([cp.vec(D @ X, "C"), cp.vec(X @ D.T, "C")])
        return cp.sum_squares(X - Y) + 0.15 * cp.sum(cp.norm(steps, axis=0))

    return Unknown((n, n)), lambda X: X - Y, lambda X: 0.15 * tv(X), by_cvxpy((n, n), theirs)


def sparse_coefficients(rng, m=400, n=1000):
    A = cond(m, n, 10, rng)
    b = A @ spikes(rng, n, 0.03) + 0.01 * rng.standard_normal(m)
    peer = by_fista(pylops.MatrixMult(A), b, pyproximal.L1(0.005))
    return Unknown(n), lambda x: A @ x - b, lambda x: 0.01 * abs(x).sum(), peer


def few_sources(rng, m=80, n=400, k=20):
    A = cond(m, n, 10, rng)
    B = A @ (spikes(rng, (n, 1), 0.03) * rng.normal(size=(n, k))) + rng.normal(0, 0.01, (m, k))
    op, term = pylops.MatrixMult(A, (k,)), pyproximal.L21(k, 0.01)
    rows_last = pylops.Transpose((k, n), (1, 0))
    fista = by_fista(op @ rows_last, B, term)
    return (
        Unknown((n, k)),
        lambda X: A @ X - B,
        lambda X: 0.02 * norm(X, axis=1).sum(),
        lambda is_close: fista(lambda x: is_close(rows_last @ x)),
    )


def ratings(rng, m=150, n=100):
    seen = 1.0 * (rng.random((m, n)) < 0.25)
    Y = seen * rng.normal(rng.normal(size=(m, 4)) @ rng.normal(size=(4, n)), 0.1)
    peer = by_fista(pylops.Diagonal(seen.ravel()), Y, pyproximal.Nuclear((m, n), 0.75))
    return Unknown((m, n)), lambda X: seen * X - Y, lambda X: 1.5 * norm(X, "nuc"), peer


def steps_in_a_record(rng, n=10_000):
    y = np.cumsum(spikes(rng, n, 0.003)) + 0.3 * rng.standard_normal(n)
    peer = by_cvxpy(n, lambda x: cp.sum_squares(x - y) + 10 * cp.tv(x))
    return Unknown(n), lambda x: x - y, lambda x: 10 * tv(x), peer


def symmetric_with_outliers(rng, m=40, n=20):
    A, S = cond(m, n, 5, rng), rng.standard_normal((n, n))
    C = rng.normal(A @ (S + S.T) @ A.T, 0.01) + 5 * spikes(rng, (m, m), 0.1)
    peer = by_cvxpy((n, n), lambda X: cp.sum(cp.huber(A @ X @ A.T - C, 0.02)), symmetric=True)
    return Unknown((n, n), Symmetric()), None, lambda X: huber(A @ X @ A.T - C, 0.02), peer


def upper_quantile(rng, m=3000, n=20):
    A = np.c_[np.ones(m), rng.standard_normal((m, n - 1))]
    b = A @ rng.standard_normal(n) + rng.exponential(size=m)
    peer = by_cvxpy(n, lambda x: 0.5 * cp.norm1(b - A @ x) + 0.4 * cp.sum(b - A @ x))
    return Unknown(n), None, lambda x: pinball(b - A @ x, 0.9), peer


def least_worst_error(rng, m=1500, n=30):
    t = np.linspace(-1, 1, m)
    A, b = np.polynomial.chebyshev.chebvander(t, n - 1), abs(t)
    peer = by_cvxpy(n, lambda x: cp.norm_inf(A @ x - b))
    return Unknown(n), None, lambda x: abs(A @ x - b).max(), peer


PROBLEMS = [
    noisy_picture,
    sparse_coefficients,
    few_sources,
    ratings,
    steps_in_a_record,
    symmetric_with_outliers,
    upper_quantile,
    least_worst_error,
]


def compare(problem):
    X, misfit, cost, peer = problem(np.random.default_rng(0))

    def ours(**keywords):
        start = time.process_time()
        result = solve(misfit and misfit(X) == 0, cost=cost(X), **keywords)
        return time.process_time() - start, result

    def value(x):
        x = x.reshape(X.shape)
        return cost(x) + (norm(misfit(x)) ** 2 if misfit else 0)

    seconds, result = min((ours() for _ in range(2)), key=lambda pair: pair[0])
    with warnings.catch_warnings(action="ignore"):
        least = min(value(result.x), value(ours(rtol=1e-9, maxiter=3000, x0={X: result.x})[1].x))
    theirs, error = peer(lambda x: value(x) <= least * (1 + TOLERANCE)), value(result.x) / least - 1
    ratio = seconds / (theirs + ALLOWANCE)
    print(
        f"    {problem.__name__:28}{ratio:5.2f} × ({duration(seconds)} against "
        f"{duration(theirs)}), {result.method}, {result.iterations} steps, cost off by {error:.0e}"
    )
    return ratio if result.converged and error <= TOLERANCE else np.inf


def costs(rng):
    with threadpool_limits(1):
        ratios = list(map(compare, PROBLEMS))
    mean, worst = np.exp(np.mean(np.log(ratios))), max(ratios)
    verdict = "met" if mean <= 0.5 and worst <= 3 else "MISSED"
    print(f"    geometric mean {mean:.2f}, largest {worst:.1f} (targets ≤ 0.5 and ≤ 3: {verdict})")


def step_of_total_variation(rng):
    """Print the time of one step, and the peak memory, for each pixel."""
    for n in (256, 1024):
        Y, X, marks = picture(rng, n, 0.08), Unknown((n, n)), []
        problem = {"equations": X == Y, "cost": 0.15 * tv(X), "maxiter": 40}
        with warnings.catch_warnings(action="ignore"), threadpool_limits(1):
            solve(**problem, callback=lambda _, marks=marks: marks.append(time.process_time()))
            tracemalloc.start()
            solve(**problem)
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
        step = np.median(np.diff(marks))
        print(
            f"    {n}×{n}: {duration(step)} a step, which is {1e9 * step / Y.size:.0f} ns a pixel; "
            f"at most {peak / Y.nbytes:.0f} pictures in memory"
        )
