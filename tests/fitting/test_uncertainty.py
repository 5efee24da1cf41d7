"""Errors of any expression: against statsmodels, dense formulas and simulation."""

import pickle
import warnings

import numpy as np
import pytest
import statsmodels.api as sm
from oracle import assert_close, random

from opsolve import GCV, AccuracyWarning, Fixed, LinearMap, Unknown, solve


def test_a_regression_and_its_predictions(rng):
    A, y, new, x = random(rng, (40, 4)), random(rng, 40), random(rng, (6, 4)), Unknown(4)
    result, fit = solve(A @ x == y, standard_errors=True), sm.OLS(y, A).fit()
    assert_close(result.covariance_of(x), fit.cov_params())
    assert_close(result.standard_errors_of(new @ x + 3), fit.get_prediction(new).se_mean)
    assert_close(
        pickle.loads(pickle.dumps(result)).covariance_of(x[::-1]), fit.cov_params()[::-1, ::-1]
    )


def test_a_slope_beside_collinear_dummies(rng):
    t, group, y = random(rng, 60), rng.integers(3, size=60), random(rng, 60)
    slope, level, effects = Unknown(()), Unknown(()), Unknown(3)
    result = solve(slope * t + level + effects[group] == y, standard_errors=True)
    errors = sm.OLS(y, np.c_[t, np.ones(60), np.eye(3)[group, 1:]]).fit().bse
    assert_close(result.standard_errors_of(slope), errors[0])
    assert_close(result.standard_errors_of(effects[1:] - effects[0]), errors[2:])
    assert np.isinf(result.standard_errors_of(effects)).all()
    C = result.covariance_of(np.stack([slope, level]))
    assert np.isfinite(C[0, 0]) and np.isinf(C[1, 1]) and np.isnan(C[0, 1])


@pytest.mark.parametrize("n", [12, 900])
def test_a_levelling_network_has_only_differences(rng, n):
    i = np.r_[np.arange(n), np.arange(n)]
    j = (i + np.r_[np.ones(n, int), rng.integers(2, 6, n)]) % n
    h, y = Unknown(n), random(rng, 2 * n)
    result = solve(h[j] - h[i] == y, standard_errors=True)
    held = sm.OLS(y, (np.eye(n)[j] - np.eye(n)[i])[:, 1:]).fit(method="qr")
    assert_close(result.standard_errors_of(h[1:] - h[0]), held.bse, 1e-7)
    assert np.isinf(result.standard_errors).all()


def test_the_bayesian_covariance_of_a_smoother(rng):
    y, x, D = random(rng, 50), Unknown(50), np.diff(np.eye(50), 2, axis=0)
    result = solve(x == y, penalty=np.diff(x, 2), damp=3, standard_errors=True)
    H = np.linalg.inv(np.eye(50) + 9 * D.T @ D)
    assert_close(result.covariance_of(x), H * result.residual_norm**2 / (50 - H.trace()))


def test_the_bands_cover_95_percent(rng):
    truth, x, covered = np.sin(np.linspace(0, 9, 100)), Unknown(100), []
    for _ in range(60):
        y = np.ma.masked_array(truth + 0.3 * random(rng, 100), rng.random(100) < 0.1)
        result = solve(x == y, penalty=np.diff(x, 2), damp=GCV(), standard_errors=True)
        covered.append(abs(result.x - truth) < 1.96 * result.standard_errors)
    assert 0.93 < np.mean(covered) < 0.98


def test_a_band_round_a_long_curve(rng):
    """Far from the ends, the variance is an integral over the filter's frequencies."""
    n, x, w = 100_000, Unknown(100_000), np.linspace(0, np.pi, 200_001)
    result = solve(x == random(rng, n), penalty=np.diff(x, 2), damp=1e3, standard_errors=True)
    share = np.trapezoid(1 / (1 + 1e6 * (2 * np.sin(w / 2)) ** 4), w) / np.pi
    noise = result.residual_norm / np.sqrt(n * (1 - share))
    np.testing.assert_allclose(result.standard_errors[2000:-2000], noise * share**0.5, rtol=1e-4)


