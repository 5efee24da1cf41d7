"""Weights with more axes than the term that they multiply."""

import numpy as np
import pytest
from oracle import assert_close, random

import opsolve as ops
from opsolve import Parameter, Unknown, prepare, solve


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize(
    ("weights", "shape"),
    [
        ((3, 4, 5), (4, 5)),
        ((3, 1, 1), (4, 5)),
        ((2, 3, 1, 5), (4, 5)),
        ((3, 4, 5), (4, 1)),
        ((1, 4, 5), (4, 5)),
        ((3, 1), (5,)),
        ((5, 5), (5,)),
    ],
)
def test_they_broadcast_as_in_numpy(weights, shape, dtype, rng):
    W, X = random(rng, weights, dtype), Unknown(shape)
    W[..., -1] *= W.shape[-1] == 1  # no weight reaches some entries
    units = np.eye(X.size).reshape(-1, *shape)
    M = np.array([(W * E).ravel() for E in units]).T
    C = random(rng, (W * units[0]).shape, dtype)
    expected = np.linalg.lstsq(M, (C - W).ravel())[0]
    for term in (W * (X + 1), (X + 1) * W.tolist()):
        assert term.shape == C.shape
        assert_close(solve(term == C).x, expected)
    P = Parameter(weights)
    assert_close(prepare(P * (X + 1) == C)({P: W})[X], expected)


def test_other_storage(rng):
    W, C = rng.random((2, 3, 4, 4))
    X = Unknown((4, 4), ops.Diagonal(), storage="sparse")
    expected = np.diag((W * C).sum(0) / (W * W).sum(0))
    assert_close(solve(W * X == C).x.diagonal(), expected)
    with pytest.raises(ValueError, match="lowrank"):
        W * Unknown((4, 4), storage="lowrank")


def test_a_large_image_needs_no_iteration_and_no_split(rng):
    coils, image = random(rng, (8, 200, 200), complex), rng.random((200, 200))
    result = solve(coils * Unknown(image.shape) == coils * image)
    assert result.iterations == 0 and "split" not in result.explain()
    assert_close(result.x, image)


def test_slips_are_refused():
    with pytest.raises(ValueError, match="expected a vector of weights"):
        np.ones((4, 1)) * Unknown(4)
    with pytest.raises(ValueError, match="shapes do not match"):
        np.ones((4, 5, 3)) * Unknown((4, 5))
