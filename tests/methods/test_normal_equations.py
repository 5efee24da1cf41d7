"""The ways to form a Gram matrix are one method, which takes the cheapest."""

import numpy as np
import pytest
from oracle import assert_close, random
from scipy.linalg import toeplitz

import opsolve as ops
from opsolve.methods.alternatives import cheapest
from opsolve.methods.candidates import Candidate


@pytest.mark.parametrize(
    ("structure", "make", "has_right_factor", "method"),
    [
        (ops.Pattern(np.tri(40, dtype=bool)), np.tril, False, "direct-blocks"),
        (ops.Pattern(np.eye(40, dtype=bool)), lambda M: np.diag(M[0]), True, "direct-entrywise"),
        (ops.Toeplitz(), lambda M: toeplitz(M[0], M[1]), True, "direct-diagonals"),
    ],
)
def test_the_way_suits_the_structure(rng, dtype, structure, make, has_right_factor, method, only):
    only("normal_equations")
    A, B = random(rng, (50, 40), dtype), random(rng, (40, 45), dtype)
    op = ops.Sandwich(A, B if has_right_factor else None, dims=(40, 40))
    X = make(random(rng, (40, 40), dtype))
    result = ops.lstsq(op, op.apply(X), structure=structure)
    assert result.method == method
    assert_close(result.x, X)


def test_a_revised_price_is_compared_anew():
    revised = Candidate("first", 9, 0, list)
    found = cheapest([Candidate("second", 5, 0, list), Candidate("first", 1, 0, lambda: revised)])
    assert found.name == "first"
    assert (second := found.build()).name == "second"
    assert second.fallback().cost == 9 and second.fallback().fallback() is None
