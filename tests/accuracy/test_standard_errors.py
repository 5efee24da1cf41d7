"""Standard errors agree with statsmodels, and with the scatter over simulated noise."""

import numpy as np
import pytest
import statsmodels.api as sm
from oracle import assert_close, matrix, random

import opsolve as ops
from opsolve import Unknown, lstsq, solve


@pytest.mark.parametrize("method", ["auto", "lsqr"])
def test_a_regression_in_mixed_units(rng, method):
    A, y = random(rng, (50, 4)) * [1, 1e5, 1e-4, 1] + [0, 0, 0, 30], random(rng, 50)
    found = lstsq(A, y, standard_errors=True, method=method).standard_errors
    assert_close(found / sm.OLS(y, A).fit(method="qr").bse, np.ones(4))
    assert lstsq(A, y).standard_errors is None


def test_one_product_and_two_unknowns(rng):
    A, B, C = matrix(rng, 9, 3), matrix(rng, 4, 7), random(rng, (9, 7))
    found = ops.prepare(ops.Sandwich(A, B))(C, standard_errors=True).standard_errors
    assert found.shape == (3, 4)
    assert_close(found, sm.OLS(C.ravel(), np.kron(A, B.T)).fit().bse)
    X, t = Unknown((3, 4)), Unknown(())
    found = solve(A @ X @ B + t == C, standard_errors=True).standard_errors
    assert_close(found, sm.OLS(C.ravel(), np.c_[np.kron(A, B.T), np.ones(63)]).fit().bse)


def test_holes_and_weights_do_not_count(rng):
    A, C, X = random(rng, (30, 3)), random(rng, (30, 40)), Unknown((3, 40))
    W = (rng.random(C.shape) < 0.7) * rng.uniform(1, 2, C.shape)
    seen = W.ravel() > 0
    fit = sm.WLS(C.ravel()[seen], np.kron(A, np.eye(40))[seen], W.ravel()[seen] ** 2).fit()
    assert_close(solve(W * (A @ X) == W * C, standard_errors=True).standard_errors, fit.bse)


def test_equalities(rng):
    A, y, E, x = random(rng, (40, 5)), random(rng, 40), random(rng, (2, 5)), Unknown(5)
    exact = [E @ x == 1, 2 * E[0] @ x == 2]
    found = solve(A @ x == y, subject_to=exact, standard_errors=True).standard_errors
    assert_close(found, sm.GLM(y, A).fit_constrained((E, np.ones(2))).bse, 1e-6)


@pytest.mark.parametrize(
    ("structure", "dtype", "has_trace"),
    [
        (ops.Symmetric() & ops.Fixed((0, 1), 0), float, False),
        (ops.Toeplitz(), complex, False),
        (ops.Hermitian(), complex, True),
        (ops.Banded(0, 1), float, False),
        (ops.Reflexive(np.eye(3)[::-1], np.eye(3)[::-1]), float, True),
        (None, complex, False),
    ],
)
def test_they_are_the_scatter_over_noise(rng, structure, dtype, has_trace):
    A, X = matrix(rng, 6, 3, dtype), Unknown((3, 3), structure)
    exact = [X.trace() == 0] if has_trace else []
    results = [
        solve(A @ X == random(rng, (6, 3), dtype), subject_to=exact, standard_errors=True)
        for _ in range(200)
    ]
    scatter = np.mean([abs(result.x) ** 2 for result in results], axis=0) ** 0.5
    reported = np.mean([result.standard_errors**2 for result in results], axis=0) ** 0.5
    np.testing.assert_allclose(reported, scatter, rtol=0.15, atol=1e-12)


def test_sparse_storage(rng):
    V, C = random(rng, (2, 6, 5))
    dense, sparse = (
        solve(
            Unknown((6, 6), ops.Symmetric() & ops.Banded(1, 1), storage) @ V == C,
            standard_errors=True,
        )
        for storage in ("dense", "sparse")
    )
    assert_close(sparse.standard_errors.toarray(), dense.standard_errors)


@pytest.mark.parametrize(
    ("columns", "keywords", "message"),
    [
        ([0, 1], lambda x: {"subject_to": x >= 0}, "inequality"),
        ([0, 1, 2, 3], lambda x: {}, "more data than unknowns"),
    ],
)
def test_they_are_refused_where_they_mean_nothing(rng, columns, keywords, message):
    A, x = random(rng, (4, 4))[:, columns], Unknown(len(columns))
    with pytest.raises(ValueError, match=message):
        solve(A @ x == random(rng, 4), standard_errors=True, **keywords(x))


def test_an_ill_conditioned_fit_has_them(rng):
    P, y = np.vander(np.arange(1990.0, 2020), 4), random(rng, 30)
    centred = sm.OLS(y, np.vander(np.arange(30.0), 4)).fit(method="qr")
    assert_close(lstsq(P, y, standard_errors=True).standard_errors[0] / centred.bse[0], 1, 1e-5)


def test_fixed_entries_have_none_and_their_rows_are_no_data(rng):
    A, y, x = random(rng, (9, 3)), random(rng, 9), Unknown(3)
    assert not solve(A @ x == y, subject_to=x == 1, standard_errors=True).standard_errors.any()
    result = solve([A @ x == y, x[2] == 1], subject_to=x[2] == 1, standard_errors=True)
    assert_close(result.standard_errors[:2], sm.OLS(y - A[:, 2], A[:, :2]).fit().bse)
