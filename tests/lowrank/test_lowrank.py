"""An unknown of low rank has the answer that it would have with dense storage."""

import numpy as np
import pytest
import scipy.sparse as sp
from catalogue import matrix_free
from oracle import assert_close, random

import opsolve as ops
from opsolve import LowRank, Status, Unknown, solve
from opsolve.lowrank.equation import Factored
from opsolve.lowrank.truncation import compress
from opsolve.testing import check_operator


def tridiagonal(n, below, on, above):
    return sp.diags_array([below, on, above], offsets=[-1, 0, 1], shape=(n, n), format="csr")


def stable(rng, n, dtype):
    noise = sp.csr_array(random(rng, (n, n), dtype) * (rng.random((n, n)) < 2 / n))
    return 20 * tridiagonal(n, 1.2, -2.05, 0.8) + noise / 5


EQUATIONS = {
    "Lyapunov": lambda X, A, B, E, F: A @ X + X @ A.conj().T,
    "Lyapunov, the other sign": lambda X, A, B, E, F: -(X @ A) - A.conj().T @ X,
    "Lyapunov, shifted": lambda X, A, B, E, F: A @ X + X @ A.conj().T - 3 * X,
    "Lyapunov with masses": lambda X, A, B, E, F: A @ X @ E.T + E @ X @ A.conj().T,
    "Stein": lambda X, A, B, E, F: X - (A / 90) @ X @ (A / 90).conj().T,
    "Stein with masses": lambda X, A, B, E, F: A @ X @ A.conj().T / 90**2 - E @ X @ E.T,
    "Sylvester": lambda X, A, B, E, F: A @ X + X @ B,
    "Sylvester with masses": lambda X, A, B, E, F: A @ X @ F + E @ X @ B,
    "Sylvester, discrete": lambda X, A, B, E, F: A @ X @ B / 90**2 + X,
    "one product": lambda X, A, B, E, F: A @ X @ B,
}


@pytest.mark.parametrize("name", EQUATIONS)
@pytest.mark.parametrize("n", [5, 70])
@pytest.mark.parametrize("constant", ["definite", "indefinite", "general"])
def test_it_agrees_with_dense_storage(rng, dtype, name, n, constant):
    m = n if name.startswith(("Lyapunov", "Stein")) else n - 2
    matrices = (
        stable(rng, n, dtype),
        stable(rng, m, dtype),
        *(tridiagonal(k, 0.2, 1.5, 0.2) for k in (n, m)),
    )
    U, V = random(rng, (n, 2), dtype), random(rng, (2, m), dtype)
    is_hermitian = m == n and constant != "general"
    C = LowRank(U * [1, -1 if constant == "indefinite" else 1], U.conj().T if is_hermitian else V)
    X, Y = Unknown((n, m), storage="lowrank"), Unknown((n, m))
    equation = EQUATIONS[name](X, *matrices) == C
    result, want = solve(equation), solve(EQUATIONS[name](Y, *matrices) == C).x
    found = result[X].toarray()
    assert found.dtype == dtype and result.status is Status.SOLVED
    assert_close(found, want, 1e-7)
    assert np.linalg.norm(found - want) <= 300 * result.error_estimate * np.linalg.norm(want)
    residual = np.linalg.norm(result[equation].toarray())
    assert result.residual_norm == pytest.approx(residual, rel=0.01, abs=1e-12)
    assert not is_hermitian or (found == found.conj().T).all()


def structure(n):
    """A chain of masses and springs, whose lowest mode has 0.5 % damping."""
    K, unit = tridiagonal(n, -1.0, 2, -1) * (n / np.pi) ** 2, sp.eye_array(n)
    return sp.block_array([[None, unit], [-K, -0.009 * unit - 0.001 * K]], format="csr")


def flow(n):
    line = tridiagonal(n, 1.0 + 10, -2, 1 - 10)  # a cell's Péclet number is 20
    return sp.kronsum(line, line, "csr")


@pytest.mark.parametrize("A", [structure(100), flow(16)], ids=["lightly damped", "convection"])
def test_hard_spectra(rng, A):
    B, X = random(rng, (A.shape[0], 1)), Unknown(A.shape, ops.Symmetric(), storage="lowrank")
    Z = solve(A @ X + X @ A.T + LowRank(B, B.T) == 0, rtol=1e-9)[X].sqrt()
    Y = Unknown(A.shape)
    assert_close(Z @ Z.T, solve(A @ Y + Y @ A.T == -B @ B.T).x, 1e-6)


def test_the_cross_gramian_of_a_lightly_damped_structure(rng):
    A, C = structure(60), LowRank(random(rng, (120, 1)), random(rng, (1, 120)))
    X, Y = Unknown(A.shape, storage="lowrank"), Unknown(A.shape)
    assert_close(solve(A @ X + X @ A == C).x.toarray(), solve(A @ Y + Y @ A == C).x, 1e-7)


def test_the_rank_follows_the_tolerance(rng):
    A, B = tridiagonal(400, 1.0, -2, 1), random(rng, (400, 1))
    X, Y = Unknown(A.shape, storage="lowrank"), Unknown(A.shape)
    values, V = np.linalg.eigh(solve(A @ Y + Y @ A == -B @ B.T).x)
    for rtol in (1e-3, 1e-8):
        rank = solve(A @ X + X @ A == -LowRank(B, B.T), rtol=rtol).x.rank
        half = A @ (V[:, 2 - rank :] * values[2 - rank :] @ V[:, 2 - rank :].T)
        assert np.linalg.norm(half + half.T + B @ B.T) > rtol * (B.T @ B).item()


