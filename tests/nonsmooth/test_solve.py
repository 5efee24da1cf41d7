"""Solves with terms, against closed forms and planted answers. The sweep compares with CVXPY."""

import pickle

import numpy as np
import pytest
from numpy.linalg import norm
from numpy.testing import assert_allclose

from opsolve import (
    ConvergenceWarning,
    Fixed,
    Parameter,
    Status,
    Symmetric,
    Unknown,
    huber,
    pinball,
    prepare,
    solve,
    tv,
)


def normal(*shape, seed=0, is_complex=False):
    parts = np.random.default_rng(seed).standard_normal((2, *shape))
    return parts[0] + 1j * parts[1] if is_complex else parts[0]


def planted_lasso(m, n, is_complex=False):
    """Return A, b and the minimiser of ‖A x − b‖² + 2 ‖x‖₁, made from its optimality condition."""
    A, x = normal(m, n, is_complex=is_complex), normal(n, seed=1, is_complex=is_complex)
    x[5:] = 0
    Q = np.linalg.pinv(A[:, :5]).conj().T
    r = Q @ (x[:5] / abs(x[:5]))
    A[:, 5:] /= np.maximum(1, 1.25 * abs(A[:, 5:].conj().T @ r))
    return A, A @ x + r, x


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("shape", [(60, 20), (40, 150), (400, 300)])
def test_a_lasso_has_exact_zeros_and_an_honest_estimate(shape, is_complex):
    A, b, truth = planted_lasso(*shape, is_complex)
    x = Unknown(shape[1])
    result = solve(A @ x == b, cost=2 * abs(x).sum())
    assert result.converged
    assert norm(result.x - truth) <= min(result.error_estimate, 1e-3) * norm(truth)
    assert not result.x[5:].any()
    assert result.residual_norm == pytest.approx(norm(A @ result.x - b))


def test_a_tighter_tolerance_is_honoured():
    A, b, truth = planted_lasso(40, 150, is_complex=True)
    x = Unknown(150)
    assert_allclose(solve(A @ x == b, cost=2 * abs(x).sum(), rtol=1e-13).x, truth, atol=1e-8)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
@pytest.mark.parametrize("gain", [1e-7, 1e7])
def test_the_answer_does_not_depend_on_the_units(unit, gain):
    A, b, truth = planted_lasso(40, 150)
    x = Unknown(150)
    result = solve(gain / unit * A @ x == gain * b, cost=2 * gain**2 / unit * abs(x).sum())
    assert_allclose(result.x / unit, truth, atol=1e-4)


@pytest.mark.parametrize("shape", [(8, 5), (5, 8)])
def test_the_nuclear_norm_shrinks_the_singular_values_and_its_rank_is_exact(shape):
    Y, X = normal(*shape, is_complex=True), Unknown(shape)
    U, s, VH = np.linalg.svd(Y, full_matrices=False)
    cut = (s[1] + s[2]) / 2
    found = solve(X == Y, cost=2 * cut * norm(X, "nuc")).x
    assert_allclose(found, U * np.maximum(s - cut, 0) @ VH, atol=1e-4)
    assert np.linalg.matrix_rank(found) == 2
    bounded = solve(X == Y, subject_to=norm(X, 2) <= cut).x
    assert_allclose(bounded, U * np.minimum(s, cut) @ VH, atol=1e-4)
    assert norm(bounded, 2) <= cut * (1 + 1e-14)


def test_the_rank_is_exact_beside_a_robust_fit():
    truth, X = normal(30, 2) @ normal(2, 30, seed=1), Unknown((30, 30))
    Y = truth + 10 * (normal(30, 30, seed=2) > 1.8)
    found = solve(cost=norm(X, "nuc") + abs(X - Y).sum() / 30**0.5).x
    assert_allclose(found, truth, atol=1e-3)
    assert np.linalg.matrix_rank(found) == 2


def test_an_empty_sum_is_no_cost():
    x = Unknown(2)
    assert_allclose(solve(x.sum() == 2, cost=sum([])).x, 1)


def test_groups_vanish_whole():
    Y, X = normal(30, 4), Unknown((30, 4))
    expected = Y * np.maximum(1 - 2 / norm(Y, axis=1, keepdims=True), 0)
    found = solve(X == Y, cost=4 * norm(X, axis=1).sum()).x
    assert_allclose(found, expected, atol=1e-4)
    assert ((found == 0) == (expected == 0)).all()


