"""Gradients where the numbers are complex, infinite, in single precision or of unlike size."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import torch
from oracle import assert_close, matrix, random

from opsolve import Parameter, Unknown, prepare
from opsolve.equations.duals import by_relation


def gradient(function, value, incoming):
    value = torch.tensor(value, requires_grad=True)
    x = function(value).x
    x.backward(torch.tensor(np.broadcast_to(incoming, x.shape), dtype=x.dtype))
    return value.grad.resolve_conj().numpy()


@pytest.mark.parametrize("is_constrained", [False, True])
@pytest.mark.parametrize(("keyword", "damp"), [("near", 1), ("near", 0), ("x0", 0)])
def test_a_complex_prior_beside_real_equations(rng, keyword, damp, is_constrained):
    A, x, prior = matrix(rng, 2, 5), Unknown(5), Parameter(5)
    value, g = random(rng, (2, 5), complex)
    constraints = [x.sum() == 1] if is_constrained else []
    solver = prepare(A @ x == 1, subject_to=constraints, damp=damp, **{keyword: {x: prior}})
    jacobian = np.array([solver({prior: value + e}).x for e in np.eye(5)])
    jacobian -= solver({prior: value}).x
    assert_close(gradient(lambda v: solver({prior: v}), value, g), jacobian.conj() @ g, 1e-7)
    traced = jax.jit(lambda v: solver({prior: v}).x)(jnp.asarray(value))
    assert_close(np.asarray(traced), solver({prior: value}).x, 1e-5)


@pytest.mark.parametrize(
    "bound",
    [
        lambda d: d * np.array([1, np.inf]),
        lambda d: (d + np.array([0, np.inf])) * d / 2 + 0.5,
        lambda d: np.concatenate([d[None], [np.inf]]),
        lambda d: np.where([True, False], d, np.inf),
        lambda d: np.stack([d, d * np.inf]),
    ],
)
def test_an_infinite_bound_adds_nothing(bound):
    x, d = Unknown(2), Parameter(())
    solver = prepare(x == 5, subject_to=x <= bound(d))
    assert_close(gradient(lambda v: solver({d: v}), np.float64(1), 1), 1)


CONSTRAINTS = {
    "none": lambda x: [],
    "bounds": lambda x: [x >= -9],
    "rows": lambda x: [np.diff(x) >= -9, x.sum() == 1],
}


def fit(rng, name):
    x, b = Unknown(3), Parameter(6)
    solver = prepare(matrix(rng, 6, 3) @ x == b, subject_to=CONSTRAINTS[name](x))
    return lambda value: solver({b: value})


@pytest.mark.parametrize("name", CONSTRAINTS)
@pytest.mark.parametrize("entry", [np.nan, np.inf, -np.inf])
def test_a_gradient_that_is_not_finite_comes_out_as_nan(rng, name, entry):
    function, g = fit(rng, name), np.array([entry, 1, 1])
    assert np.isnan(gradient(function, np.ones(6), g)).all()
    x, pull_back = jax.vjp(jax.jit(lambda b: function(b).x), jnp.ones(6))
    assert np.isnan(pull_back(jnp.asarray(g, x.dtype))[0]).all()


@pytest.mark.parametrize("name", CONSTRAINTS)
@pytest.mark.parametrize("scale", [0, 1e-300, 1.5e308])
def test_the_incoming_gradient_may_have_any_size(rng, name, scale):
    function, g = fit(rng, name), np.array([1, -1, 0.5])
    found, wanted = (gradient(function, np.ones(6), c * g) for c in (scale, 1))
    with np.errstate(over="ignore"):
        np.testing.assert_allclose(found, scale * wanted, 1e-9)


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["eager", "traced"])
@pytest.mark.parametrize("scale", [1, 1e-42])
def test_the_error_estimate_counts_the_rounding_to_jaxs_precision(rng, transform, scale):
    A, x, b = matrix(rng, 6, 3) / scale, Unknown(3), Parameter(6)
    solver, wanted = prepare(A @ x == b), np.linalg.lstsq(A, np.arange(6.0))[0]
    with jax.enable_x64(False):
        answer = transform(lambda v: ((result := solver({b: v})).x, result.error_estimate))
        found, estimate = answer(jnp.arange(6.0))
    error = np.linalg.norm(np.asarray(found, float) - wanted) / np.linalg.norm(wanted)
    assert found.dtype == np.float32 and error / 2 < float(estimate) < 2 * error


@pytest.mark.parametrize(
    "absent", ["equalities.ActiveEqualities.solve", "projected_cg.ProjectedCG._by_steps"]
)
@pytest.mark.parametrize("is_mixed", [False, True])
def test_each_bound_is_active_at_its_own_scale(rng, monkeypatch, absent, is_mixed):
    monkeypatch.setattr(f"opsolve.autodiff.{absent}", lambda *_: None)
    x, c = Unknown(2000), Parameter(2000)
    data = (rng.normal(size=2000) * np.logspace(-6, 6, 2000) ** is_mixed).astype(np.float32)
    data[0] = -1e-5
    solver = prepare(x == c, subject_to=x >= 0)
    assert_close(gradient(lambda v: solver({c: v}), data, 1), 1.0 * (data > 0), 1e-5)


def test_each_row_is_active_at_its_own_scale():
    X, C = Unknown((2, 2)), Parameter((2, 2))
    solver, data = prepare(X == C, subject_to=np.diff(X) >= 0), np.float32([[2e6, 1e6], [2, 1]])
    assert_close(gradient(lambda v: solver({C: v}), data, [1, 0]), np.full((2, 2), 0.5), 1e-5)


@pytest.mark.parametrize("is_mixed", [False, True])
@pytest.mark.parametrize("precision", [np.float32, np.float64])
def test_each_cone_in_a_stack_is_active_at_its_own_scale(rng, precision, is_mixed):
    S, K, g = rng.normal(size=(3, 12, 3, 3))
    D = S + S.mT
    D[:4], D[4:8] = D[:4] @ D[:4] + 0.1 * np.eye(3), -D[4:8] @ D[4:8] - 0.01 * np.eye(3)
    A = np.eye(3) + 0.3 * rng.normal(size=D.shape) * (not is_mixed)
    A, data = A.astype(precision), (A @ (D + 0.01 * (K - K.mT))).astype(precision)
    units = precision(2) ** (rng.integers(-20, 20, (12, 1, 1)) * is_mixed)

    def of(A, data, g):
        X, C = Unknown(data.shape), Parameter(data.shape)
        solver = prepare(A @ X == C, subject_to=X >> 0)
        return gradient(lambda v: solver({C: v}), data, g)

    alone = [of(*each) for each in zip(A.astype(float), data.astype(float), g, strict=True)]
    assert_close(of(A, (units * data).astype(precision), g), np.array(alone), 1e-4)


@pytest.mark.parametrize(
    ("constraint", "data", "error"),
    [(lambda X: X >= 0, np.ones((2, 2)), 1e-17), (lambda X: X >> 0, np.diag([1, 1e-3]), 1e-10)],
)
def test_an_error_in_a_multiplier_holds_nothing(monkeypatch, constraint, data, error):
    def perturbed(relations, multipliers):
        return by_relation(relations, [y - error * np.eye(2).ravel() for y in multipliers])

    monkeypatch.setattr("opsolve.equations.lowering.by_relation", perturbed)
    X, C = Unknown((2, 2)), Parameter((2, 2))
    solver = prepare(X == C, subject_to=constraint(X))
    assert_close(gradient(lambda v: solver({C: v}), data, 1), np.ones((2, 2)))
