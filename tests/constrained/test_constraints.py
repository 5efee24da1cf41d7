"""Exact equalities, bounds and definiteness."""

import warnings

import numpy as np
import oracle
import pytest
import scipy.linalg
import scipy.optimize
from oracle import assert_close, matrix, random
from sweep.routes import engine

import opsolve as ops
from opsolve import ConvergenceWarning, LinearMap, Status, Unknown, solve
from opsolve.constrained.admm_step import DampedSolver


def opaque(M):
    return LinearMap(M.dot, M.conj().T.dot, M.shape[1], len(M), M.dtype)


def test_a_huge_x_does_not_pass_by_its_own_rounding_error(monkeypatch):
    x, solve_damped = Unknown((3,)), DampedSolver.solve
    null_vector = np.array([1e17, -1e17, 0])
    monkeypatch.setattr(DampedSolver, "solve", lambda *a: solve_damped(*a) + null_vector)
    with engine("splitting"), warnings.catch_warnings(action="ignore"):
        result = solve([x[0] + x[1] == 1, x[2] == 1], subject_to=x[2] >= 2)
    assert not result.converged or result.residual_norm == pytest.approx(1)


@pytest.mark.parametrize("condition", [10, 1e5, 1e9])
@pytest.mark.parametrize("shape", [(7, 3), (10, 20), (60, 40), (300, 200)])
@pytest.mark.parametrize("noise", [0, 1e-3])
def test_agreement_with_nnls_in_any_units(rng, condition, shape, noise):
    A, units = matrix(rng, *shape, condition=condition), 10 ** rng.uniform(-8, 8, shape[1])
    b = A @ np.maximum(random(rng, shape[1]), 0) + noise * random(rng, shape[0])
    x, want = Unknown(shape[1]), scipy.optimize.nnls(A, b, maxiter=10**4)[0]
    result = solve(A * units @ x == b, subject_to=x >= 0)
    assert result.x.min() >= 0
    assert result.residual_norm <= np.linalg.norm(A @ want - b) * (1 + 1e-8) + 1e-10
    if shape[0] > shape[1]:
        assert_close(result.x * units, want, max(1e-9, 1e-14 * condition))


def test_agreement_with_lsq_linear(rng):
    A, b, x = matrix(rng, 40, 25, condition=100), random(rng, 40), Unknown(25)
    lower, upper = -rng.random(25), rng.random(25)
    lower[:5], upper[3:9] = -np.inf, np.inf
    result = solve(A @ x == b, subject_to=[lower <= x, x <= upper])
    want = scipy.optimize.lsq_linear(A, b, (lower, upper), "bvls", tol=1e-15)
    assert_close(result.x, want.x, 1e-10)
    assert ((result.x == lower) | (result.x == upper)).tolist() == (want.active_mask != 0).tolist()
    assert result.unique and result.error_estimate < 1e-10


@pytest.mark.parametrize("shape", [(6, 300), (300, 6), (6, 15, 20)])
@pytest.mark.parametrize("condition", [10, 1e6])
def test_a_problem_for_each_pixel(rng, shape, condition):
    A, X = matrix(rng, 12, 6, condition=condition), Unknown(shape)
    pixels = X.T if shape == (300, 6) else X.reshape(6, 300)
    side = ops.ModeProduct([A, None, None], dims=shape).apply(X) if X.ndim == 3 else A @ pixels
    C = A @ np.maximum(random(rng, (6, 300)), 0) + 1e-3 * random(rng, (12, 300))
    result = solve(side == C.reshape(side.shape), subject_to=X >= 0)
    assert result.method == "active-set"
    assert_close(result[pixels], np.transpose([scipy.optimize.nnls(A, c)[0] for c in C.T]))


def test_shares_for_each_pixel(rng):
    A, C, X = rng.random((12, 5)), rng.random((12, 200)), Unknown((5, 200))
    shares = solve(A @ X == C, subject_to=[X >= 0, X.sum(axis=0) == 1]).x
    assert shares.min() == 0 and abs(shares.sum(axis=0) - 1).max() < 1e-14
    gradient = A.T @ (A @ shares - C)
    assert abs(shares * (gradient - gradient.min(axis=0))).max() < 1e-12


def test_an_increasing_fit_of_thousands_of_points(rng):
    y, x = rng.normal(np.arange(3000) ** 0.5, 3), Unknown(3000)
    result = solve(x == y, subject_to=np.diff(x) >= 0)
    assert_close(result.x, scipy.optimize.isotonic_regression(y).x)


