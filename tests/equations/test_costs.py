"""How terms are written, and what is refused."""

import numpy as np
import pytest
from numpy.linalg import norm

from opsolve import GCV, Parameter, Unknown, huber, pinball, prepare, solve, tv

X, x = Unknown((3, 4), name="X"), Unknown(4, name="x")
V = np.random.default_rng(0).standard_normal((3, 4))

SPELLINGS = [
    lambda E: abs(E).sum(),
    lambda E: np.sum(np.abs(E)) / 4,
    lambda E: abs(E).mean(),
    lambda E: (np.arange(4) * abs(E)).sum(),
    lambda E: (abs(E) * np.arange(4)).max(),
    lambda E: np.max(abs(E - 1)),
    lambda E: np.arange(4) @ abs(E[0]) + norm(E, axis=1) @ np.ones(3),
    lambda E: np.sum(huber(E, 1)),
    lambda E: norm(E),
    lambda E: norm(E, "fro") + np.float64(2) * norm(E, "nuc") + norm(E, 2),
    lambda E: sum(norm(E[0], order) for order in (1, 2, np.inf)),
    lambda E: norm(E, axis=0).sum(),
    lambda E: (np.arange(3) * norm(E, axis=-1)).sum(),
    lambda E: norm(E, axis=1).max(),
    lambda E: tv(E) + tv(E, axis=0) + tv(E[1]),
    lambda E: 3 * huber(2 * E, 0.7),
    lambda E: pinball(E.real, 0.2),
]


@pytest.mark.parametrize("value", [V, V + 1j * V[::-1]], ids=["real", "complex"])
@pytest.mark.parametrize("term", SPELLINGS)
def test_a_term_has_the_value_that_numpy_gives(term, value):
    assert solve(X == value)[term(X)] == pytest.approx(term(value))


def test_the_three_functions_on_arrays():
    down, right = np.diff(V, axis=0, append=V[-1:]), np.diff(V, axis=1, append=V[:, -1:])
    assert tv(V) == pytest.approx(np.hypot(down, right).sum())
    assert tv(V, axis=1) == pytest.approx(abs(right).sum())
    assert huber(V, 0.5) == pytest.approx(np.where(abs(V) <= 0.5, V**2, abs(V) - 0.25).sum())
    assert pinball(V, 0.1) == pytest.approx(np.maximum(0.1 * V, -0.9 * V).sum())
    assert huber(np.ma.array([1, 99], mask=[0, 1]), 2) == 1
    assert tv(np.array([200, 10], np.uint8)) == 190


@pytest.mark.parametrize(
    ("write", "reason"),
    [
        (lambda: -1 * abs(x).sum(), "not convex"),
        (lambda: -norm(x), "not convex"),
        (lambda: norm(x) - tv(x), "not convex"),
        (lambda: 1 / norm(x), "not convex"),
        (lambda: 1j * norm(x), "not convex"),
        (lambda: np.array([1, -1, 1, 1]) * abs(x), "not convex"),
        (lambda: norm(x) >= 1, "not convex"),
        (lambda: norm(x) == 1, "not convex"),
        (lambda: abs(x) >= 1, "not convex"),
        (lambda: norm(x) * norm(x), "product of terms"),
        (lambda: np.nan * norm(x), "NaN"),
        (lambda: norm(x) ** 2, "as an equation"),
        (lambda: norm(x) + x.sum(), "linear cost"),
        (lambda: solve(cost=x.sum()), "linear cost"),
        (lambda: solve(cost=abs(x)), r"\.sum\(\)"),
        (lambda: solve(cost=norm(x) <= 1), "subject_to"),
        (lambda: solve(cost=[norm(x), tv(x)]), r"by \+"),
        (lambda: norm(X, 1), r"abs\(E\).sum\(\)"),
        (lambda: norm(x, 3), "not offered"),
        (lambda: abs(X).sum(axis=0), "For groups"),
        (lambda: abs(abs(x)), "affine"),
        (lambda: norm(x) <= -1, "negative"),
        (lambda: norm(x) <= x.sum(), "a constant"),
        (lambda: norm(x) + tv(x) <= 1, "no single norm"),
        (lambda: huber(x, 1) <= 1, "no single norm"),
        (lambda: np.ones(5) * abs(x), "shapes do not match"),
        (lambda: huber(x, 0), "above zero"),
        (lambda: pinball(x, 1.5), "from 0 to 1"),
        (lambda: solve(x == 1j, cost=pinball(x, 0.5)), "no order"),
        (lambda: tv(Unknown(())), "no axis"),
        (lambda: tv(np.ma.array([1, 2, 3], mask=[0, 1, 0])), "mask"),
        (lambda: norm(Unknown((3, 3), storage="lowrank"), "nuc"), "storage"),
        (lambda: sum(abs(x)), r"\.sum\(\)"),
        (lambda: np.ones((2, 4)) @ abs(x), "two vectors"),
        (lambda: solve(abs(x - 1).sum()), "as cost"),
        (lambda: solve(x == 1, penalty=tv(x), damp=1), "as cost"),
        (lambda: solve(x == 1, cost=Parameter(()) * tv(x)), "prepare"),
        (lambda: solve(cost=(x**2).sum()), "E == 0"),
        (lambda: Parameter(3).max(), "not linear"),
        (lambda: solve(), "equations"),
        (lambda: solve(x == 1, cost=tv(x), damp=GCV()), "damping rule"),
        (lambda: solve(x == 1, cost=tv(x), standard_errors=True), "standard_errors"),
        (lambda: solve(x == 1, cost=tv(x), method="lsqr"), "method"),
        (lambda: solve(x == 1, subject_to=tv(x)), "constraint"),
        (lambda: prepare(x == 1, cost=(c := Parameter(())) * tv(x))({c: -1}), "not convex"),
    ],
)
def test_what_is_not_convex_or_not_offered_is_refused_with_the_reason(write, reason):
    with pytest.raises((TypeError, ValueError), match=reason):
        write()


def test_a_term_does_not_follow_later_changes_to_its_weights():
    weights = np.ones(4)
    cost = (weights * abs(x)).sum()
    weights[:] = 100
    assert solve(x == 2, cost=cost).x == pytest.approx(1.5)
