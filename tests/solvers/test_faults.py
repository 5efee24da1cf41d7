"""Faults that users of other solvers have reported, and the forms in which arrays arrive."""

import numpy as np
import oracle
import pandas as pd
import pytest
import scipy.sparse
from catalogue import sylvester
from oracle import assert_close, matrix, random
from scipy.interpolate import BSpline

import opsolve as ops
from opsolve import ConvergenceWarning, Sandwich, Status, lstsq
from opsolve._forcing import forcing


@pytest.fixture(params=["auto", "direct", "gltr", "lstr"])
def bounded_method(request):
    return request.param


def test_trivial_problems(rng, method):
    A, X = np.vstack([random(rng, (3, 3)), np.zeros(3)]), random(rng, (3, 3))
    op, outside = Sandwich(A, A.T), np.diag([0, 0, 0, 1.0])
    assert not lstsq(op, 0 * outside, method=method).x.any()
    assert_close(lstsq(op, outside, method=method).x, 0 * X, 1e-14, floor=1)
    assert not lstsq(0 * op, outside + 1, method=method).x.any()
    assert not lstsq(np.zeros((2, 3)), [1, 2], method=method).x.any()
    assert_close(lstsq(op, op.apply(X), x0=X, method=method).x, X, 0)
    assert_close(lstsq(np.eye(3), X, method=method).x, X, 1e-15)  # breaks down at the first step


def test_a_zero_right_side_with_a_start(rng, method):
    result = lstsq(matrix(rng, 6, 4), np.zeros(6), x0=np.ones(4), method=method)
    assert_close(result.x, np.zeros(4), 1e-9, floor=1)


@pytest.mark.parametrize(
    ("dtype", "far"), [(np.float64, 1e50), (np.float64, 1e12), (np.float32, 1e8)]
)
@pytest.mark.parametrize(("i", "j"), [(1, 1), (-1, -1), (1, -1), (-1, 1), (0, 1), (-1, 0)])
def test_nothing_depends_on_scale(rng, method, dtype, far, i, j):
    A, B, C = matrix(rng, 5, 4, dtype), matrix(rng, 4, 5, dtype), random(rng, (5, 5), dtype)
    a, c = far**i, far**j
    for damp, radius in ((0, None), (0.2, None), (0, 1.0)):
        if radius and method in ("lsqr", "lsmr"):
            continue
        plain = lstsq(Sandwich(A, B), C, damp=damp, radius=radius, method=method)
        scaled = lstsq(
            Sandwich(a * A, B),
            c * C,
            damp=a * damp,
            radius=radius and radius * c / a,
            method=method,
        )
        assert_close(scaled.x * (a / c), plain.x, 100 * np.finfo(dtype).eps ** (2 / 3))
        assert scaled.x.dtype == dtype and scaled.method == plain.method


def test_x0_never_changes_the_objective(method):
    assert_close(lstsq(np.eye(2), [2, 4], damp=1, x0=[10, 10], method=method).x, [1, 2])
    assert_close(lstsq(np.eye(2), [2, 4], damp=1, near=[10, 10], method=method).x, [6, 7])
    assert_close(lstsq([[1, 1]], [0], x0=[3, 1], near=[9, 0], method=method).x, [1, -1])


def test_scaled_columns(rng, method):
    A = random(rng, (6, 6)) * np.logspace(0, -4, 6)
    assert_close(lstsq(A, A.sum(axis=1), method=method).x, np.ones(6), 1e-5)


def test_a_singular_sylvester_equation(method):
    result = lstsq(sylvester(np.diag([1, 2]), np.diag([-1, 3])), np.ones((2, 2)), method=method)
    assert_close(result.x, [0, 1 / 4, 1, 1 / 5])
    assert_close(result.residual_norm, 1)


def test_a_commutator(rng, method):
    A = random(rng, (5, 5))
    op = sylvester(A, -A)
    C = op.apply(random(rng, (5, 5)))
    assert_close(lstsq(op, C, method=method).x, oracle.solve(op.todense(), C, (5, 5)).x)


def test_real_coefficients_with_a_complex_right_side(rng, method):
    op, X = (
        sylvester(np.array([[1, 2], [-3, 1]]), np.array([[2, 1], [-1, 2]])),
        random(rng, (2, 2), complex),
    )
    assert_close(lstsq(op, op.apply(X), method=method).x, X)


def test_integers_do_not_wrap_around(method):
    A = np.array([[200, 100], [50, 250]], np.uint8)
    result = lstsq(Sandwich(A, A), A, x0=A, method=method)
    assert result.x.dtype == float
    assert_close(result.x, np.linalg.inv(A), 1e-5)


def test_a_sparse_stein_equation(method):
    A, X = scipy.sparse.diags([1 / 2, 1 / 4]), ops.Unknown((2, 2))
    assert_close(
        ops.solve(np.eye(2) == X - A @ X @ A.T, method=method).x, np.diag([4 / 3, 16 / 15])
    )


