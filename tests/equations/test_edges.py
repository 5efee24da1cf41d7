"""Broadcasts, empty arrays and tiny numbers mean the same in every storage."""

import itertools

import numpy as np
import pytest
import scipy.sparse as sp
from oracle import assert_close, random

from opsolve import Banded, Diagonal, Fixed, LowRank, Pattern, Unknown, solve

C = np.array([[2.0, -1, 0], [-4, 3, 5], [0, -2, 1]])


def dense(value):
    return value.toarray() if sp.issparse(value) else value


@pytest.mark.parametrize("kind", [np.array, sp.coo_array, sp.csr_array])
@pytest.mark.parametrize(
    ("part", "other"),
    [(np.s_[:], np.s_[:1]), (np.s_[:], np.s_[:, :1]), (np.s_[:1], ...), (np.s_[:, 1:2], ...)],
)
def test_sparse_storage_broadcasts(kind, part, other):
    S, X = (Unknown((3, 3), Banded(1, 1), storage) for storage in ("sparse", "dense"))
    W, bound = C.T[other], -abs(C.T[other]) / 2
    assert_close(dense(solve(S == C)[S[part] * kind(W)]), C[part] * W)
    expected = solve(X == C, subject_to=X[part] >= bound).x
    assert_close(solve(S == C, subject_to=S[part] >= kind(bound)).x.toarray(), expected)


def test_a_sparse_vector_weighs_each_row():
    S = Unknown((3, 3), Banded(1, 1), "sparse")
    assert_close(solve(S == C)[S * sp.coo_array(C[0])].toarray(), C * C[0])


def test_a_huge_sparse_unknown_may_be_flat():
    n = 10**6
    S = Unknown((n, n), Diagonal(), "sparse")
    result, flat = solve(S == sp.eye_array(n)), S.ravel()
    assert_close(result[flat[:3]], [1, 0, 0])
    assert_close(result[flat[[-1, 1, n + 1]]], [1, 0, 1])
    assert_close(result[flat.sum() + flat[-1]], n + 1)
    assert_close(result[S.reshape(2, -1).sum(1, keepdims=True)], [[n / 2], [n / 2]])
    assert (flat >= 1).difference._stored_shape == (n + 1,)


@pytest.mark.parametrize("batch", [None, (), (1,), (2,)])
def test_products_with_empty_stacks(batch):
    for count, m, n, p in itertools.product((0, 2), repeat=4):
        if batch == (2,) and not count:
            continue
        shape = (n,) if batch is None else (*batch, n, p)
        X, x, A = Unknown(shape), Unknown(1), np.ones((count, m, n))
        B, V = np.ones((count, shape[-1], m)), np.ones(shape)
        result = solve([X == V, x == 1])
        for product, expected in (A @ X, A @ V), (X @ B, V @ B):
            assert product.shape == expected.shape
            assert_close(result[product], expected)


def test_multiples_of_a_low_rank_unknown_have_values():
    A, B, Z = C - 9 * np.eye(3), np.ones((3, 1)), Unknown((3, 3), storage="lowrank")
    result = solve(A @ Z + Z @ A.T == -LowRank(B, B.T))
    for side, multiple in (0.5 * Z, 0.5), (-Z, -1), (Z / 4, 0.25), (1j * Z + Z, 1 + 1j):
        assert_close(result[side].toarray(), multiple * result.x.toarray())


def test_an_unknown_in_an_empty_constraint_is_an_unknown():
    x, y = Unknown(1), Unknown(2, Fixed(0, 5))
    assert_close(solve(x == 1, subject_to=y[:0] >= 0, near={y: [1, 2]})[y], [5, 2])


def test_numbers_may_underflow_in_single_precision():
    x, ones = Unknown(2), np.ones(2, "f")
    with np.errstate(all="raise"):
        for constraint in (x[0] == 1e-60, x[0] <= 1e-60, x[0] - 1e-60 <= 0):
            assert_close(solve(x == ones, subject_to=constraint).x, [0, 1], 1e-6)
        assert_close(solve([x[0] == 1e-60, x[1:] == ones[1:]]).x, [0, 1], 1e-6)


@pytest.mark.parametrize("use", [lambda x: (1, 2)[x], float])
def test_an_unknown_used_as_an_index_or_a_number_points_to_the_result(use):
    with pytest.raises(TypeError, match=r"result\[x\].*standard_errors_of\(x\)"):
        use(Unknown(3, name="x"))


@pytest.mark.parametrize(
    ("keyword", "hint"), [("dtype", "Real"), ("symmetric", "Symmetric"), ("nonneg", "X >= 0")]
)
def test_the_keywords_of_other_libraries_variables_are_answered(keyword, hint):
    with pytest.raises(TypeError, match=f"{keyword} was given to Unknown.*{hint}"):
        Unknown((2, 2), **{keyword: True})


def test_a_large_dense_coefficient_that_is_mostly_zeros(rng, dtype):
    A = random(rng, (4000, 260), dtype) * (rng.random((4000, 260)) < 0.05)
    A[:30] = random(rng, (30, 260), dtype)
    b, x = random(rng, 4000, dtype), Unknown(260)
    assert_close(solve(A @ x == b).x, np.linalg.lstsq(A, b)[0], 1e-11)
    assert_close(solve(x @ A.T == b).x, np.linalg.lstsq(A, b)[0], 1e-11)


@pytest.mark.parametrize("shape", [(), (1, 4), (3, 1), (3, 4)])
def test_a_bound_that_a_zero_breaks_adds_one_stored_entry(shape, rng):
    for _ in range(30):
        pattern, bound = rng.random((3, 4)) < 0.7, 1.0 * (rng.random(shape) < 0.3)
        S = Unknown((3, 4), Pattern(pattern), "sparse")
        stored = np.zeros(12, bool)
        stored[(S >= bound).difference._positions] = True
        added, is_broken = stored.reshape(3, 4) ^ pattern, ~pattern & (bound > 0)
        assert added.sum() == (added & is_broken).sum() == is_broken.any()


@pytest.mark.parametrize(("length", "order"), [(0, 1), (1, 1), (2, 2), (2, 5), (4, 3)])
def test_differences_of_few_entries(length, order):
    x, y, v = Unknown(length), Unknown(1), np.arange(length) ** 3.0
    assert_close(solve([x == v, y == 1])[np.diff(x, order)], np.diff(v, order))


def test_a_low_rank_unknown_refuses_a_stack():
    X, stack = Unknown((3, 3), storage="lowrank"), np.ones((2, 3, 3))
    for product in (lambda: stack @ X, lambda: X @ stack):
        with pytest.raises(ValueError, match=r"stack of matrices.*lowrank"):
            product()


@pytest.mark.parametrize("storage", ["dense", "sparse", "lowrank"])
def test_an_unknown_keeps_its_class(storage):
    X = Unknown((3, 3), Diagonal() if storage == "sparse" else None, storage)
    assert (type(X), X.storage) == (Unknown, storage)
