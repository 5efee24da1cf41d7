"""The array API's spellings in np.linalg mean on a term what they mean on an array."""

import numpy as np
import pytest
from numpy import linalg
from oracle import assert_close, random

from opsolve import Parameter, Unknown, prepare, solve

ALIASES = {
    "matmul": lambda X, C: linalg.matmul(C[0].T, X),
    "matmul on the right": lambda X, C: linalg.matmul(X, C.mT),
    "matrix_transpose": lambda X, C: linalg.matrix_transpose(X),
    "tensordot": lambda X, C: linalg.tensordot(X, C[0]),
    "tensordot on given axes": lambda X, C: linalg.tensordot(C, X, axes=(1, 1)),
    "cross": lambda X, C: linalg.cross(C, X, axis=1),
    "outer": lambda X, C: linalg.outer(X[0, 0], C[1, :, 0]),
    "vecdot": lambda X, C: linalg.vecdot(C, X),
    "vecdot along an axis": lambda X, C: linalg.vecdot(X, C, axis=1),
    "diagonal": lambda X, C: linalg.diagonal(X, offset=1),
    "trace": lambda X, C: linalg.trace(X),
    "trace of a matrix": lambda X, C: linalg.trace(X[0], offset=-1),
}


@pytest.mark.parametrize("name", ALIASES)
def test_an_alias_has_numpys_value(rng, dtype, name):
    function, (V, C) = ALIASES[name], random(rng, (2, 2, 3, 4), dtype)
    X, P, wanted = Unknown(V.shape), Parameter(V.shape), function(V, C)
    assert function(X, C).shape == wanted.shape
    assert_close(solve(X == V)[function(X, C)], wanted)
    assert_close(prepare(Unknown(wanted.shape) == function(P, C))({P: V}).x, wanted)


def test_the_outer_product_takes_only_vectors():
    with pytest.raises(ValueError, match="expected vectors"):
        linalg.outer(Unknown((2, 2)), np.ones(2))
