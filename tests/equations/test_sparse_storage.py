"""An unknown with sparse storage has the answer that it would have with dense storage."""

import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from oracle import assert_close, flat, random

import opsolve as ops
from opsolve import Banded, Diagonal, Fixed, Pattern, Symmetric, Unknown, solve

N = 7


def sparse(rng, shape=(N, N), dtype=float):
    return sp.csr_array(random(rng, shape, dtype) * (rng.random(shape) < 0.35))


def structure(rng):
    mask = sparse(rng) + sp.eye_array(N)
    patterns = [Pattern(mask), Pattern(mask + mask.T), Banded(1, 2), Banded(None, 0), Diagonal()]
    patterns += [Pattern(mask.toarray()) & Banded(3, 3)]
    ties = [None, None, Symmetric(), Symmetric(), ops.Hermitian(), ops.SkewHermitian(), ops.Real()]
    ties += [ops.Toeplitz(), ops.Hankel(), ops.Circulant(), ops.Persymmetric()]
    ties += [ops.Centrosymmetric(), ops.SkewSymmetric()]
    pins = [None, None, Fixed(np.s_[:2, 3:], 0), Fixed(np.ix_([0, 5], [1, 2]), np.zeros((2, 2)))]
    pins += [Fixed((0, 0), 2.0), Fixed(np.s_[:2, :2], sp.eye_array(2)), Fixed(np.s_[4], 0)]
    found = patterns[rng.integers(len(patterns))]
    for options in (ties, pins):
        if member := options[rng.integers(len(options))]:
            found = found & member
    return found


def sides(rng, dtype):
    V, S, W = random(rng, (N, 2), dtype), sparse(rng, dtype=dtype), sparse(rng)
    rows, columns, w = [0, 2, 2, 6], [0, 1, 2, 0], rng.random((N, 1))
    return [
        lambda X, Y: X @ V,
        lambda X, Y: X @ V - Y @ V @ V[:2],
        lambda X, Y: V.T @ (X + 2 * Y.H) @ V,
        lambda X, Y: V[:, 0] @ X.conj(),
        lambda X, Y: S @ X + Y.T @ S.T - S,
        lambda X, Y: W * X + w * Y.real,
        lambda X, Y: X[1:, ::2] - Y[:-1, :4].imag,
        lambda X, Y: X[rows, columns] + Y[3, :4],
        lambda X, Y: X.diagonal() + Y.sum(axis=1) + X.trace(),
        lambda X, Y: np.diff(X) + np.flip(Y)[:, 1:],
        lambda X, Y: np.vstack([X, Y @ S]),
        lambda X, Y: (X / 2).ravel(),
        lambda X, Y: ops.Sandwich(S, S).apply(X) + X,
    ]


def dense(value):
    return value.toarray() if sp.issparse(value) else value


def outcome(seed, storage):
    rng = np.random.default_rng(seed)
    dtype = (float, complex)[seed % 2]
    X, Y = (Unknown((N, N), structure(rng), storage=storage) for _ in range(2))
    options = sides(rng, dtype)
    chosen = [options[k](X, Y) for k in (seed % len(options), rng.integers(len(options)))]
    rhs = [(sparse if side.ndim == 2 else random)(rng, side.shape, dtype) for side in chosen]
    equations = [side == C for side, C in zip(chosen, rhs, strict=True)]
    constraints = [X.real >= -0.1, X.real <= abs(sparse(rng)), X.sum(axis=0).real <= 3]
    keywords = [
        {},
        {"near": {X: sparse(rng)}},
        {"x0": {X: sparse(rng).toarray()}},
        {"damp": 0.3, "near": {X: sparse(rng)}},
        {"radius": 6.0, "near": {X: sparse(rng)}},
        {"subject_to": X.trace() == 3},
        {"subject_to": constraints[:: rng.integers(1, 3)], "damp": 0.1},
    ][seed % 7]
    try:
        result = solve(equations, **keywords)
    except (ValueError, ops.ConvergenceWarning) as error:
        return str(error)[:14], None
    return result, [result[each] for each in (X, *equations)]


@pytest.mark.parametrize("seed", range(182))
def test_it_agrees_with_dense_storage(seed):
    (want, wanted), (found, values) = outcome(seed, "dense"), outcome(seed, "sparse")
    if wanted is None:
        assert found == want
        return
    assert isinstance(values[0], sp.csr_array)
    assert_close(flat(list(map(dense, values))), flat(wanted), 1e-7)
    assert found.residual_norm == pytest.approx(want.residual_norm, abs=1e-8)


