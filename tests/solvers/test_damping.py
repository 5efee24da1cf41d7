"""Each rule finds what its definition says, and the same with and without a factorisation."""

import contextlib

import numpy as np
import papers
import pytest
from numpy.linalg import norm
from oracle import assert_close, matrix, random

import opsolve as ops
from opsolve import (
    GCV,
    AccuracyWarning,
    ConvergenceWarning,
    Discrepancy,
    LCurve,
    Sandwich,
    Status,
    Symmetric,
    lstsq,
)


@pytest.fixture(scope="module")
def photograph():
    A, F, G, noise = papers.blurred(sigma=0.04, noise=0.02, n=48)
    return Sandwich(A, A.T), F, G, noise


@pytest.mark.parametrize("method", ["direct", "lsqr", "gltr"])
@pytest.mark.parametrize("structure", [None, ops.Symmetric() & ops.Fixed((0, 0), 0.8)])
def test_the_discrepancy_is_met(photograph, method, structure):
    op, F, G, noise = photograph
    if structure:
        G = (G + G.T) / 2
    result = lstsq(
        op, G, damp=Discrepancy(noise), near=0.5 + 0 * F, structure=structure, method=method
    )
    assert_close(result.residual_norm, 1.01 * noise)
    fixed = lstsq(op, G, damp=result.multiplier**0.5, near=0.5 + 0 * F, structure=structure)
    assert_close(result.x, fixed.x, 1e-7)


@pytest.mark.parametrize(("rule", "agreement"), [(GCV(), 0.3), (LCurve(), 1e-3)])
def test_the_matrix_free_choice_matches_the_exact_one(photograph, rule, agreement):
    op, _, G, _ = photograph
    exact, free = (lstsq(op, G, damp=rule, method=method) for method in ("direct", "lsqr"))
    assert_close(free.multiplier, exact.multiplier, agreement)


def test_the_rules_against_their_definitions(rng, dtype):
    A = matrix(rng, 60, 40, dtype, condition=1e5)
    b = A @ random(rng, 40) + 1e-2 * random(rng, 60, dtype)
    grid = np.geomspace(1e-10, 1e-1, 900)
    inverses = [np.linalg.solve(A.conj().T @ A + t * np.eye(40), A.conj().T) for t in grid]
    r, x = np.array([(norm(A @ (P @ b) - b), norm(P @ b)) for P in inverses]).T
    gcv = r / [60 - np.trace(A @ P).real for P in inverses]
    dr, dx = np.gradient(np.log(r)), np.gradient(np.log(x))
    curvature = (dr * np.gradient(dx) - dx * np.gradient(dr)) / np.hypot(dr, dx) ** 3
    assert_close(lstsq(A, b, damp=GCV()).multiplier, grid[gcv.argmin()], 0.03)
    assert_close(lstsq(A, b, damp=LCurve()).multiplier, grid[curvature.argmax()], 0.03)

    # Rows that are masked out are not data.
    mask = np.arange(100) < 60
    padded = ops.Hadamard(mask) @ ops.asoperator(np.vstack([A, A[:40]]))
    assert_close(lstsq(padded, np.pad(b, (0, 40)), damp=GCV()).multiplier, grid[gcv.argmin()], 0.03)


@pytest.mark.parametrize("method", ["direct", "lsqr"])
def test_a_noise_level_out_of_reach_is_explained(rng, method):
    A, b = matrix(rng, 20, 5), random(rng, 20)
    with pytest.warns(ConvergenceWarning, match="Raise noise_norm"):
        result = lstsq(A, b, damp=Discrepancy(0.1), method=method)
    assert result.status is Status.NOISE_TOO_SMALL
    assert_close(result.x, np.linalg.lstsq(A, b)[0])
    with pytest.warns(ConvergenceWarning, match="Lower noise_norm"):
        result = lstsq(A, b, damp=Discrepancy(100), method=method)
    assert result.status is Status.NOISE_TOO_LARGE and not result.x.any()
    with pytest.raises(ValueError, match="noise_norm is -1"):
        Discrepancy(-1)


@pytest.mark.parametrize("method", ["direct", "lstr"])
def test_a_rule_and_a_bound_together(photograph, method):
    op, _, G, noise = photograph
    result = lstsq(op, G, damp=Discrepancy(noise), radius=10, method=method)
    assert_close(result.x, lstsq(op, G, radius=10).x)


@pytest.mark.parametrize("method", ["direct", "lsqr"])
@pytest.mark.parametrize("rule", [Discrepancy(0), GCV(), LCurve()])
def test_rules_on_trivial_problems(rule, method):
    assert not lstsq(np.eye(3), np.zeros(3), damp=rule, method=method).x.any()
    has_no_corner = pytest.warns(AccuracyWarning, match="no corner")
    with has_no_corner if isinstance(rule, LCurve) else contextlib.nullcontext():
        assert lstsq(np.eye(3), np.ones(3), damp=rule, method=method).converged


@pytest.mark.filterwarnings("ignore:The L-curve has no corner")  # two of them only bend
@pytest.mark.parametrize("seed", range(4))
def test_the_l_curve_does_not_stop_before_its_corner(seed):
    rng, s = np.random.default_rng(seed), np.kron(*[np.logspace(0, -2, 12)] * 2)
    b = s * random(rng, len(s)) + 1e-3 * random(rng, len(s))
    exact, free = (lstsq(np.diag(s), b, damp=LCurve(), method=m) for m in ("direct", "lsqr"))
    assert_close(free.x, exact.x, 1e-2)


def blurred_kernel(n, width, noise):
    """Return a Gaussian blur, a symmetric matrix, and its blurred and noisy image."""
    distances = abs(np.subtract.outer(np.arange(n), np.arange(n)))
    A, S = np.exp(-((distances / width) ** 2) / 2), np.exp(-distances / 5)
    A /= A.sum(axis=1, keepdims=True)
    return A, S, A @ S @ A.T + noise * random(np.random.default_rng(0), (n, n))


@pytest.mark.parametrize("rule", [GCV(), Discrepancy(0.3), LCurve()])
def test_a_rule_sees_the_true_curve_of_a_symmetric_unknown_under_a_severe_blur(rule):
    A, S, C = blurred_kernel(30, 3, 0.01)
    result = lstsq(Sandwich(A, A.T), C, structure=Symmetric(), damp=rule)
    assert result.method == "direct-diagonal"
    assert_close(result.x, S, 0.4)
    if isinstance(rule, Discrepancy):
        assert result.residual_norm == pytest.approx(0.303)


def test_slight_damping_of_a_symmetric_unknown_in_single_precision():
    A, _, C = (M.astype(np.float32) for M in blurred_kernel(22, 1.5, 1e-4))
    want = lstsq(Sandwich(A.astype(float), A.T), (C + C.T.astype(float)) / 2, damp=1e-4).x
    assert_close(lstsq(Sandwich(A, A.T), C, structure=Symmetric(), damp=1e-4).x, want, 1e-3)
