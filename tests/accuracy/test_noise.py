"""Rounding errors are not taken for data, and a rank that may rest on them brings a warning."""

import warnings

import numpy as np
import pytest
import scipy.linalg
import scipy.ndimage
import scipy.sparse as sp
from oracle import assert_close

import opsolve as ops
from opsolve import AccuracyWarning, LinearMap, Unknown, lstsq, solve


def least_norm(f, shape, C):
    K = np.array([np.ravel(f(E.reshape(shape))) for E in np.eye(np.prod(shape))]).T
    return (np.linalg.pinv(K, 1e-11) @ C.ravel()).reshape(shape)


def laplace(Z):
    return scipy.ndimage.laplace(Z, mode="constant")


@pytest.mark.parametrize("seed", range(4))
def test_a_spectrum_with_a_dead_pixel(seed):
    rng = np.random.default_rng(seed + 5)
    shape = tuple(rng.integers(18, 40, 2).tolist())
    W = np.ones(shape)
    W[rng.integers(shape[0]), rng.integers(shape[1])] = 0
    op = LinearMap(
        lambda X: np.fft.fft2(W * X, norm="ortho"),
        lambda Y: W * np.fft.ifft2(Y, norm="ortho"),
        dims=shape,
        dimsd=shape,
        dtype=complex,
    )
    X, Y = W * rng.normal(size=shape), rng.normal(size=shape) + 0j
    assert_close(ops.prepare(op)(op.apply(X)).x, X, 1e-9)
    assert_close(ops.pinv(op).apply_adjoint(Y), op.apply(Y), 1e-9)


@pytest.mark.parametrize("kind", ["stencil", "product"])
@pytest.mark.parametrize("is_row", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_recognised_terms_that_cancel_in_one_line(seed, kind, is_row):
    rng, W = np.random.default_rng(seed), np.ones((17, 16))
    W[rng.integers(17), rng.integers(16)] = 0
    A, B = (rng.normal(size=(n, n)) / 4 + 2 * np.eye(n) for n in W.shape)
    pairs = {"stencil": (laplace,) * 2, "product": (lambda Z: A @ Z @ B, lambda Z: A.T @ Z @ B.T)}
    f, h = pairs[kind]
    maps = [lambda Z: f(W * Z), lambda Z: W * h(Z)][:: -1 if is_row else 1]
    op, C = LinearMap(*maps, dims=W.shape, dimsd=W.shape), rng.normal(size=W.shape)
    assert_close(lstsq(op, C).x, least_norm(op.apply, W.shape, C), 1e-7)


@pytest.mark.parametrize("is_collected", [False, True])
def test_the_users_terms_that_cancel_in_one_row(rng, only, is_collected):
    only("assembled", "normal_equations", "assembled_gram")
    A, B = rng.normal(size=(4, 6)), rng.normal(size=(5, 5)) + 3 * np.eye(5)
    A2, B2 = (1 + 2e-16) * A, B * (np.arange(5) == 2)
    A2[1:] *= 0.3 * is_collected

    def f(X):
        return A @ X - A2 @ X if is_collected else A @ X @ B - A2 @ X @ B2

    C = rng.normal(size=(4, 5))
    assert_close(solve(f(Unknown((6, 5))) == C).x, least_norm(f, (6, 5), C), 1e-7)


def collinear(rng, m=2000):
    """Indicators of two factors, each of which adds up to the constant."""
    return np.c_[np.ones(m), *(np.eye(k)[rng.integers(0, k, m)] for k in (2, 5)), rng.random(m)]


def with_noise(rng, kind):
    """Return a computed matrix that is singular but for rounding errors, and a right side."""
    A, y = collinear(rng), rng.normal(size=2000)
    if kind == "centred":
        A = np.c_[rng.normal(size=(2000, 3)), np.full(2000, 2.1)]
        return A - A.mean(axis=0), y
    if kind == "projected":
        Q = np.linalg.qr(A[:, 1:3])[0]
        return (A - Q @ (Q.T @ A))[:, [0, 4, 5, 8]], y
    A = A.astype({"single": np.float32, "complex": complex}.get(kind, float))
    Q, R, *_ = scipy.linalg.qr(A, mode="economic", pivoting=kind == "pivoted")
    R = {"lower": R.T, "sparse": sp.csr_array(R)}.get(kind, R)
    return R, (Q.conj().T @ y).astype(A.dtype)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "kind", ["upper", "lower", "pivoted", "sparse", "single", "complex", "centred", "projected"]
)
def test_a_computed_factor_is_right_or_warned(seed, kind):
    M, b = with_noise(np.random.default_rng(seed), kind)
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = lstsq(M, b)
    if caught:
        assert "rounding errors" in str(caught[0].message) or "rounding its" in str(caught[0])
    else:
        dense = M.toarray() if sp.issparse(M) else M
        assert_close(result.x, np.linalg.pinv(dense, 1e-5) @ b, 1e-4)


