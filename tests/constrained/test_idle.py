"""Inequalities that the answer meets anyway change nothing."""

import numpy as np
import pytest
from oracle import assert_close, matrix, random

from opsolve import Hermitian, Parameter, Unknown, prepare, solve


@pytest.mark.parametrize("bound", [np.inf, 1e3])
@pytest.mark.parametrize("rank", [9, 6])
def test_idle_bounds_leave_the_answer_of_least_norm(rng, dtype, bound, rank):
    A, C, X = matrix(rng, 12, 9, dtype, rank=rank), random(rng, (12, 8), dtype), Unknown((9, 8))
    bounds = [X.real >= -bound, X.real[0] <= bound]
    result = solve(A @ X == C, subject_to=bounds)
    assert_close(result.x, np.linalg.lstsq(A, C, rcond=1e-5)[0])
    assert result.converged
    assert "idle" in result.explain()
    assert result.unique is (True if rank == 9 else False if bound == np.inf else None)
    assert not any(result.dual(each).any() for each in bounds)


def test_an_idle_cone_leaves_the_duals_of_the_equalities(rng, dtype):
    F, V, X = random(rng, (9, 9), dtype), random(rng, (9, 2), dtype), Unknown((9, 9), Hermitian())
    fit, modes, cone = X == F + 50 * np.eye(9), X @ V == 49 * V, X >> 0
    found, expected = solve(fit, subject_to=[cone, modes]), solve(fit, subject_to=modes)
    assert "idle" in found.explain()
    assert_close(found.x, expected.x)
    assert_close(found.dual(modes), expected.dual(modes))
    assert not found.dual(cone).any()


def test_a_bound_that_is_barely_missed_holds_exactly(rng):
    C, X = rng.random((20, 20)), Unknown((20, 20))
    C[3, 4] = -1e-15
    assert solve(X == C, subject_to=X >= 0).x.min() == 0


def test_a_prepared_solver_follows_bounds_that_come_and_go(rng):
    C, X, low = rng.normal(size=(20, 20)), Unknown((20, 20)), Parameter(())
    solver = prepare(X == C, subject_to=X >= low)
    for value in (-9, 0, -9, 0.5):
        assert_close(solver({low: value}).x, np.maximum(C, value))


def test_bounds_on_slices_are_one_bound(rng):
    A, C, X = rng.normal(size=(12, 9)), rng.normal(size=(12, 8)), Unknown((9, 8))
    whole, left, right = X >= 0, X[:, :3] >= 0, 2 * X[:, 3:] >= 0
    found, expected = (solve(A @ X == C, subject_to=each) for each in ([left, right], whole))
    assert_close(found.x, expected.x)
    assert_close(np.hstack([found.dual(left), 2 * found.dual(right)]), expected.dual(whole))
