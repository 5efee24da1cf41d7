"""How time and peak memory grow with the unknown: up to 2000×2000, and then for each method."""

import time
import tracemalloc
import warnings
from functools import partial
from unittest import mock

import numpy as np
from neighbours import fields, standard
from timing import cond, duration

import opsolve
from opsolve import Fixed, MultiSandwich, Sandwich, Symmetric, Toeplitz, Unknown, lsqr, lstsq, solve

SIZES = (250, 500, 1000, 2000)
#: With little memory the largest problems fall to plain steps, which could take hours.
SECONDS = 200

#: One problem for each method, and the power of its size that counts the unknown's entries.
GROWING = [
    (standard.stacked_equations, 2),
    (standard.diagonal_unknown, 2),
    (standard.toeplitz_unknown, 2),
    (standard.triangular_unknown, 2),
    (standard.regression_with_holes, 2),
    (standard.sparse_system, 2),
    (standard.stiff_smoother, 1),
    (standard.spline_with_holes, 2),
    (standard.symmetric_damped, 2),
    (standard.symmetric_product_damped, 2),
    (standard.deblurring_with_smoothness, 2),
    (standard.fixed_block, 2),
    (standard.bilinear_lyapunov_symmetric, 2),
    (standard.generalised_lyapunov, 2),
    (standard.transposed_sylvester, 2),
    (standard.poisson_in_a_cube, 3),
    (fields.heat_in_space_and_time, 2),
]


def tasks(n):
    rng = np.random.default_rng(n)
    A, B, C = cond(n, n, 20, rng), cond(n, n, 20, rng), rng.standard_normal((n, n))
    op, pair, block = Sandwich(A, B), MultiSandwich([(A, B), (B, A)]), Fixed(np.s_[:10, :10], 1)
    X, right = Unknown((n, n)), Sandwich(None, B, dims=(n, n))
    sylvester, stable = (Sandwich(F, None, dims=(n, n)) + right for F in (A, A - 2 * np.eye(n)))
    return {
        "LSQR, 10 steps": lambda: lsqr(op, C, maxiter=10),
        "LSQR, 20 steps": lambda: lsqr(op, C, maxiter=20),
        "LSQR, 20 steps, symmetric": lambda: lsqr(op, C, maxiter=20, structure=Symmetric()),
        "one product": lambda: lstsq(op, C),
        "one product, bounded": lambda: lstsq(op, C, radius=n),
        "symmetric, fixed block": lambda: lstsq(op, C, structure=Symmetric() & block),
        "two unknowns": lambda: lstsq(pair, C),
        "Sylvester": lambda: lstsq(sylvester, C),
        "Sylvester, stable": lambda: lstsq(stable, C),
        "bounds, 20 steps": lambda: solve(A @ X @ B == C, subject_to=X >= 0, maxiter=20),
        "semidefinite, 20 steps": lambda: solve(A @ X == C, subject_to=X >> 0, maxiter=20),
        "row sums": lambda: solve(A @ X == C, subject_to=X.sum(axis=1) == 1),
        "set-up of symmetric Toeplitz, fixed block": lambda: (
            Symmetric() & Toeplitz() & block
        ).parametrize((n, n)),
    }


def measure(task):
    """Return the result, the seconds and the peak bytes."""
    start = time.perf_counter()
    result = task()
    seconds = time.perf_counter() - start
    tracemalloc.start()
    task()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return result, seconds, peak


def in_arrays(task, n):
    _, seconds, peak = measure(task)
    return f"{duration(seconds)} ({peak / (8 * n * n):.1f})"


@mock.patch.object(standard, "solve", partial(solve, time_limit=SECONDS))
def print_growth():
    print("Time (and peak MiB) at 0.1, 0.3, 1, 3 and 10 times the usual number of entries")
    for problem, power in GROWING:
        sizes = problem.__defaults__[0] * np.logspace(-1, 1, 5) ** (1 / power)
        runs = [measure(problem(np.random.default_rng(0), round(n))[0]) for n in sizes]
        cells = [
            f"{duration(seconds)} ({peak / 2**20:.0f})" if result.converged else result.status.name
            for result, seconds, peak in runs
        ]
        methods = dict.fromkeys(result.method for result, _, _ in runs)
        print(f"{problem.__name__:28}", *(f"{cell:>15}" for cell in cells), *methods, flush=True)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".* did not converge", opsolve.ConvergenceWarning)
    print("Time of one run (and its peak memory, in arrays of the size of X; LSQR's target is 8)")
    columns = [{name: in_arrays(task, n) for name, task in tasks(n).items()} for n in SIZES]
    print(f"{'n':42}", *(f"{n:>16}" for n in SIZES))
    for name in columns[0]:
        print(f"{name:42}", *(f"{column[name]:>16}" for column in columns))
    print_growth()
