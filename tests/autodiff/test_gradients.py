"""Gradients through a solve agree with differences, in PyTorch and in JAX."""

import contextlib
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import torch
from autodiff.problems import PROBLEMS, function_of, gradcheck
from jax.test_util import check_grads
from oracle import assert_close, matrix, random
from sweep.routes import FORCED, Declined, engine, only

import opsolve as ops
from opsolve import AccuracyWarning, ConvergenceWarning, Parameter, Unknown, prepare

jax.config.update("jax_enable_x64", True)


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize("seed", [0, 1])
def test_with_pytorch(name, seed, dtype):
    gradcheck(*function_of(PROBLEMS[name], seed, dtype))


@pytest.mark.parametrize("name", PROBLEMS)
def test_with_jax(name, dtype):
    function, values = function_of(PROBLEMS[name], 2, dtype)
    check_grads(function, list(map(jnp.asarray, values)), 1, ["rev"], 1e-5, 1e-5, 1e-6)


@pytest.mark.parametrize("method", FORCED)
@pytest.mark.parametrize("name", ["inconsistent", "symmetric", "damped", "Lyapunov"])
def test_through_each_kind_of_inverse(name, method):
    with only(method, plain_steps=True):
        gradcheck(*function_of(PROBLEMS[name], 3, float), eps=1e-4, atol=1e-5, rtol=1e-4)


@pytest.mark.parametrize(
    "name", ["small", "pivoting", "interior", "splitting", "newton", "matrix-free"]
)
def test_through_each_engine(name):
    count = 0
    for problem in ("bounds", "inequalities", "a cone"):
        with contextlib.suppress(Declined), engine(name):
            gradcheck(*function_of(PROBLEMS[problem], 4, float), eps=1e-5, atol=1e-4, rtol=1e-3)
            count += 1
    assert count


def on_entries(name, p):
    X, c = Unknown((12, 12)), 0.01 * p.real()
    constraints = {
        "bounds": [2 * X[:6] >= -9 * c * np.arange(12)[None], X[6:] <= c, X[0, 0] == 0.5 + c],
        "a cone": 3 * X >> c * np.eye(12),
        "a cone from above": X << c * np.eye(12),
    }
    return prepare(p(20, 12) @ X == p(20, 12), subject_to=constraints[name], damp=10 * c)


@pytest.mark.parametrize("name", ["bounds", "a cone", "a cone from above"])
@pytest.mark.parametrize(
    "absent", ["equalities.ActiveEqualities.solve", "projected_cg.ProjectedCG._by_steps"]
)
def test_by_steps_and_as_equalities(name, absent, monkeypatch, dtype):
    monkeypatch.setattr(f"opsolve.autodiff.{absent}", lambda *_: None)
    gradcheck(*function_of(partial(on_entries, name), 5, float if name == "bounds" else dtype))


def test_under_jit_and_vmap():
    function, values = function_of(PROBLEMS["bounds"], 0, float)

    def loss(C):
        return (function(*values[:2], C, *values[3:])[0] ** 2).sum()

    stack = jnp.stack([values[2], 2 * values[2] + 1])
    one_by_one = np.array([jax.grad(loss)(C) for C in stack])
    assert abs(one_by_one).max() > 1e-3
    assert_close(np.asarray(jax.jit(jax.vmap(jax.grad(loss)))(stack)), one_by_one)


def fit(rng, **keywords):
    A, x = Parameter((6, 4), "A"), Unknown(4, name="x")
    keywords = {key: make(x) for key, make in keywords.items()}
    solver = prepare(A @ x == random(rng, 6), **keywords)
    return lambda value: solver({A: value})


def test_single_precision_stays(rng):
    A = torch.tensor(matrix(rng, 6, 4, np.float32), requires_grad=True)
    result = (solver := Parameter((6, 4)), x := Unknown(4), prepare(solver @ x == 1)({solver: A}))[
        2
    ]
    result[x].sum().backward()
    assert result.x.dtype == A.grad.dtype == torch.float32 and result.converged
    with pytest.raises(TypeError, match=r"from result\[X\]"):
        result[2 * x]


@pytest.mark.parametrize(
    ("keywords", "message"),
    [({}, "rank changes with A"), ({"subject_to": lambda x: x >= -100}, "several minimisers")],
)
def test_a_gradient_that_does_not_exist_is_warned_of(rng, keywords, message):
    A = torch.tensor(matrix(rng, 6, 4, rank=2), requires_grad=True)
    x = fit(rng, **keywords)(A).x
    with pytest.warns(AccuracyWarning, match=message):
        x.sum().backward()


def test_a_solve_that_did_not_converge_warns_under_jit(rng):
    solver = fit(rng, method=lambda x: "lsqr", maxiter=lambda x: 1)
    with pytest.warns(ConvergenceWarning):
        assert not jax.jit(lambda A: solver(A).converged)(jnp.asarray(matrix(rng, 6, 4)))


def test_what_is_not_supported_is_refused_by_name(rng):
    A = torch.tensor(matrix(rng, 6, 4), requires_grad=True)
    with pytest.raises(ValueError, match="damp is a rule"):
        fit(rng, damp=lambda x: ops.GCV())(A)
    X, C = Unknown((3, 3), ops.Diagonal(), "sparse"), Parameter(3)
    with pytest.raises(ValueError, match="storage='sparse'"):
        prepare(X.diagonal() == C)({C: torch.ones(3)})
    with pytest.raises(TypeError, match="put a Parameter"):
        ops.lstsq(A, np.ones(6))
    first = torch.autograd.grad(fit(rng)(A).x.sum(), A, create_graph=True)[0]
    with pytest.raises(NotImplementedError, match="second derivative"):
        first.sum().backward()
    solver = fit(rng)
    with pytest.raises(NotImplementedError, match="second derivative"):
        jax.grad(lambda A: jax.grad(lambda A: solver(A).x.sum())(A).sum())(jnp.asarray(A.detach()))
    assert type(ops.lstsq(A.detach(), jnp.ones(6)).x) is np.ndarray