def test_bounds_hold_exactly_and_the_zeros_count(rng):
    C, X = sparse(rng), Unknown((N, N), Banded(1, 1), storage="sparse")
    seen = []
    result = solve(X == C, subject_to=X >= 0, callback=lambda state: seen.append(state.x))
    assert (result.x.toarray() == np.maximum(np.triu(np.tril(C.toarray(), 1), -1), 0)).all()
    assert isinstance(seen[0], sp.csr_array)
    with pytest.warns(ops.ConvergenceWarning, match="Nothing meets"):
        solve(X == C, subject_to=X >= 0.1)


def test_single_precision_stays(rng):
    V, X = random(rng, (N, 3), np.float32), Unknown((N, N), Symmetric() & Banded(1, 1), "sparse")
    assert solve([X @ V == V, X.T[1:] == 0, X.trace() == 1]).x.dtype == np.float32


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda X: Unknown((9, 9), Symmetric(), storage="sparse"), "Pattern, Banded or Diagonal"),
        (lambda X: Unknown((9, 9), storage="csr"), "'dense', 'sparse' or 'lowrank'"),
        (lambda X: X + 1, "storage='sparse'"),
        (lambda X: X + Unknown(()), "storage='sparse'"),
        (lambda X: X >> 0, "storage='sparse'"),
        (lambda X: ops.LinearMap(abs, abs, 40, 40) @ X, "storage='sparse'"),
        (
            lambda X: Unknown((2, 2), Diagonal() & ops.Reflexive(np.eye(2), np.eye(2)), "sparse"),
            "Reflexive",
        ),
        (lambda X: solve(X == 0, near={X: sp.eye_array(3)}), r"expected \(40, 40\)"),
    ],
)
def test_what_it_cannot_do_is_refused_by_name(build, message):
    with pytest.raises(ValueError, match=message):
        build(Unknown((40, 40), Diagonal(), storage="sparse"))


LARGE = """
import resource
import numpy as np, pytest, scipy.sparse as sp
from opsolve import *
resource.setrlimit(resource.RLIMIT_AS, (4 * 2**30,) * 2)
n = 60_000  # a dense matrix would take 27 GiB, and a mask 3.4 GiB
A = sp.diags_array([1.0, -3, 1], offsets=[-1, 0, 1], shape=(n, n), format="csr")
V = np.random.default_rng(0).standard_normal((n, 3))

structure = Symmetric() & Pattern(A) & Fixed(np.s_[: n // 2, : n // 2], A[: n // 2, : n // 2])
K = Unknown((n, n), structure, storage="sparse")
equations = [K @ V == A @ V, (K - K.T)[1:] == 0]
result = solve(equations, near={K: 2 * A}, subject_to=[K <= abs(A), K.trace() == -3 * n])
assert abs(result[K] - A).max() < 1e-6 and abs(result[K - A]).max() < 1e-6

X = Unknown((n, n), storage="lowrank")
assert solve(A @ X + X @ A.T == -LowRank(V, V.T)).x.sqrt().shape[1] < 40

X = Unknown((n, n), Pattern(A))
for task in (lambda: solve(X @ V == V), lambda: X == A, lambda: X == LowRank(V, V.T)):
    with pytest.raises(MemoryError, match="storage='sparse'.*opsolve.mpi"):
        task()
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the cap")
def test_both_storages_work_under_a_cap_on_memory(monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")
    subprocess.run([sys.executable, "-W", "error", "-c", LARGE], check=True, timeout=200)


@pytest.mark.parametrize(
    "equation",
    [
        lambda K, eye: K + Unknown(()) * eye == eye,
        lambda K, eye: K - np.diag(K.diagonal()) == eye,
        lambda K, eye: np.hstack([K, eye]) == 0,
        lambda K, eye: K.diagonal()[:, None] * eye == K,
    ],
)
def test_other_spellings_stay_sparse(equation):
    n = 3000
    K = Unknown((n, n), Banded(1, 1), storage="sparse")
    tracemalloc.start()
    result = solve(equation(K, sp.eye_array(n)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.converged
    assert peak < 4 * n * n
