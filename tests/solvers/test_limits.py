"""A limit that is not reached changes nothing, and one that is reached ends inner work too."""

import itertools
import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from oracle import assert_close

import opsolve as ops
from opsolve import LinearMap, Parameter, Status, Unknown, solve
from opsolve._forcing import forcing
from opsolve.inverses.base import Factorization
from opsolve.methods.candidates import Candidate


def shifted(rng, n, shift):
    return rng.normal(size=(n, n)) / n**0.5 + shift * np.eye(n)


def problems(rng):
    X, x, A = Unknown((300, 20)), Unknown(8), rng.normal(size=(12, 8))
    for shift in (0, 5):
        left = shifted(rng, 300, shift) @ X + X @ shifted(rng, 20, shift)
        yield left == rng.normal(size=X.shape), {}
    yield A @ x == 1, {"subject_to": [x >= 0, x.sum() == 1]}
    D = sp.diags_array([1.0, -1], offsets=[0, 1], shape=(299, 300))
    op = LinearMap(D.dot, D.T.dot, 300, 299)
    yield op.apply(Unknown(300)) == rng.normal(size=299), {"damp": 1e-3}


@pytest.mark.parametrize("limit", [{"maxiter": 2000}, {"time_limit": 600}, {"callback": id}])
def test_a_limit_that_is_not_reached_changes_nothing(rng, limit):
    for equation, keywords in problems(rng):
        free, limited = solve(equation, **keywords), solve(equation, **keywords, **limit)
        assert (limited.method, limited.iterations) == (free.method, free.iterations)
        assert_close(limited.x, free.x, 0)


def test_a_moderate_factorisation_follows_steps_that_reach_maxiter(rng):
    A, x = rng.normal(size=(400, 300)), rng.normal(size=300)
    assert_close(ops.lstsq(A, A @ x, maxiter=3).x, x)


@pytest.fixture
def ticking(monkeypatch):
    """Return a function that is the identity, and moves the clock on by a second."""
    now = [1.0]

    def tick(v):
        now[0] += 1
        return v

    monkeypatch.setattr("time.monotonic", lambda: now[0])
    tick.now = now
    return tick


@pytest.mark.parametrize("engine", ["splitting", "matrix-free"])
def test_the_time_limit_ends_an_inner_iteration(rng, ticking, engine):
    def sums(v):
        return ticking(np.cumsum(v))

    op, x = LinearMap(sums, lambda v: sums(v[::-1])[::-1], 10**5, 10**5), Unknown(10**5)
    with warnings.catch_warnings(action="ignore"), forcing(engine, "matrix-free", "unprobed"):
        result = solve(op.apply(x) == rng.normal(size=10**5), subject_to=x >= 0, time_limit=600)
    assert result.status is Status.TIME_LIMIT and ticking.now[0] < 660


def test_the_time_limit_ends_probing(rng, ticking):
    (A, B), X = rng.normal(size=(2, 90, 90)), Unknown((90, 90))
    op = LinearMap(lambda Z: ticking(A @ Z @ A), lambda Z: ticking(A.T @ Z @ A.T), X.shape, X.shape)
    with warnings.catch_warnings(action="ignore"):
        result = solve(op.apply(X) == B, penalty=np.diff(X, axis=0), damp=1, time_limit=20)
    assert result.status is Status.TIME_LIMIT and ticking.now[0] < 120


def test_many_infinite_bounds_are_looked_at_once(monkeypatch):
    x, tops, walks = Unknown(30), [Parameter(()) for _ in range(30)], itertools.count()
    solver = ops.prepare(x == 1, subject_to=[x[i] <= top for i, top in enumerate(tops)])
    module = ops.parameters.statement
    walk = module.in_order
    monkeypatch.setattr(module, "in_order", lambda sides: (next(walks), walk(sides))[1])
    assert_close(solver(dict.fromkeys(tops, np.inf)).x, np.ones(30))
    assert next(walks) == 1


def test_a_revised_offer_of_an_inner_method_goes_back_to_the_planner():
    costly = Candidate("inner", 2, 1e30, lambda: Factorization("never built"))
    outer = Candidate("inner", 1, 1, lambda: costly).then(lambda found: found, lambda each: each)
    assert outer.attempt().memory == 1e30
