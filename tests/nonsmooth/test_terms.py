"""The laws of the terms and of the balls of their norms."""

import numpy as np
import pytest
from numpy.linalg import norm
from numpy.testing import assert_allclose

from opsolve.nonsmooth.terms import Largest, LargestBall, Pinball, SumBall, SumOfMagnitudes

SHAPE = (4, 6)
WEIGHTS = np.arange(24.0).reshape(SHAPE) / 10
AXES = {"entries": (), "rows": (1,), "whole": (0, 1), "singular values": None}
REAL = {
    **{f"sum of {name}": (SumOfMagnitudes, axes, 1.7, {}) for name, axes in AXES.items()},
    **{f"largest of {name}": (Largest, axes, 3.0, {}) for name, axes in AXES.items()},
    **{f"sum ball of {name}": (SumBall, axes, 0.5, {"radius": 1.2}) for name, axes in AXES.items()},
    **{f"ball of {name}": (LargestBall, axes, 2.0, {"radius": 2.4}) for name, axes in AXES.items()},
    "weighted": (SumOfMagnitudes, (), WEIGHTS, {}),
    "weighted largest": (Largest, (), WEIGHTS, {}),
    "largest that vanishes": (Largest, (), 1e4 * WEIGHTS, {}),
    "weighted ball": (SumBall, (), WEIGHTS, {"radius": 5.0}),
    "huber": (SumOfMagnitudes, (), 1.0, {"softness": 1.0}),
}
TERMS = {
    f"{name}, {'complex' if is_complex else 'real'}": kind(
        SHAPE, axes, weights, is_complex, **fields
    )
    for name, (kind, axes, weights, fields) in REAL.items()
    for is_complex in (False, True)
} | {"pinball": Pinball(SHAPE, (), 2.0, quantile=0.3)}

each_term = pytest.mark.parametrize("term", TERMS.values(), ids=TERMS)


@pytest.fixture(autouse=True)
def as_inside_a_solve():
    with np.errstate(all="ignore"):
        yield


def points(term, count, seed=0):
    return np.random.default_rng(seed).standard_normal((count, term.length))


@each_term
def test_the_excess_is_half_a_subgradient_at_the_prox(term):
    (v,) = points(term, 1)
    p, excess = term.prox(v), term.excess(v)
    assert_allclose(p + excess, v, atol=1e-13)
    assert term.is_finite or term.norm(p) == pytest.approx(term.radius)
    for size in (1e-3, 0.1, 3):
        for move in points(term, 30, 1):
            other = p + size * move if term.is_finite else term.prox(p + size * move)
            assert term.value(other) - term.value(p) >= 2 * excess @ (other - p) - 1e-12


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("axes", AXES.values(), ids=AXES)
@pytest.mark.parametrize(("kind", "dual"), [(SumOfMagnitudes, LargestBall), (Largest, SumBall)])
def test_moreaus_identity(kind, dual, axes, is_complex):
    term = kind(SHAPE, axes, 2.6, is_complex)
    ball = dual(SHAPE, axes, 1.0, is_complex, radius=1.3)
    for v in (*points(term, 3), *points(term, 1) / 100):
        assert_allclose(term.prox(v) + ball.prox(v), v, atol=1e-13)


@each_term
def test_the_linearisation_is_the_root_of_the_derivative(term):
    v, d = points(term, 2)
    excess, root = term.linearise(v)
    assert_allclose(excess, term.excess(v), atol=1e-13)
    slope = (term.excess(v + 1e-6 * d) - term.excess(v - 1e-6 * d)) / 2e-6
    assert_allclose(root(root(d)), slope, atol=1e-7)


@each_term
def test_scaling_the_value_keeps_the_function(term):
    v, logs = points(term, 2)
    scaling = term.admit(np.exp(logs))
    assert term.scaled(scaling).norm(scaling * v) == pytest.approx(term.norm(v))


def test_values_are_numpys():
    V = np.random.default_rng(0).standard_normal(SHAPE)
    expected = {
        (SumOfMagnitudes, ()): abs(V).sum(),
        (SumOfMagnitudes, (1,)): norm(V, axis=1).sum(),
        (SumOfMagnitudes, None): norm(V, "nuc"),
        (Largest, ()): abs(V).max(),
        (Largest, (0, 1)): norm(V),
        (Largest, None): norm(V, 2),
    }
    for (kind, axes), value in expected.items():
        assert kind(SHAPE, axes, 2.0).value(V.ravel()) == pytest.approx(2 * value)


@pytest.mark.parametrize("softness", [0.0, 1.0])
def test_the_derivative_of_a_long_term_can_be_applied_again(rng, softness):
    """NumPy reuses the memory of a long array that looks like a temporary."""
    v, d = rng.normal(size=(2, 50_000))
    root = SumOfMagnitudes(v.shape, (), 1.0, False, softness=softness).linearise(v).root
    assert_allclose(root(d), (abs(v) < (1 + softness) / 2) * d / np.sqrt(1 + softness))
    assert_allclose(root(d), (abs(v) < (1 + softness) / 2) * d / np.sqrt(1 + softness))
