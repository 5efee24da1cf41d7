"""The drivers' keywords, their results, and what they refuse."""

import dataclasses
import pickle
import tracemalloc

import numpy as np
import oracle
import pytest
from catalogue import matrix_free
from oracle import assert_close, matrix, random

import opsolve as ops
from opsolve import ConvergenceWarning, LinearMap, Sandwich, Status, lsqr, lstsq

KRYLOV = ["lsqr", "lsmr", "gltr", "lstr"]


@pytest.fixture
def problem(rng):
    return Sandwich(matrix(rng, 7, 5), matrix(rng, 4, 6)), random(rng, (7, 6))


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"rhs": np.ones((6, 7))}, r"rhs has shape \(6, 7\); expected \(7, 6\).*transposed"),
        ({"rhs": np.full((7, 6), np.nan)}, "rhs contains NaN.*Hadamard"),
        ({"near": np.ma.ones((5, 4))}, "near is a masked array.*right side"),
        ({"near": np.full((5, 4), np.inf)}, "near contains"),
        ({"x0": np.ones(3)}, "x0 has shape"),
        ({"radius": -1}, "radius is -1.0; expected"),
        ({"radius": np.nan}, "radius is nan"),
        ({"damp": -1}, "damp is -1.0"),
        ({"damp": "gcv"}, "damp is 'gcv'"),
        ({"damp": ops.GCV}, r"expected GCV\("),
        ({"rtol": -1}, "rtol"),
        ({"maxiter": 1.5}, "maxiter"),
        ({"callback": 1}, "callback"),
        ({"method": "cg"}, "method is 'cg'; expected one of 'auto'"),
        ({"structure": "symmetric"}, "structure is a str"),
        ({"x0": np.ones(20), "radius": 1}, "x0 was given with radius"),
        ({"x0": np.ones(20), "damp": ops.GCV()}, "x0 was given with a damping rule"),
        ({"radius": 1, "method": "lsqr"}, "lstr"),
        ({"preconditioner": np.eye(3)}, "preconditioner has shape"),
        ({"preconditioner": np.eye(20), "radius": 1}, "preconditioner was given with radius"),
        ({"preconditioner": np.eye(20), "structure": ops.Real()}, "with structure"),
    ],
)
def test_bad_input_is_refused_before_any_product(keywords, message):
    op = LinearMap(pytest.fail, pytest.fail, (5, 4), (7, 6))
    with pytest.raises((ValueError, TypeError), match=message):
        lstsq(op, **{"rhs": np.ones((7, 6))} | keywords)


def test_tuples(rng, method):
    A, B, C = matrix(rng, 3, 3, complex), matrix(rng, 3, 4), random(rng, (3, 4), complex)
    op, near = ops.MultiSandwich([(A, B), (A.T, B)]), random(rng, (3, 3))
    result = lstsq(op, C, structure=(ops.Hermitian(), None), near=(None, near), method=method)
    hermitian = [lambda Xs: Xs[0] - Xs[0].conj().T]
    assert_close(
        result.x, oracle.solve(op.todense(), C, [(3, 3)] * 2, hermitian, near=(0 * near, near)).x
    )
    with pytest.raises(ValueError, match="near is a tuple of 1; expected 2"):
        lstsq(op, C, near=(near,))
    with pytest.raises(TypeError, match="structure is one Symmetric; expected a tuple of 2"):
        lstsq(op, C, structure=ops.Symmetric())


@pytest.mark.parametrize("k", [1, 3])
@pytest.mark.parametrize("wrap", [np.asarray, matrix_free])
def test_several_right_sides_are_one_problem(rng, k, wrap):
    A, B = matrix(rng, 6, 4), random(rng, (6, k))
    result = ops.gltr(wrap(A), B, 1)
    assert result.x.shape == (4, k) and lsqr(wrap(A), B).x.shape == (4 * k,)
    assert_close(result.x, oracle.solve(np.kron(A, np.eye(k)), B, (4, k), radius=1).x)
    assert_close(lstsq(wrap(A), B, preconditioner=np.diag([1, 2, 3, 4])).x, np.linalg.pinv(A) @ B)


@pytest.mark.parametrize("method", KRYLOV)
@pytest.mark.parametrize("damp", [0, 1e-3])
def test_a_preconditioner_saves_steps_and_keeps_the_objective(rng, dtype, method, damp):
    d = np.logspace(0, -3, 30)
    A, b, near, x0 = matrix(rng, 40, 30, dtype) * d, *(random(rng, n) for n in (40, 30, 30))
    result = lstsq(A, b, preconditioner=np.diag(1 / d), damp=damp, near=near, x0=x0, method=method)
    assert_close(result.x, oracle.solve(A, b, (30,), near=near, damp=damp).x)
    assert result.iterations < lstsq(A, b, damp=damp, method=method).iterations / 3