def test_the_nearest_correlation_matrix_of_highams_paper():
    C, X = 2 * np.eye(4) - np.eye(4, k=1) - np.eye(4, k=-1), Unknown((4, 4))
    found = solve(X == C, subject_to=[X >> 0, X.diagonal() == 1]).x
    assert found[0].round(4).tolist() == [1, -0.8084, 0.1916, 0.1068]


@pytest.mark.parametrize("damp", [0, 0.05])
def test_a_large_semidefinite_fit(rng, dtype, damp):
    A, B = matrix(rng, 50, 40, dtype, condition=30), matrix(rng, 40, 50, dtype, condition=30)
    C, X = random(rng, (50, 50), dtype), Unknown((40, 40))
    result = solve(A @ X @ B == C, subject_to=X >> 0, damp=damp)
    S = result.x
    gradient = A.conj().T @ (A @ S @ B - C) @ B.conj().T + damp**2 * S
    gradient += gradient.conj().T
    assert result.method == "splitting" and result.iterations < 150
    assert (S == S.conj().T).all() and np.linalg.eigvalsh(S)[0] > -1e-14 * np.linalg.norm(S)
    assert np.linalg.eigvalsh(gradient)[0] > -1e-8 and abs(np.vdot(S, gradient)) < 1e-6


def test_bounds_on_an_opaque_operator(rng):
    A = np.eye(2100, 2000) + random(rng, (2100, 2000)) / 100
    b, x = random(rng, 2100), Unknown(2000)
    found = solve(opaque(A) @ x == b, subject_to=x >= 0).x
    assert abs(np.minimum(found, A.T @ (A @ found - b))).max() < 1e-9


@pytest.mark.parametrize("condition", [10, 1e7])
@pytest.mark.parametrize("count", [1, 20, 39])
def test_equalities_agree_with_lapack_in_any_units(rng, condition, count):
    A, E = matrix(rng, 60, 40, condition=100), matrix(rng, count, 40, condition=condition)
    b, e, x = random(rng, 60), E @ random(rng, 40), Unknown(40)
    units, weights = 10 ** rng.uniform(-7, 7, 40), 10 ** rng.uniform(-6, 6, count)
    exact = weights[:, None] * E * units @ x == weights * e
    result = solve(A * units @ x == b, subject_to=[exact, exact])
    assert_close(result.x * units, scipy.linalg.lapack.dgglse(A, E, b, e)[3], 1e-12 * condition)


@pytest.mark.parametrize("keywords", [{}, {"damp": 0.3}, {"radius": 6.5}, {"method": "lsqr"}])
@pytest.mark.parametrize("wrap", [np.asarray, opaque])
def test_equalities_keep_the_meaning_of_near(rng, dtype, keywords, wrap):
    A, E = matrix(rng, 20, 30, dtype, rank=12), matrix(rng, 6, 30, dtype, rank=4)
    b, near, x = random(rng, 20, dtype), random(rng, 30, dtype), Unknown(30)
    e = E @ random(rng, 30, dtype)
    result = solve(wrap(A) @ x == b, subject_to=wrap(E) @ x == e, near={x: near}, **keywords)
    regularisation = {key: value for key, value in keywords.items() if key != "method"}
    want = oracle.solve(A, b, (30,), [lambda x: E @ x - e], near=near, **regularisation)
    assert_close(result.x, want.x, 1e-7)
    assert result.multiplier == pytest.approx(want.multiplier, rel=1e-6)
    assert abs(E @ result.x - e).max() < 1e-13


def test_hundreds_of_redundant_equalities_keep_a_direct_method(rng):
    C, X = rng.random((200, 200)), Unknown((200, 200))
    result = solve(X == C, subject_to=[X.sum(axis=0) == 1, X.sum(axis=1) == 1])
    centring = np.eye(200) - 1 / 200
    assert_close(result.x, centring @ C @ centring + 1 / 200, 1e-12)
    assert result.method.startswith("direct") and result.unique


def test_an_unknown_that_only_a_constraint_has():
    x, t = Unknown(3), Unknown(())
    result = solve(x == [0, 1, 4], subject_to=[x >= 1e6 * t, x <= 1e6 * t + 2])
    assert_close(result[x], [1, 1, 3])
    assert_close(result[t], 1e-6)


def test_an_answer_of_zero_is_exact():
    X = Unknown((3, 3))
    assert not solve(X == -np.eye(3), subject_to=X >> 0).x.any()
    assert not solve(X == -np.eye(3), subject_to=X.sum(axis=0) >= 0, radius=0).x.any()


