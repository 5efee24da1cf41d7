"""A penalty with a number, a radius or a rule, against SciPy, CVXPY and dense formulas."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
import scipy.linalg as la
from numpy.linalg import norm
from oracle import assert_close, random
from scipy.interpolate import make_smoothing_spline
from scipy.optimize import minimize_scalar, nnls

import opsolve as ops
from opsolve import GCV, ConvergenceWarning, Discrepancy, Parameter, Status, Unknown, solve
from opsolve.fitting import curves, sampling


def noisy_wave(rng, n, noise=0.2):
    truth = np.sin(np.linspace(0, 9, n))
    return truth, truth + noise * rng.standard_normal(n)


def bending(t):
    """Return P, for which ‖P f‖² is the integral of the natural spline's squared curvature."""
    h = np.diff(t)
    slopes = np.diff(np.diff(np.eye(len(t)), axis=0) / h[:, None], axis=0)
    R = np.diag(h[:-1] + h[1:]) / 3 + (np.diag(h[1:-1], 1) + np.diag(h[1:-1], -1)) / 6
    return la.solve_triangular(la.cholesky(R, lower=True), slopes, lower=True)


def test_a_smoothing_spline_is_scipys(rng):
    t = np.cumsum(rng.uniform(0.5, 1.5, 120)) / 12
    y, x = np.sin(t) + 0.2 * rng.standard_normal(120), Unknown(120)
    fixed = solve(x == y, penalty=bending(t) @ x, damp=0.5)
    assert_close(fixed.x, make_smoothing_spline(t, y, lam=0.25)(t))
    assert fixed.multiplier == 0.25 and np.isclose(fixed.residual_norm, norm(fixed.x - y))
    chosen = solve(x == y, penalty=bending(t) @ x, damp=GCV())
    assert_close(chosen.x, make_smoothing_spline(t, y)(t), 1e-4)


@pytest.mark.parametrize("route", ["decomposed", "trials", "probes"])
def test_gcv_on_a_grid_with_holes_finds_the_least_score(rng, monkeypatch, route):
    if route != "decomposed":
        monkeypatch.setattr(curves, "decomposed", lambda *_: None)
    if route == "probes":
        monkeypatch.setattr(sampling, "_EXACT_TRACE", 0)
    data = np.outer(*(noisy_wave(rng, n)[0] for n in (16, 18))) + 0.2 * random(rng, (16, 18))
    seen, X = rng.random(data.shape) < 0.7, Unknown(data.shape)
    bends = [np.diff(X, 2, axis=axis) for axis in (0, 1)]
    result = solve(X == np.ma.masked_array(data, ~seen), penalty=bends, damp=GCV())
    eye = np.eye(data.size).reshape(*data.shape, -1)
    L, P = eye[seen], np.vstack([np.diff(eye, 2, axis=k).reshape(-1, data.size) for k in (0, 1)])

    def score(t):
        rest = np.eye(len(L)) - L @ np.linalg.solve(L.T @ L + np.exp(t) * P.T @ P, L.T)
        return norm(rest @ data[seen]) / rest.trace()

    best = minimize_scalar(score, bounds=(-8, 8))
    noise = 1 / np.sqrt(2 * seen.sum())  # that of the score itself
    assert score(np.log(result.multiplier)) < best.fun * (
        1 + (noise / 10 if route == "probes" else 1e-3)
    )
    assert_close(result.x, np.linalg.solve(L.T @ L + result.multiplier * P.T @ P, data[seen] @ L))


@pytest.mark.parametrize("method", ["auto", "direct", "lsqr", "lsmr"])
def test_near_only_breaks_ties(rng, method):
    A, P, b, near = (random(rng, shape, complex) for shape in ((3, 9), (4, 9), 3, 9))
    x, K = Unknown(9), np.vstack([A, 2 * P])
    result = solve(A @ x == b, penalty=P @ x - 1, damp=2, near={x: near}, method=method)
    assert_close(result.x, near + np.linalg.pinv(K) @ (np.r_[b, np.full(4, 2)] - K @ near))


@pytest.mark.parametrize("has_bound", [False, True])
def test_a_radius_bounds_any_expression(rng, has_bound):
    y, x, v = noisy_wave(rng, 60)[1], Unknown(60), cp.Variable(60)
    ours, theirs = ([x >= -0.5], [v >= -0.5]) if has_bound else ([], [])
    ball = cp.norm(cp.diff(v, 2)) <= 0.05
    cp.Problem(cp.Minimize(cp.sum_squares(v - y)), [ball, *theirs]).solve(solver="CLARABEL")
    result = solve(x == y, penalty=np.diff(x, 2), radius=0.05, subject_to=ours)
    assert_close(result.x, v.value, 1e-4)
    assert 0.05 * (1 - 1e-8) < norm(np.diff(result.x, 2)) <= 0.05
    assert np.isclose(2 * 0.05 * result.multiplier, ball.dual_value, rtol=1e-3)


