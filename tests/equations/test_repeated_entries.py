"""A sparse array of truths means what its `toarray` does, however often it lists an entry."""

import numpy as np
import pytest
import scipy.sparse as sp
from oracle import assert_close

from opsolve import Banded, Fixed, Hadamard, Sandwich, Unknown, solve

C, MASK = np.array([[1.0, 2], [3, 4]]), np.array([[1.0, 0], [1, 1]])
TRUTHS = np.ones(4, bool)


@pytest.fixture(params=["coo", "csr", "csc", "bsr"])
def mask(request):
    return {
        "coo": sp.coo_array((TRUTHS, ([0, 0, 1, 1], [0, 0, 0, 1]))),
        "csr": sp.csr_array((TRUTHS, [0, 0, 0, 1], [0, 2, 4])),
        "csc": sp.csc_array((TRUTHS, [0, 0, 1, 1], [0, 3, 4])),
        "bsr": sp.bsr_array((TRUTHS.reshape(4, 1, 1), [0, 0, 0, 1], [0, 2, 4])),
    }[request.param]


@pytest.mark.parametrize("storage", ["dense", "sparse"])
def test_in_expressions(mask, storage):
    X = Unknown((2, 2), Banded(1, 1), storage)
    result = solve(X == C)
    for side, value in (X * mask, C * MASK), (mask @ X, MASK @ C), (X + mask, C + MASK):
        assert_close(sp.csr_array(result[side]).toarray(), value)
    assert_close(sp.csr_array(solve(X == C, subject_to=X <= mask).x).toarray(), MASK)
    assert mask.nnz == 4


def test_in_operators_and_structures(mask):
    assert_close(Hadamard(mask).apply(C), MASK * C)
    assert_close(Sandwich(mask, mask).apply(C), MASK @ C @ MASK)
    assert_close(solve(Unknown((2, 2), Fixed(mask, [7, 8, 9])) == C).x, [[7, 2], [8, 9]])


def test_repeated_numbers_still_add_up():
    twice = sp.coo_array((np.int8([100, 100]), ([0, 0], [0, 0])))
    assert_close(Hadamard(twice).apply([[1]]), [[200]])