def test_single_precision_stays_and_keeps_the_bounds(rng):
    A, b, x = matrix(rng, 30, 20, np.float32), random(rng, 30, np.float32), Unknown(20)
    result = solve(A @ x == b, subject_to=[x >= 0.1, x <= 0.7, x.mean() == 0.3])
    assert result.x.dtype == np.float32
    assert 0.1 <= float(result.x.min()) < 0.1 + 1e-7 and 0.7 - 1e-7 < float(result.x.max()) <= 0.7


def test_bounds_and_ties_both_hold_exactly(rng):
    C, X = random(rng, (6, 6)), Unknown((6, 6), ops.Symmetric())
    lower = random(rng, (6, 6))
    found = solve(X == C, subject_to=X >= lower).x
    assert (found == found.T).all() and (found >= lower).all()
    assert_close(found, np.maximum((C + C.T) / 2, np.maximum(lower, lower.T)), 1e-14)


CONFLICTS = {
    "crossing bounds": lambda X: ([X >= 1, X <= 0], []),
    "an infinite bound": lambda X: ([X >= np.inf], []),
    "two values": lambda X: ([X[0, 0] == 1, X[0, 0] == 2], [X[1, 1] == 1]),
    "sums": lambda X: ([X.sum(axis=0) == 1, X.sum(axis=1) == 2], []),
    "a sum and a sign": lambda X: ([X >= 0, X.sum() == -1e-3], []),
    "a negative trace": lambda X: ([X >> 0, X.trace() == -1], []),
    "a correlation of 2": lambda X: ([X >> 0, X.diagonal() == 1, X[0, 1] == 2], []),
}


@pytest.mark.parametrize("n", [3, 50])
@pytest.mark.parametrize("name", CONFLICTS)
def test_a_conflict_is_found_promptly_and_named(rng, n, name):
    X = Unknown((n, n), name="X")
    guilty, innocent = CONFLICTS[name](X)
    with pytest.warns(ConvergenceWarning, match="Nothing meets") as caught:
        result = solve(X == random(rng, (n, n)), subject_to=guilty + innocent)
    assert result.status is Status.INFEASIBLE and not result.converged and result.iterations < 150
    message = str(caught[0].message)
    assert all(each._text in message for each in guilty)
    assert not any(each._text in message for each in innocent)


def test_a_radius_can_conflict():
    x = Unknown(4)
    for constraint in (x >= 1, x.sum() == 4):
        with pytest.warns(ConvergenceWarning, match="the radius"):
            assert solve(x == 0, subject_to=constraint, radius=1.9).status is Status.INFEASIBLE


@pytest.mark.parametrize("angle", [1e-3, 1e-6, 1e-8])
def test_a_thin_wedge_far_away_is_feasible(angle):
    x = Unknown(2)
    u, v = x[0] + x[1], x[0] - x[1]
    result = solve(x == 0, subject_to=[u >= 1 - angle * v, u <= angle * v - 1])
    assert_close(result.x, np.array([0.5, -0.5]) / angle, 1e-6)


def test_a_single_feasible_point_is_found():
    x = Unknown(5)
    assert_close(solve(x == np.arange(5), subject_to=[x >= 0.2, x.sum() <= 1]).x, np.full(5, 0.2))


def test_callback_maxiter_x0_and_progress(rng, capsys):
    A, C, X = matrix(rng, 50, 50, condition=30), random(rng, (50, 50)), Unknown((50, 50))
    problem, seen = {"equations": A @ X @ A == C, "subject_to": X >= 0, "damp": 0.01}, []
    full = solve(**problem, callback=lambda state: seen.append(state.x.shape), progress=True)
    assert seen == [(50, 50)] * full.iterations and "step" in capsys.readouterr().err
    assert len(full.history.residual_norm) == full.iterations + 1
    assert_close(solve(**problem, x0={X: full.x}).x, full.x, 1e-7)
    with pytest.warns(ConvergenceWarning):
        early = solve(**problem, maxiter=5)
        stopped = solve(**problem, callback=lambda state: next(iter([])))
    assert (early.status, early.iterations, stopped.status) == (Status.MAXITER, 5, Status.STOPPED)
    assert early.x.min() >= 0


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda X: X >= np.nan, ValueError, "-np.inf"),
        (lambda X: X <= 1j, TypeError, r"\.real"),
        (lambda X: solve(X == 1j, subject_to=X >= 0), TypeError, r"Real\(\)"),
        (lambda X: X >> 0, ValueError, "square matrix"),
        (lambda X: X[:, :2] >> 1, ValueError, r"np\.eye\(2\)"),
        (lambda X: 0 <= X <= 1, TypeError, r"\[X >= 0, X <= 1\]"),
        (lambda X: X > 0, TypeError, "expected >= or <="),
        (lambda X: X >= np.zeros(3), ValueError, r"v\[None, :\]"),
        (lambda X: solve([X == 1, X >= 0]), TypeError, r"subject_to=\[X >= 0\]"),
        (lambda X: solve(X == 1, subject_to=[True]), TypeError, "subject_to holds a bool"),
        (lambda X: solve(X == 1, subject_to=X >= 0, damp=ops.GCV()), ValueError, "a number"),
        (lambda X: solve(X == 1, subject_to=X >= 0, method="lsqr"), ValueError, "'auto'"),
        (lambda X: solve(X == 1, subject_to=X >= 0, preconditioner=1), ValueError, "only one"),
    ],
)
def test_errors_show_what_to_write(build, error, message):
    with pytest.raises(error, match=message):
        build(Unknown((2, 3), name="X"))


