"""The identities that the recurrences rest on."""

import itertools

import numpy as np
import pytest
import scipy.sparse.linalg as sla
from oracle import assert_close, matrix, random

import opsolve as ops
from opsolve.krylov.golub_kahan import golub_kahan
from opsolve.krylov.lsmr import lsmr
from opsolve.krylov.lsqr import lsqr
from opsolve.krylov.normal import normal_cg
from opsolve.krylov.projected import Projected
from opsolve.krylov.secular import within
from opsolve.krylov.space import SERIAL, Map, norm
from opsolve.krylov.step import Column


@pytest.fixture
def system(rng, dtype):
    M = matrix(rng, 40, 30, dtype)
    return M, Map(M.dot, M.conj().T.dot, SERIAL), random(rng, 40, dtype)


def test_golub_kahan_bidiagonalises_with_orthonormal_bases(system):
    M, L, b = system
    steps = [
        (beta, u.copy(), alpha, v.copy())
        for beta, u, alpha, v in itertools.islice(golub_kahan(L, b), 8)
    ]
    beta, U, alpha, V = (np.array(column).T for column in zip(*steps, strict=True))
    assert_close(U.conj().T @ U, np.eye(8), 1e-12)
    assert_close(V.conj().T @ V, np.eye(8), 1e-12)
    assert_close(U.conj().T @ M @ V, np.diag(alpha) + np.diag(beta[1:], -1), 1e-12)


def test_conjugate_gradients_give_the_lanczos_process(system):
    """Xu and Peng's Theorem 6, against the three-term recurrence of their Algorithm 2."""
    M, L, b = system
    t, previous = M.conj().T @ b, 0
    steps = normal_cg(L, b, 0.0)
    column, basis = next(steps).column, []
    for step in steps:
        gamma = np.linalg.norm(t)
        Q = t / gamma
        delta = np.linalg.norm(M @ Q) ** 2
        t, previous = M.conj().T @ (M @ Q) - delta * Q - gamma * previous, Q
        assert_close(step.column.rho**2 + column.theta**2, delta, 1e-11)
        column = step.column
        assert_close(column.rho * column.theta, np.linalg.norm(t), 1e-11)
        assert_close(column.v, t / np.linalg.norm(t), 1e-11)
        basis.append(column.v.copy())
        if len(basis) == 8:
            break
    assert_close(np.conj(basis) @ np.transpose(basis), np.eye(8), 1e-11)


@pytest.mark.parametrize("damp", [0.0, 0.3])
@pytest.mark.parametrize(
    ("recurrence", "peer"),
    [
        (lsqr, lambda M, b, damp, k: sla.lsqr(M, b, damp, 0, 0, iter_lim=k)),
        (normal_cg, lambda M, b, damp, k: sla.lsqr(M, b, damp, 0, 0, iter_lim=k)),
        (lsmr, lambda M, b, damp, k: sla.lsmr(M, b, damp, 0, 0, maxiter=k)),
    ],
)
def test_iterates_match_scipy_and_estimates_are_true(system, recurrence, peer, damp):
    M, L, b = system
    for k, step in enumerate(itertools.islice(recurrence(L, b, damp), 1, 8), 1):
        x = step.form()[0]
        r = b - M @ x
        assert_close(x, peer(M, b, damp, k)[0], 1e-11)
        assert_close(step.misfit, norm(r), 1e-11)
        assert_close(step.residual, np.hypot(norm(r), damp * norm(x)), 1e-11)
        assert_close(step.gradient, norm(M.conj().T @ r - damp**2 * x), 1e-11)
        assert step.norm_lower_bound <= 1 + 1e-12


@pytest.mark.parametrize("guess", [0, 1e-3, 1e9])
def test_the_secular_iteration_converges_from_either_side(system, guess):
    _, L, b = system
    steps = lsqr(L, b, 0.0)
    problem, columns = Projected(next(steps)), []
    for step in itertools.islice(steps, 6):
        problem.extend(step)
        point = within(problem, 0.5, guess=guess)
        columns.append(step.column[:3])
        rho, theta, phi = np.transpose(columns)
        R = np.diag(rho) + np.diag(theta[:-1], 1)
        assert_close(point.misfit, np.hypot(norm(phi - R @ point.h), step.residual), 1e-13)
        assert_close(point.size, 0.5, 1e-13)
        assert_close(R.T @ (phi - R @ point.h), point.multiplier * point.h, 1e-12)
        assert within(problem, 1e9, guess=guess).multiplier == 0


def test_a_lanczos_matrix_that_rounds_to_a_singular_one(system):
    _, L, b = system
    start = next(lsqr(L, b, 0.0))
    problem = Projected(start)
    for rho in (1, 1e-12):
        problem.extend(start._replace(column=Column(rho, 1, 1, None)))
    assert_close(within(problem, 2.0).size, 2, 1e-12)


@pytest.mark.parametrize("method", ["gltr", "lstr"])
def test_a_multiplier_below_the_rounding_of_the_lanczos_matrix(rng, method):
    U, V = np.linalg.qr(random(rng, (2, 4, 4)))[0]
    s, beta, multiplier = np.array([1, 1e-9, 1e-10, 5e-11]), np.array([1e-9, 1, 1, 1]), 1e-19
    x = V @ (s * beta / (s**2 + multiplier))
    result = ops.lstsq(U * s @ V.T, U @ beta, radius=norm(x), method=method, rtol=0)
    assert_close(result.x, x, 1e-5)
    assert_close(result.multiplier / multiplier, 1, 1e-4)


@pytest.mark.parametrize("method", ["gltr", "lstr"])
def test_a_regenerated_basis_gives_the_same_answer_at_twice_the_products(method, rng, monkeypatch):
    M, b, calls = matrix(rng, 60, 50, condition=100), random(rng, 60), []
    op = ops.LinearMap(lambda x: calls.append(1) or M @ x, M.T.dot, 50, 60)
    stored = ops.lstsq(op, b, radius=20, method=method)
    assert stored.multiplier > 0 and len(calls) == stored.iterations + 8  # checks and sizes
    monkeypatch.setattr("opsolve.krylov.basis.BUDGET", 5 * 50 * 8)
    calls.clear()
    np.testing.assert_array_equal(ops.lstsq(op, b, radius=20, method=method).x, stored.x)
    assert len(calls) == 2 * stored.iterations + 7


@pytest.mark.parametrize(("dtype", "size"), [(float, 1e200), (np.complex64, 1e30)])
def test_the_norm_neither_overflows_nor_underflows(dtype, size):
    for scale in (size, 1 / size):
        with np.errstate(all="ignore"):
            assert_close(norm(np.array([3 * scale, 4 * scale], dtype)) / scale, 5, 1e-6)
