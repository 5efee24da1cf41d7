"""What every rank runs, under test_mpi.py. Each case compares with the serial answer."""

import contextlib
import io

import numpy as np
import papers
import pylops
import pylops_mpi
import pytest
import scipy.sparse
from mpi4py import MPI
from oracle import assert_close, flat, matrix, random
from pylops_mpi import DistributedArray, Partition

import opsolve as ops
from opsolve import ConvergenceWarning, Fixed, MultiSandwich, Sandwich, Symmetric, lstsq
from opsolve.mpi import DistributedMultiSandwich, DistributedSandwich

RANK, RANKS = MPI.COMM_WORLD.rank, MPI.COMM_WORLD.size
LAST = RANK == RANKS - 1
even = DistributedArray.to_dist


def uneven(X):
    """Give rank 0 nearly all rows, the last rank one, and any other rank none."""
    rows = [len(X) - 1, *[0] * (RANKS - 2), 1] if RANKS > 1 else [len(X)]
    return even(X, local_shapes=[(k, *X.shape[1:]) for k in rows])


def gathered(X):
    return tuple(map(gathered, X)) if isinstance(X, tuple) else X.asarray()


@pytest.fixture(autouse=True)
def small_panels(monkeypatch):
    monkeypatch.setattr("opsolve.mpi.slabs.PANEL", 2)


KINDS = [np.asarray, scipy.sparse.csr_array, even, uneven]


@pytest.mark.parametrize("left", KINDS)
@pytest.mark.parametrize("right", KINDS)
@pytest.mark.parametrize(("m", "n", "p", "q"), [(8, 7, 5, 6), (2, 5, 7, 1)])
def test_products(rng, dtype, left, right, m, n, p, q):
    A, B, X, Y = (random(rng, shape, dtype) for shape in [(m, n), (p, q), (n, p), (m, q)])
    op = DistributedSandwich(left(A), right(B))
    op, serial = 3j * op - op, (3j - 1) * Sandwich(A, B)
    assert isinstance(op, pylops_mpi.MPILinearOperator)
    for spread in (even, uneven):
        assert_close(gathered(op @ spread(X)), serial @ X, 1e-13)
        assert_close(gathered(op.H.apply(spread(Y))), serial.H @ Y, 1e-13)
        assert_close(gathered(op @ spread(X.ravel())), serial @ X, 1e-13)
        assert_close(gathered(op.rmatvec(spread(Y.ravel()))), serial.H @ Y, 1e-13)


def test_pylops_mpi_runs_cgls(rng, dtype):
    A, B, C = matrix(rng, 7, 5, dtype), matrix(rng, 4, 5, dtype), random(rng, (7, 5), dtype)
    for op, serial, x0 in (
        (DistributedSandwich(even(A), B), Sandwich(A, B), even(np.zeros((5, 4), dtype)).ravel()),
        (
            DistributedMultiSandwich([(A, B), (None, even(B[:1]))]),
            MultiSandwich([(A, B), (None, B[:1])]),
            even(np.zeros(27, dtype)),
        ),
    ):
        x = pylops_mpi.cgls(op, even(C).ravel(), x0, niter=300, tol=1e-25)[0]
        assert_close(gathered(x), lstsq(serial, C).x, 1e-7)


@pytest.mark.parametrize("method", ["auto", "lsqr", "lsmr", "gltr", "lstr"])
@pytest.mark.parametrize("mirror", [None, Symmetric(), ops.Hermitian()])
def test_solvers(rng, dtype, method, mirror):
    A, B = matrix(rng, 4, 5, dtype), matrix(rng, 5, 4, dtype)
    C, near, x0 = (random(rng, (n, n), dtype) for n in (4, 5, 5))
    block = Fixed(np.s_[:2, 1:4], random(rng, (2, 3)))
    op, structure = DistributedSandwich(A, even(B)), mirror & block if mirror else block
    for keywords in ({}, {"damp": 0.1, "x0": x0}, {"x0": x0}, {"radius": 9}):
        if "radius" in keywords and method in ("lsqr", "lsmr"):
            continue
        expected = lstsq(Sandwich(A, B), C, structure=structure, near=near, **keywords)
        keywords = {k: uneven(v) if k == "x0" else v for k, v in keywords.items()}
        result = lstsq(
            op, uneven(C), structure=structure, near=uneven(near), method=method, **keywords
        )
        assert result.x.local_shape == uneven(near).local_shape
        X = gathered(result.x)
        assert_close(X, expected.x, 1e-7)
        assert (X[:2, 1:4] == expected.x[:2, 1:4]).all()
        assert not isinstance(mirror, Symmetric) or (X == X.T).all()


