"""The Gram matrix of a sparse one, whichever of its rows are made dense."""

import pytest
import scipy.sparse
from oracle import assert_close, random

from opsolve.inverses.matrices import dense_gram


@pytest.mark.parametrize("long_rows", [0, 40, 3000])
def test_dense_gram(rng, dtype, long_rows):
    M = random(rng, (3000, 300), dtype)
    M[long_rows:] *= rng.random((3000 - long_rows, 300)) < 0.005
    M = rng.permutation(M)
    assert_close(dense_gram(scipy.sparse.csr_array(M)), M.conj().T @ M, 1e-13)
