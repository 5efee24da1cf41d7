"""Each fast path runs where it should, gives the oracle's answer, and gives way where it must."""

import numpy as np
import oracle
import pytest
import scipy.linalg
import scipy.sparse
from catalogue import matrix_free, sylvester
from oracle import assert_close, matrix, random

import opsolve as ops
from opsolve import Fixed, ModeProduct, MultiSandwich, Sandwich, lstsq
from opsolve._forcing import forcing

pytestmark = pytest.mark.usefixtures("no_dense")


def check(op, C, method, shape=None, equations=(), structure=None, tolerance=1e-8, **keywords):
    result = lstsq(op, C, structure=structure, **keywords)
    expected = oracle.solve(op.todense(), C, shape or op.input_shape, equations, **keywords)
    assert result.converged and method in result.method
    assert_close(result.x, expected.x, tolerance)
    assert_close(result.multiplier, expected.multiplier, 1e-6)


@pytest.mark.parametrize(
    "keywords", [{}, {"damp": 0.1}, {"radius": 2}, {"radius": 1e3, "damp": 0.01}]
)
@pytest.mark.parametrize(("m", "n", "rank"), [(7, 5, 5), (4, 6, 4), (6, 6, 3)])
def test_one_product(rng, dtype, m, n, rank, keywords):
    A, B = matrix(rng, m, n, dtype, rank=rank), matrix(rng, 3, 4, dtype)
    for op in (2j * Sandwich(A, B), Sandwich(A, A.T), ModeProduct([A, np.diag([2, 0, -1]), B])):
        C, near = random(rng, op.output_shape, dtype), random(rng, op.input_shape)
        check(op, C, "direct", near=near, **keywords)


def test_rank_is_judged_factor_by_factor(rng):
    A, B = (matrix(rng, 30, 30, condition=1e9) for _ in range(2))
    C = random(rng, (30, 30))
    assert_close(lstsq(Sandwich(A, B), C).x, np.linalg.solve(A, C) @ np.linalg.inv(B), 1e-5)


@pytest.mark.parametrize("fixed", [None, np.s_[:2, :2], np.s_[:2, 3:], ([0, 4], [5, 1])])
@pytest.mark.parametrize(
    ("structure", "mirror"),
    [
        (ops.Symmetric(), lambda X: X.T),
        (ops.SkewSymmetric(), lambda X: -X.T),
        (ops.Hermitian(), lambda X: X.conj().T),
        (ops.SkewHermitian(), lambda X: -X.conj().T),
    ],
)
def test_symmetric_product(rng, dtype, structure, mirror, fixed, only):
    only("fast_diagonalisation")
    X0, equations = random(rng, (6, 6), dtype), [lambda X: X - mirror(X)]
    X0 += mirror(X0)
    if fixed:
        structure &= Fixed(fixed, X0[fixed])
        equations.append(lambda X: X[fixed] - X0[fixed])
    for rank, method in ((6, "direct-pencil"), (3, "lsqr")):
        op = -3 * Sandwich(matrix(rng, 8, 6, dtype, rank=rank), matrix(rng, 6, 7, dtype, rank=rank))
        check(op, random(rng, (8, 7), dtype), method, None, equations, structure)


@pytest.mark.parametrize(
    "shapes",
    [
        [(6, 6, 6), (5, 5, 5), (6, 4, 4), (3, 5, 3)],  # onto
        [(9, 3, 3), (2, 8, 2), (9, 4, 4), (3, 8, 3)],  # one to one
        [(7, 6, 4), (6, 7, 5), (7, 6, 5), (5, 7, 4)],  # neither
    ],
)
def test_two_unknowns(rng, dtype, shapes):
    A, B, C, D = (matrix(rng, m, n, dtype, rank=rank) for m, n, rank in shapes)
    op = MultiSandwich([(A, B), (30 * C, D)])
    E = random(rng, op.output_shape, dtype)
    check(op, E, "direct-two-unknowns", list(op.input_shape))


