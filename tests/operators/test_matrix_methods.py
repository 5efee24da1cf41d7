"""Each method that an operator inherits agrees with its dense matrix, warns, or refuses."""

import tracemalloc

import numpy as np
import pylops
import pytest
import scipy.sparse
from catalogue import matrix_free, operators, sylvester
from oracle import assert_close, flat, random
from scipy.sparse.linalg import LinearOperator

import opsolve as ops
from opsolve import AccuracyWarning, Hadamard, LinearMap, Sandwich, Transpose, block


def matrix_of(function, shape):
    """Return the matrix of a function of NumPy arrays."""
    units = np.eye(np.prod(shape)).reshape(-1, *shape)
    return np.array([np.ravel(function(E)) for E in units]).T


def cases(dtype):
    """Return the catalogue, and operators whose diagonal or condition is awkward."""
    rng = np.random.default_rng(2)
    S, T, W, A = (random(rng, shape, dtype) for shape in [(3, 3), (4, 4), (3, 4), (4, 3)])
    U, V = random(rng, (12, 2), dtype), random(rng, (2, 12), dtype)
    L, M, opaque = Sandwich(S, T), np.kron(S, T.T), ops.asoperator(matrix_free(U @ V))
    functions = {
        "tall beside wide": lambda X: A @ X @ A,
        "singular": lambda X: (S * [1, 1, 0]) @ X @ T,
        "zero": lambda X: 0 * (S @ X),
        "weights outside": lambda X: W * (S @ X @ T),
        "weights on both sides": lambda X: W * (S @ (W * X) @ T) + X,
        "weights between": lambda X: S @ (W * (S @ X)),
        "transposed and weighted": lambda X: A * (S @ X @ T).T,
        "three axes": lambda X: (S @ X).reshape(3, 2, 2).transpose(2, 0, 1),
        "differences": lambda X: np.diff(X, axis=1),
        "repeated entries": lambda X: (S @ X)[[0, 0, 2], [1, 1, 3]],
        "running sums": lambda X: np.cumsum(S @ X, axis=1),
        "one number": lambda X: (A @ X).trace(),
    }
    X = ops.Unknown((3, 4))
    return {
        **operators(dtype),
        **{name: (f(X).operator(), matrix_of(f, X.shape)) for name, f in functions.items()},
        "low rank": (ops.LowRank(U, V), U @ V),
        "opaque part": (L + opaque + ops.LowRank(U, V), M + 2 * U @ V),
        "opaque between": (L @ opaque @ L + L, M @ U @ V @ M + M),
        "inverse": (ops.pinv(L), np.linalg.inv(M)),
        "uneven blocks": (block([[A, T], [S, W]]), np.block([[A, T], [S, W]])),
    }


def check_cond(op, M):
    s = np.linalg.svdvals(M)
    assert 1 / op.cond() == pytest.approx(s[-1] / (s[0] or 1), abs=1e-12)


def check_div(op, M):
    y = random(np.random.default_rng(0), len(M), M.dtype)
    for x in (op / y, op / list(y), op / y[:, None], op.div(y, niter=1, densesolver="numpy")):
        assert x.shape == M.shape[1:]
        assert_close(x, np.linalg.lstsq(M, y, rcond=1e-12)[0], 1e-8)


def check_eigs(op, M):
    m, n = M.shape
    values = np.linalg.eigvals(M if m == n else M.conj().T @ M)
    found = op.eigs(n) if m == n else op.eigs(n) ** 2
    size = max(np.linalg.norm(M), 1) ** (1 if m == n else 2)
    np.testing.assert_allclose(np.poly(found / size), np.poly(values / size), atol=1e-10)
    largest = abs(op.eigs(1)) ** (1 if m == n else 2)
    np.testing.assert_allclose(largest, abs(values).max(), atol=1e-4 * size)


def check_trace(op, M):
    if len(M) == len(M.T):
        assert op.trace() == op.trace(method="explicit") == pytest.approx(M.trace(), 1e-12)
    else:
        with pytest.raises(ValueError, match="trace needs a square"):
            op.trace()


def check_columns(op, M):
    columns = [0, -1, 0]
    x = np.array([1, 2j, 3])
    assert_close(op.apply_columns(columns) @ x, M[:, columns] @ x)
    assert_close(op.apply_columns(tuple(columns)).H.tosparse().toarray(), M[:, columns].conj().T)


