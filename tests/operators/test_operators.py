"""The contract that every operator keeps, and the rules of the algebra."""

import pickle
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pylops
import pytest
import scipy.sparse
from catalogue import involution, matrix_free, operators, structures, sylvester
from oracle import assert_close, flat, random
from scipy.sparse.linalg import LinearOperator

import opsolve as ops
from opsolve import Hadamard, LinearMap, MultiSandwich, Sandwich, Transpose, as_real, block
from opsolve.testing import check_operator

DTYPES = [np.float64, np.complex128, np.float32, np.complex64]


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("name", operators(float))
def test_contract(name, dtype, rng):
    op, M = operators(dtype)[name]
    tolerance = 100 * np.finfo(dtype).eps
    for derived, N in ((op, M), (op.H, M.conj().T), (op.T, M.T), (op.conj(), M.conj()), (-op, -M)):
        assert isinstance(derived, ops.Operator)
        assert isinstance(derived, pylops.LinearOperator) and isinstance(derived, LinearOperator)
        assert derived.dtype == dtype and derived.shape == N.shape and "X ->" in repr(derived)
        check_operator(derived)
        x, y = random(rng, (N.shape[1], 3), dtype), random(rng, (N.shape[0], 3), dtype)
        for actual, expected in (
            (derived.todense(), N),
            (derived @ x[:, 0], N @ x[:, 0]),
            (derived.matvec(x[:, :1]), N @ x[:, :1]),
            (derived.matvec(x.T), (N @ x).T),
            (derived @ x, N @ x),
            (derived.rmatmat(y), N.conj().T @ y),
            (y.T @ derived, y.T @ N),
        ):
            assert actual.shape == expected.shape and actual.dtype == dtype
            assert_close(actual, expected, tolerance)
        assert_close(derived @ (1j * x), 1j * N @ x, tolerance)
        X = derived.apply_adjoint(y[:, 0])
        assert (tuple(map(np.shape, X)) if isinstance(X, tuple) else X.shape) == derived.input_shape
        assert_close(derived.apply(X), N @ flat(X), tolerance)
        assert_close(derived @ X, N @ flat(X), tolerance)


@pytest.mark.parametrize("name", sorted(set(operators(float)) - {"functions", "sum"}))  # no lambdas
def test_pickling(name):
    op, M = operators(complex)[name]
    assert_close(pickle.loads(pickle.dumps(op)).H.todense(), M.conj().T, 1e-14)


@pytest.mark.parametrize("dtype", DTYPES)
def test_every_basis_is_an_isometry_that_keeps_the_contract(dtype, rng):
    R = involution(rng, 4)
    sets = [structure for structure, _ in structures(4, dtype, rng).values()]
    for structure in [*sets, ops.Reflexive(R, R), ops.Reflexive(R, R, -1) & ops.Hermitian()]:
        basis, offset = structure.parametrize((4, 4), dtype)
        assert basis.dtype == offset.dtype == dtype
        check_operator(basis)
        B = as_real(pickle.loads(pickle.dumps(basis))).todense()
        np.testing.assert_allclose(B.T @ B, np.eye(B.shape[1]), atol=20 * np.finfo(dtype).eps)
        assert not basis.apply_adjoint(offset).any()


def test_results_keep_their_kind(rng):
    A = random(rng, (3, 3), complex)
    L = Sandwich(A, A)
    assert all(type(op) is Sandwich for op in (L.H, L.T, L.conj(), 2 * L, L @ L, L**3, -L))
    assert len(((L + L) - 2 * (L + L))._terms) == 4


def test_the_cheaper_order_is_taken():
    wide, tall = np.ones((2, 100)), np.ones((100, 2))

    def shapes_seen(op):
        return [view for _, view in op._stages._stages]

    assert shapes_seen(Sandwich(wide, wide)) == [(100, 2), (2, 2)]
    assert shapes_seen(Sandwich(tall, tall)) == [(2, 100), (2, 2)]
    assert shapes_seen(Sandwich(np.eye(100), np.diag([1.0, 2]))) == [(100, 2)]