@pytest.mark.parametrize(("m", "n"), [(5, 4), (101, 60)])
def test_two_square_terms(rng, dtype, m, n, monkeypatch):
    monkeypatch.setattr("opsolve.methods.smith.MIN_ORDER", np.inf)
    A, C, B, D = (random(rng, (k, k), dtype) / k**0.5 for k in (m, m, n, n))
    eye = Sandwich(None, None, dims=(m, n))
    for op in (
        sylvester(A + 3 * np.eye(m), B),
        Sandwich(None, B, dims=(m, n)) - 2 * Sandwich(A, np.eye(n)) + 7 * eye,
        sylvester(A - 2 * np.eye(m), A.conj().T - 2 * np.eye(m)),
        eye - 0.3 * Sandwich(A, B),
        Sandwich(A, B) + Sandwich(C + 3 * np.eye(m), D + 3 * np.eye(n)),
        Sandwich(A, np.eye(n)) + Sandwich(C + 3 * np.eye(m), D + 3 * np.eye(n)),
    ):
        for X in (random(rng, op.input_shape, kind) for kind in (dtype, complex)):
            result = lstsq(op, op.apply(X))
            assert result.method == "direct-schur" and result.x.dtype == X.dtype
            assert_close(result.x, X, 1e-10)


@pytest.mark.parametrize("scale", [1, 1e50, 1e-50])
def test_stable_equations_need_no_schur_form(rng, dtype, scale):
    A, B = (random(rng, (k, k), dtype) / (2 * k) ** 0.5 for k in (100, 7))
    F, G = A - 1.5 * np.eye(100), B - 2 * np.eye(7)
    eye = Sandwich(None, None, dims=(100, 7))
    for op in (
        scale * sylvester(F, G),
        sylvester(-scale * F, -scale * F.conj().T),
        sylvester(scale * (np.eye(100, k=1) - 2 * np.eye(100)), scale * G),
        2j * eye - Sandwich(scale * A, B / scale),
        scale * (Sandwich(A, A.conj().T) - 2 * Sandwich(None, None, dims=(100, 100))),
    ):
        X = random(rng, op.input_shape, complex)
        result = lstsq(op, op.apply(X))
        assert result.method == "direct-smith"
        assert_close(result.x, X, 1e-12)
    result = lstsq(sylvester(F, F.conj().T), -np.eye(100), structure=ops.Hermitian())
    assert result.method == "direct-smith"
    assert_close(result.x, scipy.linalg.solve_continuous_lyapunov(F, -np.eye(100)), 1e-12)


def test_smiths_iteration_declines_a_singular_equation_that_looks_stable(rng, monkeypatch, only):
    only("sylvester")
    monkeypatch.setattr("opsolve.methods.smith._RADIUS", np.inf)
    q = np.linalg.qr(random(rng, (100, 1)))[0]
    op = Sandwich(None, None, dims=(100, 2)) - Sandwich(q @ q.T, [[1, 0.1], [0, 0.5]])
    result = lstsq(op, op.apply(random(rng, (100, 2))))
    assert result.converged and result.method != "direct-smith"
    null = np.linalg.svd(op.todense())[2][-1]
    assert abs(null @ result.x.ravel()) < 1e-8


def test_transient_growth_that_swamps_the_answer_gives_a_warning(rng, only):
    only("sylvester")
    op = Sandwich(None, None, dims=(100, 2)) - Sandwich(2 * np.eye(100, k=1), [[1, 0.1], [0, 0.5]])
    with pytest.warns(ops.AccuracyWarning, match="rounding its data"):
        assert lstsq(op, op.apply(random(rng, (100, 2)))).method == "direct-schur"


@pytest.mark.parametrize("keywords", [{}, {"damp": 0.1}, {"radius": 1}])
def test_hermitian_coefficients_may_be_singular(rng, dtype, keywords):
    A = random(rng, (7, 7), dtype)
    A += A.conj().T
    check(sylvester(A, -A), random(rng, (7, 7)), "direct-eigh", **keywords)