def check_power(op, M):
    assert_close(((op.H @ op) ** 2).todense(), np.linalg.matrix_power(M.conj().T @ M, 2))


def check_counts(op, M):
    op.reset_count()
    assert op.matvec_count == 0


def same(ours, dense):
    def check(op, M):
        found, wanted = ours(op), dense(M)
        assert found.shape == wanted.shape
        np.testing.assert_allclose(found, wanted, atol=1e-12 * abs(M).max())

    return check


def ramp(n):
    return np.arange(1.0, n + 1)


CHECKS = {
    "H": same(lambda op: op.H.todense(), lambda M: M.conj().T),
    "T": same(lambda op: op.T.todense(), np.transpose),
    "adjoint": same(lambda op: op.adjoint().todense(), lambda M: M.conj().T),
    "transpose": same(lambda op: op.transpose().todense(), np.transpose),
    "conj": same(lambda op: op.conj().todense(), np.conj),
    "dot": same(lambda op: op.dot(ramp(op.shape[1])), lambda M: M @ ramp(len(M.T))),
    "__call__": same(lambda op: op(ramp(op.shape[1])), lambda M: M @ ramp(len(M.T))),
    "matvec": same(lambda op: op.matvec(ramp(op.shape[1])), lambda M: M @ ramp(len(M.T))),
    "rmatvec": same(lambda op: op.rmatvec(ramp(op.shape[0])), lambda M: ramp(len(M)) @ M.conj()),
    "rdot": same(lambda op: op.rdot(ramp(op.shape[0])), lambda M: ramp(len(M)) @ M),
    "matmat": same(lambda op: op.matmat(np.eye(op.shape[1])), np.asarray),
    "rmatmat": same(lambda op: op.rmatmat(np.eye(op.shape[0])), lambda M: M.conj().T),
    "todense": same(lambda op: op.todense(), np.asarray),
    "tosparse": same(lambda op: op.tosparse().toarray(), np.asarray),
    "diagonal": same(lambda op: op.diagonal(), np.diagonal),
    "toreal": same(lambda op: op.toreal().todense(), np.real),
    "toimag": same(lambda op: op.toimag().todense(), np.imag),
    "__pow__": check_power,
    "apply_columns": check_columns,
    "cond": check_cond,
    "div": check_div,
    "eigs": check_eigs,
    "trace": check_trace,
    "reset_count": check_counts,
}
ATTRIBUTES = {"clinear", "dims", "dimsd", "dtype", "explicit", "forceflat", "name", "ndim", "shape"}


def test_every_inherited_method_has_a_check():
    inherited = {*dir(pylops.LinearOperator), *dir(LinearOperator)}
    assert {name for name in inherited if not name.startswith("_")} <= CHECKS.keys() | ATTRIBUTES


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("name", cases(float))
def test_contract(name, dtype):
    op, M = cases(dtype)[name]
    for derived, N in ((op, M), (op.H, M.conj().T)):
        for method, check in CHECKS.items():
            if hasattr(op, method):  # older releases of SciPy lack some
                check(derived, N)
    for derived, N in ((op.T, M.T), (op.H @ op, M.conj().T @ M), (op @ op.T, M @ M.T)):
        for method in ("diagonal", "trace", "tosparse", "cond"):
            CHECKS[method](derived, N)


@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
def test_single_precision_is_kept(dtype):
    for op, M in operators(dtype).values():
        assert op.diagonal().dtype == op.tosparse().dtype == (op.H @ op).trace().dtype == dtype
        assert_close(op.tosparse().toarray(), M, 1e-5)


def test_a_real_linear_operator_solves_but_has_no_matrix(rng):
    A, Z = random(rng, (2, 3, 3), complex)
    X = ops.Unknown((3, 3))
    op = (A @ X + X.H).operator()
    for name in ("todense", "tosparse", "diagonal", "trace", "cond", "eigs"):
        with pytest.raises(ValueError, match=f"^{name} needs.*as_real"):
            getattr(op, name)()
    assert_close(op / op.apply(Z), Z)
    assert_close(op.apply_columns([1]) @ np.array([1j]), op @ (1j * np.eye(9)[1]))
    images = [A @ E + E.conj().T for c in (1, 1j) for E in c * np.eye(9).reshape(9, 3, 3)]
    M = np.array([flat([Y.real, Y.imag]) for Y in images]).T
    for check in (CHECKS[name] for name in ("diagonal", "trace", "tosparse", "cond", "eigs")):
        check(ops.as_real(op), M)


