"""The sparse factorisation, on the patterns that crash SuperLU or fill its factors."""

import numpy as np
import pytest
import scipy.sparse as sp
from oracle import assert_close, random

from opsolve import Unknown, solve
from opsolve.inverses import sparse_lu
from opsolve.inverses.factorize import Elimination, analyse, factorize, semidefinite
from opsolve.inverses.wrappers import with_rows

SPARSE = Elimination(0, 0)


@pytest.fixture
def factors(monkeypatch):
    """The list of what SuperLU has returned."""
    found, splu = [], sparse_lu.splu

    def spy(M, **options):
        found.append(None)
        found[-1] = splu(M, **options)
        return found[-1]

    monkeypatch.setattr(sparse_lu, "splu", spy)
    return found


def test_a_matrix_that_its_zeros_make_singular_never_reaches_superlu(rng, factors):
    M = random(rng, (30, 30)) * (rng.random((30, 30)) < 0.3) + np.eye(30)
    M = M[rng.permutation(30)]
    assert_close(factorize(sp.csr_array(M), SPARSE).right(M @ np.ones(30)), np.ones(30), 1e-10)
    M[:10, 9:], M[:10, :9] = 0, 1  # ten rows within nine columns, and no line of zeros
    assert factorize(sp.csr_array(M), SPARSE) is None
    assert len(factors) == 1


@pytest.mark.parametrize(("rows", "columns"), [(1, 0), (3, 0), (0, 2), (2, 2)])
def test_long_lines_keep_the_inverse(rng, dtype, rows, columns):
    n = 300
    M = sum(np.diag(random(rng, n - abs(k), dtype), k) for k in (-1, 0, 1)) + 4 * np.eye(n)
    M[rng.choice(n, rows, replace=False)] = 1e6 * random(rng, (rows, n), dtype)
    M[:, rng.choice(n, columns, replace=False)] = random(rng, (n, columns), dtype)
    inverse, X = factorize(sp.csr_array(M), SPARSE), random(rng, (n, 2), complex)
    assert_close(inverse.left(X), np.linalg.solve(M, X), 1e-9)
    assert_close(inverse.H.left(X), np.linalg.solve(M.conj().T, X), 1e-9)


@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize("shift", [0, 0.1])
def test_extra_rows_make_a_singular_gram_matrix_regular(rng, dtype, shift, count):
    D = sp.csr_array(np.diff(np.eye(300), axis=0))
    C, G = random(rng, (count, 300), dtype), random(rng, (3, 300), dtype)
    whole = D.T @ D + C.conj().T @ C + shift * np.eye(300)
    found = with_rows(semidefinite(D.T @ D)(shift), C)(G)
    # With more rows than null vectors, the small Schur complement is itself ill-conditioned.
    has_spare_rows = count > 1 and not shift
    assert_close(found, np.linalg.solve(whole, G.T).T, 1e-6 if has_spare_rows else 1e-8)


@pytest.mark.parametrize("dropped", [0, 1])
@pytest.mark.parametrize("direction", [1, -1])
def test_the_steady_state_of_a_long_queue(factors, direction, dropped):
    n = 5000
    Q = sp.diags_array([0.9, 1.0], offsets=[direction, -direction], shape=(n, n))
    balance, x = (Q - sp.diags_array(Q.sum(axis=1))).T.tocsr()[dropped:], Unknown((n,))
    result = solve([balance @ x == 0, x.sum() == 1])
    assert_close(result.x, 0.1 * 0.9 ** np.arange(n)[::direction], 1e-9)
    assert result.method.startswith("direct-")
    assert all(lu.nnz < 40 * n for lu in factors)


def test_a_stiff_smoother_with_a_sum_and_a_trend(rng, factors):
    n = 5000
    w, y, x, t = random(rng, n), np.linspace(1, 2, n), Unknown((n,)), Unknown(())
    result = solve([x + t * w == y + 3 * w, 1e4 * np.diff(x, 2) == 0, x.sum() == y.sum()])
    assert_close(result[x], y, 1e-9)
    assert_close(result[t], 3, 1e-9)
    assert all(lu.nnz < 40 * n for lu in factors)


def test_the_estimated_fill_hardly_depends_on_the_order_of_the_rows(rng):
    rod = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(100, 100))
    plate = sp.csr_array(sp.kronsum(rod, rod))
    shuffled = plate[rng.permutation(10_000)]
    assert analyse(shuffled).fill < 2 * analyse(plate).fill


def test_an_answer_from_the_gram_matrix_is_refined_even_if_its_residual_passes(rng, only):
    only("assembled", "normal_equations", "assembled_gram")
    rod = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(100, 100))
    plate, x, y = sp.csr_array(sp.kronsum(rod, rod)), Unknown((10_000,)), random(rng, 10_000)
    result = solve([plate @ x == plate @ y, x.sum() == y.sum()], method="direct")
    assert_close(result.x, y, 1e-13)
