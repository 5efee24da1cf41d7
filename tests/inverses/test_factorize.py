"""The routes for an assembled matrix, and the decompositions of a dense one."""

import numpy as np
import pytest
import scipy.sparse as sp
from oracle import assert_close, random

from opsolve import Unknown, solve
from opsolve.inverses.factorize import analyse, factorize, semidefinite
from opsolve.inverses.rank import truncated_svd


def band(rng, dtype):
    lines = [random(rng, (300 - abs(k),), dtype) + 6 * (k == 0) for k in range(-2, 4)]
    return sp.diags_array(lines, offsets=range(-2, 4), format="csr")


def shuffled_blocks(rng, dtype):
    blocks = [random(rng, (k, k), dtype) + 6 * np.eye(k) for k in rng.integers(1, 7, 90)]
    M = sp.csr_array(sp.block_diag([*map(sp.coo_array, blocks)]))
    order = rng.permutation(M.shape[0])
    return M[order][:, order]


@pytest.mark.parametrize("build", [band, shuffled_blocks])
def test_bands_and_small_blocks_go_by_lapack(rng, dtype, build):
    M = build(rng, dtype)
    b, N = random(rng, M.shape[:1], dtype), M.conj().T @ M
    assert analyse(M).band is not None
    assert analyse(N, is_definite=True).band is not None
    assert_close(factorize(M).right(b), np.linalg.solve(M.toarray(), b))
    assert_close(factorize(M).H.right(b), np.linalg.solve(M.toarray().conj().T, b))
    assert_close(semidefinite(N)(0.5)(b), np.linalg.solve(N.toarray() + np.eye(len(b)) / 2, b))


def test_a_smoother_of_order_six_goes_by_the_augmented_system(rng):
    """With y = x + w² DᵀD x in exact arithmetic, the answer is x."""
    n, weight, x = 2000, 2.0**23, Unknown(2000)
    rough = np.zeros(n - 6)
    rough[100:-100] = rng.integers(-3, 4, n - 206)
    # A polynomial has no sixth differences, so the second equation's residual is its right side.
    want = ((np.arange(n) - 1000.0) ** 3) / 2**30
    y = want - np.convolve(rough, [1, -6, 15, -20, 15, -6, 1]) / 2**8
    result = solve([x == y, weight * np.diff(x, 6) == rough / weight / 2**8])
    assert result.method == "direct-augmented" and result.iterations < 100
    assert_close(result.x, want, 1e-6)


@pytest.mark.parametrize("condition", [1e1, 1e5, 1e9])
def test_the_svd_of_a_long_matrix_is_orthonormal(rng, dtype, condition):
    U, V = (np.linalg.qr(random(rng, (rows, 30), dtype))[0] for rows in (30, 4000))
    values = np.geomspace(1, 1 / condition, 30)
    M = U * values @ V.conj().T
    found = truncated_svd(M, abs(M), 2.0**-52)
    np.testing.assert_allclose(found.s, values, atol=1e-14)
    assert_close(found.V.conj().T @ found.V, np.eye(30), 1e-14)
    assert_close(found.U * found.s @ found.V.conj().T, M, 1e-14)


def test_many_small_unknowns_round_a_few_shared_ones(rng, dtype):
    """A search finds this graph wide, but only its core of 60 is dense."""
    n, core = 4000, 60
    own, shared = np.repeat(np.arange(n), 3), n + rng.integers(core, size=3 * n)
    eye = sp.eye_array(n + core, format="csr")
    M = sp.diags_array(random(rng, (3 * n,), dtype)) @ eye[own] + eye[shared]
    order = rng.permutation(n + core)
    N = (M.conj().T @ M).tocsr()[order][:, order]
    assert analyse(N, is_definite=True).fill < 2 * N.nnz
    x = random(rng, (n + core,), dtype)
    assert_close(semidefinite(N)(0.5)(N @ x + x / 2), x)