@pytest.mark.parametrize("consistent", [True, False])
def test_singular_sylvester_equations_give_the_least_norm(rng, consistent, only):
    only("sylvester")
    Q = np.linalg.qr(random(rng, (8, 8)))[0]
    jordan = Q @ (np.eye(8) + np.eye(8, k=1)) @ Q.T  # its computed eigenvalues are 0.01 apart
    generic = random(rng, (12, 12))
    defective, commutator = (
        sylvester(jordan, np.eye(8, k=-1) / 2 - np.eye(8)),
        sylvester(generic, -generic),
    )
    for op, method in (defective, "direct-schur"), (commutator, "lsqr"):
        C = op.apply(random(rng, op.input_shape)) if consistent else random(rng, op.input_shape)
        check(op, C, method, tolerance=1e-6)
    with pytest.raises(ValueError, match="no direct method applies"):
        lstsq(commutator, C, method="direct")


@pytest.mark.parametrize("structure", [None, ops.Symmetric()])
def test_badly_scaled_is_not_singular(rng, structure):
    A, B, d = random(rng, (30, 30)) - 8 * np.eye(30), random(rng, (30, 2)), np.logspace(-4, 4, 30)
    X = scipy.linalg.solve_continuous_lyapunov(A, -B @ B.T)
    A, B = d[:, None] * A / d, d[:, None] * B
    result = lstsq(sylvester(A, A.T), -B @ B.T, structure=structure)
    assert result.method == "direct-schur"
    assert_close(result.x / d / d[:, None], X, 1e-7)


def test_the_dense_method_balances_a_sum(rng, only):
    only("dense")
    d = np.logspace(0, 5, 5)
    A, N = (d[:, None] * M / d for M in (random(rng, (5, 5)) + 5 * np.eye(5), random(rng, (5, 5))))
    op, X = sylvester(A, A.T) + Sandwich(N, N.T), np.outer(d, d) * random(rng, (5, 5))
    assert np.linalg.matrix_rank(op.todense()) < 25
    assert_close(lstsq(op, op.apply(X), method="direct").x, X, 1e-7)


def test_the_dense_method_is_the_last_resort(rng, only):
    only("dense")
    op = matrix_free(np.kron(*(matrix(rng, 18, 18, condition=c) for c in (1e4, 7e3))))
    op = ops.asoperator(op, dims=(18, 18), dimsd=(18, 18))
    C = random(rng, (18, 18))
    result = lstsq(op, C)
    assert result.method == "direct-dense"
    assert_close(result.x, np.linalg.solve(op.todense(), C.ravel()), 1e-6)


@pytest.mark.parametrize(
    ("m", "n", "module"), [(9, 9, "dominant"), (12, 8, "fast_diagonalisation")]
)
def test_a_dominant_term_preconditions(rng, dtype, m, n, module, only):
    only(module)
    A, B = matrix(rng, m, n, dtype, condition=100), matrix(rng, n, m, dtype, condition=100)
    op = Sandwich(A, B) + sum(
        1e-5 * Sandwich(matrix(rng, m, n, dtype), matrix(rng, n, m, dtype)) for _ in range(2)
    )
    check(op, random(rng, (m, m), dtype), "preconditioned", tolerance=1e-6)
    assert lstsq(op, random(rng, (m, m), dtype)).iterations < 20


@pytest.mark.parametrize("kind", ["generic", "defective", "symmetrizable"])
def test_two_dominant_terms_precondition(rng, dtype, kind, only):
    only("dominant")
    M = random(rng, (12, 12), dtype)
    A = (
        30
        * {
            "generic": M - 5 * np.eye(12),
            "defective": np.eye(12, k=1) - np.eye(12),
            "symmetrizable": M @ M.conj().T * np.linspace(1, 9, 12) + np.eye(12),
        }[kind]
    )
    N = matrix(rng, 12, 12, dtype)
    check(sylvester(A, A.T) + Sandwich(N, N.T), random(rng, (12, 12)), "preconditioned")


