"""Each engine for inequalities, at sizes that reach it, and the multipliers."""

import logging

import cvxpy
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from numpy.linalg import norm
from oracle import assert_close, matrix, random
from scipy.optimize import isotonic_regression
from sweep.routes import engine

import opsolve as ops
from opsolve import ConvergenceWarning, Status, Symmetric, Unknown, solve
from opsolve._forcing import forcing


def by_cvxpy(shape, side, constraints, damp=0.0, **kind):
    X = cvxpy.Variable(shape, **kind)
    stated = constraints(X)
    cost = cvxpy.sum_squares(side(X)) + damp**2 * cvxpy.sum_squares(X)
    tolerances = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], 1e-11)
    cvxpy.Problem(cvxpy.Minimize(cost), stated).solve(cvxpy.CLARABEL, **tolerances)
    return X.value, [each.dual_value for each in stated]


def assert_agrees(shape, side, constraints, structure=None, tolerance=1e-6, damp=0.0, **kind):
    X = Unknown(shape, structure)
    stated = constraints(X)
    result = solve(side(X) == 0, subject_to=stated, damp=damp)
    want, duals = by_cvxpy(shape, side, constraints, damp, **kind)
    assert_close(result.x, want, tolerance)
    for each, dual in zip(stated, duals, strict=True):
        assert result.dual(each).shape == result[each].shape
        assert norm(result.dual(each) - dual) <= 100 * tolerance * max(map(norm, duals))
    return result


@pytest.mark.parametrize("name", ["small", "pivoting", "interior", "splitting", "matrix-free"])
@pytest.mark.parametrize("damp", [0, 0.3])
def test_each_engine_agrees_with_cvxpy(rng, name, damp):
    A, b, G = matrix(rng, 60, 40, condition=20), random(rng, 60), random(rng, (15, 40))

    def constraints(x):
        rows = [] if name == "pivoting" else [G @ x <= 0.3, G[:4] @ x >= -0.1]
        return [x >= -0.4, -2 * x[:30] >= -0.5, x <= 0.6, x.sum() == 1, *rows]

    with engine(name):
        assert_agrees(40, lambda x: A @ x - b, constraints, damp=damp)


@pytest.mark.parametrize("name", ["newton", "splitting", "matrix-free"])
def test_a_cone_and_its_multiplier_agree_with_cvxpy(rng, name):
    A, C = matrix(rng, 9, 6, condition=5), random(rng, (9, 6))
    with engine(name):
        assert_agrees(
            (6, 6),
            lambda X: A @ X - C,
            lambda X: [X >> 0, X[0, 0] == 1, X[1, 2] <= -0.3],
            ops.Symmetric(),
            1e-5,
            symmetric=True,
        )


EQUALITIES = {
    "fixed entries": lambda X: [X[0] == 1, 3 * X[2, 1] == 2],
    "along an axis": lambda X: [X @ np.arange(4.0) == 1],
    "sums": lambda X: [X.sum() == 1, 1 == X[0, 0] + X[1, 2]],
    "a long list": lambda X: [X[i, j] <= 0.1 for i in range(5) for j in range(4)],
}


@pytest.mark.parametrize("name", EQUALITIES)
@pytest.mark.parametrize("damp", [0, 0.5])
def test_the_multipliers_of_every_route(rng, name, damp):
    A, C = matrix(rng, 7, 5), random(rng, (7, 4))
    assert_agrees((5, 4), lambda X: A @ X - C, EQUALITIES[name], damp=damp)


def test_the_multipliers_of_tied_entries(rng):
    C, lower = random(rng, (4, 4)), random(rng, (4, 4))
    for constraints in (lambda X: [X[0, 1] == 2, X[2, 2] == 1], lambda X: [X >= lower]):
        assert_agrees((4, 4), lambda X: X - C, constraints, ops.Symmetric(), symmetric=True)


def test_a_complex_multiplier(rng):
    A, b, e = matrix(rng, 8, 5, complex), random(rng, 8, complex), random(rng, (2, 5), complex)
    x = Unknown(5)
    exact = e @ x == 1j
    result = solve(A @ x == b, subject_to=exact)
    assert_close(e.conj().T @ result.dual(exact), 2 * A.conj().T @ (b - A @ result.x))


def test_dual_refuses_what_it_does_not_have():
    x = Unknown(2)
    with pytest.raises(ValueError, match="Keep it in a variable"):
        solve(x == 1, subject_to=x <= 0).dual(x <= 0)
    with pytest.warns(ConvergenceWarning), pytest.raises(ValueError, match="did not converge"):
        solve(x == 1, subject_to=[cap := x <= 0, x >= 1]).dual(cap)


