"""A transform or an eigenbasis changes the route, and never the answer."""

import numpy as np
import oracle
import pytest
import scipy.linalg
import scipy.ndimage
import scipy.sparse
from catalogue import second_differences
from oracle import assert_close, random

import opsolve as ops
from opsolve import Unknown, solve
from opsolve._forcing import forcing
from opsolve.methods import transforms
from opsolve.operators.factors import Dense


def check(rng, row, sides, shape, dtype, **keywords):
    """Solve with inconsistent data by one row of the table, and compare with the dense answer."""
    data = [random(rng, side.shape, dtype) for side in sides(np.zeros(shape))]
    with forcing(row):
        equations = [side == C for side, C in zip(sides(Unknown(shape)), data, strict=True)]
        result = solve(equations, **keywords)
    assert_close([result.x], oracle.solve(lambda Xs: sides(*Xs), data, [shape], **keywords).x)
    return result


def reflected(rng, n, dtype):
    return scipy.ndimage.gaussian_filter1d(np.eye(n), 1, axis=0), np.diff(np.eye(n), axis=0)


def periodic(rng, n, dtype):
    return scipy.linalg.circulant(random(rng, n, dtype)), np.roll(np.eye(n), 1, 0) - np.eye(n)


@pytest.mark.parametrize("keywords", [{}, {"damp": 0.3}, {"radius": 0.5}], ids=str)
@pytest.mark.parametrize("rows", [reflected, periodic])
@pytest.mark.parametrize("columns", [reflected, periodic])
def test_a_blur_beside_differences_is_diagonal(rng, dtype, rows, columns, keywords):
    (A, D), (B, E) = rows(rng, 7, dtype), columns(rng, 6, dtype)

    def sides(X):
        return [A @ X @ B.T, 0.2 * D @ X, X @ E.T]

    result = check(rng, "fast_diagonalisation", sides, (7, 6), dtype, **keywords)
    assert result.method == "direct-pencil"
    assert "diagonalisation by fast transforms" in result.explain()


def test_a_transform_keeps_the_least_norm(rng, dtype):
    (A, D), (B, E) = reflected(rng, 7, dtype), periodic(rng, 6, dtype)

    def sides(X):
        return [D @ A @ X @ B.T, D @ X, X @ E.T]

    assert check(rng, "fast_diagonalisation", sides, (7, 6), dtype).unique is False


def test_a_transform_must_fit_exactly(rng, dtype):
    A, D = reflected(rng, 7, dtype)
    A[0, 0] += 1e-9

    def sides(X):
        return [A @ X @ A.T, D @ X, X @ D.T]

    assert "transforms" not in check(rng, "fast_diagonalisation", sides, (7, 7), dtype).explain()


def test_gcv_under_a_penalty_is_the_same_without_transforms(rng, dtype, monkeypatch):
    (A, D), (B, E), X = reflected(rng, 9, dtype), periodic(rng, 8, dtype), Unknown((9, 8))
    Y = A @ np.outer(np.arange(9), np.sin(np.arange(8))) @ B.T + random(rng, (9, 8), dtype)

    def fit():
        return solve(A @ X @ B.T == Y, penalty=[D @ X, X @ E.T], damp=ops.GCV())

    with monkeypatch.context() as patch:
        patch.setattr(transforms, "_diagonalizing", lambda *factors, product: None)
        expected = fit()
    monkeypatch.setattr("opsolve.fitting.curves._dense", None)
    result = fit()
    assert result.multiplier == pytest.approx(expected.multiplier, rel=1e-5)
    np.testing.assert_allclose(result.x, expected.x, atol=1e-5)


EDGES = ["zero", "reflecting", "periodic", "twisted"]


@pytest.mark.parametrize("keywords", [{}, {"damp": 0.3}, {"radius": 0.5}], ids=str)
@pytest.mark.parametrize("rows", EDGES)
@pytest.mark.parametrize("columns", EDGES[:3])
def test_transforms_are_a_grids_eigenvectors(rng, rows, columns, keywords, monkeypatch):
    A, B = second_differences(7, rows), second_differences(6, columns)
    monkeypatch.setattr(transforms, "_LONG", 1)
    assert transforms.eigenvectors(Dense(A))
    assert transforms.eigenvectors(Dense(B))
    check(rng, "eigen", lambda X: [A @ X + X @ B], (7, 6), A.dtype, **keywords)


@pytest.mark.parametrize("edges", EDGES)
def test_a_large_grid_needs_no_decomposition(rng, dtype, edges, monkeypatch):
    A, B = second_differences(600, "zero"), second_differences(500, edges)
    truth, X = random(rng, (600, 500), dtype), Unknown((600, 500))
    monkeypatch.delattr(np.linalg, "eigh")
    result = solve(scipy.sparse.csr_array(A) @ X + X @ B == A @ truth + truth @ B)
    assert (result.method, result.iterations) == ("direct-eigh", 0)
    np.testing.assert_allclose(result.x, truth, atol=1e-9)


def test_a_grid_with_one_other_spring_is_decomposed(rng):
    T = second_differences(500, "zero")
    T[250, 250] += 1e-9
    assert transforms.eigenvectors(Dense(T)) is None


@pytest.mark.parametrize("edges", EDGES)
def test_a_transform_gives_the_shifts_of_a_band(rng, edges, monkeypatch):
    A = scipy.sparse.diags_array([-1, 5, -2.0], offsets=[-1, 0, 1], shape=(40, 40))
    R, B = np.diag(rng.uniform(1, 9, 40)), second_differences(6, edges)
    monkeypatch.setattr(transforms, "_LONG", 1)
    result = check(rng, "shifted", lambda X: [A @ X + R @ X @ B], (40, 6), B.dtype)
    assert result.method == "direct-shifted"


def test_a_plate_is_nearly_diagonal_in_the_eigenbasis(rng, dtype):
    def beam(n):
        T = second_differences(n)
        phases = np.sign(random(rng, n, dtype))
        pair = T, T @ T + np.diag(np.r_[2, np.zeros(n - 2), 2])
        return [phases[:, None] * M * phases.conj() for M in pair]

    (S, P), (T, Q) = beam(24), beam(20)
    result = check(rng, "dominant", lambda X: [P @ X + 2 * S @ X @ T + X @ Q], (24, 20), dtype)
    assert "diagonal in the eigenbasis" in result.explain()
    assert result.method == "preconditioned-gmres"
    assert result.iterations < 20


def test_many_frames_share_the_eigenvectors_of_their_sum(rng, dtype):
    def camera(n):
        return np.exp(-((np.arange(0, n, 2)[:, None] + rng.uniform(-1, 1) - np.arange(n)) ** 2) / 2)

    pairs = [(camera(24), camera(20)) for _ in range(8)]

    def sides(X):
        return [A @ X @ B.T for A, B in pairs]

    assert check(rng, "fast_diagonalisation", sides, (24, 20), dtype, damp=0.1).iterations < 40
