"""Data in physical units: the answer is right, and a change of units only rescales it."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse
from catalogue import matrix_free, second_differences, sylvester
from hypothesis import given
from hypothesis import strategies as st
from oracle import assert_close, matrix, random
from oracle import precise as exact

import opsolve as ops
from opsolve import Fixed, Sandwich, Symmetric, Unknown, lstsq, solve
from opsolve.forms.sizes import Measure


def assert_gramian(A, Q, tolerance):
    X = Unknown(A.shape)
    result = solve(A @ X + X @ A.T == -Q)
    assert result.method == "direct-schur" and result.unique
    assert_close(result.x, exact.sylvester(A, A.T, -Q), tolerance)


# Rank is judged after balancing


def test_a_line_through_unix_time():
    seconds = 60.0 * np.arange(200)
    result = lstsq(np.c_[1.7e9 + seconds, np.ones(200)], 5 + seconds / 1000)
    assert_close(result.x, [1e-3, -1699995], 1e-6)


def test_the_cut_off_does_not_grow_with_the_rows():
    A = np.vander(np.arange(30000, dtype="f"), 2).astype("f")
    assert_close(lstsq(A, A @ np.float32([1, 100])).x, [1, 100], 1e-2)


@pytest.mark.parametrize("damp", [0, 1])
def test_a_regression_on_age_and_income_in_single_precision(rng, damp):
    features = rng.normal([1, 45, 6e4], [0, 12, 2e4], (5000, 3))
    A = np.c_[features, rng.random(5000) < 0.5].astype("f")
    y = rng.normal(A @ [5, 0.3, 1e-4, 2], 0.1).astype("f")
    assert_close(lstsq(A, y, damp=damp).x, exact.damped(A, y, damp), 1e-3)


@pytest.mark.parametrize("unit", [1e2, 1e-2, 1e-6, 1e-10])
def test_redundant_dummies_beside_a_column_in_other_units(rng, unit):
    dummies, other = np.eye(4)[rng.integers(0, 4, 500)], rng.uniform(1, 2, 500)
    y = rng.normal(size=500)
    expected = np.linalg.lstsq(np.c_[np.ones(500), dummies, other], y)[0]
    result = lstsq(np.c_[np.ones(500), dummies, unit * other], y)
    assert result.unique is False
    assert result.error_estimate < 1e-14 / min(unit, 1)
    assert_close(result.x, expected / np.r_[np.ones(5), unit], 100 * result.error_estimate)


def test_a_hermitian_basis_is_measured_without_products(rng):
    basis, _ = ops.Hermitian().parametrize((4, 4), complex)
    assert_close(Measure()(basis).columns(None), np.ones(16), 1e-15)


def test_a_boundary_condition_by_penalty():
    penalty = np.r_[1e10, np.zeros(198), 1e10]
    temperatures = np.linspace(20, 100, 200)
    result = lstsq(second_differences(200) + np.diag(penalty), penalty * temperatures)
    assert_close(result.x, temperatures, 1e-6)


def test_poissons_equation_in_single_precision():
    T, C = second_differences(700), np.ones((700, 700), "f")
    w, V = la.eigh(T)
    expected = V @ (V.T @ C @ V / np.add.outer(w, w)) @ V.T
    assert_close(lstsq(sylvester(T.astype("f"), T.astype("f")), C).x, expected, 1e-3)


def test_a_sylvester_equation_with_a_scalar_side():
    A, X = np.array([[3, 1e-10], [1e10, 3]]), np.array([[1e-5], [1e5]])
    assert_close(lstsq(sylvester(A, np.eye(1)), A @ X + X).x / X, np.ones(2), 1e-6)


# A regular square equation is not taken for a singular one


def test_a_circuit_in_farads_and_henries():
    G, E = np.eye(10) - np.eye(10, k=1), np.diag(np.repeat([1e-12, 1e-3], 10))
    A = np.block([[-1e-6 * np.eye(10), G], [-G.T, -0.1 * np.eye(10)]])
    Q, X = np.diag(np.eye(20)[10]), Unknown((20, 20))
    result = solve(A @ X @ E.T + E @ X @ A.T == -Q)
    assert_close(result.x, exact.generalised_lyapunov(A, E, -Q), 1e-6)


def test_a_cascade_of_amplifiers():
    assert_gramian(2 * np.eye(24, k=-1) - np.eye(24), np.eye(24), 1e-8)


def test_springs_in_single_precision():
    K, unit = second_differences(15), np.eye(15)
    A = np.block([[0 * K, unit], [-K, -1e-3 * (np.pi / 15 * unit + K)]])
    assert_gramian(A.astype("f"), np.diag(np.eye(30, dtype="f")[-1]), 1e-2)


def test_a_steel_cantilever():
    h, n = 1 / 15, 30
    bending = [[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]]
    inertia = [[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]]
    lengths = np.tile([1, h], n // 2)
    K, M = (
        factor
        * np.outer(lengths, lengths)
        * sum(np.pad(element, (e, n - 2 - e)) for e in range(0, n, 2))[2:, 2:]
        for factor, element in ((174.3 / h**3, bending), (0.785 * h / 420, inertia))
    )
    F, b = la.solve(M, K), np.r_[np.zeros(n), la.solve(M, np.eye(n)[-2])]
    A = np.block([[0 * F, np.eye(n)], [-F, -np.eye(n) - 1e-4 * F]])
    assert_gramian(A, np.outer(b, b), 1e-5)


def test_a_variance_near_a_unit_root():
    r, X = 1 - 2.0**-17, Unknown((2, 2))
    A = np.array([[2 * r, 1], [-r * r, 0]])
    result = solve(X - A @ X @ A.T == np.diag([1.0, 0]))
    assert_close(result.x[0, 0], (1 + r * r) / (1 - r * r) ** 3, 1e-3)


def test_a_companion_matrix_keeps_its_rows_of_ones():
    A = la.companion(np.poly(-1e4 * np.linspace(1, 2, 8)))
    assert_gramian(A, np.diag(np.eye(8)[0]), 1e-8)


def test_a_singular_equation_has_the_least_norm_in_the_users_units(rng):
    d, M = np.logspace(0, 3, 6), random(rng, (6, 6))
    A, C = d[:, None] * M / d, random(rng, (6, 6))
    result = lstsq(sylvester(A, -A), A @ C - C @ A)
    assert result.unique is False
    for power in range(3):  # the powers of A are in the null space
        null = np.linalg.matrix_power(A, power)
        assert abs(np.vdot(null, result.x)) < 1e-7 * la.norm(null) * la.norm(result.x)


# An iteration goes on until the small equations and unknowns are solved too


@pytest.mark.usefixtures("no_dense")
@pytest.mark.parametrize("method", ["auto", "lsqr", "lsmr"])
class TestIterations:
    def test_a_polynomial_surface_with_holes(self, rng, method):
        x, X = np.linspace(0, 10, 40), Unknown((5, 5))
        V, W = np.vander(x, 5), rng.random((40, 40)) > 0.3
        Z = rng.normal(np.sin(np.add.outer(0.3 * x, 0.2 * x)), 1e-3)
        expected = exact.damped(np.kron(V, V)[W.ravel()], Z[W], 0)
        assert_close(solve(W * (V @ X @ V.T) == W * Z, method=method).x, expected, 1e-5)

    def test_mass_damping_and_stiffness(self, rng, method):
        w, T = 300, second_differences(8)
        a, v, x = (random(rng, (8, 400), "f") / w**k for k in range(3))
        F = rng.normal(a + T @ (0.02 * w * v + w * w * x), 1e-3).astype("f")
        M, C, K = (Unknown((8, 8)) for _ in range(3))
        assert_close(solve(M @ a + C @ v + K @ x == F, method=method)[K], w * w * T, 1e-3)

    @pytest.mark.parametrize("noise", [0, 1e-3])
    def test_a_heavy_weight(self, rng, method, noise):
        A, B, X = random(rng, (35, 20)), random(rng, (20, 28)), Unknown((20, 20))
        one, planted = np.ones(20), rng.dirichlet(np.ones(20), 20)
        C = rng.normal(A @ planted @ B, noise)
        free = np.kron(np.eye(20), la.null_space(one[None]))
        K = np.kron(A, B.T)
        expected = planted.ravel() + free @ la.lstsq(K @ free, C.ravel() - K @ planted.ravel())[0]
        result = solve([1e10 * (X @ one) == 1e10 * one, A @ X @ B == C], method=method)
        assert_close(result.x, expected, 1e-5)

    def test_a_small_equation_beside_a_large_one(self, rng, method):
        A, B = matrix(rng, 30, 30), matrix(rng, 30, 30, condition=100)
        x, y, b = Unknown(30), Unknown(30), random(rng, 30)
        result = solve([A @ x == 1e12 * b, B @ y == b], method=method)
        assert_close(result[y], la.solve(B, b), 1e-6)

    def test_an_opaque_operator(self, rng, dtype, method):
        d, A, b = np.logspace(0, 12, 40), matrix(rng, 60, 40, dtype), random(rng, 60)
        result = lstsq(matrix_free(A * d), b, method=method)
        assert result.unique
        assert_close(result.x * d, la.lstsq(A, b)[0], 1e-8)

    def test_scaling_keeps_the_least_norm(self, rng, method):
        A, x = matrix(rng, 20, 30) * np.logspace(0, 2, 30), random(rng, 30)
        weighted = np.logspace(0, 12, 20)[:, None] * A
        result = lstsq(matrix_free(weighted), weighted @ x, method=method)
        assert result.unique is False
        assert_close(result.x, la.lstsq(A, A @ x)[0], 1e-7)


def test_a_polynomial_surface_of_degree_six(rng):
    x, X = np.linspace(0, 10, 40), Unknown((7, 7))
    V, W = np.vander(x, 7), rng.random((40, 40)) > 0.3
    Z = rng.normal(np.sin(np.add.outer(0.3 * x, 0.2 * x)), 1e-3)
    Q = np.kron(*[np.linalg.qr(V)[0]] * 2)
    fit = V @ solve(W * (V @ X @ V.T) == W * Z).x @ V.T
    assert_close(fit, Q @ la.lstsq(Q[W.ravel()], Z[W])[0], 1e-5)


def test_an_explicit_tolerance_keeps_its_meaning(rng):
    A = matrix(rng, 30, 30) * np.r_[np.ones(15), np.full(15, 1e-9)]
    b = A @ random(rng, 30)
    with pytest.warns(ops.AccuracyWarning, match="lower rtol"):
        result = ops.lsqr(A, b, rtol=1e-6)
    assert result.iterations < 25 and 1e-10 < result.residual_norm / la.norm(b) < 1e-6


# A right direct answer is kept


def test_a_symmetric_unknown_with_a_unit_diagonal(rng):
    j = np.arange(30)
    A, unit = la.toeplitz(np.exp(-(j**2) / 4.5)), np.eye(30)
    C = rng.normal(A @ la.toeplitz(np.exp(-j / 5)) @ A.T, 1e-6)
    pairs = [np.outer(unit[p], unit[q]) for p in j for q in range(p)]
    P = np.array([(E + E.T).ravel() for E in pairs]).T
    expected = unit.ravel() + P @ la.lstsq(np.kron(A, A) @ P, (C - A @ A.T).ravel())[0]
    result = lstsq(Sandwich(A, A.T), C, structure=Symmetric() & Fixed(unit > 0, 1.0))
    assert result.iterations < 100
    assert_close(result.x, expected, 1e-6)


def test_a_right_side_that_is_symmetric_to_nine_digits(rng):
    A = -second_differences(100) - 0.05 * (np.eye(100) - np.eye(100, k=-1))
    Q = rng.normal(np.eye(100), 1e-9)
    result = lstsq(sylvester(A, A.T), -Q, structure=Symmetric())
    assert result.iterations == 0
    assert_close(result.x, exact.sylvester(A, A.T, -(Q + Q.T) / 2), 1e-8)


# A change of units only rescales the answer


@given(
    seed=st.integers(0, 2**32),
    kind=st.sampled_from(
        ["matrix", "sparse", "product", "symmetric", "sylvester", "pencil", "sum"]
    ),
    dtype=st.sampled_from("dDfF"),
    method=st.sampled_from(["auto", "auto", "lsqr"]),
    consistent=st.booleans(),
)
def test_a_change_of_units_only_rescales_the_answer(seed, kind, dtype, method, consistent):
    rng, single = np.random.default_rng(seed), dtype in "fF"
    n = int(rng.integers(8, 20))
    is_square = kind in ("sylvester", "pencil")
    m = n if is_square else n + int(rng.integers(0, 9))
    # Powers of two, so that the data in both units are the same numbers.
    reach = 4 if single else 12
    rows, columns = (np.exp2(rng.integers(-reach, reach, k)).astype(dtype) for k in (m, n))
    rows = columns**-1 if kind == "sylvester" else rows if consistent or m == n else rows**0
    A, B = matrix(rng, m, n, dtype), matrix(rng, m, n, dtype) / 8
    A = (A + 2 * np.eye(n, dtype=dtype)) if is_square else A

    def operator(r, c):
        F, G = (r[:, None] * M * c for M in (A, B))
        return {
            "matrix": lambda: Sandwich(F, None, dims=(n, n)),
            "sparse": lambda: Sandwich(scipy.sparse.csr_array(F), None, dims=(n, n)),
            "product": lambda: Sandwich(F, G.T),
            "symmetric": lambda: Sandwich(F, G.T),
            "sylvester": lambda: sylvester(F, F.T),
            "pencil": lambda: Sandwich(F, F.T) + Sandwich(G, G.T),
            "sum": lambda: Sandwich(F, F.T) + Sandwich(G, G.T),
        }[kind]()

    one_sided = kind in ("matrix", "sparse")
    R, D = (v[:, None] if one_sided else np.outer(v, v) for v in (rows, columns))
    plain, X = operator(rows**0, columns**0), random(rng, (n, n), dtype)
    C = plain.apply(X + X.T) if consistent else random(rng, plain.output_shape, dtype)
    structure = Symmetric() if kind == "symmetric" else None
    if structure and not consistent:  # then it cannot be met exactly even if it is square
        rows, R = rows**0, R**0
    expected = lstsq(plain, C, structure=structure).x
    result = lstsq(operator(rows, columns), R * C, structure=structure, method=method)
    assert result.converged
    assert_close(D * result.x, expected, 2e-2 if single else 1e-6)