def test_a_covariance_too_large_to_store(rng):
    X = Unknown((2, 500_000))
    result = solve(random(rng, (3, 2)) @ X == random(rng, (3, 500_000)), standard_errors=True)
    with pytest.raises(MemoryError, match="1,000,000x1,000,000"):
        result.covariance_of(X)


def test_what_is_refused(rng):
    x, y = Unknown(2), random(rng, 4)
    with pytest.raises(ValueError, match="was not given standard_errors"):
        solve(np.tile(x, 2) == y).standard_errors_of(x)
    twice = LinearMap(lambda v: np.tile(v, 2), lambda v: v[:2] + v[2:], (2,), (4,))
    result = solve(twice.apply(x) == y, standard_errors=True)
    with pytest.raises(TypeError, match="expected an Unknown"):
        result.covariance_of(y)
    assert_close(pickle.loads(pickle.dumps(result)).standard_errors, result.standard_errors)


def test_unequal_noise_is_told_with_its_remedy(rng):
    A, X, sigma = random(rng, (60, 4)), Unknown((4, 3)), np.array([0.17, 0.15, 0.89])
    C = sigma * random(rng, (60, 3))
    with pytest.warns(AccuracyWarning, match="equal noise.*column 2.*/ sigma"):
        solve(A @ X == C, standard_errors=True)
    with pytest.warns(AccuracyWarning, match="in equation 1 and"):
        solve([A @ X[:, 0] == C[:, 0], A @ X[:, 1] == C[:, 2]], standard_errors=True)
    assert solve(A @ X / sigma == C / sigma, standard_errors=True).converged


@pytest.mark.parametrize("shape", [(6, 2), (8, 40), (30, 5)])
def test_equal_noise_is_not(rng, shape):
    A, X = random(rng, (shape[0], 3)), Unknown((3, shape[1]))
    with warnings.catch_warnings(record=True, action="always") as caught:
        for _ in range(150):
            solve(A @ X == random(rng, shape), standard_errors=True)
    assert len(caught) <= 1


@pytest.mark.filterwarnings("ignore:The rank was too close")  # in the entries without a penalty
@pytest.mark.parametrize("seed", range(3))
def test_a_penalty_on_a_part_beside_undetermined_entries(seed):
    rng, n, x = np.random.default_rng(seed), 200, Unknown(200)
    t = np.linspace(0, 1, n)
    K, seen = np.exp(-(((t[:, None] - t) * n / 1.5) ** 2)), rng.random(n) < 0.75
    y = np.ma.array(K @ np.sin(5 * t) + 0.1 * rng.normal(size=n), mask=~seen)
    result = solve(K @ x == y, penalty=x[:100], damp=1, standard_errors=True)
    W = np.linalg.pinv(np.vstack([K[seen], np.eye(100, n)]), 1e-10)
    noise = result.residual_norm / np.sqrt(seen.sum() - np.trace(K[seen] @ W[:, : seen.sum()]))
    expected = noise * np.linalg.norm(W[:80], axis=1)
    np.testing.assert_allclose(result.standard_errors_of(x[:80]), expected, rtol=1e-2)


@pytest.mark.parametrize("has_equality", [False, True])
def test_fixed_entries_have_no_variance(rng, dtype, has_equality):
    x, A = Unknown(2, Fixed(np.s_[:], 1.0)), random(rng, (5, 2), dtype)
    constraints = [x.sum() == 2] * has_equality
    result = solve(A @ x == random(rng, 5), subject_to=constraints, standard_errors=True)
    assert not (result.standard_errors.any() or result.standard_errors_of(A @ x).any())
    assert not result.covariance_of(A @ x).any()