@pytest.mark.parametrize(("rows", "tolerance"), [(200, 0.9), (210, 1e-3)], ids=["met", "not met"])
def test_the_optimality_of_a_large_direct_solve(rng, rows, tolerance):
    A, B, C = random(rng, (rows, 200)), random(rng, (150, 150)), random(rng, (rows, 150))
    result = lstsq(op := Sandwich(A, B), C)
    gradient = np.linalg.norm(op.apply_adjoint(C - op.apply(result.x)))
    assert result.optimality == pytest.approx(gradient, rel=tolerance, abs=0)


def test_the_result_is_recomputed(problem, method, rng):
    op, C = problem
    near = random(rng, (5, 4))
    with (
        pytest.warns(ConvergenceWarning, match="step limit") if method in KRYLOV else np.errstate()
    ):
        result = lstsq(op, C, damp=0.1, near=near, maxiter=3, method=method)
    R = op.apply(result.x) - C
    gradient = op.apply_adjoint(R) + 0.01 * (result.x - near)
    assert result.converged == (method not in KRYLOV)
    assert_close(result.residual_norm, np.linalg.norm(R), 1e-14)
    assert_close(result.optimality, np.linalg.norm(gradient), 1e-13, floor=1)
    assert_close(result.history.residual_norm[-1], result.residual_norm)
    assert len(result.history.optimality) == result.iterations + 1
    assert result.method in repr(pickle.loads(pickle.dumps(result)))
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.converged = True


@pytest.mark.parametrize("method", KRYLOV)
def test_the_callback_sees_each_iterate_and_can_stop(problem, method):
    op, C = problem
    seen = []

    def callback(state):
        assert_close(np.linalg.norm(op.apply(state.x) - C), state.residual_norm, 1e-7)
        seen.append(state)
        if state.iteration == 6:
            raise StopIteration

    radius = 3 if method in ("gltr", "lstr") else None
    with pytest.warns(ConvergenceWarning, match="callback") as caught:
        result = lstsq(op, C, radius=radius, callback=callback, method=method)
    assert caught[0].filename == __file__
    assert [state.iteration for state in seen] == [1, 2, 3, 4, 5, 6]
    assert result.status is Status.STOPPED and (result.x == seen[-1].x).all()
    assert (seen[0].x != seen[1].x).any()


def test_a_late_read_of_the_iterate_is_refused(problem):
    seen = []
    lsqr(*problem, callback=seen.append)
    with pytest.raises(RuntimeError, match="inside the callback"):
        _ = seen[0].x


def test_progress(problem, capsys):
    lsqr(*problem)
    assert capsys.readouterr() == ("", "")
    result = lsqr(*problem, progress=True)
    assert f"{result.iterations}step" in capsys.readouterr().err


@pytest.mark.parametrize("method", KRYLOV)
@pytest.mark.parametrize("side", [0, 1])
def test_nan_midway_returns_the_last_good_iterate(problem, method, side):
    op, C = problem
    functions, calls, seen = [op.apply, op.apply_adjoint], [], []
    good = functions[side]
    functions[side] = lambda X: calls.append(1) or good(X) * (1 if len(calls) < 13 else np.nan)
    with pytest.warns(ConvergenceWarning, match="NaN"):
        result = lstsq(
            LinearMap(*functions, (5, 4), (7, 6)),
            C,
            radius=3 if method in ("gltr", "lstr") else None,
            method=method,
            callback=lambda state: seen.append(state.x),
        )
    assert result.status is Status.NOT_FINITE and not result.converged
    assert_close(result.x, seen[-1], 0)


@pytest.mark.parametrize("method", KRYLOV)
def test_a_stalled_solve_ends_and_says_so(problem, method, rng):
    op, C = problem
    noisy = LinearMap(
        lambda X: op.apply(X) * (1 + 1e-8 * random(rng, (7, 6))), op.apply_adjoint, (5, 4), (7, 6)
    )
    with pytest.warns(ConvergenceWarning, match="stalled"):
        result = lstsq(noisy, C, method=method)
    assert result.status is Status.STALLED and result.iterations < 500


@pytest.mark.parametrize("method", KRYLOV)
@pytest.mark.parametrize("noise", [0, 1e-9, 1])
def test_running_to_rounding_keeps_the_least_norm(rng, dtype, method, noise):
    op = Sandwich(matrix(rng, 30, 25, dtype, rank=12), matrix(rng, 20, 24, dtype, rank=9))
    C = op.apply(random(rng, (25, 20))) + noise * random(rng, (30, 24))
    assert_close(lstsq(op, C, rtol=0, method=method).x, lstsq(op, C).x, 1e-11)


def test_an_lsqr_solve_stores_at_most_eight_arrays(rng, dtype):
    op, C = (
        Sandwich(*(matrix(rng, 300, 300, dtype, condition=2) for _ in range(2))),
        random(rng, (300, 300), dtype),
    )
    op.apply_adjoint(C)
    tracemalloc.start()
    lsqr(op, C, near=C, damp=0.1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak <= 8 * C.nbytes