def test_the_warning_names_ways_to_choose_that_work(rng):
    R, b = with_noise(rng, "upper")
    with pytest.warns(AccuracyWarning, match="only rounding errors to zero.*raise damp"):
        assert lstsq(R, b).error_estimate >= 1
    assert_close(lstsq(R, b, damp=1e-3).x, np.linalg.pinv(R, 1e-10) @ b, 1e-5)
    A, b = with_noise(rng, "centred")
    assert_close(lstsq(A * (abs(A) > 1e-10), b).x, np.linalg.pinv(A, 1e-10) @ b, 1e-9)


def test_a_tiny_line_on_which_nothing_rests_brings_no_warning(rng):
    A, b = rng.normal(size=(80, 60)), rng.normal(size=80)
    A[7] *= 1e-14
    assert_close(lstsq(A, b).x, np.linalg.lstsq(A, b)[0], 1e-12)


def test_a_triangular_factor_in_mixed_units_brings_no_warning(rng):
    units, X = 10.0 ** np.array([-7, 7, 0, 3, -5]), rng.normal(size=5)
    R = np.triu(1 + rng.random((5, 5)))
    assert_close(lstsq(R * units, R @ X).x * units, X, 1e-12)


def test_a_chain_of_decays_in_si_units_brings_no_warning():
    rates = np.array([1e-16, 3.3e-7, 9.9e-3, 2e-16, 2.9e-9, 1.4e-8, 2.1e-6, 4.2e-3, 9.9e-9])
    A = np.diag(-rates) + np.diag(rates[:-1], -1)
    assert_close(lstsq(A, -np.eye(9)[0]).x * rates, np.ones(9), 1e-12)


@pytest.mark.parametrize(("n", "seed"), [(10, 49), (10, 5), (10, 79), (14, 0), (14, 6)])
def test_a_rank_in_single_precision_is_not_cut_in_silence(n, seed):
    rng = np.random.default_rng(seed)
    U, truth = (np.triu(rng.random((n, n))).astype(np.float32) for _ in range(2))
    X = Unknown((n, n), ops.Banded(0, None))
    with pytest.warns(AccuracyWarning, match="too close to call"):
        solve(U.T @ X + X.T @ U == U.T @ truth + truth.T @ U)


@pytest.mark.parametrize("shape", [(30, 30), (300, 30), (30, 300)])
def test_a_plainly_singular_matrix_in_single_precision_brings_no_warning(rng, shape):
    A, B = rng.normal(size=(shape[0], 20)), rng.normal(size=(20, shape[1]))
    b = rng.normal(size=shape[0])
    result = lstsq(A.astype(np.float32) @ B.astype(np.float32), b.astype(np.float32))
    assert_close(result.x, np.linalg.pinv(A @ B) @ b, 1e-4)


@pytest.mark.parametrize("is_wide", [False, True])
@pytest.mark.filterwarnings("ignore:The rank was too close")
def test_an_assembled_matrix_does_not_scale_up_a_line_of_noise(rng, only, is_wide):
    only("assembled", "normal_equations", "assembled_gram")
    M = sp.diags_array([1.0, 4, 1], offsets=[-1, 0, 1], shape=(302, 300)).tocsr()
    M = M @ sp.diags_array(np.where(np.arange(300) == 7, 1e-17, 1))
    M = M.T.tocsr() if is_wide else M.tocsr()
    b = rng.normal(size=M.shape[0])
    assert_close(lstsq(M, b).x, np.linalg.pinv(M.toarray(), 1e-12) @ b, 1e-6)