def table(rng, n):
    return rng.lognormal(5, 2.5, (n, n)), Unknown((n, n))


def test_a_table_is_balanced_in_relative_terms(rng):
    A, X = table(rng, 60)
    T = A * rng.uniform(0.9, 1.2, A.shape)
    totals = [X.sum(axis=1) == T.sum(axis=1), X.sum(axis=0) == T.sum(axis=0)]
    result = solve(X / A == 1, subject_to=[*totals, X >= 0])
    E = np.vstack([np.kron(np.eye(60), np.ones(60)), np.kron(np.ones(60), np.eye(60))])
    want = 1 + np.linalg.lstsq(E * A.ravel(), E @ (T - A).ravel())[0]
    assert_close(result.x / A, want.reshape(A.shape), 1e-7)
    assert result.iterations < 50


def test_totals_that_barely_conflict_leave_a_sensible_table(rng):
    A, X = table(rng, 30)
    u, v = 1.05 * A.sum(axis=1), 1.05 * A.sum(axis=0) + np.eye(30)[0]
    with pytest.warns(ConvergenceWarning, match="30 values"):
        result = solve(X / A == 1, subject_to=[X.sum(axis=1) == u, X.sum(axis=0) == v])
    assert result.status is Status.INFEASIBLE
    assert abs(result.x / A - 1).max() < 0.5
    assert abs(result.x.sum(axis=1) - u).max() < 1


def test_one_bound_serves_a_stack_of_matrices(rng):
    S, D = random(rng, (5, 3, 3)), Unknown((5, 3, 3))
    values, Q = np.linalg.eigh(S + S.mT)
    result = solve(D == S + S.mT, subject_to=D >> 0.1 * np.eye(3))
    assert_close(result.x, Q * values.clip(0.1)[:, None] @ Q.mT, 1e-7)
    with pytest.raises(ValueError, match=r"X == X\.mT"):
        Unknown((5, 3, 3), ops.Symmetric())


def test_a_tiny_unknown_does_not_land_on_a_bound():
    R, C = Unknown(()), Unknown(())
    result = solve([R == 1e3, C == 2e-12], subject_to=[R <= 500, C >= 1e-12, C <= 1e-11])
    assert_close(result[C] * 1e12, 2)


@pytest.mark.parametrize("y", [[-1e11, 1, 2], np.float32([-1e6, 1, 2])])
def test_one_large_datum_does_not_hide_the_others(y):
    x = Unknown(3)
    assert_close(solve(x == y, subject_to=x >= 0).x, np.array([0, 1, 2]), 1e-5)


@pytest.mark.parametrize("keyword", ["x0", "near"])
def test_a_start_in_other_units_costs_no_digits(rng, keyword):
    x, y = Unknown(2000), 1e-12 * random(rng, 2000)
    result = solve(x == y, subject_to=x >= 0, **{keyword: {x: np.ones(2000)}})
    assert_close(result.x * 1e12, y.clip(0) * 1e12, 1e-7)


def test_constraints_on_tiny_entries_hold():
    x, y = Unknown(3), [1e3, 2e-12, 3e-12]
    assert_close(solve(x == y, subject_to=x[1] == x[2]).x[1:] * 1e12, np.array([2.5, 2.5]))
    with pytest.warns(ConvergenceWarning):
        result = solve(x == y, subject_to=[x[1] + x[2] >= 5e-12, x[1] + x[2] <= 4e-12])
    assert result.status is Status.INFEASIBLE


def test_a_computed_bound_need_not_be_exactly_symmetric(rng):
    S, X = random(rng, (30, 30)), Unknown((30, 30), ops.Symmetric())
    S = S + S.T
    C = np.linalg.inv(S @ S @ S @ S + 1e-3 * np.eye(30))
    values, Q = np.linalg.eigh(S - C)
    assert_close(solve(X == S, subject_to=X >> C).x, C + Q * values.clip(0) @ Q.T, 1e-7)