@pytest.mark.parametrize("term", [lambda E: abs(E).sum(), lambda E: huber(E, 0.1)])
@pytest.mark.parametrize("n", [3, 12])
def test_the_answer_does_not_depend_on_how_far_off_an_outlier_is(term, n):
    A, B, X = normal(3 * n, n), normal(n, 2 * n, seed=1), Unknown((n, n))
    C, answers = A @ normal(n, n, seed=2) @ B + 0.1 * normal(3 * n, 2 * n, seed=3), []
    for C[1, 2] in (1e3, 1e9, 1e15, 1e36):
        answers.append(solve(cost=term(A @ X @ B - C)).x)
        assert norm(answers[-1] - answers[0]) <= 2e-3 * norm(answers[0])


def test_a_huge_datum_that_can_be_met_is_no_outlier():
    data, x = np.r_[1.0, 2, 3, 4, 1e14], Unknown(5)
    assert solve(cost=abs(x - data).sum()).x[-1] == pytest.approx(1e14)


@pytest.mark.parametrize("offset", [1e3, 1e5])
def test_an_offset_in_the_data_does_not_excuse_an_error_in_the_cost(offset):
    Y, X = np.kron(np.eye(2), np.ones((10, 10))) + normal(20, 20) / 10, Unknown((20, 20))
    results = solve(X == Y + offset, cost=tv(X) / 5), solve(X == Y, cost=tv(X) / 5, rtol=1e-9)
    shifted, least = (each.residual_norm**2 + each[tv(X) / 5] for each in results)
    assert shifted <= least * (1 + 1e-4)


def test_a_small_residual_is_not_yet_an_answer():
    A, x = normal(30, 80), Unknown(80)
    truth = np.r_[1.0, -2, 3, np.zeros(77)]
    result = solve(A @ x == A @ truth, cost=1e-6 * abs(x).sum())
    assert result.status is Status.MINIMISED
    assert_allclose(result.x, truth, atol=1e-3)


def test_a_cost_that_can_vanish():
    X = Unknown((5, 6))
    assert not solve(cost=tv(X) + norm(X, 2)).x.any()
    level = solve(cost=tv(X), subject_to=X >= 3).x
    assert level.min() >= 3 and np.ptp(level) < 1e-6


def test_masked_entries_are_left_out():
    data, x = np.ma.array([1, 2, 50, 60, 70, 3, 4, 5], mask=[0, 0, 1, 1, 1, 0, 0, 0]), Unknown(())
    assert solve(cost=abs(x - data).sum()).x == pytest.approx(3)
    assert solve(cost=pinball(x - data, 0.3)).x == pytest.approx(4)
    assert solve(cost=abs(x - data).max()).x == pytest.approx(3, abs=1e-4)
    assert solve(cost=huber(x - data, 9)).x == pytest.approx(3)


def test_structures_hold_beside_exact_zeros():
    Y, X = normal(6, 6), Unknown((6, 6), Symmetric() & Fixed((0, 0), 7))
    S = (Y + Y.T) / 2
    expected = np.sign(S) * np.maximum(abs(S) - 0.5, 0)
    expected[0, 0] = 7
    found = solve(X == Y, cost=abs(X).sum()).x
    assert_allclose(found, expected, atol=1e-5)
    assert (found == found.T).all() and ((found == 0) == (expected == 0)).all()


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize(
    "measure", [norm, lambda E: norm(E, "nuc"), lambda E: abs(E).sum(), lambda E: abs(E).max()]
)
def test_the_dual_of_a_bound_is_the_rate_at_which_the_cost_falls(measure, is_complex):
    A, C, X = normal(7, 4), normal(7, 3, seed=1, is_complex=is_complex), Unknown((4, 3))

    def solved(radius):
        bound = measure(X) <= radius
        result = solve(A @ X == C, subject_to=bound, rtol=1e-11)
        return result.residual_norm**2, result.dual(bound), result[bound]

    (below, *_), (_, dual, excess), (above, *_) = map(solved, (0.199, 0.2, 0.201))
    assert dual == pytest.approx((below - above) / 0.002, rel=1e-3)
    assert excess == pytest.approx(0, abs=1e-9)


def test_bounds_on_each_modulus():
    Y, radii, X = normal(3, 4, is_complex=True), np.arange(4) / 2, Unknown((3, 4))
    for data in (Y, Y.real):
        bound = abs(X) <= radii
        result = solve(X == data, subject_to=bound)
        assert_allclose(result.x, data * np.minimum(radii / abs(data), 1), atol=1e-5)
        expected = 2 * np.maximum(abs(data) - radii, 0)
        assert_allclose(result.dual(bound)[:, 1:], expected[:, 1:], atol=1e-3)