def test_the_bound_is_not_a_rescaling(bounded_method):
    op, C = Sandwich(np.diag([1, 0.1]), np.diag([2, 1])), np.ones((2, 2))
    assert_close(
        lstsq(op, C, radius=1, method=bounded_method).x, [0.4554, 0.7185, 0.4631, 0.2489], 1e-4
    )
    assert_close(lstsq(op, C, radius=np.inf, method=bounded_method).x, [0.5, 1, 5, 10])
    result = lstsq(op, C, radius=0, near=C, method=bounded_method)
    assert result.converged and (result.x == C).all()


def test_the_least_frobenius_norm_among_symmetric_matrices(method):
    result = lstsq(Sandwich([[1, 1]], [[1], [1]]), [[1]], structure=ops.Symmetric(), method=method)
    assert_close(result.x, np.full(4, 0.25))


def test_a_structure_in_the_null_space(rng, method):
    a = random(rng, (1, 5))
    result = lstsq(Sandwich(a, a.T), [[1]], structure=ops.SkewSymmetric(), method=method)
    assert_close(result.x, np.zeros(25), floor=1)


def test_a_wrong_adjoint_is_caught(rng, method):
    A = random(rng, (4, 4), complex)
    with pytest.warns(ConvergenceWarning, match="adjoint.*check_operator"):
        result = lstsq(ops.LinearMap(A.dot, A.T.dot, 4, 4, complex), np.ones(4), method=method)
    assert not result.converged and result.status is Status.BAD_ADJOINT


def test_a_large_offset(method):
    t = np.linspace(0, 1, 15)
    A = BSpline.design_matrix(t, np.r_[0, 0, 0, np.linspace(0, 1, 13), 1, 1, 1], 3)
    Z, op = np.outer(t**3 - t, 1 + t**2), Sandwich(A, A.T)
    result = lstsq(op, Z + 1e5, method=method, rtol=None if method in ("auto", "direct") else 0)
    assert abs(op.apply(result.x) - 1e5 - Z).max() < 1e-8


def read_only(M):
    M = M.copy()
    M.flags.writeable = False
    return M


def memory_map(M, folder):
    np.save(path := folder / f"{len(list(folder.iterdir()))}.npy", M)
    return np.load(path, mmap_mode="r")


FORMS = {
    "lists": np.ndarray.tolist,
    "matrix": np.asmatrix,
    "frame": pd.DataFrame,
    "nullable frame": lambda M: pd.DataFrame(M).convert_dtypes(),
    "fortran": np.asfortranarray,
    "strided": lambda M: np.repeat(M, 2, axis=1)[:, ::2],
    "read-only": read_only,
    "big-endian": lambda M: M.astype(">f8"),
    "boolean": lambda M: M.astype(bool),
    "memory map": memory_map,
} | {
    f"{form}_{kind}": getattr(scipy.sparse, f"{form}_{kind}")
    for form in ("csr", "csc", "coo", "lil", "dok", "dia", "bsr")
    for kind in ("array", "matrix")
}


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize("form", FORMS)
def test_arrays_as_users_bring_them(form, rng, method, tmp_path):
    clean = [1.0 * (rng.random(shape) < 0.6) for shape in [(5, 4), (4, 3), (5, 3), (4, 4), (4, 4)]]
    extra = [tmp_path] * (form == "memory map")

    def solve(A, B, C, near, mask):
        return lstsq(Sandwich(A, B), C, near=near, structure=ops.Pattern(mask), method=method).x

    X = solve(*(FORMS[form](M, *extra) for M in clean))
    assert type(X) is np.ndarray and X.dtype == float
    assert_close(X, solve(*clean))


@pytest.mark.parametrize(
    "shape", [(0, 2, 2, 2), (2, 0, 2, 2), (2, 2, 2, 0), (0, 0, 0, 0), (1, 1, 1, 1)]
)
def test_empty_and_tiny_dimensions(shape, method):
    m, n, p, q = shape
    op = Sandwich(np.ones((m, n)), np.ones((p, q)))
    for structure in (None, ops.Toeplitz()):
        result = lstsq(op, np.ones((m, q)), structure=structure, method=method)
        assert result.converged
        np.testing.assert_allclose(result.x, np.full((n, p), min(shape)), strict=False)
        assert result.x.shape == (n, p)


def test_a_complex_norm_whose_square_overflows(method):
    A = np.array([[1e-8, 1e-8j], [0, 1e-12]], np.complex64)
    result = lstsq(A, np.array([0, 1e8 + 1e8j], np.complex64), method=method)
    assert_close(result.x / 1e20, [1 - 1j, 1 + 1j], 1e-2)


def test_the_scaling_of_a_long_problem_survives_its_products(rng):
    """NumPy reuses the memory of a long array that looks like a temporary."""
    n = 40_000
    L = scipy.sparse.diags_array([1.0, 3.0], offsets=[1, 0], shape=(n, n))
    L, x = scipy.sparse.diags_array(np.logspace(-4, 4, n)) @ L, rng.normal(size=n)
    with forcing("lsqr"):
        result = lstsq(L, L @ x, maxiter=1000)
    assert result.converged
    assert_close(result.x, x, 1e-8)
