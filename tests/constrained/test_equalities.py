"""Equalities keep the structure, and cost one factorisation."""

import numpy as np
import oracle
import pytest
import scipy.linalg
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from oracle import assert_close, random

from opsolve import Symmetric, Unknown, solve


def test_a_projection_is_a_least_norm_problem_in_the_constraints(rng):
    n, D = 40, np.diff(np.eye(41), axis=0)
    U0, V0 = rng.normal(size=(n + 1, n)), rng.normal(size=(n, n + 1))
    U, V = Unknown(U0.shape), Unknown(V0.shape)
    result = solve([U == U0, V == V0], subject_to=D @ U + V @ D.T == 0)
    P = scipy.linalg.solve_sylvester(D @ D.T, D @ D.T, D @ U0 + V0 @ D.T)
    assert (result.method, result.iterations) == ("direct-two-unknowns", 0)
    assert_close(result.x, (U0 - D.T @ P, V0 - P @ D))


def test_a_null_space_on_one_axis_keeps_a_symmetric_unknown(rng):
    A, C, T = rng.normal(size=(90, 60)), rng.normal(size=(90, 60)), rng.normal(size=(60, 3))
    X, Q = Unknown((60, 60), Symmetric()), scipy.linalg.null_space(T.T)
    result = solve(A @ X == C, subject_to=X @ T == 0)
    G, H = Q.T @ A.T @ A @ Q, Q.T @ A.T @ C @ Q
    assert result.method.startswith("direct-")
    assert_close(result.x, Q @ scipy.linalg.solve_sylvester(G, G, H + H.T) @ Q.T)


def test_thousands_of_sparse_equalities_take_no_steps(rng):
    n = 6000
    E = sp.diags_array([1.0, -0.9, 0.2], offsets=[0, 1, 2], shape=(n - 2, n)).tocsr()[::2]
    A = sp.diags_array([rng.uniform(1, 2, n), rng.normal(0, 0.3, n - 1)], offsets=[0, 1])
    b, e, x = rng.normal(size=n), rng.normal(size=E.shape[0]), Unknown(n)
    result = solve(A @ x == b, subject_to=E @ x == e)
    saddle = sp.block_array([[A.T @ A, E.T], [E, None]], format="csc")
    assert result.iterations == 0
    assert_close(result.x, sla.spsolve(saddle, np.r_[A.T @ b, e])[:n])


def test_a_markov_chain_with_its_sum():
    n, up, down = 5000, 0.499, 0.501
    Q = sp.diags_array([up, down], offsets=[1, -1], shape=(n, n))
    Q, p = Q - sp.diags_array(Q.sum(axis=1)), Unknown(n)
    want = (up / down) ** np.arange(n)
    assert_close(solve(p @ Q == 0, subject_to=p.sum() == 1).x, want / want.sum(), 1e-7)


@pytest.mark.parametrize("n", [10_000, 50_000])
def test_a_heavy_row_sets_no_floor_for_a_stiff_chain(rng, n):
    rates = sp.diags_array(
        list(rng.uniform(0.99, 1.01, (4, n))), offsets=[-2, -1, 1, 2], shape=(n, n)
    )
    Q, p = (rates - sp.diags_array(rates.sum(axis=1))).tocsc(), Unknown(n)
    want = np.r_[1, sla.spsolve(Q[1:, 1:].T, -Q[[0], 1:].toarray().ravel())]
    result = solve(p @ Q == 0, subject_to=p.sum() == 1)
    assert_close(result.x, want / want.sum(), min(result.error_estimate, 1e-8))


def test_a_dense_steady_state_with_its_trace(rng):
    """The jumps are weak beside the drift, whose inverse then preconditions the whole."""
    n, H, J = 70, random(rng, (70, 70), complex), 0.02 * random(rng, (70, 70), complex)
    G, X = -1j * (H + H.conj().T) - J.conj().T @ J / 2, Unknown((n, n))
    result = solve(G @ X + X @ G.conj().T + J @ X @ J.conj().T == 0, subject_to=X.trace() == 1)
    want = np.eye(n) / n
    for _ in range(40):  # the power method
        want = scipy.linalg.solve_continuous_lyapunov(G, -J @ want @ J.conj().T)
        want /= want.trace()
    assert result.method == "preconditioned-gmres"
    assert_close(result.x, want, 1e-8)


@pytest.mark.parametrize("rank", [8, 3])
def test_a_radius_beside_equalities(rng, dtype, rank):
    A = random(rng, (12, rank), dtype) @ random(rng, (rank, 8), dtype)
    b, E, x = 50 * random(rng, (12,), dtype), random(rng, (2, 8), dtype), Unknown(8)
    want = oracle.solve(A, b, (8,), [lambda x: E @ x - 1], radius=1.5)
    result = solve(A @ x == b, subject_to=E @ x == 1, radius=1.5)
    assert want.multiplier > 0
    assert_close(result.x, want.x, 1e-7)