@pytest.mark.parametrize(
    "conflict", [lambda x: [x >= 1, x.sum() <= 2], lambda x: [norm(x) <= 1, x[0] >= 1.5]]
)
def test_a_conflict_names_no_term(conflict):
    x = Unknown(5, name="x")
    with pytest.warns(ConvergenceWarning, match="These conflict") as caught:
        result = solve(x == np.arange(5), cost=tv(x), subject_to=conflict(x))
    assert result.status is Status.INFEASIBLE
    assert "tv" not in str(caught[0].message)


def test_limits_and_the_callback():
    X, seen = Unknown((40, 40)), []
    problem = {"equations": X == normal(40, 40), "cost": tv(X)}
    for limit, status in [
        ({"maxiter": 7}, Status.MAXITER),
        ({"time_limit": 1e-9}, Status.TIME_LIMIT),
    ]:
        with pytest.warns(ConvergenceWarning):
            result = solve(**problem, **limit)
        assert result.status is status and result.iterations <= 7

    def watch(state):
        seen.append(state.x.shape)
        if len(seen) == 5:
            raise StopIteration

    with pytest.warns(ConvergenceWarning):
        result = solve(**problem, callback=watch)
    assert result.status is Status.STOPPED and seen == 5 * [(40, 40)]
    assert result.method in pickle.loads(pickle.dumps(result)).explain()


def test_a_prepared_solver_starts_from_its_last_answer():
    Y, X, weight = np.kron(np.eye(2), np.ones((16, 16))), Unknown((32, 32)), Parameter(())
    Y += 0.2 * normal(32, 32)
    solver = prepare(X == Y, cost=weight * tv(X))
    solver({weight: 0.5})
    warm, cold = solver({weight: 0.5001}), solve(X == Y, cost=0.5001 * tv(X))
    assert warm.iterations < cold.iterations / 2
    assert norm(warm.x - cold.x) <= 1e-3 * norm(Y)
    assert_allclose(solver({weight: 0}).x, Y, atol=1e-4)


def test_parameters_in_a_term_and_in_a_bound():
    x, data, t, radius = Unknown(()), Parameter(4), Parameter(()), Parameter(())
    solver = prepare(cost=huber(x - data, t), subject_to=abs(x) <= radius)
    for values, expected in [((3, 9), 3), ((1.5, 9), 2.5), ((3, 2), 2), ((3, np.inf), 3)]:
        given = {data: [1, 2, 3, 1000], t: values[0], radius: values[1]}
        assert solver(given).x == pytest.approx(expected, abs=1e-4)


def test_a_bound_on_moduli_where_only_the_prior_is_complex():
    x = Unknown(2)
    result = solve(x == 0, subject_to=abs(x) <= 1, near={x: [8j, 1]}, damp=1)
    assert_allclose(result.x, [1j, 0.5], atol=1e-5)


def test_an_infinite_bound_on_a_norm_is_idle():
    Y, X = normal(3, 4, is_complex=True), Unknown((3, 4))
    bounds = [norm(X) <= np.inf, norm(X, 2) <= np.inf, abs(X) <= np.inf]
    result = solve(X == Y, subject_to=bounds)
    assert_allclose(result.x, Y, atol=1e-5)
    assert not any(np.any(result.dual(each)) for each in bounds)


def test_a_long_trend_goes_to_the_interior_point_method():
    t, x = np.arange(2000), Unknown(2000)
    y = abs(t - 800) / 100 + normal(2000)
    result = solve(x == y, cost=2000 * norm(np.diff(x, 2), 1))
    assert "interior-point" in result.explain() and result.iterations < 100
    # The multipliers are the twice summed residuals. They reach their bound at each kink.
    sums, kinks = np.cumsum(np.cumsum(y - result.x)), np.diff(result.x, 2)
    assert abs(sums).max() <= 1000 * (1 + 1e-5) and abs(sums[-2:]).max() < 1e-3
    assert_allclose(sums[:-2] @ kinks, 1000 * abs(kinks).sum(), rtol=1e-3)


def test_a_long_list_of_terms_and_a_penalty():
    Y, X = normal(20, 3), Unknown((20, 3))
    expected = Y * np.maximum(1 - 1 / norm(Y, axis=1, keepdims=True), 0) / 5
    result = solve(X == Y, cost=2 * sum(norm(X[i]) for i in range(20)), penalty=X, damp=2)
    assert_allclose(result.x, expected, atol=1e-4)
    assert result.multiplier == pytest.approx(4, rel=1e-3)


def test_new_weights_under_a_maximum_are_new_coefficients():
    x, W = Unknown(2), Parameter(2)
    solver = prepare(x == 3, cost=(W * abs(x)).max())
    assert_allclose(solver({W: [2, 0.1]}).x, [2, 3], 1e-4)
    assert_allclose(solver({W: [0.1, 2]}).x, [3, 2], 1e-4)