def test_matrix_shapes_are_checked_and_a_flat_side_adopts(rng):
    L = Sandwich(np.ones((5, 2)), np.ones((3, 6)))
    with pytest.raises(ValueError, match=r"\(5, 6\).*\(6, 5\)"):
        Transpose((6, 5)) @ L
    with pytest.raises(ValueError, match="cannot add"):
        L + Transpose((5, 6)) @ L
    total = ops.asoperator(np.ones((30, 6))) + L
    assert (total.input_shape, total.output_shape) == ((2, 3), (5, 6))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Sandwich(None, np.eye(2)), "dims"),
        (lambda: Sandwich(np.eye(2), None, dims=(3, 2)), "dims"),
        (lambda: Sandwich([1, 2], np.eye(2)), "A has shape"),
        (lambda: Sandwich(np.eye(2), [[1, 2], [3]]), "B is ragged"),
        (lambda: Sandwich("A", np.eye(2)), "A has dtype"),
        (lambda: Sandwich(scipy.sparse.eye(2) * np.nan, np.eye(2)), "A contains NaN"),
        (lambda: MultiSandwich([(np.eye(2), np.eye(2)), (np.eye(3), np.eye(2))]), "one shape"),
        (lambda: MultiSandwich([]), "pairs"),
        (lambda: block([[np.eye(2), None]]), "column 1"),
        (lambda: block([[np.eye(2), np.eye(3)]]), "row 0"),
        (lambda: ops.SymmetricSubmatrix(2, 3), "k is 3"),
        (lambda: ops.asoperator(np.eye(4), dims=(3, 2)), "dims"),
        (lambda: LinearMap(abs, None, 2, 2), "adjoint"),
        (lambda: ops.asoperator(LinearOperator((2, 2), abs, dtype=float)), "no adjoint"),
        (lambda: Transpose((2, 2)) ** -1, "exponent"),
        (lambda: np.nan * Transpose((2, 2)), "scalar"),
        (lambda: Transpose((2, 3)).apply(np.ones((3, 2))), "transposed"),
        (lambda: Transpose((100, 100)).todense(), "at most"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()


def test_operators_are_immutable_and_return_fresh_arrays():
    A, X = np.ones((2, 2)), np.ones((2, 2))
    op = Sandwich(A, A)
    A[:] = 0
    assert (op.apply(X) == 4).all()
    with pytest.raises(AttributeError, match="immutable"):
        op.dims = (4,)
    for identity in (op**0, Transpose((4, 1)), ops.asoperator(pylops.Identity(4))):
        assert not np.shares_memory(identity @ X.ravel(), X)


def test_a_foreign_dtype_is_not_believed():
    d = np.array([1j, 2])
    op = ops.asoperator(pylops.Diagonal(d))
    assert op.dtype == complex
    assert_close(op.H.todense(), np.diag(d.conj()))
    assert ops.asoperator(matrix_free(np.eye(2, dtype=int))).dtype == float


def test_a_map_that_is_linear_over_the_reals_only(rng):
    A = random(rng, (3, 3), complex)
    X = ops.Unknown((3, 3))
    op = 1j * (A @ X + X.H).operator()
    assert not op.clinear
    for derived in (op, op.H, op.T, op.conj(), (2j * op).H, as_real(op)):
        check_operator(derived)
    for refused in (op.todense, op.tosparse, op.eigs, op.trace):
        with pytest.raises(ValueError, match="as_real"):
            refused()
    Z = random(rng, (3, 3), complex)
    W = 1j * (A @ Z + Z.conj().T)
    assert_close(as_real(op).todense() @ flat([Z.real, Z.imag]), [W.real, W.imag])


def test_a_real_fft_is_solved_for_a_real_unknown(rng):
    fft = pylops.signalprocessing.FFT(8, real=True)
    x = rng.standard_normal(8)
    for method in ("direct", "lsqr"):
        result = ops.lstsq(fft, fft @ x, method=method)
        assert result.x.dtype == float
        assert_close(result.x, x)


@pytest.mark.parametrize(
    ("forward", "adjoint", "law"),
    [
        (lambda x: 1j * x, lambda y: 1j * y, "conjugate"),
        (lambda x: x, lambda y: 1.001 * y, "adjoint is wrong"),
        (lambda x: x + 1, lambda y: y, "linearity"),
        (np.conj, np.conj, "clinear=False"),
        (lambda x: x[:2], lambda y: y, "shape"),
        (lambda x: x.astype(np.complex64), lambda y: y, "dtype"),
        (lambda x: np.multiply(x, 2, out=x), lambda y: 2 * y, "changes its argument"),
    ],
)
def test_check_operator_names_the_law(forward, adjoint, law):
    with pytest.raises(AssertionError, match=law):
        check_operator(LinearMap(forward, adjoint, 3, 3, complex))


def test_a_long_sum_needs_no_recursion():
    term = Sandwich([[1, 2], [3, 4]], np.eye(2))
    total, X = term, ops.Unknown((2, 2))
    expression = X
    for k in range(9_999):
        total = total + term if k % 2 else term + total
        expression = expression + X
    total = pickle.loads(pickle.dumps(total))
    assert_close(total.H.todense(), 10_000 * term.H.todense())
    assert_close(ops.lstsq(total, 10_000 * term.apply(np.eye(2))).x, np.eye(2))
    assert_close(ops.solve(expression == 10_000).x, np.ones(4))
    assert len(repr(total)) < 200


def test_nesting_has_a_limit_below_the_stack():
    op = step = Hadamard([[0.5]])
    with pytest.raises(ValueError, match="nested more than 64"):
        for _ in range(sys.getrecursionlimit()):
            op = step @ (op + step)
    assert_close(pickle.loads(pickle.dumps(op)).H.todense(), 0.5)
    with pytest.raises(ValueError, match="terms"):
        for _ in range(100):
            step = step + step


def test_threads_can_share_an_operator(rng, method):
    op = sylvester(*(rng.standard_normal((2, 20, 20)) + 10 * np.eye(20)))
    solver, planted = ops.prepare(op), rng.standard_normal((8, 20, 20))
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda X: solver(op.apply(X), method=method).x, planted))
    assert_close(results, planted)
