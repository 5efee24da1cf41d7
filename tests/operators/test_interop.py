"""SciPy, PyLops and PyProximal treat an operator as they treat its dense matrix."""

import numpy as np
import pylops
import pyproximal
import pytest
import scipy.linalg
import scipy.optimize
import scipy.sparse
import scipy.sparse.linalg as sla
from oracle import assert_close, matrix, random

import opsolve as ops
from opsolve import MultiSandwich, Sandwich, SymmetricSubmatrix


@pytest.fixture(params=["sandwich", "packed", "tuple"])
def case(request, rng):
    A, B, C, D = (matrix(rng, *shape, condition=2) for shape in [(6, 4), (4, 7), (6, 2), (2, 7)])
    M, F = np.kron(A, B.T), SymmetricSubmatrix(4, 1, weighted=True)
    op, M = {
        "sandwich": (Sandwich(A, B), M),
        "packed": (Sandwich(A, B) @ F, M @ F.todense()),
        "tuple": (MultiSandwich([(A, B), (C, D)]), np.hstack([M, np.kron(C, D.T)])),
    }[request.param]
    return op, M, random(rng, len(M))


def test_least_squares_solvers(case):
    op, M, b = case
    x, zero = np.linalg.lstsq(M, b)[0], np.zeros(M.shape[1])
    for actual in (
        sla.lsqr(op, b, atol=1e-13, btol=1e-13, iter_lim=500)[0],
        sla.lsmr(op, b, atol=1e-13, btol=1e-13, maxiter=500)[0],
        scipy.optimize.least_squares(
            lambda x: op @ x - b,
            zero,
            lambda x: op,
            tr_options={"atol": 1e-13, "btol": 1e-13, "maxiter": 500},
        ).x,
        pylops.lsqr(op, b, x0=zero, niter=500, atol=1e-13, btol=1e-13)[0],
        pylops.cgls(op, b, x0=zero, niter=500, tol=1e-24)[0],
        op / b,
    ):
        assert actual.shape == x.shape
        assert_close(actual, x, 1e-5)


def test_constrained_and_regularised_solvers(case):
    op, M, b = case
    n, dense = M.shape[1], pylops.MatrixMult(M)
    bounded = scipy.optimize.lsq_linear(
        op, b, bounds=(0, np.inf), tol=1e-14, lsmr_tol=1e-13, lsmr_maxiter=200
    )
    assert_close(bounded.x, scipy.optimize.nnls(M, b)[0], 1e-5)
    for use in (
        lambda L: pylops.fista(L, b, niter=50, eps=0.1, alpha=0.2)[0],
        lambda L: pylops.regularized_inversion(
            L, b, [pylops.Identity(n)], epsRs=[0.3], atol=1e-13, btol=1e-13
        )[0],
        lambda L: pyproximal.L2(Op=L, b=b, niter=200).prox(np.ones(n), 0.5),
        lambda L: pyproximal.L2(Op=L, b=b).grad(np.ones(n)),
    ):
        assert_close(use(op), use(dense), 1e-5)


@pytest.mark.parametrize("solver", [sla.cg, sla.gmres, sla.minres, sla.bicgstab])
def test_square_solvers(case, solver):
    op, M, b = case
    assert_close(solver(op.H @ op, op.H @ b, rtol=1e-12)[0], np.linalg.lstsq(M, b)[0], 1e-7)


@pytest.mark.filterwarnings("ignore:The problem size", "ignore:Trace of LinearOperator")
def test_spectral_routines(case, rng):
    op, M, _ = case
    normal, N, s = op.H @ op, M.T @ M, scipy.linalg.svdvals(M)
    x = random(rng, len(N))
    assert_close(np.sort(sla.svds(op, 2, rng=0)[1]), s[1::-1])
    assert_close(np.sort(sla.eigsh(normal, 2)[0]), s[1::-1] ** 2)
    assert_close(sla.lobpcg(normal, x[:, None], tol=1e-7, maxiter=500)[0], s[0] ** 2)
    assert_close(sla.expm_multiply(normal, x, traceA=np.trace(N)), scipy.linalg.expm(N) @ x)
    assert_close(sla.onenormest(normal, t=len(N) - 1), np.linalg.norm(N, 1))


def test_pylops_compositions(case):
    op, M, _ = case
    assert pylops.utils.dottest(op, *M.shape)
    for built, dense in (
        (pylops.VStack([op, op]), np.vstack([M, M])),
        (pylops.HStack([op, op]), np.hstack([M, M])),
        (pylops.Block([[op, op], [op, -op]]), np.block([[M, M], [M, -M]])),
        (pylops.BlockDiag([op, op]), scipy.linalg.block_diag(M, M)),
        (pylops.Kronecker(op, pylops.Identity(2)), np.kron(M, np.eye(2))),
    ):
        assert_close(built.todense(), dense)
        assert_close(built.H @ np.ones(len(dense)), dense.sum(axis=0))
    assert_close(pylops.LinearOperator.todense(op), M)
    assert_close(op.matmat(scipy.sparse.eye(M.shape[1]).tocsc(), pool=None), M)


@pytest.mark.parametrize(
    "wrap", [sla.aslinearoperator, lambda M: pylops.MatrixMult(M, dtype=complex)]
)
def test_mixed_algebra(case, wrap, rng):
    op, M, b = case
    N, x = random(rng, M.shape, complex), random(rng, M.shape[1])
    foreign = wrap(N)
    for mixed, dense in (
        (op + foreign, M + N),
        (foreign + op, M + N),
        (foreign - op, N - M),
        (op.H @ foreign, M.T @ N),
        (foreign.H @ op, N.conj().T @ M),
    ):
        assert (mixed @ x).ndim == 1
        assert_close(mixed @ x, dense @ x)
        assert_close(ops.asoperator(mixed).H.todense(), dense.conj().T)
    assert isinstance(op + foreign, ops.Operator) and isinstance(op.H @ foreign, ops.Operator)
    assert_close(b @ op, b @ M)
    assert_close(scipy.sparse.csr_array(N.T) @ op, N.T @ M)
    assert_close((np.float64(2) * op).todense(), 2 * M)


@pytest.mark.parametrize(
    "store", [np.array, scipy.sparse.csr_array, scipy.sparse.coo_matrix, scipy.sparse.dok_array]
)
def test_a_matrix_is_an_operator_in_a_sum(case, store, rng):
    op, M, b = case
    N = random(rng, M.shape, complex)
    S = store(N)
    for mixed, dense in ((op + S, M + N), (S + op, M + N), (op - S, M - N), (S - op, N - M)):
        assert (mixed.input_shape, mixed.output_shape) == (op.input_shape, op.output_shape)
        assert_close(mixed.todense(), dense)
        assert_close(mixed / b, np.linalg.lstsq(dense, b)[0])
    with pytest.raises(ValueError, match="cannot add"):
        store(N.T) - op
    with pytest.raises(ValueError, match="expected a matrix"):
        op + b
    with pytest.raises(TypeError):
        1 - op