def test_an_empty_operator():
    op = Sandwich(np.ones((0, 0)), np.eye(2))
    assert (op.trace(), op.diagonal().shape, op.tosparse().shape) == (0, (0,), (0, 0))


def peak_bytes(function):
    tracemalloc.start()
    try:
        return function(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def second_differences(n):
    return scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n))


def test_the_cost_is_that_of_the_factors(rng):
    n = 10**5
    T = second_differences(n)
    op = sylvester(T, T) + Sandwich(ops.asoperator(T) + ops.asoperator(T), T)
    trace, most = peak_bytes(op.trace)
    assert trace == 12 * n**2 and most < 1000 * n
    A, B = random(rng, (2, 200, 200), complex)
    L = Sandwich(A, B)
    assert L.cond() == pytest.approx(np.linalg.cond(A) * np.linalg.cond(B))
    assert_close((L @ Transpose((200, 200))).diagonal(), A * B)
    W = 1 + rng.random((200, 200))
    assert_close((Hadamard(W) @ L).diagonal(), W * np.outer(A.diagonal(), B.diagonal()))
    assert Hadamard(W).cond() == pytest.approx(W.max() / W.min())


def test_sparse_factors_stay_sparse(rng):
    n = 100
    W, X, x = rng.random((n, n)), ops.Unknown((n, n)), rng.random(n * n)
    wide = second_differences(n) @ second_differences(n)
    blur, slope = Sandwich(wide, wide), np.diff(X, axis=0).operator()
    for op in (slope.H @ slope, block([[blur.H @ Hadamard(W) @ blur + blur], [slope]])):
        M, most = peak_bytes(op.tosparse)
        assert most < 200 * M.nnz
        assert_close(M @ x, op @ x)


def test_a_large_opaque_operator_warns_or_refuses():
    d = np.linspace(1, 5, 10**4)
    op = LinearMap(lambda x: d * x, lambda y: d * y, d.shape, d.shape)
    with pytest.warns(AccuracyWarning, match="trace is a random estimate"):
        assert op.trace() == pytest.approx(d.sum())  # random signs are exact on a diagonal
    with pytest.warns(AccuracyWarning, match="cond is an estimate"):
        assert op.cond() == pytest.approx(5, rel=0.02)
    with pytest.warns(AccuracyWarning, match="may miss a repeated"):
        op.eigs(2, symmetric=True, tol=0.1)
    for refused in (op.diagonal, op.tosparse):
        with pytest.raises(ValueError, match="show only in its products"):
            refused()


def test_the_estimate_of_a_large_condition_number():
    T = second_differences(60)
    with pytest.warns(AccuracyWarning, match="cond is an estimate"):
        assert sylvester(T, T).cond() == pytest.approx(np.linalg.cond(T.toarray()), rel=0.02)
        T = T - scipy.sparse.diags_array(T.sum(axis=1))
        assert sylvester(T, T).cond() == np.inf


def test_eigs_finds_repeated_eigenvalues():
    op = Sandwich(np.diag(np.arange(30.0)), None, dims=(30, 8))
    assert_close(op.eigs(9), [29] * 8 + [28])
    assert_close(op.eigs(9, symmetric=True, which="SM"), [1] + [0] * 8)


def test_the_keywords_of_pylops_bind(rng):
    A = random(rng, (20, 20), complex)
    op = Sandwich(A, A) / 100 + Hadamard(np.full((20, 20), 1 + 2j))
    exact = op.trace(backend="numpy")
    for keywords in ({"neval": 300}, {"method": "hutchinson"}, {"sampler": "rademacher"}):
        estimate = op.trace(**keywords)
        assert estimate != exact and estimate == pytest.approx(exact, rel=0.02)
    assert op.cond(uselobpcg=True, tol=1e-3) == op.cond()
    assert_close(op.eigs(neigs=1, niter=500, backend="numpy"), op.eigs(1))


def test_numpys_and_scipys_spellings_are_never_ignored():
    op = Sandwich(np.diag([1.0, 2, 5]), np.diag([1.0, 3]))
    assert op.eigs(k=2) == pytest.approx([15, 6])
    for ask in (lambda: op.cond(1), lambda: op.cond(p=np.inf)):
        with pytest.raises(ValueError, match="2-norm"):
            ask()
