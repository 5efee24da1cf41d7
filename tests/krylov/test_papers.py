"""The three papers' examples. A printed answer must agree to its last digit."""

import numpy as np
import papers
import pytest
from numpy.linalg import norm
from numpy.testing import assert_allclose
from oracle import assert_close, flat

from opsolve import (
    Fixed,
    MultiSandwich,
    Sandwich,
    Symmetric,
    SymmetricSubmatrix,
    global_lsqr,
    gltr,
    lsqr,
    lstsq,
)

RULE = {"rtol": 0, "atol": 1e-10}


def assert_printed(actual, printed):
    assert_allclose(flat(actual), flat(printed), rtol=0, atol=5e-5)


@pytest.mark.parametrize("run", papers.XU_PENG.runs, ids=lambda run: run.radius)
def test_xu_peng_example_17(run):
    data = papers.XU_PENG
    op = Sandwich(data.A, data.B)
    result = gltr(op, data.C, run.radius, **RULE)
    assert result.iterations <= run.printed_steps + 5
    for found in (
        result,
        *(lstsq(op, data.C, radius=run.radius, method=m) for m in ("auto", "lstr")),
    ):
        assert_printed(found.x, run.X)
        assert_close(found.multiplier, run.multiplier_recomputed)


def test_karimi_example_1():
    data = papers.KARIMI
    op = MultiSandwich([(data.A, data.B), (data.C, data.D)])
    guess = data.nearest.X_near, data.nearest.Y_near
    for run, near in ((data.least_norm, None), (data.nearest, guess)):
        result = global_lsqr(op, data.E, near=near, **RULE)
        assert result.iterations <= run.printed_steps + 5
        assert_printed(result.x, (run.X, run.Y))
        assert_printed(lstsq(op, data.E, near=near).x, (run.X, run.Y))
    assert_printed(norm(flat(result.x) - flat(guess)) ** 2, data.nearest.squared_distance)


@pytest.mark.parametrize("solver", [global_lsqr, lstsq])
@pytest.mark.parametrize(
    ("example", "least"),
    [(papers.karimi_2, papers.KARIMI_2_NORM), (papers.karimi_3, papers.KARIMI_3_NORM)],
)
def test_karimi_examples_2_and_3(example, least, solver):
    pairs, E = example()
    result = solver(MultiSandwich(pairs), E, rtol=1e-13)
    assert result.residual_norm <= 1e-12 * norm(E)
    assert abs(norm(flat(result.x)) - least) < 1e-8


@pytest.mark.parametrize("weighted", [False, True])
def test_wang_feng_example_1(weighted):
    data = papers.WANG_FENG
    op, F, X_bar = (
        Sandwich(data.A, data.B),
        SymmetricSubmatrix(5, 3, weighted=weighted),
        np.pad(data.X0, (0, 2)),
    )
    result = lsqr(op @ F, data.C - data.A @ X_bar @ data.B, **RULE)
    assert result.iterations <= data.printed_steps + 5
    assert_allclose(X_bar + F.apply(result.x), data.X, rtol=0, atol=1e-11)
    assert_close(result.residual_norm, data.residual_norm, 1e-14)
    structured = lstsq(op, data.C, structure=Symmetric() & Fixed(np.s_[:3, :3], data.X0))
    assert_allclose(structured.x, data.X, rtol=0, atol=1e-11)


@pytest.mark.parametrize(("weighted", "off", "corner"), [(False, 0.4, 0.2), (True, 1 / 3, 1 / 3)])
def test_the_case_that_tells_the_two_constraint_matrices_apart(weighted, off, corner):
    F = SymmetricSubmatrix(2, 1, weighted=weighted)
    assert_close(F.apply(lsqr(Sandwich([[1, 1]], [[1], [1]]) @ F, [[1]]).x), [0, off, off, corner])


@pytest.mark.parametrize(("n", "k"), [(5, 3), (4, 0), (3, 3), (1, 0)])
def test_the_constraint_matrices(n, k):
    order = [(i, j) for j in range(n) for i in range(max(j, k), n)]  # their equation (4)
    F, F_bar = (SymmetricSubmatrix(n, k, weighted=w).todense() for w in (False, True))
    expected = np.zeros((n, n, len(order)))
    for column, (i, j) in enumerate(order):
        expected[i, j, column] = expected[j, i, column] = 1
    np.testing.assert_array_equal(F, expected.reshape(n * n, len(order)))
    np.testing.assert_array_equal(F.T @ F, np.diag([1 if i == j else 2 for i, j in order]))
    assert_allclose(F_bar.T @ F_bar, 2 * np.eye(len(order)))
