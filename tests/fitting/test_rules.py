"""A rule finds the weight that defines it, or says that there is none."""

import numpy as np
import pytest
import scipy.linalg
from numpy.linalg import norm
from oracle import assert_close
from scipy.interpolate import BSpline
from scipy.sparse.linalg import LinearOperator

from opsolve import GCV, AccuracyWarning, LCurve, Unknown, lstsq, solve
from opsolve.krylov.hybrid import TraceEstimate
from opsolve.krylov.space import SERIAL, Map
from opsolve.krylov.step import Stopping


def inverse_heat(n):
    t = (np.arange(n) + 0.5) / n
    kernel = t**-1.5 * np.exp(-1 / (4 * t)) / (2 * np.sqrt(np.pi) * n)
    return np.tril(scipy.linalg.toeplitz(kernel)), np.exp(-(((t - 0.2) / 0.06) ** 2))


@pytest.mark.parametrize("method", ["auto", "lsqr"])
def test_gcv_on_an_operator_at_a_loose_tolerance(method):
    (A, truth), noise = inverse_heat(256), np.random.default_rng(2).normal(size=256)
    b, (U, s, _) = A @ truth + 1e-3 * norm(A @ truth) / norm(noise) * noise, np.linalg.svd(A)

    def score(w):
        return (norm(w / (s**2 + w) * (U.T @ b)) / (w / (s**2 + w)).sum()) ** 2

    op = LinearOperator(A.shape, A.dot, A.T.dot, dtype=float)
    result = lstsq(op, b, damp=GCV(), rtol=1e-6, method=method)
    assert score(result.multiplier) < 1.02 * min(map(score, np.logspace(-12, 0, 200)))


def test_a_preconditioned_search_gives_way_if_its_trace_is_not_proven(monkeypatch, only, rng):
    only("circulant")
    A, truth = inverse_heat(40)
    op, b = LinearOperator(A.shape, A.dot, A.T.dot, dtype=float), rng.normal(A @ truth, 1e-4)
    assert lstsq(op, b, damp=GCV(), rtol=1e-6).method == "preconditioned-cg"
    monkeypatch.setattr("opsolve.solvers.davidson._TRACE_PROOF", 0.0)
    assert lstsq(op, b, damp=GCV(), rtol=1e-6).method == "lsqr"


def test_an_unfinished_trace_never_flatters_a_small_weight(rng):
    A, u = inverse_heat(64)[0], np.sign(rng.normal(size=64))
    trace = TraceEstimate(Map(A.dot, A.T.dot, SERIAL), u, Stopping(0, 0, 2e-16, 1, 1))
    trace.advance(10)
    U, s, _ = np.linalg.svd(A)
    for w in np.logspace(-12, 0, 7):
        assert trace(w) <= (1 + 1e-9) * (w / (s**2 + w)) @ (U.T @ u) ** 2
    assert_close(trace(1.0), (1 / (s**2 + 1)) @ (U.T @ u) ** 2, 1e-9)


@pytest.mark.parametrize("seed", range(3))
def test_an_l_curve_without_a_corner_warns(seed):
    t, x = (np.arange(128) + 0.5) / 128, Unknown(128)
    A = np.hypot(t[:, None], t) / 128
    b = A @ t + 4e-3 * np.random.default_rng(seed).normal(size=128)
    with pytest.warns(AccuracyWarning, match="no corner"):
        solve(A @ x == b, penalty=np.diff(x, 2), damp=LCurve())


@pytest.mark.parametrize("method", ["auto", "lsqr"])
def test_a_well_conditioned_problem_has_no_corner(rng, method):
    with pytest.warns(AccuracyWarning, match="no corner"):
        lstsq(np.diag(np.linspace(1, 2, 70)), rng.normal(size=70), damp=LCurve(), method=method)


@pytest.mark.parametrize("seed", range(3))
def test_a_redundant_constant_changes_no_weight(seed):
    rng = np.random.default_rng(seed)
    t = rng.uniform(size=(2, 500))
    y = np.sin(6 * t[0]) + t[1] ** 2 + 0.2 * rng.normal(size=500)
    B, C = (BSpline.design_matrix(u, np.arange(-3, 21) / 17, 3) for u in t)
    D, Z = np.diff(np.eye(20), 2, axis=0), scipy.linalg.null_space(np.ones((1, 20)))
    M, P = np.hstack([B.toarray(), C @ Z]), scipy.linalg.block_diag(D, D @ Z)

    def score(weight):
        fit = np.linalg.solve(M.T @ M + weight * P.T @ P, M.T)
        return norm(y - M @ (fit @ y)) / (500 - np.trace(fit @ M))

    a, b, c = Unknown(20), Unknown(20), Unknown(())
    found = solve(B @ a + C @ b + c == y, penalty=[np.diff(a, 2), np.diff(b, 2)], damp=GCV())
    assert_close(found.multiplier, min(np.logspace(-1, 3, 200), key=score), 0.05)


def test_the_ladder_follows_the_flat_arm_of_the_l_curve_to_its_corner(monkeypatch):
    A, truth = inverse_heat(60)
    b, x = np.random.default_rng(0).normal(A @ truth, 1e-5), Unknown(60)
    want = lstsq(A, b, damp=LCurve()).multiplier
    monkeypatch.setattr("opsolve.fitting.curves.decomposed", lambda *_: None)
    assert_close(solve(A @ x == b, penalty=x, damp=LCurve()).multiplier, want, 0.3)
