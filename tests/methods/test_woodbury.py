"""A sparse matrix plus a `LowRank` is a coefficient at any size."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from oracle import assert_close, random

import opsolve as ops
from opsolve import LowRank, Unknown, asoperator, solve
from opsolve._forcing import forcing
from opsolve.inverses import woodbury

#: Above this order, a coefficient is no longer formed as a dense matrix.
N = 540


def path(n):
    """A Laplacian with free ends, whose null space is the constants."""
    D = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n))
    return (D.T @ D).tocsr()


def drift(n):
    return sp.diags_array([1.2, -2.5, 0.8], offsets=[-1, 0, 1], shape=(n, n), format="csr")


SPARSE_PARTS = {
    "regular": drift(N),
    "singular": path(N),
    **{f"leak {leak}": path(N) + leak * sp.eye_array(N) for leak in (1e-15, 1e-12, 1e-9, 1e-6)},
    "empty row": sp.diags_array(1.0 * np.arange(N)),
    "badly scaled": sp.diags_array(np.logspace(-6, 0, N)) @ drift(N),
}


@pytest.mark.parametrize("name", SPARSE_PARTS)
def test_it_agrees_with_the_dense_sum(rng, dtype, name):
    S, U, V = SPARSE_PARTS[name], random(rng, (N, 2), dtype), random(rng, (2, N), dtype) / N
    F, M, B = asoperator(S) - LowRank(U, V), S - U @ V, random(rng, (N, 3), dtype)
    want = np.linalg.solve(M, B)
    with forcing("woodbury"):
        for columns in (0, slice(None)):
            result = ops.lstsq(F, B[:, columns])
            assert result.method == "direct-woodbury" and result.unique
            assert_close(result.x, want[:, columns], 1e-8)
        assert_close(ops.pinv(F).H @ B[:, 0], np.linalg.solve(M.conj().T, B[:, 0]), 1e-8)


SPELLINGS = [
    lambda S, L, x, w: S @ x - 2 * (L @ x) + x,
    lambda S, L, x, w: w * ((S + L).T @ (3 * x)),
    lambda S, L, x, w: (S + L) @ (S - L.conj()) @ x,
]


@pytest.mark.parametrize("side", SPELLINGS)
def test_sums_and_products_are_multiplied_out(rng, dtype, side):
    L = LowRank(random(rng, (N, 2), dtype), random(rng, (2, N), dtype) / N)
    w, want = rng.uniform(1, 2, N), random(rng, N, dtype)
    b = side(drift(N).toarray(), L.toarray(), want, w)
    with forcing("woodbury"):
        assert_close(solve(side(asoperator(drift(N)), L, Unknown(N), w) == b).x, want, 1e-10)


@pytest.mark.parametrize("how", ["kept", "made", "exactly"])
def test_a_singular_sum_gives_the_least_norm(rng, dtype, how):
    n = 60
    U, e = random(rng, (n, 2), dtype), np.eye(n, 1)
    S, U, V = {
        "kept": (path(n), U, (U - U.mean(axis=0)).T),
        "made": (drift(n), -(drift(n) @ U), np.linalg.pinv(U)),
        "exactly": (sp.eye_array(n), -e, e.T),
    }[how]
    b = random(rng, n, dtype)
    with forcing("woodbury", "lsqr"):
        result = ops.lstsq(asoperator(S) + LowRank(U, V), b)
    assert_close(result.x, np.linalg.pinv(S + U @ V, 1e-12) @ b, 1e-7)
    assert not result.unique and (how == "exactly" or result.method == "direct-woodbury")


@pytest.mark.parametrize(("rows", "damp"), [(N + 9, 0), (N - 9, 0), (N, 0.5)])
def test_other_methods_take_a_rectangular_or_damped_sum(rng, rows, damp):
    S, U, V = drift(N + 9)[:rows, :N], random(rng, (rows, 2)), random(rng, (2, N)) / N
    b, M = random(rng, rows), np.vstack([S + U @ V, damp * np.eye(N)])
    found = ops.lstsq(asoperator(S) + LowRank(U, V), b, damp=damp).x
    assert_close(found, np.linalg.lstsq(M, np.pad(b, (0, N)))[0], 1e-7)


@pytest.mark.parametrize("leak", [0, 1e-7])
def test_a_long_rod_whose_mean_is_pinned(rng, leak, monkeypatch):
    borders = []
    by_border = woodbury._by_border
    monkeypatch.setattr(woodbury, "_by_border", lambda *a: borders.append(1) or by_border(*a))
    n = 100_000
    S, mean, want = path(n) + leak * sp.eye_array(n), np.full((1, n), 1 / n), random(rng, n)
    result = ops.lstsq(asoperator(S) + LowRank(np.ones((n, 1)), mean), S @ want + want.mean())
    assert_close(result.x, want, min(1e-7, 30 * result.error_estimate))
    assert "Woodbury" in result.explain() and "Pass matrices" not in result.explain()
    assert bool(borders) == (not leak)


EQUATIONS = {
    "Lyapunov": lambda X, F, E, B: F.conj().T @ X + X @ F,
    "with masses": lambda X, F, E, B: F @ X @ E.T + E @ X @ F.conj().T,
    "Stein": lambda X, F, E, B: X - (F / 6) @ X @ (F / 6).conj().T,
    "Sylvester": lambda X, F, E, B: F @ X + E @ X @ B,
    "Sylvester, on the right": lambda X, F, E, B: B @ X + X @ F,
}


@pytest.mark.parametrize("name", EQUATIONS)
@pytest.mark.parametrize("kind", "dDf")
def test_low_rank_equations(rng, name, kind):
    dtype = np.dtype(kind)
    A, E = drift(N).astype(dtype), (sp.eye_array(N) + path(N) / 9).astype(dtype)
    U, K = (random(rng, (N, 2), dtype) / (5 * N) ** 0.5 for _ in range(2))
    B, F = drift(7).astype(dtype), asoperator(A) - LowRank(U, (U + K / 2).conj().T)
    m, n = {"Sylvester": (N, 7), "Sylvester, on the right": (7, N)}.get(name, (N, N))
    C = LowRank(K, K.conj().T) if m == n else LowRank(K[:m], U[:n].T)
    X = Unknown((m, n), storage="lowrank")
    found = solve(EQUATIONS[name](X, F, E, B) == C).x.toarray()
    # Each equation is well conditioned, so its residual bounds the error.
    image = EQUATIONS[name](found, F.todense(), E, B)
    assert_close(image, C.toarray(), 1e-4 if kind == "f" else 1e-10)
    assert found.dtype == dtype and (m != n or (found == found.conj().T).all())


@pytest.mark.parametrize("gain", [1, 1e6])
def test_feedback_makes_a_singular_system_stable(rng, gain):
    A, B, C = -100 * path(N), rng.random((N, 2)) / N**0.5, random(rng, (1, N))
    F, X = asoperator(A) - gain * LowRank(B, B.T), Unknown(A.shape, ops.Symmetric(), "lowrank")
    mirror = asoperator(A.T) - LowRank(gain * B, B.T)
    result = solve(mirror @ X + X @ F == -LowRank(C.T, C))
    values, Q = scipy.linalg.eigh(A - gain * B @ B.T)
    want = -Q @ ((C @ Q).T @ (C @ Q) / (values[:, None] + values)) @ Q.T
    assert_close(result.x.toarray(), want, 1e-6)
