"""Each test of the certificate, on a point made to lie just on either side of it."""

import numpy as np
import pytest

from opsolve import Status
from opsolve.accuracy import residuals
from opsolve.accuracy.judge import judge
from opsolve.accuracy.point import TrialPoint
from opsolve.problems.options import Request
from opsolve.problems.problem import Problem
from opsolve.solvers.run import read

pytestmark = pytest.mark.filterwarnings("ignore:.*encountered in:RuntimeWarning")
TALL = np.array([[1.0, 0], [0, 1], [0, 0]])


def point(A, b, z, extra=0.0, **keywords):
    problem = Problem(*read(Request(A, b, **keywords)))
    return TrialPoint(problem, np.array(z, float), extra, float(np.linalg.norm(A, 2)))


@pytest.mark.parametrize(
    ("length", "extra", "expected"),
    [(0.5, 0, True), (1, 0, True), (1.001, 0, False), (1, 2, True), (0.999, 2, False)],
)
def test_feasibility(length, extra, expected):
    assert residuals.meets_radius(point(TALL, [3, 0, 0], [length, 0], extra, radius=1)) is expected


@pytest.mark.parametrize(
    ("miss", "noise", "expected"), [(0.009, 0, True), (0.011, 0, False), (0.011, 0.002, True)]
)
def test_the_residual(miss, noise, expected):
    candidate = point(TALL, [10, 0, 0], [10, miss], rtol=1e-3)
    assert (residuals.normwise_residual(candidate, noise) <= 1) == expected


@pytest.mark.parametrize(
    ("miss", "noise", "expected"), [(0.0049, 0, True), (0.0051, 0, False), (0.0051, 0.001, True)]
)
def test_the_gradient(miss, noise, expected):
    candidate = point(TALL, [1, 0, 5], [1, miss], rtol=1e-3)
    assert (residuals.normwise_gradient(candidate, noise) <= 1) == expected


@pytest.mark.parametrize(("miss", "expected"), [(1e-11, True), (1e-9, False)])
def test_the_balanced_residual_sees_a_light_row(miss, expected):
    candidate = point(np.diag([1e12, 1]), [1e12, 1], [1, 1 + miss])
    assert residuals.normwise_residual(candidate, 0) <= 1
    assert (residuals.componentwise_residual(candidate) <= 1) == expected


def test_the_balanced_residual_does_not_overlook_the_damping_of_a_small_column():
    candidate = point(np.diag([1e12, 1]), [1e12, 1], [1, 1], damp=1)
    assert residuals.normwise_residual(candidate, 0) <= 1
    assert residuals.componentwise_residual(candidate) > 1


@pytest.mark.parametrize(("miss", "expected"), [(1e-12, True), (1e-7, False)])
def test_the_balanced_gradient_sees_a_small_column(miss, expected):
    A = np.array([[1, 1e-12], [1, -1e-12], [1, 0]])
    candidate = point(A, [3, 1, -1], [1, 1e12 * (1 + miss)])
    assert residuals.normwise_gradient(candidate, 0) <= 1
    assert (residuals.componentwise_gradient(candidate, resolved=False) <= 1) == expected


@pytest.mark.parametrize("resolved", [True, False])
def test_a_heavy_rows_rounding_excuses_a_gradient_only_if_the_method_resolved_it(resolved):
    A = np.array([[1e12, 1e12], [1, 0], [0, 1]])
    candidate = point(A, [1e12, 0, 0], [0.5, 0.5 + 2.0**-52])
    assert (residuals.componentwise_gradient(candidate, resolved=resolved) <= 1) == resolved


@pytest.mark.parametrize(
    ("keywords", "expected"),
    [({}, Status.STALLED), ({"rtol": 1e-10}, Status.SOLVED), ({"atol": 2}, Status.SOLVED)],
)
def test_only_the_default_tolerances_are_balanced(keywords, expected):
    candidate = point(np.diag([1e12, 1]), [1e12, 1], [1, 0], **keywords)
    assert judge(residuals.measure(candidate, Status.SOLVED)) is expected


def test_a_method_that_ran_out_of_steps_is_not_promoted():
    assert (
        judge(residuals.measure(point(TALL, [1, 2, 0], [1, 2]), Status.MAXITER)) is Status.MAXITER
    )
