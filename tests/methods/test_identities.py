"""An identity changes no answer: not the weighting, not the least norm, and not the damping."""

import numpy as np
import oracle
import pytest
import scipy.sparse
import scipy.sparse as sp
from oracle import assert_close, matrix, random

import opsolve as ops
from opsolve import Unknown, solve
from opsolve._forcing import forcing

KEYWORDS = [{}, {"damp": 0.3}, {"radius": 0.5}]


def stack(rng, k, m, n, dtype):
    """The last matrix is rank-deficient."""
    return np.array([matrix(rng, m, n, dtype, rank=min(m, n) - (j == k - 1)) for j in range(k)])


def check(rng, row, sides, shapes, dtype, keywords, structure=(None, [])):
    """Solve with inconsistent data by one row of the table, and compare with the dense answer."""
    data = [random(rng, side.shape, dtype) for side in sides(*map(np.zeros, shapes))]
    unknowns = [Unknown(shape, structure[0]) for shape in shapes]
    with forcing(row):
        equations = [side == C for side, C in zip(sides(*unknowns), data, strict=True)]
        result = solve(equations, method="direct", **keywords)
    ties = [lambda Xs, tie=tie: oracle.flat([tie(X) for X in Xs]) for tie in structure[1]]
    expected = oracle.solve(lambda Xs: sides(*Xs), data, shapes, ties, **keywords)
    assert_close([result[X] for X in unknowns], expected.x)
    assert result.unique == expected.unique
    return result


@pytest.mark.parametrize("keywords", KEYWORDS, ids=str)
@pytest.mark.parametrize("m", [3, 4, 6])
def test_a_batch_is_many_problems(rng, dtype, keywords, m):
    (A, C), B, w = (stack(rng, 3, m, 4, dtype) for _ in "AC"), stack(rng, 3, 4, 4, dtype), [1, 2, 3]
    for shapes, sides in [
        ([(3, 4, 4)], lambda X: [A @ X @ B + C @ X]),
        ([(3, 4, 4)], lambda X: [A @ X.mT + C @ X, X[:, :1] @ B]),
        ([(3, 4, 4), (3, 4, 4)], lambda X, Y: [A @ X + C @ Y @ B]),
        ([(3, 4)], lambda X: [(A @ X[..., None])[..., 0]]),
        ([(4, 3)], lambda X: [A[2] @ X + C[0] @ X * w]),
    ]:
        check(rng, "slices", sides, shapes, dtype, keywords)


def test_a_batch_whose_last_problem_reaches_back_is_not_split(rng):
    M, X = sp.block_diag(list(map(sp.coo_array, random(rng, (3, 2, 2)))), "lil"), Unknown((3, 2))
    M[5, 0] = 1
    with forcing("slices"), pytest.raises(ValueError, match="no direct method"):
        solve(M.tocsr() @ X.ravel() == 1, method="direct")


def test_each_problem_of_a_large_batch_gets_its_own_method(rng):
    A, Q, X = random(rng, (5, 40, 40)) / 7, random(rng, (5, 40, 40)), Unknown((5, 40, 40))
    result = solve(X - A @ X @ A.mT == Q)
    assert "split along the batch axis" in result.explain() and "Sylvester" in result.explain()
    assert_close(result.x - A @ result.x @ A.mT, Q, 1e-12)


@pytest.mark.parametrize("keywords", KEYWORDS, ids=str)
@pytest.mark.parametrize("m", [3, 5, 8])
def test_going_real(rng, keywords, m):
    A, B = (matrix(rng, m, 5, complex, rank=3) for _ in "AB")
    R = random(rng, (2, 2))
    for shapes, sides in [
        ([(5, 2)], lambda X: [A @ X + B @ X.conj()]),
        ([(2, 5)], lambda X: [X @ A.T + 1j * (R @ X.conj() @ B.T)]),
        ([(5, 2), (5, 2)], lambda X, Y: [A @ X + (B @ Y).real, B @ Y.conj() + A @ Y]),
    ]:
        assert "imaginary parts" in check(rng, "real", sides, shapes, complex, keywords).explain()