def test_the_papers(monkeypatch):
    monkeypatch.setattr("opsolve.krylov.basis.BUDGET", 1000)  # so that a second pass runs
    data = papers.XU_PENG
    for run in data.runs:
        result = ops.gltr(DistributedSandwich(even(data.A), data.B), even(data.C), run.radius)
        assert abs(gathered(result.x) - run.X).max() < 5e-5

    data, run = papers.KARIMI, papers.KARIMI.nearest
    op = DistributedMultiSandwich([(data.A, even(data.B)), (even(data.C), data.D)])
    for driver in (ops.global_lsqr, ops.lsqr):
        result = driver(op, even(data.E), near=(even(run.X_near), even(run.Y_near)))
        assert abs(flat(gathered(result.x)) - flat((run.X, run.Y))).max() < 5e-5

    data = papers.WANG_FENG
    structure = Symmetric() & Fixed(np.s_[:3, :3], data.X0)
    result = ops.lsqr(DistributedSandwich(data.A, data.B), even(data.C), structure=structure)
    assert_close(gathered(result.x), data.X)


def test_single_precision_and_a_damping_rule(rng):
    A, C = matrix(rng, 6, 6, np.float32), random(rng, (6, 6), np.float32)
    op = DistributedSandwich(even(A), None, dims=(6, 6))
    result = lstsq(op, even(C), damp=ops.Discrepancy(1))
    assert result.x.local_array.dtype == np.float32
    assert_close(gathered(result.x), lstsq(A, C, damp=ops.Discrepancy(1)).x, 1e-3)


def test_units_do_not_matter(rng, dtype):
    d, X = np.logspace(0, 7, 7), random(rng, (7, 7), dtype)
    A, X = matrix(rng, 9, 7, dtype), X + X.T
    for structure in (None, Symmetric()):
        op = DistributedSandwich(even(A / d), (A / d).T)
        result = lstsq(op, even(A @ X @ A.T), structure=structure)
        assert result.unique and result.error_estimate < 1e-6
        assert_close(gathered(result.x) / np.outer(d, d), X, 1e-7)
    weighted = np.logspace(0, 12, 9)[:, None] * A
    result = lstsq(DistributedSandwich(even(weighted), None, dims=(7, 7)), even(weighted @ X))
    assert_close(gathered(result.x), X, 1e-7)


def test_foreign_operators(rng, dtype):
    blocks = [matrix(rng, 4 + k, 3, dtype) for k in range(RANKS)]
    mine = [pylops.MatrixMult(blocks[RANK], dtype=dtype)]
    for op, M, partition in (
        (pylops_mpi.MPIBlockDiag(mine), scipy.linalg.block_diag(*blocks), Partition.SCATTER),
        (pylops_mpi.MPIVStack(mine), np.vstack(blocks), Partition.BROADCAST),
    ):
        b, near = random(rng, len(M), complex), random(rng, M.shape[1])
        b = b.real if dtype is float else b
        for radius in (None, 0.5):
            result = lstsq(op, even(b), near=even(near, partition=partition), radius=radius)
            assert result.x.partition is partition
            assert_close(gathered(result.x), lstsq(M, b, near=near, radius=radius).x)


def test_bad_input_on_one_rank_raises_on_all(rng):
    A = random(rng, (4, 4))
    op, C, spoiled = DistributedSandwich(A, A), even(A), even(A)
    spoiled.local_array[:] = np.nan if LAST else 0

    def failing(state):
        if LAST:
            raise ValueError("from the callback")

    cases = {
        "rhs contains NaN": lambda: lstsq(op, spoiled),
        "B contains NaN": lambda: DistributedSandwich(A, spoiled),
        "A contains NaN": lambda: DistributedSandwich(A * (np.nan if LAST else 1), A),
        "expected a DistributedArray": lambda: lstsq(op, A if LAST else C),
        "X contains NaN": lambda: op.apply(spoiled),
        "radius is -1": lambda: ops.gltr(op, C, -1 if LAST else 1),
        "from the callback": lambda: lstsq(op, C, callback=failing),
        "split along axis 1": lambda: lstsq(op, even(A, axis=1)),
        "Toeplitz.*not supported": lambda: lstsq(op, C, structure=ops.Toeplitz()),
        "mask is not supported": lambda: lstsq(op, C, structure=Fixed(A > 0, 1)),
        "contradicts": lambda: lstsq(op, C, structure=Symmetric() & Fixed(np.s_[:], A)),
        "too small": lambda: ops.gltr(op, C, 1, structure=Fixed((3, 3), 2)),
        "direct.*not supported": lambda: lstsq(op, C, method="direct"),
        "preconditioner is not supported": lambda: lstsq(op, C, preconditioner=np.eye(16)),
    }
    if RANKS > 1:
        cases["rtol is .* on rank 0"] = lambda: lstsq(op, C, rtol=1e-3 * RANK)
        cases["near is absent"] = lambda: lstsq(op, C, near=C if LAST else None)
        cases["A differs"] = lambda: DistributedSandwich(A.T if LAST else A, A)
        cases["block differs"] = lambda: lstsq(op, C, structure=Fixed((0, 0), RANK))
        cases["block's index is"] = lambda: lstsq(op, C, structure=Fixed((0, RANK), 1))
    for message, action in cases.items():
        with pytest.raises((ValueError, TypeError), match=message):
            action()


