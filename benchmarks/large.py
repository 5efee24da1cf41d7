"""Unknowns that are too large to store. Run by itself, it shows their growth."""

import time
import tracemalloc

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from neighbours.common import plate, rod
from timing import duration, error, race

from opsolve import LowRank, Pattern, Symmetric, Unknown, solve


def peak(task):
    """Return the most that NumPy's arrays took, in MiB. Sparse LU factors are not among them."""
    tracemalloc.start()
    task()
    found = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return found / 2**20


def stiffness(rng, n):
    mesh, (modes, forces) = plate(n), rng.normal(size=(2, n * n, 6))
    rows, columns = mesh.tocoo().coords
    edges = np.minimum(rows, columns).astype(int) * n * n + np.maximum(rows, columns)
    edge = np.unique(edges, return_inverse=True)[1]

    def ours():
        K = Unknown(mesh.shape, Symmetric() & Pattern(mesh), storage="sparse")
        return solve(K @ modes == forces)

    def specialist():
        M = sp.vstack([sp.coo_array((mode[columns], (rows, edge))) for mode in modes.T], "csr")
        values = sla.lsqr(M, forces.ravel("F"), atol=1e-12, btol=1e-12)[0]
        return sp.csr_array((values[edge], (rows, columns)))

    return ours, specialist


def stiffness_matrix(rng):
    ours, specialist = stiffness(rng, 316)
    times, results = race({"opsolve": ours, "specialist": specialist}, 3, turn=0)
    ratio, memory = times["opsolve"] / times["specialist"], peak(ours)
    difference = error(results["opsolve"].x.data, results["specialist"].data)
    verdict = "met" if ratio <= 3 and memory < 1900 and difference < 1e-6 else "MISSED"
    print(
        f"A sparse stiffness matrix of order 99,856\n"
        f"    opsolve {duration(times['opsolve'])}, {memory:.0f} MiB: "
        f"{ratio:.1f} × the specialist, differs by {difference:.0e} (target ≤ 3: {verdict})"
    )


def heat(n, speed=0):
    """Diffusion on the unit square, and a flow along one axis."""
    slope = sp.diags_array([-1.0, 1.0], offsets=[-1, 1], shape=(n, n)) * (n + 1) / 2
    return sp.csc_array(-((n + 1) ** 2) * plate(n) - speed * sp.kron(slope, sp.eye_array(n)))


def lightly_damped(n):
    """A chain of masses and springs in first-order form. Its lowest mode has 1 % damping."""
    K, unit = rod(n) * ((n + 1) / np.pi) ** 2, sp.eye_array(n)
    return sp.block_array([[None, unit], [-K, -0.018 * unit - 0.002 * K]], format="csc")


def gramian(A, B):
    X = Unknown(A.shape, storage="lowrank")
    return solve(A @ X + X @ A.T == -LowRank(B, B.T), rtol=1e-10)


def residual(A, B, Z):
    R, k = np.linalg.qr(np.hstack([A @ Z, Z, B]), "r"), Z.shape[1]
    half = R[:, :k] @ R[:, k : 2 * k].T
    return np.linalg.norm(half + half.T + R[:, 2 * k :] @ R[:, 2 * k :].T) / np.linalg.norm(B.T @ B)


def by_pymor(A, B):
    from pymor.core.logger import set_log_levels
    from pymor.operators.numpy import NumpyMatrixOperator
    from pymor.solvers.matrix_equations.equations import LyapunovEquation

    set_log_levels({"pymor": "ERROR"})
    op = NumpyMatrixOperator(sp.csc_matrix(A))
    return LyapunovEquation(op, None, op.source.from_numpy(B)).solve_lr().to_numpy()


def lyapunov(label, A, B, target):
    rivals = {"opsolve": lambda: gramian(A, B), "pyMOR": lambda: by_pymor(A, B)}
    times, results = race(rivals, 3, turn=0)
    factors = results["opsolve"].x.sqrt(), results["pyMOR"]
    print(f"Lyapunov, {label}")
    for name, Z in zip(rivals, factors, strict=True):
        misfit = residual(A, B, Z)
        print(f"    {name} {duration(times[name])}, rank {Z.shape[1]}, residual {misfit:.0e}")
    ratio = times["pyMOR"] / times["opsolve"]
    is_met = ratio >= (target or 0) and factors[0].shape[1] <= factors[1].shape[1]
    verdict = f" (target ≥ {target}: {'met' if is_met else 'MISSED'})" if target else ""
    memory = peak(rivals["opsolve"])
    print(f"    {ratio:.1f} × as long{verdict}; opsolve's arrays took {memory:.0f} MiB")


def gramians(rng, n=200):
    B = rng.standard_normal((n * n, 2))
    lyapunov("heat on a 200×200 grid", heat(n), B, 3)
    lyapunov("the same with a flow", heat(n, 100), B, 3)
    force = np.zeros((4000, 2))
    force[[2600, 3300], [0, 1]] = 1
    lyapunov("2,000 masses and springs, lightly damped", lightly_damped(2000), force, None)


def print_growth():
    rng = np.random.default_rng(0)
    tasks = {f"sparse, order {n * n:,}": stiffness(rng, n)[0] for n in (100, 316, 1000)}
    for n in (100, 316):
        A, B = heat(n), rng.standard_normal((n * n, 2))
        tasks[f"low rank, order {n * n:,}"] = lambda A=A, B=B: gramian(A, B)
    for name, task in tasks.items():
        start = time.perf_counter()
        assert task().converged
        print(
            f"{name:28}{duration(time.perf_counter() - start):>8}{peak(task):6.0f} MiB", flush=True
        )


if __name__ == "__main__":
    print_growth()