def test_the_ends_of_the_radius(rng):
    y, x, t = noisy_wave(rng, 30)[1], Unknown(30), np.arange(30)
    straight = solve(x == y, penalty=np.diff(x, 2), radius=0)
    assert_close(straight.x, np.polyval(np.polyfit(t, y, 1), t))
    loose = solve(x == y, penalty=np.diff(x, 2), radius=1e3)
    assert_close(loose.x, y)
    assert (straight.multiplier, loose.multiplier) == (np.inf, 0)
    with pytest.warns(ConvergenceWarning, match="the radius"):
        result = solve(x == y, penalty=np.diff(x), radius=0.1, subject_to=[x[0] == 0, x[-1] == 9])
    assert result.status is Status.INFEASIBLE


def test_a_radius_breaks_a_tie():
    x = Unknown(3)
    result = solve(x[0] == 1, penalty=x[1] - 5, radius=2)
    assert_close(result.x, [1, 3, 0])
    assert result.multiplier == 0


@pytest.mark.parametrize("has_penalty", [False, True])
def test_the_discrepancy_under_inequalities(rng, has_penalty):
    y, x = np.linspace(0, 2, 50) ** 2 + 0.2 * random(rng, 50), Unknown(50)
    keywords = {"subject_to": np.diff(x) >= 0, "penalty": np.diff(x, 2) if has_penalty else None}
    result = solve(x == y, damp=Discrepancy(2.0, 1), **keywords)
    assert np.isclose(norm(result.x - y), 2.0, rtol=1e-8) and np.diff(result.x).min() > -1e-12
    assert_close(result.x, solve(x == y, damp=result.multiplier**0.5, **keywords).x)
    with pytest.warns(ConvergenceWarning):
        assert solve(x == y, damp=Discrepancy(1e-3), **keywords).status is Status.NOISE_TOO_SMALL


def test_a_prepared_solver_takes_one(rng):
    x, data, weight = Unknown(40), Parameter(40), Parameter(())
    solver = ops.prepare(x == data, penalty=np.diff(x, 2), damp=weight)
    D = np.diff(np.eye(40), 2, axis=0)
    for value in (3.0, 3.0, 0.5):
        y = random(rng, 40)
        found = pickle.loads(pickle.dumps(solver))({data: y, weight: value}).x
        assert_close(found, np.linalg.solve(np.eye(40) + value**2 * D.T @ D, y))
        assert_close(solver({data: y, weight: value}).x, found)


@pytest.mark.parametrize(
    ("keywords", "error", "message"),
    [
        (lambda x: {"penalty": x}, ValueError, "neither damp nor radius"),
        (lambda x: {"penalty": x == 0, "damp": 1}, TypeError, "Leave out the comparison"),
        (lambda x: {"penalty": np.eye(3), "damp": 1}, TypeError, "expected an expression"),
        (lambda x: {"penalty": [], "damp": 1}, ValueError, "is empty"),
        (lambda x: {"penalty": x[:0], "damp": 1}, ValueError, "has no entries"),
        (lambda x: {"penalty": x, "damp": -1}, ValueError, "damp"),
        (lambda x: {"subject_to": x >= 0, "damp": GCV()}, ValueError, "with an inequality"),
    ],
)
def test_bad_input(keywords, error, message):
    x = Unknown(3)
    with pytest.raises(error, match=message):
        solve(x == [1, 2, 4], **keywords(x))


@pytest.mark.parametrize(("order", "noise"), [(1, 0.3), (2, 1e-3), (3, 0.3), (1, 1e-3)])
@pytest.mark.filterwarnings("ignore::opsolve.AccuracyWarning")  # x itself is hardly determined
def test_a_radius_whose_multiplier_drowns_in_rounding(order, noise):
    rng, t, x = np.random.default_rng(order), np.linspace(0, 1, 80), Unknown(80)
    A, truth = np.exp(-(((t[:, None] - t) * 10) ** 2)), np.sin(5 * t) + 1e3
    b, radius = A @ truth + noise * rng.normal(size=80), 1e11 * noise
    result = solve(A @ x == b, penalty=np.diff(x, order), radius=radius, subject_to=x.sum() == 8e4)
    assert result.converged
    assert np.linalg.norm(np.diff(result.x, order)) <= radius
    assert result.residual_norm <= np.linalg.norm(b - A @ truth)


@pytest.mark.parametrize("damp", [0, 0.1])
@pytest.mark.parametrize("rank", [12, 5])
def test_a_radius_beside_bounds_is_their_damping(rng, rank, damp):
    A, x = random(rng, (20, rank)) @ random(rng, (rank, 12)), Unknown(12)
    b, near = 30 * random(rng, 20), rng.uniform(0, 0.1, 12)
    result = solve(A @ x == b, subject_to=x >= 0, near={x: near}, radius=0.5, damp=damp)
    weight = result.multiplier**0.5
    want = nnls(np.vstack([A, weight * np.eye(12)]), np.r_[b, weight * near])[0]
    assert weight > damp and not want.all()
    assert_close(result.x, want, 1e-9)
    assert_close(norm(want - near), 0.5, 1e-9)
