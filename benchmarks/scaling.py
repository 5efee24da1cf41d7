"""How time and peak memory grow with the unknown, up to 2000×2000."""

import time
import tracemalloc
import warnings

import numpy as np
from timing import cond, duration

import opsolve
from opsolve import Fixed, MultiSandwich, Sandwich, Symmetric, Toeplitz, lsqr, lstsq

SIZES = (250, 500, 1000, 2000)


def tasks(n):
    rng = np.random.default_rng(n)
    A, B, C = cond(n, n, 20, rng), cond(n, n, 20, rng), rng.standard_normal((n, n))
    op, pair, block = Sandwich(A, B), MultiSandwich([(A, B), (B, A)]), Fixed(np.s_[:10, :10], 1)
    right = Sandwich(None, B, dims=(n, n))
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
        "set-up of symmetric Toeplitz, fixed block": lambda: (
            Symmetric() & Toeplitz() & block
        ).parametrize((n, n)),
    }


def measure(task, n):
    start = time.perf_counter()
    task()
    seconds = time.perf_counter() - start
    tracemalloc.start()
    task()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return f"{duration(seconds)} ({peak / (8 * n * n):.1f})"


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "lsqr did not converge", opsolve.ConvergenceWarning)
    print("Time of one run (and its peak memory, in arrays of the size of X; LSQR's target is 8)")
    columns = [{name: measure(task, n) for name, task in tasks(n).items()} for n in SIZES]
    print(f"{'n':42}", *(f"{n:>16}" for n in SIZES))
    for name in columns[0]:
        print(f"{name:42}", *(f"{column[name]:>16}" for column in columns))
