import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from oracle import assert_close, random

import opsolve as ops
from opsolve import MultiSandwich, Sandwich, Unknown, solve


def test_an_expression_is_the_operator_that_one_would_build(rng, no_dense):
    A, B = random(rng, (2, 3, 3))
    X, Y = Unknown((3, 3)), Unknown((3, 3))
    assert type((A @ X @ B).operator()) is type((-2 * (A @ (B @ X)) @ B).operator()) is Sandwich
    assert [type(op) for _, op in (A @ X + X @ B).operator()._terms] == [Sandwich, Sandwich]
    assert (Y + X).unknowns == (X, Y) and Y in (X + Y).unknowns
    assert solve(A @ X == B - X @ B).method == "direct-schur"
    assert solve(A @ X @ B == Y @ A + 1).method == "direct-two-unknowns"


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda X: X @ X.T, TypeError, r"not linear.*X @ X\.T"),
        (lambda X: X * X, TypeError, "not linear"),
        (lambda X: X**2, TypeError, "not linear"),
        (lambda X: 1 / X, TypeError, "not linear"),
        (lambda X: np.ones((4, 5)) @ X, ValueError, r"\[4x5\] @ X.*expected 2 columns"),
        (lambda X: X + X.T, ValueError, r"X\.T has shape \(3, 2\)"),
        (lambda X: np.ones(3) == X, ValueError, r"expected \(2, 3\)"),
        (lambda X: X * np.ones((3, 3)), ValueError, "use @"),
        (lambda X: X + np.nan, ValueError, "NaN"),
        (lambda X: X[5], IndexError, "cannot index X"),
        (lambda X: bool(X == 0), TypeError, "pass it to solve"),
        (lambda X: solve(X), TypeError, "lhs == rhs"),
        (lambda X: solve([]), ValueError, "lhs == rhs"),
        (lambda X: solve(X == 0, near=np.ones((2, 3))), TypeError, "dict"),
        (lambda X: solve(X == 0, near={Unknown(2): 0}), ValueError, "near has the key"),
        (lambda X: solve(X == 0, x0={X: np.ones((3, 2))}), ValueError, r"x0\[X\]"),
        (lambda X: solve(X == 0, structure=ops.Real()), TypeError, "Unknown"),
        (lambda X: np.unique(X), TypeError, "unique cannot take the term X.*LinearMap"),
        (lambda X: X[:, :1] + X[:1], ValueError, "on one side only"),
        (lambda X: np.kron(X, X), TypeError, "not linear"),
        (lambda X: np.vstack([X, X.T]), ValueError, "cannot join"),
        (lambda X: np.ones((4, 3, 3)) @ X, ValueError, "expected 2 columns"),
        (lambda X: np.median(X), TypeError, "LinearMap"),
        (lambda X: np.linalg.multi_dot([np.eye(2), X]), TypeError, "with @"),
        (lambda X: np.eye(2).dot(X) == 0, TypeError, r"A\.dot\(X\)"),
        (lambda X: X.flatten(), AttributeError, "ravel"),
        (lambda X: scipy.sparse.csr_matrix(np.ones((2, 3))) * X, TypeError, "expected @"),
        (lambda X: Sandwich(np.eye(2), np.eye(3)) * X, TypeError, "expected @"),
        (lambda X: X + X[0], ValueError, r"has shape \(3,\).*v\[None, :\]"),
        (lambda X: ops.prepare(X), TypeError, r"operator\(\) and, separately, the structure"),
        (lambda X: ops.lstsq(abs, 0), TypeError, "LinearMap"),
        (lambda X: solve(X == 0)[Unknown(2) + 1], KeyError, "not one of the unknowns"),
        (lambda X: solve(X == 0, damp="gcv"), TypeError, r"GCV\(\)"),
        (
            lambda X: ops.Fixed(np.eye(2, dtype=int), 1).parametrize((2, 2)),
            TypeError,
            "bool",
        ),
        (lambda X: ops.Toeplitz & ops.Real(), TypeError, r"Toeplitz\(\.\.\.\)"),
        (lambda X: Unknown(2, 3), TypeError, r"Unknown\(\(2, 3\)\)"),
        (lambda X: Unknown((2, 3), ops.Symmetric()), ValueError, "square"),
        (lambda X: Unknown((2, 2), ops.Symmetric), TypeError, r"Symmetric\(\.\.\.\)"),
    ],
)
def test_errors_name_the_term(build, error, message):
    with pytest.raises(error, match=message):
        build(Unknown((2, 3), name="X"))


def test_vectors_entries_and_frames(rng):
    A, b = random(rng, (3, 3)), random(rng, 3)
    x, X = Unknown(3), Unknown((3, 3))
    assert_close(solve(A @ x == b).x, np.linalg.solve(A, b))
    assert_close(solve(x @ A == b).x, np.linalg.solve(A.T, b))
    assert_close(solve(b @ X @ b == 1).x, np.outer(b, b) / (b @ b) ** 2)
    assert_close(solve([X[0, 1] == 5, x[2] == X[0, 1] + 1])[x], [0, 0, 6])
    assert_close(solve(X @ pd.DataFrame(A) == pd.DataFrame(A)).x, np.eye(3))


def test_operators_on_tuples_of_expressions(rng):
    A, B, C = random(rng, (3, 3, 3))
    X, Y = Unknown((3, 3)), Unknown((3, 3))
    multi = MultiSandwich([(A, B), (B, A)])
    assert_close(solve(multi.apply((X, Y)) == C).x, ops.lstsq(multi, C).x)
    assert_close(solve(multi.apply((X, C)) == A @ B + B @ C @ A).x, np.eye(3))
    L = Sandwich(A, B)
    top, bottom = ops.block([[L, L], [None, 2 * L]]).apply((X, Y))
    assert_close(solve([top == 3 * A @ B, bottom == 2 * A @ B]).x, [2 * np.eye(3), np.eye(3)])


def test_unknowns_take_their_dtype_from_the_data():
    A, X = np.array([[2, 1], [0, 1]], np.float32), Unknown((2, 2))
    assert solve([A @ X + 0.1 * X.T == A, X[0] == 0.1]).x.dtype == np.float32
    assert solve(A @ X == 1j).x.dtype == np.complex64
    assert solve(X == A).x.dtype == np.float32
    assert solve(X == 0.1).x.tolist() == [[0.1, 0.1], [0.1, 0.1]]


def test_an_unknown_without_x0_starts_from_its_near():
    x, y = Unknown(1), Unknown(1)
    assert_close(solve(x + y == 0, x0={x: [2]}, near={y: [4]}).x, [-1, 1])


@pytest.mark.parametrize("method", ["auto", "lsqr"])
def test_a_scalar_expression_broadcasts(rng, dtype, method):
    A, B, C = random(rng, (3, 4, 2), dtype)
    X, t = Unknown((2, 2)), Unknown(())
    result = solve(t * B + A @ X - (X[0, 1] + 2) == C, method=method)
    M = np.column_stack([np.kron(A, np.eye(2)) - [0, 1, 0, 0], B.ravel()])
    assert_close(result.x, np.linalg.pinv(M) @ (C + 2).ravel())
    assert_close(solve(t == C, method=method).x, C.mean())
    assert_close(solve(t * scipy.sparse.eye(2) == 3 * np.eye(2), method=method).x, 3)
    assert np.shape(t * B) == (4, 2)
