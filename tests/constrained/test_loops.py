"""Small problems under linear constraints, solved once or in a loop."""

import numpy as np
import pytest
from oracle import assert_close, matrix, random
from sweep.routes import engine

from opsolve import ConvergenceWarning, Parameter, Status, Unknown, prepare, solve


def controller(rng, now, cap, dtype=float):
    A, B = 0.4 * matrix(rng, 4, 4, dtype), matrix(rng, 4, 2, dtype)
    X, U = Unknown((4, 21)), Unknown((2, 20))
    given = [X[:, 1:] == A @ X[:, :-1] + B @ U, X[:, 0] == now, U.real >= -cap, U.real <= 0.1]
    return X, U, [X == 0, 0.3 * U == 0], given


def test_a_loop_agrees_with_the_interior_point(dtype):
    now, cap, rng = Parameter(4), Parameter(2), np.random.default_rng(1)
    X, U, equations, given = controller(np.random.default_rng(0), now, cap[:, None], dtype)
    solver = prepare(equations, subject_to=given)
    for size, caps in [(1, [0.1, 0.2]), (30, [np.inf, 0.1]), (1e-3, [0.1, 0.1]), (5, [-0.1, 1])]:
        state, caps = size * random(rng, 4, dtype), np.array(caps)
        result = solver({now: state, cap: caps})
        *_, same, twins = controller(np.random.default_rng(0), state, caps[:, None], dtype)
        with engine("interior"):
            want = solve(same, subject_to=twins)
        assert_close(
            np.vstack([result[X][:, 1:], result[U]]), np.vstack([want.x[0][:, 1:], want.x[1]])
        )
        assert_close(result.dual(given[1]), want.dual(twins[1]), 1e-8)
        assert (result[X][:, 0] == state).all()
        assert dtype is complex or ((result[U] <= 0.1) & (result[U] >= -caps[:, None])).all()


def test_a_loop_keeps_the_factors_of_an_active_set_that_stays(rng, monkeypatch):
    now = Parameter(4)
    X, U, equations, given = controller(np.random.default_rng(0), now, 0.1)
    solver, state = prepare(equations, subject_to=given), random(rng, 4)
    with engine("interior"):
        solver({now: state})
    monkeypatch.setattr("opsolve.constrained.active_set_kkt.saddle", None)
    result = solver({now: 1.0001 * state})
    monkeypatch.undo()
    *_, same, twins = controller(np.random.default_rng(0), 1.0001 * state, 0.1)
    assert (abs(result[U]) == 0.1).any() and "interior" not in result.explain()
    assert_close(result[X], solve(same, subject_to=twins).x[0])


def test_a_conflict_in_one_call_is_named_and_forgotten(rng):
    x, low = Unknown(3, name="x"), Parameter(())
    solver = prepare(x == [1, 2, 6], subject_to=[x >= low, x.sum() == 6])
    with pytest.warns(ConvergenceWarning, match="These conflict"):
        assert solver({low: 2.001}).status is Status.INFEASIBLE
    assert_close(solver({low: 0.5}).x, [0.5, 0.75, 4.75])


@pytest.mark.parametrize("size", [1e-6, 1e-11, 1e-20])
def test_a_small_member_is_right_by_its_own_size(rng, size):
    A, b, X = matrix(rng, 9, 5), random(rng, 9), Unknown((5, 2))
    found = solve(A @ X == np.outer(b, [1, size]), subject_to=[X >= 0, X[0] == X[1]]).x
    assert found.any()
    assert_close(found[:, 1] / size, found[:, 0], 1e-9)
