"""Every method gives the least-norm answer, however the equation is spelt."""

import numpy as np
import pytest
import scipy.sparse
from oracle import assert_close, matrix, random

import opsolve as ops
from opsolve import Hadamard, Sandwich, Transpose, Unknown, block, lstsq, solve


def assert_same(results):
    assert len({result.method for result in results}) == 1
    for result in results[1:]:
        assert_close(result.x, results[0].x, 1e-9)


@pytest.mark.parametrize("rank", [30, 20])
@pytest.mark.parametrize("keywords", [{}, {"damp": 0.1}, {"radius": 5}])
def test_spellings_of_one_product(rng, dtype, rank, keywords):
    A, B = matrix(rng, 40, 30, dtype, rank=rank), matrix(rng, 30, 35, dtype)
    C, X, w = random(rng, (40, 35), dtype), Unknown((30, 30)), rng.uniform(1, 2, (40, 1))
    spellings = [
        A @ X @ B == C,
        B.T @ X.T @ A.T == C.T,
        (A @ X @ B).T == C.T,
        B.conj().T @ X.H @ A.conj().T == C.conj().T,
        [A[:25] @ X @ B == C[:25], A[25:] @ (X @ B) == C[25:]],
        [A @ X @ B[:, :5] == C[:, :5], A @ X @ B[:, 5:] == C[:, 5:]],
        (A / 4) @ X @ B + (3 * A) @ X @ B / 4 == C,
        A[:, :10] @ X[:10] @ B + A[:, 10:] @ X[10:] @ B == C,
        w * ((A / w) @ X @ B) == C,
        scipy.sparse.csr_array(A) @ X @ B == C,
    ]
    results = [solve(equations, **keywords) for equations in spellings]
    results.append(lstsq(Sandwich(B.T, A.T) @ Transpose((30, 30)), C.T, **keywords))
    results.append(lstsq(Hadamard(2 + 0 * C) @ Sandwich(A / 2, B), C, **keywords))
    assert_same(results)
    assert results[0].method in ("direct-product", "direct-svd")


def test_unknowns_that_share_a_factor_are_one(rng):
    A, C = matrix(rng, 60, 40, rank=30), random(rng, (60, 30))
    X, Y = Unknown((25, 30)), Unknown((15, 30))
    whole = lstsq(A, C)
    blocks = block([[Sandwich(M, None, dims=(M.shape[1], 30)) for M in np.hsplit(A, [25])]])
    for result in (solve(A[:, :25] @ X + A[:, 25:] @ Y == C), lstsq(blocks, C)):
        assert result.method == whole.method
        assert_close(np.vstack(result.x), whole.x)


def test_spellings_of_lyapunovs_equation(rng, dtype):
    A, C, X = random(rng, (30, 30), dtype), random(rng, (30, 30)), Unknown((30, 30))
    F, AH = A + 3 * np.eye(30), A.conj().T
    spellings = [
        A @ X + X @ AH == C,
        F @ X + X @ F.conj().T - 6 * X == C,
        X.T @ A.T + A.conj() @ X.T == C.T,
        np.triu(A) @ X @ np.eye(30) + X @ AH + np.tril(A, -1) @ X == C,
    ]
    assert_same([solve(equation) for equation in spellings])


def test_a_matrix_that_is_symmetric_to_rounding_is_symmetric(rng):
    V = np.linalg.qr(random(rng, (30, 30)))[0]
    S, C, X = V * np.arange(30) @ V.T, random(rng, (30, 30)), Unknown((30, 30))
    assert (S != S.T).any()
    results = [solve(M @ X + X @ M == C) for M in (S, (S + S.T) / 2)]
    assert_same(results)
    assert results[0].method == "direct-eigh" and results[0].unique is False


def test_a_matrix_that_is_mostly_zeros_is_sparse(rng):
    A = np.eye(1500, 1400) * 3 + np.eye(1500, 1400, -1)
    b = random(rng, 1500)
    assert_same([lstsq(M, b, method="direct") for M in (A, scipy.sparse.coo_array(A))])


def test_a_users_subclass_is_opaque(rng):
    class Doubled(Sandwich):
        def _forward(self, x):
            return 2 * super()._forward(x)

        def _backward(self, y):
            return 2 * super()._backward(y)

    A, C = random(rng, (2, 5, 5))
    assert_close(2 * lstsq(Doubled(A, A), C).x, ops.lstsq(Sandwich(A, A), C).x)
