"""The masked entries of a right side are missing data."""

import numpy as np
import pytest
import statsmodels.api as sm
from oracle import assert_close, matrix, random

import opsolve as ops
from opsolve import Unknown, lstsq, solve


def with_holes(rng, C):
    return np.ma.masked_invalid(np.where(rng.random(C.shape) < 0.3, np.nan, C))


def by_columns(A, C):
    return np.array([np.linalg.lstsq(A[~c.mask], c.compressed())[0] for c in C.T]).T


@pytest.mark.parametrize("dtype", [np.float64, np.complex128, np.float32])
@pytest.mark.parametrize("rows", [5, 30], ids=["least norm", "tall"])
def test_each_way_to_solve_leaves_them_out(rng, dtype, rows):
    A, X = matrix(rng, rows, 4, dtype), Unknown((4, 6))
    C = with_holes(rng, random(rng, (rows, 6), dtype))
    before, prepared = C.copy(), ops.prepare(A)
    prepared(C.filled(0))
    P = ops.Parameter(A.shape)
    for result in (
        solve(A @ X == C),
        lstsq(A, C),
        prepared(C),
        ops.global_lsqr(ops.Sandwich(A, None, dims=(4, 6)), C),
        ops.prepare(P @ X == C)({P: A}),
    ):
        assert result.x.dtype == dtype and type(result.x) is np.ndarray
        assert_close(result.x, by_columns(A, C), 1e-3 if dtype == np.float32 else 1e-8)
    np.testing.assert_array_equal(C.data, before.data)
    assert_close(prepared(C.filled(0)).x, np.linalg.lstsq(A, C.filled(0))[0], 1e-4)


def test_one_of_several_right_sides(rng):
    A, B = random(rng, (2, 9, 3))
    b, c = with_holes(rng, random(rng, 9)), random(rng, 9)
    expected = np.linalg.lstsq(np.r_[A[~b.mask], B], np.r_[b.compressed(), c])[0]
    assert_close(lstsq(ops.block([[A], [B]]), (b, c)).x, expected)


def test_they_are_no_data_and_have_no_residual(rng):
    A, y, x = random(rng, (40, 3)), with_holes(rng, random(rng, 40)), Unknown(3)
    fit, equation = sm.OLS(y.compressed(), A[~y.mask]).fit(), A @ x == y
    result = solve(equation, standard_errors=True)
    assert_close(result.standard_errors, fit.bse)
    assert_close(result[equation].compressed(), -fit.resid)
    chosen = (lstsq(*pair, damp=ops.GCV()).x for pair in [(A, y), (A[~y.mask], y.compressed())])
    assert_close(*chosen, 1e-2)


def test_a_constraint_holds_where_it_has_data():
    x, pins = Unknown(3), np.ma.masked_invalid([1, np.nan, 3])
    assert_close(solve(x == 7, subject_to=x == pins).x, [1, 7, 3])


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda x, data: x == data.data, "masked_invalid"),
        (lambda x, data: data == x, "cannot stand on the left"),
        (lambda x, data: data - x, "cannot stand on the left"),
        (lambda x, data: data * x, "cannot stand on the left"),
        (lambda x, data: [data, data] @ x, "whole right side"),
        (lambda x, data: x - data == 0, "whole right side"),
        (lambda x, data: x >= data, "whole right side"),
    ],
)
def test_elsewhere_they_are_refused(write, message):
    with pytest.raises((TypeError, ValueError), match=message):
        write(Unknown(2), np.ma.masked_invalid([1, np.nan]))


def test_lists_keep_their_masks():
    row, X = np.ma.masked_equal([1.0, -999, 3], -999), Unknown((2, 1, 3))
    assert_close(solve(X == [[row], [[4, 5, 6]]]).x.ravel(), [1, 0, 3, 4, 5, 6])
    assert_close(lstsq(np.ones((2, 1)), [row, np.array([3, 5, 7])]).x, [[2, 5, 5]])
    assert_close(lstsq(np.ones((3, 1)), [1, np.ma.masked, 3]).x, [2])
