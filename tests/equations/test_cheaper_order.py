"""Stacking a list changes the work, and never the answer."""

import numpy as np
import oracle
import pytest
from oracle import assert_close, matrix, random

from opsolve import Parameter, Unknown, prepare, solve


def check(rng, sides, shapes, dtype, **keywords):
    data = [random(rng, side.shape, dtype) for side in sides(*map(np.zeros, shapes))]
    unknowns = [Unknown(shape) for shape in shapes]
    result = solve([side == C for side, C in zip(sides(*unknowns), data, strict=True)], **keywords)
    expected = oracle.solve(lambda Xs: sides(*Xs), data, shapes, [], **keywords)
    assert result.converged
    assert_close([result[X] for X in unknowns], expected.x)
    return result


@pytest.mark.parametrize("keywords", [{}, {"damp": 0.3}], ids=str)
def test_a_list_of_slices_is_one_equation(rng, dtype, keywords):
    A, B, order = (
        matrix(rng, 18, 3, dtype, rank=2),
        random(rng, (18, 2), dtype),
        rng.permutation(20),
    )
    for shapes, sides in [
        ([(3, 20)], lambda X: [A @ X[:, j] for j in order]),
        ([(20, 3)], lambda X: [X[j] @ A.T for j in [*order[2:], order[5]]]),
        ([(3, 20)], lambda X: [A @ X[:, j + 1] - 2 * B @ X[:2, j].conj() for j in range(19)]),
        ([(3, 20), (20, 2)], lambda X, Y: [A @ X[:, j] + B @ Y[j] for j in order]),
        ([(2, 20, 2)], lambda X: [B @ X[:, j] for j in order]),
    ]:
        assert "equations 1," in check(rng, sides, shapes, dtype, **keywords).explain()


def test_slices_with_other_coefficients_stay_apart(rng, dtype):
    A = random(rng, (2, 18, 2), dtype)
    check(rng, lambda X: [A[j % 2] @ X[:, j] for j in range(40)], [(2, 40)], dtype)


def test_a_list_of_constraints_keeps_each_dual(rng):
    A, C, X = rng.normal(size=(25, 18)), Parameter((25, 20)), Unknown((18, 20))
    low = -rng.random((18, 20)) / 9
    whole, listed = X >= low, [X[:, j] >= low[:, j] for j in range(20)]
    solver = prepare([A @ X[:, j] == C[:, j] for j in range(20)], subject_to=listed)
    for data in rng.normal(size=(2, 25, 20)):
        found, expected = solver({C: data}), solve(A @ X == data, subject_to=whole)
        assert_close(found.x, expected.x)
        assert_close(np.transpose([found.dual(each) for each in listed]), expected.dual(whole))
