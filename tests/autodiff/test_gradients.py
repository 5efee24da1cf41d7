"""Gradients through a solve agree with differences, in PyTorch and in JAX."""

import contextlib
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import torch
from jax.test_util import check_grads
from oracle import assert_close, matrix, random
from sweep.routes import FORCED, Declined, engine, only

import opsolve as ops
from opsolve import AccuracyWarning, ConvergenceWarning, Parameter, Unknown, prepare

jax.config.update("jax_enable_x64", True)


class Maker:
    """Makes parameters with random values."""

    def __init__(self, seed, dtype):
        self.rng, self.dtype, self.values = np.random.default_rng(seed), dtype, {}

    def given(self, value):
        self.values[parameter := Parameter(np.shape(value))] = np.asarray(value)
        return parameter

    def __call__(self, *shape):
        return self.given(random(self.rng, shape, self.dtype))

    def real(self, *shape, low=0.5, high=1.5):
        return self.given(self.rng.uniform(low, high, shape))


def product(p, structure=None, rows=5):
    X = Unknown((4, 4), structure)
    return X, p(rows, 4) @ X @ p(4, 5) == p(rows, 5)


def plain(structure=None, rows=5, **makers):
    def problem(p):
        X, equation = product(p, structure, rows)
        return prepare(equation, **{key: make(p, X) for key, make in makers.items()})

    return problem


def near(p, X):
    return {X: p(4, 4)}


def lyapunov(p):
    A, B, X = p(4, 4) - 4 * np.eye(4), p(4, 2), Unknown((4, 4))
    return prepare(A @ X + X @ A.H == -B @ B.H)


def several_unknowns(p):
    X, y, t = Unknown((3, 2)), Unknown(3), Unknown(())
    weights = p.real(4, 2) ** 2
    return prepare(
        [
            weights * (p(4, 3) @ (X + y[:, None].conj())) == t * p(4, 2) + 1,
            np.concatenate([np.cumsum(y) / p.real(), p(2)]) == np.pad(X[:, 0], 1),
            p(3, 2) == np.einsum("ij,jk", p(3, 3), X),
        ]
    )


def constant_rank(p):
    x = Unknown(5)
    return prepare(p(6, 2) @ p(2, 5) @ x == p(6), near={x: p(5)})


def constrained(constraints, rows=5, structure=None, **makers):
    def problem(p):
        X, equation = product(p, structure, rows)
        keywords = {key: make(p, X) for key, make in makers.items()}
        return prepare(equation, subject_to=constraints(p, X), **keywords)

    return problem


def bounds(p, X):
    return [X.real >= -0.1 * p.real(4, 4), 0.2 * p.real() >= X.real]


def rows(p, X):
    return [(p(3, 4) @ X).real <= 0.05 * p.real(3, 4), X.sum() == p()]


def cone(p, X):
    return [X >> 0.01 * p.real() * np.eye(4)]


def rising(p):
    x, w = Unknown(8), p.real(8)
    return prepare(w * x == w * p.real(8), subject_to=np.diff(x) >= 0)


def tensors(p):
    D = Unknown((9, 2, 2))
    return prepare(p(9, 3, 2) @ D == p(9, 3, 2), subject_to=D >> 0)


def smoothed(weight, constraints=lambda p, x: None):
    def problem(p):
        x = Unknown(6)
        penalty = [p.real(4) * np.diff(x, 2), p(2, 6) @ x - 0.01 * p(2)]
        keywords = {weight: 0.1 * p.real(), "subject_to": constraints(p, x)}
        return prepare(p(5, 6) @ x == p(5), penalty=penalty, **keywords)

    return problem


def tied_beside_a_penalty(p):
    x = Unknown(6)
    return prepare(p(2, 6) @ x == p(2), penalty=p(2, 6) @ x - 1, damp=p.real(), near={x: p(6)})


PROBLEMS = {
    "a penalty": smoothed("damp"),
    "a penalty within a radius": smoothed("radius"),
    "a penalty and bounds": smoothed("damp", lambda p, x: x.real >= -0.1 * p.real()),
    "a penalty, a radius and an equality": smoothed("radius", lambda p, x: x[0] == 0.01 * p()),
    "a penalty and the least norm": tied_beside_a_penalty,
    "inconsistent": plain(),
    "least norm": plain(rows=2, near=near),
    "constant rank": constant_rank,
    "symmetric": plain(ops.Symmetric()),
    "Hermitian, with a fixed entry": plain(ops.Hermitian() & ops.Fixed((0, 0), 2)),
    "damped": plain(rows=2, near=near, damp=lambda p, X: p.real()),
    "radius": plain(
        ops.Toeplitz(), near=lambda p, X: {X: 0.01 * p(4, 4)}, radius=lambda p, X: 0.1 * p.real()
    ),
    "Lyapunov": lyapunov,
    "several unknowns": several_unknowns,
    "fixed entries": constrained(lambda p, X: [X[0] == p(4)]),
    "equalities": constrained(lambda p, X: [X @ p(4) == p(4), p() == X.trace()]),
    "equalities and the least norm": constrained(lambda p, X: [p(4) @ X @ p(4) == 1], 2, near=near),
    "bounds": constrained(bounds),
    "bounds with damping and ties": constrained(
        bounds, 3, ops.Symmetric(), damp=lambda p, X: p.real()
    ),
    "bounds and a radius": constrained(bounds, radius=lambda p, X: 0.1 * p.real()),
    "inequalities": constrained(rows),
    "a cone": constrained(cone),
    "a cone from above": constrained(
        lambda p, X: [(T := p(2, 4)) @ X @ T.H << 0, X.trace() == p.real()]
    ),
    "rising": rising,
    "a cone for each voxel": tensors,
}


def function_of(problem, seed, dtype):
    solver = problem(maker := Maker(seed, dtype))

    def function(*arrays):
        x = solver(dict(zip(maker.values, arrays, strict=True))).x
        return x if isinstance(x, tuple) else (x,)

    return function, list(maker.values.values())


def gradcheck(function, values, **tolerances):
    inputs = [torch.tensor(v, requires_grad=True) for v in values]
    options = {"eps": 1e-6, "atol": 1e-7, "rtol": 1e-5, "nondet_tol": 1e-10} | tolerances
    assert torch.autograd.gradcheck(function, inputs, fast_mode=True, **options)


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
    "name", ["short", "small", "pivoting", "interior", "splitting", "newton", "matrix-free"]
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
