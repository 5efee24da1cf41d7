"""Single products and single steps, against the bare arithmetic."""

import warnings
from functools import partial

import pylops
import scipy.linalg
import scipy.optimize
import scipy.sparse
import scipy.sparse.linalg as sla
from timing import by_hand, cond, race, report_cost

import opsolve
from opsolve import Sandwich


def product(rng):
    for n, target in ((32, 2), (128, 1.1), (512, 1.05)):
        A, X, B = rng.standard_normal((3, n, n))
        kron = pylops.Kronecker(pylops.MatrixMult(A), pylops.MatrixMult(B.T))
        rivals = {
            "opsolve": partial(Sandwich(A, B).matvec, X.ravel()),
            "bare": lambda A=A, X=X, B=B: A @ X @ B,
            "PyLops": partial(kron.matvec, X.ravel()),
        }
        times, _ = race(rivals, rounds=61, turn=0.03)
        report_cost(f"Product, n = {n}", times, "bare", target)


def steps(label, A, B, C, target, with_pylops=True):
    def ours():
        with warnings.catch_warnings(action="ignore", category=opsolve.ConvergenceWarning):
            return opsolve.lsqr(Sandwich(A, B), C, rtol=0, maxiter=200).iterations

    def scipys():
        return sla.lsqr(by_hand(A, B), C.ravel(), atol=0, btol=0, conlim=0, iter_lim=200)[2]

    def pylopss():
        op = pylops.Kronecker(pylops.MatrixMult(A), pylops.MatrixMult(B.T))
        return pylops.lsqr(op, C.ravel(), atol=0, btol=0, conlim=0, niter=200, calc_var=False)[2]

    rivals = {"opsolve": ours, "SciPy": scipys} | ({"PyLops": pylopss} if with_pylops else {})
    times, counts = race(rivals, rounds=61, seconds=30, turn=0.02)
    assert set(counts.values()) == {200}, counts
    report_cost(label, {name: t / 200 for name, t in times.items()}, "SciPy", target)


def step(rng):
    for n, target in ((32, 0.9), (128, 1), (512, 1)):
        A, B, C = cond(n, n, 100, rng), cond(n, n, 100, rng), rng.standard_normal((n, n))
        steps(f"LSQR step, n = {n}", A, B, C, target)


def sparse_step(rng, n=1024):
    A, B = (
        scipy.sparse.dia_array((rng.standard_normal((3, n)), [-1, 0, 1]), shape=(n, n)).tocsr()
        for _ in range(2)
    )
    C = rng.standard_normal((n, n))
    steps(f"LSQR step, tridiagonal, n = {n}", A, B, C, 1, with_pylops=False)
