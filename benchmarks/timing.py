"""Timing rivals in turn, and the test matrices that the benchmarks share."""

import statistics
import time

import numpy as np
from scipy.sparse.linalg import LinearOperator


def race(rivals, rounds=5, seconds=20.0, calls=1):
    """Return each rival's median time for one call, and its last result.

    The rivals take turns. One that has used up ``seconds`` sits out the remaining rounds, so a
    very slow peer runs once. Every other turn starts with a call that is not timed, which warms
    the caches and lets the last rival's BLAS threads go to sleep.
    """
    times, results = {name: [] for name in rivals}, {}
    for _ in range(rounds):
        for name, function in rivals.items():
            if sum(times[name]) * calls > seconds:
                continue
            start = time.perf_counter()
            results[name] = function()
            if (first := time.perf_counter() - start) > 3:
                times[name].append(first)
                continue
            while calls == 1 and time.perf_counter() - start < 0.2:
                function()
            start = time.perf_counter()
            for _ in range(calls):
                function()
            times[name].append((time.perf_counter() - start) / calls)
    return {name: statistics.median(values) for name, values in times.items()}, results


def duration(seconds):
    for unit, size in (("s", 1), ("ms", 1e-3), ("µs", 1e-6)):
        if seconds >= size or unit == "µs":
            return f"{seconds / size:.3g} {unit}"
    raise AssertionError


def cond(m, n, c, rng):
    """Return a random m×n matrix whose singular values fall geometrically from 1 to 1/c."""
    k = min(m, n)
    U, V = (np.linalg.qr(rng.standard_normal((rows, k)))[0] for rows in (m, n))
    return U * np.geomspace(1, 1 / c, k) @ V.T


def by_hand(A, B):
    """Return X ↦ A X B as an expert would write it for SciPy."""
    (m, n), (p, q) = A.shape, B.shape
    return LinearOperator(
        (m * q, n * p),
        matvec=lambda x: (A @ x.reshape(n, p) @ B).ravel(),
        rmatvec=lambda y: (A.T @ y.reshape(m, q) @ B.T).ravel(),
        dtype=float,
    )


def error(X, reference):
    return np.linalg.norm(np.ravel(X) - np.ravel(reference)) / np.linalg.norm(reference)
