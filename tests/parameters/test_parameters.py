"""A prepared solver returns what solve would, and keeps what the values do not touch."""

import concurrent.futures
import inspect
import logging
import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from oracle import assert_close, matrix, random

import opsolve as ops
from opsolve import Parameter, Unknown, prepare, solve
from opsolve.constrained.qp_matrices import Assembler
from opsolve.methods.candidates import Candidate

OP = ops.Sandwich(np.arange(9.0).reshape(3, 3) ** 2, np.eye(3) + 1)
X, t = Unknown((3, 3), name="X"), Unknown(())
STATEMENTS = {
    "a constant": lambda P, s: {"equations": X == P},
    "on the left": lambda P, s: {"equations": [P == 2 * X, s == t]},
    "products": lambda P, s: {"equations": P @ X + X @ P.T + 9 * X == -P @ P.T / s},
    "weights": lambda P, s: {"equations": [P**2 * X == 1, X / s - t * P == 0, t == 1]},
    "functions": lambda P, s: {
        "equations": np.vstack([np.dot(P, X), np.diff(P, axis=0) + X[1:]]) == P.sum()
    },
    "operators": lambda P, s: {"equations": OP @ (X - P) + sp.eye_array(3) @ P == OP.apply(s * P)},
    "keywords": lambda P, s: {
        "equations": X[0] == 1,
        "near": {X: 2 * P},
        "damp": s,
        "radius": s / 2,
    },
    "bounds": lambda P, s: {"equations": X == 0, "subject_to": [P <= X, X <= 9 * s]},
    "fixed entries": lambda P, s: {"equations": OP @ X == 1, "subject_to": X[0] == P[0]},
    "a cone": lambda P, s: {
        "equations": X == P,
        "subject_to": [X >> s * np.eye(3), X.trace() == 9 * s],
    },
}


@pytest.mark.parametrize("name", STATEMENTS)
def test_it_returns_what_solve_would(rng, name):
    P, s = Parameter((3, 3)), Parameter(())
    statement = STATEMENTS[name](P, s)
    solver = prepare(statement.pop("equations"), **statement)
    needed = solver._statement.parameters(statement)
    for _ in range(3):
        given = {P: random(rng, (3, 3)), s: rng.uniform(1, 2)}
        result, want = (
            solver({p: given[p] for p in needed}),
            solve(**STATEMENTS[name](*given.values())),
        )
        assert_close(result[X], want[X], 1e-9)
        assert_close(result[P @ X], given[P] @ want[X], 1e-9)


@pytest.mark.parametrize("kind", ["plain", "equalities", "along an axis", "bounds"])
@pytest.mark.parametrize("columns", [2, 5])
def test_new_constants_cost_no_new_factorisation(rng, monkeypatch, kind, columns):
    A, x, b = matrix(rng, 90, 70), Unknown((70, columns)), Parameter((90, columns))
    constraints = {
        "equalities": x[0] + x[1, ::-1] == b[0],
        "along an axis": x.sum(axis=0) == b[0],
        "bounds": x >= b[0, 0],
    }
    solver = prepare(A @ x == b, subject_to=constraints.get(kind))
    first = solver({b: (value := random(rng, b.shape))}).x

    def only_an_engine(candidate):
        """An engine's work depends on the data, and is put off until its answers are asked for."""
        answers = candidate.build()
        assert inspect.isgenerator(answers)
        return answers

    monkeypatch.setattr(Candidate, "attempt", only_an_engine)
    monkeypatch.setattr(Assembler, "_balanced", None)
    solver({b: 1 - value})
    assert_close(solver({b: value}).x, first)


def test_a_new_coefficient_is_not_missed(rng, caplog):
    A, x = Parameter((4, 4)), Unknown(4)
    solver, value = prepare(A @ x == 1, subject_to=x.sum() == 1), matrix(rng, 4, 4)
    solver({A: value})
    value[0] *= 3
    with caplog.at_level(logging.INFO, "opsolve"):
        assert_close(solver({A: value}).x, solve(value @ x == 1, subject_to=x.sum() == 1).x)


def test_keywords_override_and_duals_are_found():
    x, y, cap, damp = Unknown(2), Parameter(2), Parameter(2), Parameter(())
    solver = prepare(x == y, subject_to=(bound := x <= cap), damp=damp)
    result = solver({y: [3, 5], cap: [1, np.inf], damp: 1}, damp=0)
    assert_close(result.x, [1, 5])
    assert_close(result.dual(bound), [4, 0])


def test_threads_and_processes_share_it(rng):
    x, b = Unknown(30), Parameter(40)
    solver, values = prepare(matrix(rng, 40, 30) @ x == b, subject_to=x >= 0), random(rng, (12, 40))
    want = [solver({b: v}).x for v in values]
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        assert_close(np.array(list(pool.map(lambda v: solver({b: v}).x, values))), np.array(want))
    twin, given = (pickle.loads(pickle.dumps(each)) for each in (solver, {b: values[0]}))
    assert_close(pickle.loads(pickle.dumps(twin(given)))[x], want[0])


def test_a_bad_value_is_refused_by_name_and_the_solver_still_works():
    x, now = Unknown(2), Parameter(2, name="now")
    solver = prepare(x == now)
    for values, message in [
        ({}, "none for now"),
        ({now: [1, 2, 3]}, r"now has shape \(3,\)"),
        ({now: [1, np.nan]}, "now contains NaN"),
        ({now: [1, np.inf]}, "now contains NaN or infinity"),
        ({now: [1, 2], x: 1}, "has the key"),
    ]:
        with pytest.raises(ValueError, match=message):
            solver(values)
    assert_close(solver({now: [1, 2]}).x, [1, 2])


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda x, p: solve(x == p), TypeError, "parameter now has no value"),
        (lambda x, p: solve(x == 1, near={x: p}), TypeError, "parameter now has no value"),
        (lambda x, p: solve(x == 1, damp=p[0]), TypeError, "parameter now has no value"),
        (lambda x, p: x[:1] @ p, ValueError, "shapes do not match"),
        (lambda x, p: prepare(p == 1), TypeError, "no equation"),
        (lambda x, p: prepare(x == p, dump=1), TypeError, "dump is no keyword"),
        (lambda x, p: prepare(x == p, method="qr"), ValueError, "method is 'qr'"),
        (lambda x, p: prepare(np.eye(2), damp=1), TypeError, "with an operator"),
        (lambda x, p: np.exp(p), TypeError, "compute it first"),
        (lambda x, p: (x + p) * (x + p), TypeError, "not linear"),
    ],
)
def test_errors_show_what_to_write(build, error, message):
    with pytest.raises(error, match=message):
        build(Unknown(2), Parameter(2, "now"))


def test_a_root_of_a_parameter_and_the_slips_near_it():
    x, counts = Unknown(()), Parameter(2, "counts")
    solver = prepare(np.sqrt(counts) * x == np.sqrt(counts) * np.array([0, 4]))
    assert np.isclose(solver({counts: [3, 1]}).x, 1)
    with pytest.raises(ValueError, match=r"counts to the power 0\.5"):
        solver({counts: [-3, 1]})
    with pytest.raises(TypeError, match="gaps that change"):
        solver({counts: np.ma.masked_equal([0, 1], 0)})
    with pytest.raises(TypeError, match="compute it first"):
        np.log(counts)
    with pytest.raises(AttributeError, match="keeps no value"):
        counts.value = [3, 1]