@pytest.mark.parametrize(
    "A",
    [
        tridiagonal(2000, 1.0, -1, 1),
        tridiagonal(2000, -1.0, 0, 1),
        tridiagonal(2000, -1.0, -1e-7, 1),
    ],
    ids=["unstable", "singular", "full rank"],
)
def test_an_equation_without_a_solution_of_low_rank_ends(rng, A, monkeypatch):
    monkeypatch.setattr("opsolve.lowrank.solve._MAX_RANK", 200)
    B, X = random(rng, (2000, 1)), Unknown(A.shape, storage="lowrank")
    with pytest.warns(ops.ConvergenceWarning, match="singular or unstable"):
        result = solve(A @ X + X @ A.T == -LowRank(B, B.T))
    assert result.status is Status.NO_LOW_RANK and result.x.rank <= 400


def test_callback_maxiter_progress_and_precision(rng, capsys):
    A, B = tridiagonal(300, 1.0, -2.1, 1).astype("f"), random(rng, (300, 2), np.float32)
    X, ranks = Unknown(A.shape, storage="lowrank"), []
    equation = A @ X + X @ A.T == -LowRank(B, B.T)
    result = solve(equation, callback=lambda state: ranks.append(state.x.rank), progress=True)
    assert ranks[0] == 2 and len(ranks) == result.iterations and "step" in capsys.readouterr().err
    assert result.x.dtype == np.float32
    with pytest.warns(ops.ConvergenceWarning):
        assert solve(equation, maxiter=2).status is Status.MAXITER
    assert solve(A @ X + X @ A.T == 0).x.rank == 0


def test_the_operator(rng, dtype):
    U, V = random(rng, (6, 2), dtype), random(rng, (2, 5), dtype)
    L = LowRank(U, V)
    check_operator(L)
    assert_close((2 * L.H - L.conj().T + L.T).toarray(), (U @ V).conj().T + (U @ V).T)
    Z = LowRank(U @ [[2, 1], [1, 1]], U.conj().T).sqrt()
    assert_close(Z @ Z.conj().T, U @ [[2, 1], [1, 1]] @ U.conj().T)
    with pytest.raises(ValueError, match="semidefinite"):
        LowRank(U, -U.conj().T).sqrt()
    with pytest.raises(ValueError, match=r"LowRank\(B, B\.T\)"):
        LowRank(U, U)


A, C = tridiagonal(6, 1.0, -3, 2), LowRank(np.ones((6, 1)), np.arange(6)[None])


@pytest.mark.parametrize(
    "build",
    [
        lambda X: A @ X + X @ A.T == np.eye(6),
        lambda X: X + Unknown((6, 6)),
        lambda X: Unknown((6, 6)) + X,
        lambda X: solve(X[0] == 1),
        lambda X: solve(A @ X == C, subject_to=X.trace() >= 0),
        lambda X: solve(X.diagonal() + Unknown(6) == 1),
        lambda X: ops.prepare(X[0] == ops.Parameter(6))(np.ones(6)),
        lambda X: np.ones((6, 6)) * X,
        lambda X: X >= 0,
        lambda X: solve(A @ X + X.T == C),
        lambda X: solve(
            ops.asoperator(matrix_free(np.eye(600))) @ Unknown((600, 2), storage="lowrank") == 0
        ),
        lambda X: solve(A @ X + X @ A + A.T @ X @ A.T == C),
        lambda X: solve([A @ X == C, X @ A == C]),
        lambda X: solve(A @ X + X @ A == C, damp=1),
        lambda X: solve(A @ X + X @ A == C, radius=1),
        lambda X: solve(A @ Unknown((6, 6), ops.Symmetric(), "lowrank") == C),
        lambda X: Unknown((6, 6), ops.Toeplitz(), "lowrank"),
    ],
)
def test_what_it_cannot_do_is_refused_by_name(build):
    with pytest.raises(ValueError, match="storage='lowrank'"):
        build(Unknown((6, 6), storage="lowrank"))


@pytest.mark.parametrize("dtypes", [(float, float), (float, complex), (complex, complex)])
@pytest.mark.parametrize("shape", [(200, 5), (200, 70), (40, 70), (10, 70)])
def test_compression_keeps_the_matrix_and_finds_its_singular_values(shape, dtypes):
    rng = np.random.default_rng(0)
    left, right = (random(rng, shape, np.dtype(dtype)) for dtype in dtypes)
    short, values = compress(Factored(left, right), hermitian=False)
    assert_close(short.left @ short.right.T, left @ right.T, 1e-13)
    assert_close(values, np.linalg.svd(left @ right.T)[1][: min(shape)], 1e-13)
    assert compress(Factored(0 * left, right), hermitian=False)[0].left.shape == (shape[0], 0)


def test_a_nearly_singular_mass_matrix_shows_in_the_estimate():
    rng, n = np.random.default_rng(1), 150
    A = np.triu(rng.random((n, n))) / n
    E = np.triu(rng.random((n, n)), 1) + np.diag(rng.uniform(0.02, 1, n))
    B, X = np.pad(rng.random((5, 2)), ((0, n - 5), (0, 0))), ops.Unknown((n, n), storage="lowrank")
    # Rounding decides whether the residual converges.
    with pytest.warns((ops.AccuracyWarning, ops.ConvergenceWarning)):
        assert ops.solve(E @ X @ E.T - A @ X @ A.T == ops.LowRank(B, B.T)).error_estimate > 1
