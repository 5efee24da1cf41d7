"""Tiny problems, whose terms may cancel and whose blocks may differ in size."""

import numpy as np
import oracle
import pytest
import scipy.linalg
from oracle import assert_close, random

from opsolve import Unknown, lstsq, solve


@pytest.mark.parametrize("shape", [(14, 6), (6, 6), (4, 9)])
@pytest.mark.parametrize("damp", [0, 0.3])
def test_it_agrees_with_the_oracle(rng, dtype, shape, damp):
    A, b, near = (random(rng, size, dtype) for size in (shape, shape[:1], shape[1:]))
    result, want = (
        lstsq(A, b, near=near, damp=damp),
        oracle.solve(A, b, shape[1:], near=near, damp=damp),
    )
    assert_close(result.x, want.x)
    assert result.unique == (shape[0] >= shape[1] or damp > 0)
    assert np.linalg.norm(result.x - want.x) < 100 * result.error_estimate * np.linalg.norm(want.x)


def test_terms_that_cancel_to_rounding_are_no_matrix(rng):
    A, x = rng.normal(size=(8, 3)), Unknown(3)
    result = solve([0.1 * A @ x + 0.2 * A @ x - 0.3 * A @ x == 1, x.sum() == 3])
    assert_close(result.x, np.ones(3))


def test_a_tiny_member_of_a_batch_keeps_its_digits(rng):
    blocks, want = rng.normal(size=(2, 5, 3)), np.repeat([1, 1e-13], 3)
    A = scipy.linalg.block_diag(*blocks)[rng.permutation(10)]
    x = lstsq(A, A @ want).x
    assert_close(x / want, np.ones(6))