def test_going_real_counts_each_datum_twice_for_a_damping_rule(rng):
    (A, B), X = (matrix(rng, 12, 8, complex, condition=100) for _ in "AB"), Unknown((8, 3))
    S = random(rng, (8, 3), complex)
    equation = A @ X + B @ X.conj() == A @ S + B @ S.conj() + 0.1 * random(rng, (12, 3), complex)
    with forcing("dense"):
        expected = solve(equation, damp=ops.GCV())
    with forcing("real"):
        assert_close(solve(equation, damp=ops.GCV()).multiplier, expected.multiplier, 1e-4)


@pytest.mark.parametrize("keywords", KEYWORDS, ids=str)
@pytest.mark.parametrize(
    "structure",
    [
        (None, []),
        (ops.Symmetric(), [lambda X: X - X.T]),
        (ops.SkewSymmetric(), [lambda X: X + X.T]),
        (ops.Hermitian(), [lambda X: X - X.conj().T]),
    ],
    ids=lambda structure: str(structure[0]),
)
def test_compression(rng, dtype, keywords, structure):
    F, G, D = random(rng, (12, 1), dtype), random(rng, (1, 12), dtype), 0.7
    for shapes, sides in [
        ([(12, 12)], lambda X: [X @ F, G @ X]),
        ([(12, 12)], lambda X: [X @ F, G @ X @ G.T]),
        ([(12, 12)] * 2, lambda X, Y: [X @ F - Y @ (D * F), G @ Y]),
    ]:
        result = check(rng, "compress", sides, shapes, dtype, keywords, structure)
        assert "compression" in result.explain()


def laplacian(rng, n):
    D = np.diff(np.eye(n), axis=0)
    return D.T * rng.lognormal(size=n - 1) @ D


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("pieces", [1, 3])
@pytest.mark.parametrize("kind", ["exact", "rounded", "directed"])
def test_deflating_a_sparse_matrix(seed, dtype, pieces, kind):
    rng = np.random.default_rng(seed)
    scales = rng.lognormal(size=(30, 1)) * (
        random(rng, (30, 1), dtype) if kind == "directed" else 1
    )
    exact = np.diff(np.eye(30), axis=0).T @ np.diff(np.eye(30), axis=0)
    blocks = [exact if kind == "exact" else scales * laplacian(rng, 30) for _ in range(pieces)]
    K = sp.block_diag(list(map(sp.coo_array, blocks)), "csr")
    K.eliminate_zeros()
    result = check(rng, "assembled", lambda x: [K @ x], [(30 * pieces,)], dtype, {})
    assert result.method == "direct-sparse"


@pytest.mark.parametrize("seed", range(5))
def test_deflating_a_square_matrix_equation(seed, dtype):
    rng = np.random.default_rng(seed)
    K, H, M = laplacian(rng, 9), laplacian(rng, 9), np.cov(random(rng, (9, 30), dtype))
    A = rng.lognormal(size=(9, 1)) * K
    for sides in (lambda X: [K @ X @ M + M @ X @ H], lambda X: [A @ X + X @ A.T]):
        check(rng, "sylvester", sides, [(9, 9)], dtype, {})
    symmetric = ops.Symmetric(), [lambda X: X - X.T]
    check(rng, "sylvester", lambda X: [A @ X + X @ A.T], [(9, 9)], dtype, {}, symmetric)


def test_a_slight_leak_is_not_deflated(rng):
    K, x = sp.csr_array(laplacian(rng, 50) + 1e-12 * np.eye(50)), 1 + random(rng, 50)
    with forcing("assembled"):
        result = ops.lstsq(K, K @ x)
    assert result.unique
    assert_close(result.x, x, 1e-2)


def test_a_singular_sparse_matrix_with_several_right_sides(rng, dtype, n=30):
    D, X = scipy.sparse.csr_array(np.diff(np.eye(n), axis=0)), ops.Unknown((n, 3))
    K, B = D.T @ D, random(rng, (n, 3), dtype)
    with forcing("assembled"):
        result = ops.solve(K @ X == B)
    assert result.method == "direct-sparse" and result.unique is False
    assert_close(result.x, np.linalg.pinv(K.toarray(), 1e-10) @ B, 1e-9)
