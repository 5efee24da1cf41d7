"""``error_estimate``, ``unique`` and `AccuracyWarning`. Any warning not expected fails a test."""

import numpy as np
import pytest
from catalogue import matrix_free, sylvester
from numpy.linalg import norm
from oracle import matrix, random
from oracle import precise as exact

import opsolve as ops
from opsolve import AccuracyWarning, Sandwich, lstsq


@pytest.mark.parametrize("condition", [1e3, 1e6, 1e9, 1e12])
def test_a_direct_estimate_tracks_the_error(rng, dtype, condition):
    A, x = matrix(rng, 40, 30, dtype, condition=condition), random(rng, 30, dtype)
    result = lstsq(A, A @ x)
    assert 1 / 30 < result.error_estimate / (norm(result.x - x) / norm(x)) < 30


@pytest.mark.parametrize("method", ["lsqr", "lsmr", "gltr"])
@pytest.mark.parametrize("rtol", [1e-6, 1e-10])
@pytest.mark.parametrize("noise", [0, 1])
def test_an_iterative_estimate_tracks_the_error(rng, method, rtol, noise):
    A = matrix(rng, 400, 300, condition=30)
    b = A @ random(rng, 300) + noise * random(rng, 400)
    result, x = lstsq(A, b, method=method, rtol=rtol), exact.damped(A, b, 0)
    assert 0.5 < result.error_estimate / (norm(result.x - x) / norm(x)) < 300


def test_auto_goes_on_while_the_estimate_is_poor(rng):
    A, x = matrix(rng, 60, 60, np.float32, condition=300), random(rng, 60, np.float32)
    assert norm(lstsq(matrix_free(A), A @ x).x - x) < 2e-4 * norm(x)


def test_an_answer_that_is_not_converged_has_no_estimate(rng):
    with pytest.warns(ops.ConvergenceWarning):
        result = ops.lsqr(random(rng, (9, 9)), random(rng, 9), maxiter=2)
    assert result.error_estimate == np.inf


@pytest.mark.parametrize(
    ("shape", "rank", "keywords", "expected"),
    [
        ((8, 5), 5, {}, True),
        ((8, 5), 3, {}, False),
        ((5, 8), 5, {}, False),
        ((5, 8), 5, {"damp": 0.1}, True),
        ((5, 8), 5, {"radius": 0.1}, True),
        ((8, 5), 3, {"method": "lsqr"}, None),
        ((5, 8), 5, {"method": "lsqr"}, False),
        ((8, 5), 3, {"method": "lsqr", "damp": 0.1}, True),
    ],
)
def test_unique(rng, shape, rank, keywords, expected):
    result = lstsq(matrix(rng, *shape, rank=rank), random(rng, shape[0]), **keywords)
    assert result.unique is expected and result.error_estimate < 1e-8
    assert f"unique         {'unknown' if expected is None else expected}" in repr(result)


def test_single_precision_is_named_as_the_remedy(rng):
    A, B = (matrix(rng, 20, 20, np.float32, condition=1e4) for _ in range(2))
    with pytest.warns(AccuracyWarning, match="rounding its data.*double precision"):
        result = lstsq(Sandwich(A, B), A @ random(rng, (20, 20), np.float32) @ B)
    assert result.converged and result.error_estimate > 0.01


def test_a_rank_with_no_gap_is_a_close_call_until_it_is_damped(rng):
    A = matrix(rng, 40, 40, condition=1e20)
    with pytest.warns(AccuracyWarning, match="too close to call.*damp") as caught:
        lstsq(A, A @ random(rng, 40))
    assert caught[0].filename == __file__
    assert lstsq(A, A @ random(rng, 40), damp=1e-4).error_estimate < 1e-8


def test_a_column_as_small_as_rounding_is_a_close_call(rng):
    A = random(rng, (20, 4)) * [1, 1, 1, 1e-17]
    with pytest.warns(AccuracyWarning, match="too close to call"):
        assert abs(lstsq(A, random(rng, 20)).x[-1]) < 1e-10


@pytest.mark.parametrize("dtype", "dDfF")
def test_a_plainly_singular_problem_gives_no_warning(rng, dtype):
    A = matrix(rng, 9, 9, dtype, rank=4)
    for op in (Sandwich(A, A), sylvester(A, -A), sylvester(A + A.T, -A - A.T)):
        assert lstsq(op, random(rng, (9, 9), dtype)).unique is False


@pytest.mark.parametrize("b", [[0, 0], [1, -1]])
def test_an_answer_of_zero_gives_no_warning(method, b):
    assert lstsq([[1], [1]], b, method=method).error_estimate < 1e-12


@pytest.mark.parametrize("seed", range(3))
def test_the_estimate_counts_a_large_residual(seed):
    """Sixth differences are orthogonal to every quintic, so the exact answer is all ones."""
    A = np.vander(np.arange(21.0), 6)
    noise = np.random.default_rng(seed).integers(-9999, 9999, 15) @ np.diff(np.eye(21), 6, axis=0)
    result = lstsq(A, A.sum(axis=1) + noise)
    assert norm(result.x - 1) / 6**0.5 < 10 * result.error_estimate < 1e-5
