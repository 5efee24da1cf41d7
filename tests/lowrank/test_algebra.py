"""A `LowRank` stays thin, and an answer of low rank gives its parts without being formed."""

import tracemalloc

import numpy as np
import pylops
import pytest
import scipy.sparse as sp
from catalogue import matrix_free
from oracle import assert_close, random

import opsolve as ops
from opsolve import LowRank, Unknown, asoperator, solve
from opsolve.testing import check_operator

THIN = {
    "sum": lambda P, Q, A, B: P - 2j * Q + P / 4,
    "sum()": lambda P, Q, A, B: sum([P, -Q]),
    "left": lambda P, Q, A, B: A @ P,
    "right": lambda P, Q, A, B: P @ B,
    "both": lambda P, Q, A, B: (2 * A) @ (P + Q) @ B,
    "mirrored": lambda P, Q, A, B: (A @ P).conj().T @ A + (P.T @ A.T).conj() @ A,
    "two": lambda P, Q, A, B: P @ Q.T,
}


@pytest.mark.parametrize("name", THIN)
@pytest.mark.parametrize("wrap", [np.asarray, sp.csr_array, matrix_free, pylops.MatrixMult])
def test_the_algebra_stays_thin(rng, dtype, name, wrap):
    P, Q = (LowRank(random(rng, (6, k), dtype), random(rng, (k, 5), dtype)) for k in (2, 3))
    A, B = random(rng, (7, 6), dtype), random(rng, (5, 4), dtype)
    options = {"dtype": dtype} if wrap is pylops.MatrixMult else {}
    found = THIN[name](P, Q, *(asoperator(wrap(M, **options)) for M in (A, B)))
    want = THIN[name](P.toarray(), Q.toarray(), A, B)
    assert isinstance(found, LowRank) and found.dtype == want.dtype
    assert_close(found.toarray(), want)
    assert_close(found.diagonal(), want.diagonal())
    assert not (found.U.flags.writeable or found.V.flags.writeable)


def test_products_keep_their_shapes(rng):
    P, Q = (LowRank(random(rng, (6, k)), random(rng, (k, 6))) for k in (1, 3))
    assert Q.trace() == pytest.approx(Q.toarray().trace())
    S = ops.Sandwich(random(rng, (3, 4)), random(rng, (5, 2)))
    found = S.H @ Q + S.H @ P
    assert isinstance(found, LowRank) and (2 * found.H).input_shape == found.output_shape == (4, 5)
    check_operator(found @ S)
    assert_close((found @ S).toarray(), S.todense().T @ (P + Q).toarray() @ S.todense())
    nothing = LowRank(np.zeros((6, 0)), np.zeros((0, 6)))
    assert not (S.H @ nothing @ asoperator(matrix_free(np.eye(6)))).toarray().any()


def test_what_has_no_matrix_makes_no_low_rank(rng):
    P, x = LowRank(random(rng, (4, 1), complex), random(rng, (1, 4))), random(rng, 4, complex)
    conjugate = Unknown(4).conj().operator()
    assert_close((conjugate @ P) @ x, (P @ x).conj())
    assert_close((P @ conjugate) @ x, P @ x.conj())


def test_a_large_one_has_a_trace_and_gives_arrays_with_bare_matrices(rng):
    U = random(rng, (200_000, 2))
    P, C = LowRank(U, U.T), sp.eye_array(2, len(U))
    assert P.trace() == pytest.approx((U * U).sum(), 1e-12)
    for found in (C @ P, C.toarray() @ P, (P @ C.T.toarray()).T):
        assert type(found) is np.ndarray
        assert_close(found, U[:2] @ U.T)


PARTS = [
    lambda X: X.trace(),
    lambda X: np.trace(X, 2) + 1,
    lambda X: X.diagonal(),
    lambda X: np.diag(X, -1).mean(),
    lambda X: X[2, -1] - 2 * X.T[1, 3],
    lambda X: X[[0, 3], [1, 1]],
    lambda X: X[np.ix_([4, 0], [1, 2, 3])],
    lambda X: X[1:6:2, ::-1].T,
    lambda X: X[np.arange(9) > 6].conj(),
    lambda X: X[3],
    lambda X: X[:0],
    lambda X: np.ones((2, 9)) @ X @ np.eye(7, 3),
    lambda X: (np.eye(7, 9, 1) @ X.conj()).trace(),
    lambda X: (X @ np.arange(7))[2:],
    lambda X: np.arange(9) @ X @ np.ones(7),
    lambda X: np.eye(3, 9) @ (X @ np.ones(7)),
    lambda X: (X + X).sum(),
]


@pytest.mark.parametrize("part", PARTS)
def test_the_parts_of_an_answer(rng, dtype, part):
    A, B = (random(rng, (n, n), dtype) + 9 * np.eye(n) for n in (9, 7))
    X = Unknown((9, 7), storage="lowrank")
    result = solve(A @ X + X @ B == LowRank(random(rng, (9, 2), dtype), random(rng, (2, 7))))
    found, want = np.asarray(result[part(X)]), part(result[X].toarray())
    assert found.shape == np.shape(want) and found.dtype == want.dtype
    np.testing.assert_allclose(found, want, atol=1e-13)


def test_the_parts_of_a_large_answer_take_little_memory():
    rates = np.linspace(1, 2, n := 50_000)
    A, B, X = sp.diags_array(rates), np.ones((n, 1)), Unknown((n, n), storage="lowrank")
    result, C = solve(A @ X + X @ A == LowRank(B, B.T)), sp.eye_array(2, n)
    tracemalloc.start()
    parts = [result[each] for each in (X.trace(), X[7], X[:2, :2], C @ X @ C.T)]
    most = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    corner = 1 / (rates[:2, None] + rates[:2])
    wanted = [(0.5 / rates).sum(), 1 / (rates[7] + rates), corner, corner]
    for found, want in zip(parts, wanted, strict=True):
        assert_close(np.asarray(found), want, 1e-8)
    assert most < 10 * result[X].U.nbytes and isinstance(parts[-1], LowRank)
    with pytest.raises(KeyError, match="not one of the unknowns"):
        result[Unknown((n, n), storage="lowrank")[0, 0]]
    with pytest.raises(IndexError):
        X[n, 0]
