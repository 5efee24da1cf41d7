"""Gradients beside a cost or a bound on a norm agree with differences, in every parameter."""

import jax
import numpy as np
import pytest
import torch
from autodiff.problems import function_of
from numpy.linalg import norm
from oracle import assert_close, random

from opsolve import AccuracyWarning, Parameter, Symmetric, Unknown, huber, pinball, prepare, tv

jax.config.update("jax_enable_x64", True)
RTOL = 1e-11


def beside_a_fit(structure=None, **makers):
    def problem(p):
        X = Unknown((4, 4), structure)
        keywords = {key: make(p, X) for key, make in makers.items()}
        return prepare((0.3 * p(6, 4) + np.eye(6, 4)) @ X == p(6, 4), rtol=RTOL, **keywords)

    return problem


def alone(cost, constraints=lambda p, x: None):
    def problem(p):
        x = Unknown(3)
        return prepare(cost=cost(p, x), subject_to=constraints(p, x), rtol=RTOL)

    return problem


def with_holes(p, X, part=lambda E: E):
    return part(p(4, 4) @ X) - np.ma.array(np.ones((4, 4)), mask=np.eye(4))


COSTS = {
    "1-norm": lambda p, X: p.real() * abs(X).sum(),
    "weights": lambda p, X: np.sum(p.real(4) * abs(X - p(4, 4)) * p.real(4, 1)) / p.real(),
    "a mean": lambda p, X: 9 * np.mean(np.multiply(p.real(3, 4), np.abs(p(3, 4) @ X))),
    "largest": lambda p, X: 5 * p.real() * abs(X - p(4, 4)).max(),
    "weighted largest": lambda p, X: 5 * (p.real(4, 4) * abs(X - p(4, 4))).max(),
    "length": lambda p, X: p.real() * norm(p(3, 4) @ X - p()),
    "groups": lambda p, X: 3 * (p.real(4) * norm(X - 0.1 * p(4, 4), axis=0)).sum(),
    "largest group": lambda p, X: 3 * (p.real(4) * norm(X, axis=1)).max(),
    "nuclear": lambda p, X: 2 * p.real() * norm(X[:3] - 0.1 * p(3, 4), "nuc"),
    "spectral": lambda p, X: 5 * p.real() * norm(X @ p(4, 3), 2),
    "tv": lambda p, X: p.real() * tv(X - 0.1 * p(4, 4)),
    "tv along an axis": lambda p, X: p.real() * tv(p.real(4, 4) * X, 1),
    "huber": lambda p, X: p.real() * huber(p(5, 4) @ X - p(5, 4), p.real()),
    "pinball": lambda p, X: 2 * p.real() * pinball((X - p(4, 4)).real, 0.3),
    "masked": lambda p, X: p.real() * abs(with_holes(p, X)).sum(),
    "masked pinball": lambda p, X: pinball(with_holes(p, X, np.real), 0.2),
    "one entry": lambda p, X: 0.1 * abs(X[0, 0] - p()),
    "fixed": lambda p, X: abs(X).sum(),
    "a sum": lambda p, X: (
        (c := p.real())
        * (0.1 * tv(X) + 0.2 * norm(X) + sum(c * norm(row - p(4), 1) for row in (X[0], X[2])))
    ),
}
BOUNDS = {
    "1-norm": lambda p, X: (p.real(4, 4) * abs(X - 0.1 * p(4, 4))).sum() <= 3 * p.real(),
    "length": lambda p, X: p.real() >= norm(p(3, 4) @ X),
    "entries": lambda p, X: p.real(4) * abs(X - 0.1 * p(4, 4)) <= 0.5 * p.real(4, 4),
    "largest": lambda p, X: abs(X).max() <= 0.5 * p.real(),
    "groups": lambda p, X: norm(X, axis=1) <= p.real(4),
    "nuclear": lambda p, X: norm(X, "nuc") <= 2 * p.real(),
    "spectral": lambda p, X: p.real() * norm(X, 2) <= p.real(),
    "idle": lambda p, X: [norm(X) <= 99 * p.real(), abs(X[0]) <= np.inf * p.real()],
}
LASSO = COSTS["1-norm"]
PROBLEMS = {
    **{name: beside_a_fit(cost=cost) for name, cost in COSTS.items()},
    **{f"bound on {name}": beside_a_fit(subject_to=each) for name, each in BOUNDS.items()},
    "structure": beside_a_fit(Symmetric(), cost=LASSO),
    "constraints": beside_a_fit(
        cost=LASSO,
        subject_to=lambda p, X: [
            X.real >= -0.1 * p.real(),
            norm(X) <= p.real(),
            X.sum() == 0.1 * p(),
        ],
    ),
    "a cone": beside_a_fit(cost=COSTS["huber"], subject_to=lambda p, X: X >> 0),
    "damping": beside_a_fit(cost=LASSO, damp=lambda p, X: p.real(), near=lambda p, X: {X: p(4, 4)}),
    "radius": beside_a_fit(cost=LASSO, radius=lambda p, X: 0.5 * p.real()),
    "penalty": beside_a_fit(
        cost=LASSO, penalty=lambda p, X: p(2, 4) @ X, damp=lambda p, X: p.real()
    ),
    "penalty within a radius": beside_a_fit(
        cost=LASSO, penalty=lambda p, X: p(2, 4) @ X, radius=lambda p, X: 0.3 * p.real()
    ),
    "huber alone": alone(lambda p, x: huber(p(12, 3) @ x - p(12), p.real())),
    "deviations alone": alone(lambda p, x: (p.real(9) * abs(p(9, 3) @ x - p(9))).sum()),
    "basis pursuit": alone(
        lambda p, x: abs(x).sum(), lambda p, x: norm(p(2, 3) @ x - 3 * p(2)) <= 0.3 * p.real()
    ),
}


