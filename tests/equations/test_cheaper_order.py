"""Sampling, thin factors and stacked lists change the work, and never the answer."""

import numpy as np
import oracle
import pytest
from oracle import assert_close, matrix, random

from opsolve import Parameter, Unknown, prepare, solve
from opsolve.forms.read_terms import pieces_of
from opsolve.forms.sizes import Measure
from opsolve.operators.composite import Product
from opsolve.operators.sampled import Sampled


def check(rng, sides, shapes, dtype, **keywords):
    data = [random(rng, side.shape, dtype) for side in sides(*map(np.zeros, shapes))]
    unknowns = [Unknown(shape) for shape in shapes]
    result = solve([side == C for side, C in zip(sides(*unknowns), data, strict=True)], **keywords)
    expected = oracle.solve(lambda Xs: sides(*Xs), data, shapes, [], **keywords)
    assert result.converged
    assert_close([result[X] for X in unknowns], expected.x)
    return result


@pytest.mark.parametrize("keywords", [{}, {"damp": 0.3}], ids=str)
def test_a_sampled_product_is_that_product_sampled(rng, dtype, keywords):
    A, B, U = (
        matrix(rng, 150, 4, dtype, rank=3),
        random(rng, (120, 3), dtype),
        matrix(rng, 900, 2, dtype),
    )
    i, j, k = rng.integers(120, size=90), rng.integers(20, size=90), rng.integers(900, size=90)
    for shape, side in [
        ((4, 3), lambda X: (A @ X @ B.T)[i, i[::-1]]),
        ((2, 20), lambda X: (U @ X)[k, j]),
        ((20, 2), lambda X: (2 * X @ U.T)[j, k]),
        ((2, 2, 10), lambda X: (U @ X)[j % 2, k, j // 2]),
    ]:
        op = side(Unknown(shape)).operator()
        assert isinstance(op, Sampled)
        plain = Product(op._operands, op.input_shape, op.output_shape)
        assert_close(op.todense(), plain.todense())
        assert_close(op.rmatmat(np.eye(90)), plain.todense().conj().T)
        x, y = rng.random(op.shape[1]), rng.random(90)
        assert_close(Measure()(op).rows(x), Measure()(plain).rows(x))
        assert_close(Measure()(op).columns(y), Measure()(plain).columns(y))
        check(rng, lambda X, side=side: [side(X)], [shape], dtype, **keywords)


@pytest.mark.parametrize("count", [20, 19, 25])
def test_a_thin_factor_goes_into_a_long_sum(rng, dtype, count):
    """With 19 entries one of them serves two terms, and with 25 some serve none."""
    parts, V = random(rng, (20, 12, 12), dtype), random(rng, (12, 3), dtype)

    def whole(t):
        return sum(t[e % count] * K for e, K in enumerate(parts[1:], 1)) - t[0] * parts[0]

    for side in (lambda t: whole(t) @ V, lambda t: V.T @ whole(t)):
        check(rng, lambda t, side=side: [side(t)], [(count,)], dtype, damp=0.1)
        assert len(pieces_of(side(Unknown(count)).operator())) == (1 if count >= 20 else 20)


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


def test_sampled_rows_that_outgrow_both_the_product_and_the_memory_are_not_stored(rng, monkeypatch):
    A, X = random(rng, (200, 100), float), Unknown((100, 100))
    i, j = rng.integers(200, size=(2, 1000))
    assert isinstance((A @ X @ A.T)[i, j].operator(), Sampled)
    monkeypatch.setattr("opsolve._memory.MEMORY", 2**20)
    monkeypatch.setattr("opsolve._memory._SPARE", 0)
    assert not isinstance((A @ X @ A.T)[i, j].operator(), Sampled)
    assert isinstance((A @ X @ A.T)[i[:300], j[:300]].operator(), Sampled)
