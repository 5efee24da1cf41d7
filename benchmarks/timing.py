"""Timing rivals in turn, and the test matrices that the benchmarks share."""

import itertools
import statistics
import time

import numpy as np
from scipy.sparse.linalg import LinearOperator


def race(rivals, rounds, seconds=20.0, turn=0.2):
    """Return each rival's median time for one call, and its last result.

    The rivals take turns. A turn starts with ``turn`` seconds of calls that are not timed, which
    warm the caches and let the last rival's BLAS threads go to sleep, and then times calls for as
    long again. A call of over three seconds needs no warm-up. A rival that has used up ``seconds``
    sits out the remaining rounds.
    """
    times, results = {name: [] for name in rivals}, {}

    def calls(name):
        taken, end = [], time.perf_counter() + turn
        while (start := time.perf_counter()) < end or not taken:
            result = rivals[name]()
            taken.append(time.perf_counter() - start)
            results[name] = result
        return taken

    for _, name in itertools.product(range(rounds), rivals):
        if sum(times[name]) < seconds:
            warm_up = calls(name)
            times[name].append(statistics.median(warm_up if warm_up[0] > 3 else calls(name)))
    return {name: statistics.median(values) for name, values in times.items()}, results


def duration(seconds):
    unit, size = ("s", 1) if seconds >= 1 else ("ms", 1e-3) if seconds >= 1e-3 else ("µs", 1e-6)
    return f"{seconds / size:.3g} {unit}"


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


def report_cost(label, times, peer, target):
    ratio = times["opsolve"] / times[peer]
    others = "; ".join(f"{name} {duration(t)}" for name, t in times.items())
    verdict = "met" if ratio <= target else "MISSED"
    print(f"{label}: {ratio:.2f} × {peer} (target ≤ {target}: {verdict})\n    {others}")


def report_speedup(label, ours, peers, measure, what="error"):
    """Race ``ours`` against each peer, given as name: (function, target)."""
    times, results = race({"opsolve": ours} | {name: run for name, (run, _) in peers.items()}, 9)
    result = results["opsolve"]
    mine = measure(result.x)
    print(f"{label}\n    opsolve ({result.method}) {duration(times['opsolve'])}, {what} {mine:.1e}")
    for name, (_, target) in peers.items():
        ratio, theirs = times[name] / times["opsolve"], measure(results[name])
        met = result.converged and ratio >= target and mine <= max(theirs, 1e-8)
        print(
            f"    {name} {duration(times[name])}, {what} {theirs:.1e}: {ratio:,.1f} × as long "
            f"(target ≥ {target}: {'met' if met else 'MISSED'})"
        )