@pytest.mark.parametrize("rows", [8, 11])
@pytest.mark.parametrize("consistent", [True, False])
def test_a_preconditioner_never_loses_the_least_norm(rng, rows, consistent, only):
    only("dominant")
    A, B = matrix(rng, rows, 8), matrix(rng, 8, rows)
    u, v = np.linalg.qr(random(rng, (8, 2)))[0].T
    # The dominant term is one to one, and the second cancels it on u vᵀ.
    op = Sandwich(A, B) - Sandwich(A @ np.outer(u, u), np.outer(v, v) @ B)
    C = op.apply(random(rng, (8, 8))) if consistent else random(rng, (rows, rows))
    check(op, C, "lsqr")


def test_prepare_factorises_once(rng, monkeypatch):
    A, B = random(rng, (2, 9, 9))
    cases = [
        (Sandwich(A, B), None),
        (sylvester(A, B), None),
        (Sandwich(A, B), ops.Symmetric()),
        (A, None),
    ]
    C = random(rng, (9, 9), complex)
    expected = [lstsq(op, C.real, structure=structure).x for op, structure in cases]
    bounded = lstsq(cases[0][0], C, radius=1).x
    solvers = [ops.prepare(op, structure=structure) for op, structure in cases]
    for name in ("numpy.linalg.svd", "numpy.linalg.qr", "numpy.linalg.eigh", "scipy.linalg.schur"):
        monkeypatch.setattr(name, None)
    assert_close([solver(C.real).x for solver in solvers], expected)
    assert_close(solvers[0](C, radius=1).x, bounded)
    assert_close(solvers[1](C).x.real, expected[1])


def test_the_named_drivers_are_purely_iterative(rng):
    op, C = Sandwich(*random(rng, (2, 3, 3))), random(rng, (3, 3))
    for result in (ops.lsqr(op, C), ops.global_lsqr(op, C), ops.gltr(op, C, 1)):
        assert result.iterations > 0 and result.method in ("lsqr", "global_lsqr", "gltr")


@pytest.mark.parametrize("other", [0, 1])
def test_cancellation_between_terms_does_not_hide_a_null_space(rng, other):
    Q, Y = np.linalg.qr(random(rng, (12, 12)))[0], random(rng, (12, 12))
    A = Q * (np.r_[0, 0, np.linspace(1, 2, 10)] + 1000) @ Q.T
    B, X = other * np.triu(random(rng, (12, 12)) + 3 * np.eye(12)), ops.Unknown((12, 12))
    B[0, 0] = 0
    expression = A @ X - 1000 * X + X @ B if other else A @ X - 1000 * X
    expected = np.linalg.pinv(expression.operator().todense(), rcond=1e-10) @ Y.ravel()
    assert_close(ops.solve(expression == Y).x, expected, 1e-6)


def test_balancing_does_not_magnify_a_column_of_rounding_errors(rng):
    A, B, C, D = random(rng, (4, 8, 8))
    Q = np.linalg.qr(random(rng, (8, 8)))[0]
    A[:, 0] = C[:, 0] = 0
    op = Sandwich(A @ Q @ Q.T, B) + Sandwich(C @ Q @ Q.T, D)
    with pytest.warns(ops.AccuracyWarning, match="too close to call"):
        check(op, op.apply(random(rng, (8, 8))), "", tolerance=1e-6)


@pytest.mark.parametrize(("dtype", "span"), [(np.float32, 3), (np.float64, 8)])
def test_a_structure_keeps_the_rank_of_badly_scaled_factors(rng, dtype, span):
    d, S = np.logspace(0, span, 30), random(rng, (30, 30))
    A, X = (random(rng, (60, 30)) / d).astype(dtype), np.outer(d, d) * (S + S.T)
    C = (A @ X @ A.T).astype(dtype)
    assert_close(lstsq(Sandwich(A, A.T), C, structure=ops.Symmetric()).x, X, 1e-5)


def test_a_bound_is_not_met_by_dropping_singular_values_that_balancing_finds(rng, only):
    only("dense")
    d, C = np.logspace(0, 6, 8), random(rng, (8, 8))
    A = d[:, None] * (random(rng, (8, 8)) / 3 - 2 * np.eye(8)) / d
    radius = 0.99 * np.linalg.norm(lstsq(sylvester(A, A.T), C).x)
    result = lstsq(sylvester(A, A.T), C, radius=radius, method="direct")
    assert result.converged and result.multiplier > 0
    assert_close(np.linalg.norm(result.x) / radius, 1, 1e-10)