@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.parametrize("sign", [1, -1])
def test_monotone_fits_with_weights_and_bounds(rng, axis, sign):
    Y = rng.normal(sign * np.indices((30, 40))[axis] / 10, 0.5)
    W, X = rng.uniform(0.5, 2, Y.shape), Unknown(Y.shape)
    stated = [sign * np.diff(X, axis=axis) >= 0, X >= -2, X <= 2]
    result = solve(W * X == W * Y, subject_to=stated)
    lines = zip(*(np.moveaxis(V, axis, 1) for V in (Y, W)), strict=True)
    want = [isotonic_regression(y, weights=w**2, increasing=sign > 0).x for y, w in lines]
    assert_close(np.moveaxis(result.x, axis, 1), np.clip(want, -2, 2), 1e-12)
    rising, low, high = map(result.dual, stated)
    force = -sign * np.diff(rising, axis=axis, prepend=0, append=0) + low - high
    assert_close(force, 2 * W**2 * (result.x - Y), 1e-10)


def test_a_bound_inside_a_chain_is_not_imposed_by_clipping():
    x = Unknown(4)
    result = solve(x == [3, 1, 0, 5], subject_to=[np.diff(x) >= 0, x[1] >= 2])
    assert_close(result.x, [2, 2, 2, 5])


def assert_optimal(gradient, x):
    """The KKT conditions of a simplex, for each column."""
    assert x.min() >= 0 and abs(x.sum(axis=0) - 1).max() < 1e-13
    assert abs(x * (gradient - gradient.min(axis=0))).max() < 1e-11


def test_unmixing_with_many_similar_spectra(rng):
    t = np.linspace(0, 1, 80)[:, None]
    A = np.exp(-(((t - rng.random(50)) / 0.2) ** 2))
    C, X = (
        A @ rng.dirichlet(np.full(50, 0.05), 60).T + 1e-3 * random(rng, (80, 60)),
        Unknown((50, 60)),
    )
    result = solve(A @ X == C, subject_to=[X >= 0, X.sum(axis=0) == 1])
    assert result.iterations == 1
    assert_optimal(A.T @ (A @ result.x - C), result.x)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_each_problem_has_its_own_matrix_and_size(rng, dtype):
    sizes = rng.integers(1, 7, 200)
    blocks = [
        (rng.random((n + k % 20, n)) * 10 ** rng.uniform(-3, 3, n)).astype(dtype)
        for k, n in enumerate(sizes)
    ]
    sides = [random(rng, len(A), dtype) for A in blocks]
    x = Unknown(sizes.sum())
    result = solve(
        sp.block_diag([*map(sp.coo_array, blocks)], "csr") @ x == np.concatenate(sides),
        subject_to=x >= 0,
    )
    for A, b, found in zip(blocks, sides, np.split(result.x, np.cumsum(sizes)), strict=False):
        want, units = scipy.optimize.nnls(A, b)[0], norm(A, axis=0)
        assert norm(units * (found - want)) <= 1e3 * np.finfo(dtype).eps * norm(b)


@pytest.mark.parametrize("has_own_weights", [False, True])
def test_a_tensor_for_each_voxel(rng, has_own_weights):
    g = random(rng, (12, 3))
    B, D = (g[:, :, None] * g[:, None]).reshape(12, 9), Unknown((300, 3, 3))
    Y = rng.normal(np.eye(3).ravel() @ B.T, 2, (300, 12))
    W = rng.uniform(0.3, 1, Y.shape) if has_own_weights else 1
    equation = W * (D.reshape(300, 9) @ B.T) == W * Y
    with engine("newton"):
        result = solve(equation, subject_to=D >> 0)
    assert_close(solve(equation, subject_to=D >> 0).x, S := result.x, 1e-8)
    gradient = ((W**2 * (S.reshape(300, 9) @ B.T - Y)) @ B).reshape(S.shape)
    assert result.method == "active-set" and norm(S - S.mT) < 1e-14 * norm(S)
    assert np.linalg.eigvalsh(S).min() > -1e-13 and np.linalg.eigvalsh(gradient).min() > -1e-9
    assert 0 < abs(gradient).max() and abs(S @ gradient).max() < 1e-9