def test_one_rank_stops_all_and_one_shows_progress(rng):
    A = random(rng, (6, 6))

    def stop(state):
        if state.iteration == 3 and state.x.local_array.any():
            raise StopIteration

    with contextlib.redirect_stderr(io.StringIO()) as shown, pytest.warns(ConvergenceWarning):
        result = ops.global_lsqr(
            DistributedSandwich(A, A), even(A), callback=stop if LAST else None, progress=True
        )
    assert result.iterations == 3 and "(6, 6)" in repr(result)
    assert bool(shown.getvalue()) == (RANK == 0)


def test_a_sum_with_a_foreign_operator_keeps_imaginary_parts(rng):
    A, y = random(rng, (6, 6)), random(rng, 12)
    own, other = (
        DistributedSandwich(A, np.eye(2)),
        pylops_mpi.MPIBlockDiag([1j * pylops.Identity(12 // RANKS)]),
    )
    M = np.kron(A, np.eye(2)) + 1j * np.eye(12)
    for op in (own + other, other + own):
        assert_close(gathered(lstsq(op, even(y)).x), np.linalg.solve(M, y))
    assert_close(gathered((own + other) @ even(y)), M @ y)


def test_the_algebra_stays_on_a_subcommunicator(rng):
    comm = MPI.COMM_WORLD.Split(RANK > 0, 0)
    A, y = matrix(rng, 4, 4, complex), random(rng, 8, complex)
    if (RANK > 0) == (RANKS > 1):  # only one group solves, so traffic on the world would hang
        op, M = DistributedSandwich(A, np.eye(2), base_comm=comm), np.kron(A, np.eye(2))
        unit = pylops_mpi.MPIBlockDiag(
            [pylops.Identity(8 // comm.size, dtype=complex)], base_comm=comm
        )
        for built, dense in (
            (op.T, M.T),
            (op.conj(), M.conj()),
            (op @ op.H, M @ M.conj().T),
            ((2j * (op @ op) - unit).T, (2j * M @ M - np.eye(8)).T),
            (op**2, M @ M),
            (unit @ op, M),
        ):
            found = lstsq(built, even(y, base_comm=comm)).x
            assert_close(gathered(found), np.linalg.solve(dense, y))
    MPI.COMM_WORLD.Barrier()


def test_blocks_whose_precision_differs_between_ranks(rng):
    blocks, y = random(rng, (RANKS, 6, 4)), random(rng, 6 * RANKS, np.float32)
    M = blocks[RANK].astype("fd"[RANK % 2])
    found = lstsq(pylops_mpi.MPIBlockDiag([pylops.MatrixMult(M, dtype=M.dtype)]), even(y)).x
    wanted = [np.linalg.lstsq(*pair)[0] for pair in zip(blocks, y.reshape(-1, 6), strict=True)]
    assert_close(gathered(found), wanted, 1e-3)


def test_an_empty_slab_beside_a_factor_in_single_precision(rng):
    F, X = pylops.FirstDerivative(6, dtype="float32"), random(rng, (6, 1))
    op = DistributedSandwich(F, None, dims=(6, 1))
    assert_close(gathered(op.apply(even(X))), F @ X.ravel(), 1e-6)
    assert lstsq(op, even(X)).converged


def test_an_error_in_one_ranks_operator_is_raised_on_all(rng):
    calls = []

    def product(x):
        calls.append(x)
        if LAST and len(calls) > 10:
            raise ValueError("the disk is full")
        return np.arange(1, 31) * x

    op = pylops_mpi.MPIBlockDiag([pylops.FunctionOperator(product, product, 30)])
    with pytest.raises(ValueError, match="the disk is full"):
        lstsq(op, even(random(rng, 30 * RANKS)))


def test_the_time_limit_ends_the_solve_on_all_ranks(rng):
    A = random(rng, (6, 6))
    with pytest.warns(ConvergenceWarning, match="time limit"):
        result = lstsq(DistributedSandwich(A, A), even(A), time_limit=0)
    assert (result.status, result.iterations) == (ops.Status.TIME_LIMIT, 0)