def test_diagonal_coefficients_are_exact():
    a = np.logspace(0, -6, 30, dtype=np.float32)
    result = lstsq(sylvester(np.diag(a), np.diag(a)), np.ones((30, 30), np.float32))
    assert_close(result.x, 1 / np.add.outer(a, a), 1e-6)


def test_a_residual_that_is_all_rounding_is_not_called_solved(rng):
    A = matrix(rng, 30, 30, condition=1e9)
    assert lstsq(Sandwich(A, A), random(rng, (30, 30))).status is ops.Status.MINIMISED


def test_prepare_takes_a_structure_on_a_plain_matrix(rng):
    A, C = random(rng, (2, 8, 5))
    assert_close(
        ops.prepare(A, structure=ops.Symmetric())(C).x, lstsq(A, C, structure=ops.Symmetric()).x
    )


def test_symmetric_equations_with_a_mass_matrix_go_by_eigh(rng):
    K = np.diff(np.eye(81), axis=0) @ np.diff(np.eye(81), axis=0).T
    A, E, want = -K - np.diag(rng.random(80)), K / 6 + np.eye(80), rng.normal(size=(80, 80))
    X = ops.Unknown((80, 80))
    result = ops.solve(A @ X @ E + E @ X @ A == A @ want @ E + E @ want @ A)
    assert result.method == "direct-eigh"
    assert_close(result.x, want)


@pytest.mark.parametrize("is_mirrored", [False, True])
def test_the_regulator_equations_are_one_pencil(rng, dtype, is_mirrored):
    A, B, C, S = (random(rng, shape, dtype) for shape in ((40, 40), (40, 3), (3, 40), (30, 30)))
    x, u = random(rng, (40, 30), dtype), random(rng, (3, 30), dtype)
    E, F = A @ x + B @ u - x @ S, C @ x
    if is_mirrored:
        X, U = ops.Unknown((30, 40)), ops.Unknown((30, 3))
        result = ops.solve([X @ A.T + U @ B.T - S.T @ X == E.T, X @ C.T == F.T], method="direct")
    else:
        X, U = ops.Unknown((40, 30)), ops.Unknown((3, 30))
        result = ops.solve([A @ X + B @ U - X @ S == E, C @ X == F], method="direct")
    assert result.method == "direct-schur"
    assert_close(result.x, (x.T, u.T) if is_mirrored else (x, u))


@pytest.mark.parametrize("is_consistent", [True, False])
def test_a_large_dense_pencil_beside_a_small_one_is_shifted(rng, dtype, is_consistent):
    A, B, C, S = (random(rng, shape, dtype) for shape in ((200, 200), (200, 2), (2, 200), (3, 3)))
    E, F = random(rng, (200, 3), dtype), random(rng, (2, 3), dtype)
    if not is_consistent:
        C[1] = C[0]
    X, U = ops.Unknown((200, 3)), ops.Unknown((2, 3))
    result = ops.solve([A @ X + B @ U - X @ S == E, C @ X == F])
    system = np.block([[A, B], [C, np.zeros((2, 2))]])
    whole = np.kron(system, np.eye(3)) - np.kron(np.diag(np.arange(202) < 200), S.T)
    expected = np.linalg.lstsq(whole, np.vstack([E, F]).ravel(), 1e-12)[0]
    assert (result.method == "direct-shifted") == is_consistent
    assert_close(np.vstack(result.x).ravel(), expected, 1e-8)