def broken_correlations(rng, n):
    C = np.corrcoef(random(rng, (n, n // 2))) + 0.1 * random(rng, (n, n))
    return (C + C.T) / 2 * (1 - np.eye(n)) + np.eye(n)


@pytest.mark.parametrize(("n", "decades"), [(6, 6), (12, 5), (20, 4)])
def test_a_covariance_in_mixed_units(rng, n, decades):
    s = np.logspace(0, decades, n)
    C, X = broken_correlations(rng, n) * np.outer(s, s), Unknown((n, n))
    result = solve(X == C, subject_to=[X >> 0, variances := X.diagonal() == C.diagonal()])
    values, V = np.linalg.eigh(C - np.diag(result.dual(variances)) / 2)
    assert (result.x.diagonal() == C.diagonal()).all()
    assert_close(result.x, V * values.clip(0) @ V.T, 1e-9)


@pytest.mark.parametrize("n", [5, 60])
@pytest.mark.parametrize("spelling", ["equality", "bound", "structure"])
def test_a_covariance_with_a_zero_variance(rng, n, spelling):
    C, rest = broken_correlations(rng, n), Unknown((n - 1, n - 1))
    X = Unknown((n, n), ops.Fixed((0, 0), 0) if spelling == "structure" else None)
    zero = {"equality": [X[0, 0] == 0], "bound": [X[0, 0] <= 0], "structure": []}[spelling]
    result = solve(X == C, subject_to=[X >> 0, X.diagonal()[1:] == 1, *zero])
    want = solve(rest == C[1:, 1:], subject_to=[rest >> 0, rest.diagonal() == 1]).x
    assert_close(result.x, np.pad(want, (1, 0)), 1e-8)


def test_a_long_convex_fit(rng):
    """The oracle writes it as a line plus hinges with weights that are not negative."""
    t = np.linspace(-1, 1, 1500)
    y, x = rng.normal(t**2, 0.1), Unknown(len(t))
    basis = np.c_[t**0, -(t**0), t, -t, np.maximum(t[:, None] - t[1:-1], 0)]
    result = solve(x == y, subject_to=np.diff(x, 2) >= 0)
    assert result.method == "interior-point"
    assert_close(result.x, basis @ scipy.optimize.nnls(basis, y)[0], 1e-10)


@pytest.mark.slow
def test_a_stiff_smoother_under_bounds_keeps_its_digits(rng):
    n, weight = 700, 1e7
    y, x = rng.normal(np.sin(np.linspace(0, 5, n)), 0.1), Unknown(n)
    with engine("interior"):
        result = solve([x == y, weight * np.diff(x, 4) == 0], subject_to=x >= 0)
    M = np.vstack([weight * np.diff(np.eye(n), 4, axis=0), np.eye(n)])
    want = scipy.optimize.nnls(M, np.pad(y, (n - 4, 0)), maxiter=10**5)[0]
    assert_close(result.x, want, 1e-6)


def degenerate_program(rng, n=600):
    """Half the unknowns have no cost, many rows touch the answer, and some repeat others."""
    G = sp.random_array((n, n), density=4 / n, rng=rng, format="csr") + sp.eye_array(n)
    G, inside = sp.vstack([G, G[:50]], "csr"), np.maximum(random(rng, n), 0)
    return G, G @ inside + (rng.random(n + 50) < 0.3), inside


def test_a_degenerate_program_in_any_units(rng, capfd):
    G, h, inside = degenerate_program(rng)
    n, target = len(inside), random(rng, len(inside) // 2) + 1
    units, weights = 10 ** rng.uniform(-6, 6, n), 10 ** rng.uniform(-6, 6, len(h))

    def constraints(x):
        return [G[100:] @ x <= h[100:], G[:100] @ x == G[:100] @ inside, x >= 0]

    x = Unknown(n)
    rows = [weights[100:] * (G[100:] @ (units * x)) <= weights[100:] * h[100:]]
    result = solve((units * x)[::2] == target, subject_to=rows + constraints(units * x)[1:])
    assert result.method == "interior-point" and result.x.min() >= 0
    assert_close(
        (units * result.x)[::2], by_cvxpy(n, lambda x: x[::2] - target, constraints)[0][::2], 1e-6
    )
    assert capfd.readouterr() == ("", "")


def test_only_an_infeasible_program_pays_for_the_search(rng, caplog, monkeypatch):
    G, h, inside = degenerate_program(rng)
    x = Unknown(len(inside), name="x")
    stated = [G @ x <= h, x >= 0]
    with pytest.warns(ConvergenceWarning, match=r"x\.sum\(\) >= "):
        assert solve(x == 1, subject_to=[*stated, x.sum() >= 1e5]).status is Status.INFEASIBLE
    monkeypatch.delattr("opsolve.constrained.interior.nearest")
    with caplog.at_level(logging.INFO, "opsolve"):
        assert solve(x == 1, subject_to=stated).converged
    assert len(caplog.records) == 1


def test_bounds_that_are_rounding_errors_need_no_second_solve(rng, n=1000):
    bands = sp.diags_array(rng.random((3, n)).tolist(), offsets=[0, 1, 7], shape=(n, n))
    G, x, target = sp.vstack([bands, bands.T], "csr"), Unknown(n), random(rng, n)
    result = solve(x == target, subject_to=G @ x <= 1e-16 * random(rng, 2 * n))
    assert result.method == "interior-point" and result.iterations == 1
    assert_close(result.x, by_cvxpy(n, lambda x: x - target, lambda x: [G @ x <= 0])[0], 1e-6)


def test_an_iteration_goes_on_from_a_point_that_fails(rng, monkeypatch):
    A, b, x = matrix(rng, 90, 70, condition=30), random(rng, 90), Unknown(70)
    with forcing("matrix-free"):
        cold = solve(A @ x == b, subject_to=x >= 0)
    unfinished = lambda self, found: (np.full(70, np.inf), False)  # noqa: E731
    monkeypatch.setattr("opsolve.constrained.active_set_kkt.ActiveSetKKT.error", unfinished)
    with forcing("pivoting", "matrix-free"):
        warm = solve(A @ x == b, subject_to=x >= 0)
    assert 1 < warm.iterations < cold.iterations / 3
    assert_close(warm.x, scipy.optimize.nnls(A, b)[0], 1e-8)


@pytest.mark.parametrize("is_sparse", [False, True])
def test_an_easy_problem_under_bounds_is_not_factorised(rng, is_sparse):
    if is_sparse:
        A, X = sp.random_array((12_000, 3000), density=2e-3, rng=rng, format="csr"), Unknown(3000)
        forward, adjoint = (lambda X: A @ X), (lambda R: A.T @ R)
    else:
        (A, B), X = random(rng, (2, 60, 60)) / 8 + 2 * np.eye(60), Unknown((60, 60))
        forward, adjoint = (lambda X: A @ X + X @ B), (lambda R: A.T @ R + R @ B.T)
    C = random(rng, forward(X).shape)
    result = solve(forward(X) == C, subject_to=X >= 0)
    assert result.iterations > 1 and "Tried: active-set" not in result.explain()
    assert is_sparse or "assembling" not in result.explain()
    assert abs(np.minimum(result.x, adjoint(forward(result.x) - C))).max() < 1e-8


def test_a_transport_plan_by_pivoting(rng):
    M, (a, b), P = -rng.random((60, 60)) / 50, rng.dirichlet(np.full(60, 10), 2), Unknown((60, 60))
    rows, columns = P.sum(axis=1) == a, P.sum(axis=0) == b
    result = solve(P == M, subject_to=[P >= 0, rows, columns])
    assert result.method == "active-set"
    assert_close(
        result.x, np.maximum(M - (result.dual(rows)[:, None] + result.dual(columns)) / 2, 0)
    )


def test_cones_join_the_columns_that_the_equations_leave_apart(rng):
    (A, C), D = random(rng, (2, 9, 3, 2)), Unknown((9, 2, 2))
    S = solve(A @ D == C, subject_to=D >> 0).x
    gradient = A.mT @ (A @ S - C)
    gradient = gradient + gradient.mT
    assert min(np.linalg.eigvalsh(M).min() for M in (S, gradient)) > -1e-9
    assert abs(S @ gradient).max() < 1e-9


def test_many_small_cones_of_which_some_are_met(rng, dtype):
    M = random(rng, (300, 3, 3), dtype)
    H = M + M.conj().mT + 4 * np.eye(3)
    values, Q = np.linalg.eigh(H)
    assert 30 < (values[:, 0] < 0).sum() < 270
    X = Unknown(H.shape)
    nearest = Q * np.maximum(values, 0)[:, None] @ Q.conj().mT
    assert_close(solve(X == H, subject_to=X >> 0).x, nearest)


def test_a_cone_beside_one_product_needs_no_gram_matrix(rng, caplog):
    A, C, X = matrix(rng, 70, 50), random(rng, (70, 50)), Unknown((50, 50))
    with caplog.at_level("INFO", "opsolve"):
        found = solve(A @ X == C, subject_to=X >> 0).x
    assert "approximate diagonalisation: gives the inverse" in caplog.text
    assert "Gram matrix by entries: gives" not in caplog.text
    G = A.T @ (A @ found - C)
    assert np.linalg.eigvalsh(G + G.T)[0] > -1e-8 and abs(np.vdot(G, found)) < 1e-7


def test_a_cone_beside_two_factors_has_an_exact_step(rng, monkeypatch):
    monkeypatch.delattr("opsolve.constrained.admm_step.roughly")
    A, B, X = matrix(rng, 50, 40), matrix(rng, 40, 50), Unknown((40, 40), Symmetric())
    result = solve(A @ X @ B == random(rng, (50, 50)), subject_to=X >> 0)
    assert result.converged and result.method == "splitting"