def assert_as_differences(function, values, step=1e-4, tolerance=1e-3):
    """Compare one random direction in each parameter."""
    rng, inputs = np.random.default_rng(1), [torch.tensor(v, requires_grad=True) for v in values]
    x = function(*inputs)[0]
    g = random(rng, x.shape, x.detach().numpy().dtype)
    found, wanted = [], []
    for k, gradient in enumerate(torch.autograd.grad(x, inputs, torch.tensor(g))):
        d = random(rng, values[k].shape, values[k].dtype)
        above, below = (
            function(*values[:k], values[k] + h * d, *values[k + 1 :])[0] for h in (step, -step)
        )
        found.append(np.vdot(gradient.numpy(), d).real)
        wanted.append(np.vdot(g, above - below).real / (2 * step))
    np.testing.assert_allclose(found, wanted, tolerance, tolerance * max(np.abs(wanted)) / 10)


@pytest.mark.parametrize("name", PROBLEMS)
def test_each_kind_of_term(name, dtype):
    assert_as_differences(*function_of(PROBLEMS[name], 0, dtype))


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
@pytest.mark.parametrize("precision", [np.float32, np.float64])
def test_soft_thresholding_in_any_units_at_the_default_tolerance(rng, unit, precision):
    x, b, weight, data = Unknown(500), Parameter(500), Parameter(()), rng.normal(size=500)
    data += 0.01 * np.sign(data) * np.sign(abs(data) - 0.5)  # away from the kink
    values = {b: unit * data, weight: unit}
    values = {p: torch.tensor(precision(v), requires_grad=True) for p, v in values.items()}
    prepare(x == b, cost=weight * abs(x).sum())(values).x.sum().backward()
    is_kept = abs(data) > 0.5
    assert_close(values[b].grad.numpy(), 1.0 * is_kept, 1e-4)
    assert_close(values[weight].grad.numpy(), -np.sign(data[is_kept]).sum() / 2, 1e-4)


def test_a_far_outlier_has_no_say(rng):
    x, b, data = Unknown(()), Parameter(5), np.array([0.1, -0.2, 0.3, 1e9, -0.1])
    for cost, wanted in (
        (huber(x - b, 1), [0.25, 0.25, 0.25, 0, 0.25]),
        (abs(x - b).sum(), [1, 0, 0, 0, 0]),
    ):
        solver = prepare(cost=cost)
        found = jax.jit(jax.grad(lambda v, solver=solver: solver({b: v}).x))(data)
        assert_close(np.asarray(found), wanted, 1e-5)


def test_a_factor_of_zero_is_warned_of():
    x, W = Unknown(2), Parameter(2, "W")
    value = torch.tensor([0.0, 1], requires_grad=True)
    answer = prepare(x == 3, cost=(W * abs(x)).sum())({W: value}).x
    with pytest.warns(AccuracyWarning, match="W makes a factor or a bound 0"):
        answer.sum().backward()
    assert value.grad[0].isnan() and value.grad[1].item() == pytest.approx(-0.5)


def test_a_tie_is_warned_of():
    x, b = Unknown(()), Parameter(2)
    answer = prepare(cost=abs(x - b).sum())({b: torch.tensor([1.0, 2], requires_grad=True)}).x
    with pytest.warns(AccuracyWarning, match="several minimisers"):
        answer.backward()


def test_a_term_that_couples_too_many_entries_is_refused():
    x, b = Unknown(2001), Parameter(2001)
    answer = prepare(x == b, cost=norm(x))({b: torch.ones(2001, requires_grad=True)}).x
    with pytest.raises(ValueError, match="couples 2,001 numbers"):
        answer.sum().backward()