@pytest.mark.parametrize("is_mirrored", [False, True])
def test_a_band_beside_a_hermitian_matrix_is_one_band(rng, dtype, is_mirrored, n=60, k=9):
    A = scipy.sparse.diags_array(random(rng, (3, n), dtype), offsets=[-1, 0, 1], shape=(n, n))
    R, H = scipy.sparse.diags_array(np.arange(1.0, n + 1) ** -2), random(rng, (k, k), dtype)
    H, unit = H + H.conj().T, np.eye(k)
    pairs = [(unit, A.T), (H, R)] if is_mirrored else [(A, unit), (R, H)]
    op = Sandwich(*pairs[0]) + Sandwich(*pairs[1])
    C = random(rng, op.output_shape, dtype)
    with forcing("shifted"):
        check(op, C, "direct-shifted")
        adjoint = ops.pinv(op).H @ C.ravel()
    assert_close(op.H @ adjoint, C.ravel(), 1e-7)


@pytest.mark.parametrize("kind", ["definite", "indefinite", "general", "singular", "mixed units"])
def test_a_large_square_matrix_with_few_right_sides(rng, dtype, kind):
    A, C = (
        matrix(rng, 220, 220, dtype, rank=200 if kind == "singular" else 220),
        random(rng, (220, 3)),
    )
    A = {"definite": A @ A.conj().T, "indefinite": A + A.conj().T}.get(kind, A)
    units = np.logspace(-9, 9, 220) if kind == "mixed units" else np.ones(220)
    result = lstsq(Sandwich(A * units, None, dims=(220, 3)), C, method="direct")
    assert result.unique == (kind != "singular") and result.error_estimate < 1e-9
    assert_close(units[:, None] * result.x, np.linalg.pinv(A, 1e-10) @ C)


@pytest.mark.parametrize("store", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("condition", [3, 80, 1e5])
@pytest.mark.parametrize("shape", [(90, 20), (20, 90)])
def test_a_long_factor_keeps_its_digits(rng, dtype, shape, condition, store):
    A, C = matrix(rng, *shape, dtype, condition=condition), random(rng, (shape[0], 50), dtype)
    result = lstsq(Sandwich(store(A), None, dims=(shape[1], 50)), C)
    assert_close(result.x, np.linalg.lstsq(A, C)[0], 1e-14 * condition)


@pytest.mark.parametrize("is_discrete", [False, True])
def test_smiths_series_on_hermitian_data_and_its_adjoint(rng, dtype, is_discrete):
    n = 110
    A, B = random(rng, (n, n), dtype) / (3 * n**0.5), random(rng, (n, n), dtype)
    A, C, X = A if is_discrete else A - np.eye(n), B + B.conj().T, ops.Unknown((n, n))
    for M, is_adjoint in ((A, False), (A.conj().T, True)):
        if is_discrete:
            left, expected = X - A @ X @ A.conj().T, scipy.linalg.solve_discrete_lyapunov(M, C)
        else:
            left, expected = A @ X + X @ A.conj().T, scipy.linalg.solve_continuous_lyapunov(M, C)
        assert ops.solve(left == C).method == "direct-smith"
        inverse = ops.pinv(left.operator())
        found = (inverse.H if is_adjoint else inverse).apply(C)
        assert_close(found, expected, 1e-12)


def test_a_singular_equation_with_a_mass_matrix_keeps_the_least_norm(rng, only):
    only("sylvester")
    D = np.diff(np.eye(12), axis=0)
    K, E = D.T @ D, np.eye(12) + abs(D.T @ D) / 6
    check(Sandwich(K, E) + Sandwich(E, K), random(rng, (12, 12)), "direct-eigh")


@pytest.mark.parametrize("is_wide", [False, True])
def test_a_factor_of_decaying_exponentials_keeps_its_svd(rng, is_wide):
    A = np.exp(-np.linspace(1e-3, 3, 300)[:, None] / np.geomspace(1e-3, 10, 80))
    A, B = A.T if is_wide else A, random(rng, (30, 40))
    C, (U, s, VH), (P, t, QH) = (
        random(rng, (len(A), 40)),
        *(np.linalg.svd(M, full_matrices=False) for M in (A, B)),
    )
    gains = np.outer(s, t)
    result = lstsq(Sandwich(A, B), C, damp=0.05)
    assert result.method == "direct-svd"
    assert_close(result.x, VH.T @ (U.T @ C @ QH.T * gains / (gains**2 + 0.05**2)) @ P.T, 1e-8)
