"""NumPy's vocabulary gives, on an expression, the map that it gives on an array."""

import numpy as np
import oracle
import pytest
from oracle import assert_close, matrix, random

import opsolve as ops
from opsolve import Unknown, solve
from opsolve.testing import check_operator

RNG = np.random.default_rng(1)
A, B, STACK, WIDE = (random(RNG, shape) for shape in [(5, 3), (4, 2), (2, 5, 3), (2, 4, 3)])

ON_MATRICES = {
    "sum": lambda X: X.sum(),
    "column sums": lambda X: np.sum(X, axis=0),
    "row sums, kept": lambda X: X.sum(-1, keepdims=True),
    "mean": lambda X: np.mean(X + 1),
    "centred": lambda X: X - X.mean(axis=0, keepdims=True),
    "trace": lambda X: np.trace(A @ X, 1),
    "diagonal": lambda X: np.diagonal(X, -1),
    "diag of a matrix": lambda X: np.diag(X),
    "diag of a vector": lambda X: np.diag(X[0], -2),
    "reshape": lambda X: np.reshape(X + A[:3, :1], (2, -1)),
    "reshape by columns": lambda X: X.reshape(6, 2, order="F"),
    "ravel": lambda X: np.ravel(X @ B),
    "transpose": lambda X: np.transpose(X) + X.transpose(1, 0) + X.mT,
    "real and imaginary": lambda X: np.real(X) + 2 * X.imag,
    "imaginary": lambda X: np.imag(A @ X)[1:] + (A @ X)[:-1],
    "diff": lambda X: np.diff(X, 2),
    "diff with ends": lambda X: np.diff(X, axis=0, prepend=1, append=X[:1]),
    "flip": lambda X: np.flip(X) + np.flip(X, 1),
    "kron on the left": lambda X: np.kron(B, X),
    "kron on the right": lambda X: np.kron(X, B[0]),
    "concatenate": lambda X: np.concatenate([X, A @ X, np.ones((1, 4))]),
    "concatenate flat": lambda X: np.concatenate([X, X @ B], axis=None),
    "stack": lambda X: np.stack([X, 2 * X + 1, A[:3] @ X], axis=1),
    "stack of scalars": lambda X: np.stack([X.sum(), X[0, 0], X.trace()]),
    "hstack": lambda X: np.hstack([X @ B, A[:3] @ X]),
    "hstack of vectors": lambda X: np.hstack([X[0], 1, X[:, 1]]),
    "vstack": lambda X: np.vstack([X[0], A @ X]),
    "block": lambda X: np.block([[X, X @ B], [A @ X, np.zeros((5, 2))]]),
    "block with a transpose": lambda X: np.block([[np.eye(3), X], [X.T, np.eye(4)]]),
    "stack on the left": lambda X: STACK @ X,
    "stack on the right": lambda X: X @ WIDE,
    "stacks on both sides": lambda X: STACK @ X @ WIDE,
    "stack and a vector": lambda X: (STACK @ X[:, 0])[:, :3] + X[0] @ WIDE,
    "traces of a stack": lambda X: (STACK @ X).trace(axis1=1, axis2=2),
    "a repeated row": lambda X: A @ X + X[:1],
    "a repeated column": lambda X: X[:, :1] * A[:3] + A[2:] + X[0, None, :3],
    "listed rows": lambda X: A[:, :2] @ X[[2, 0]][..., ::2],
}
ON_STACKS = {
    "matrix on the left": lambda X: A @ X,
    "matrix on the right": lambda X: X @ B,
    "vectors": lambda X: (A[0] @ X)[:, 1:] + X @ B[:, 0],
    "stack on the left": lambda X: STACK @ X,
    "stack on the right": lambda X: X @ WIDE,
    "stacks that broadcast": lambda X: STACK[:, None] @ X,
    "transpose": lambda X: np.transpose(X, (1, 2, 0)) @ B[:2],
    "mT": lambda X: X.mT @ A.T,
    "sum": lambda X: X.sum((0, 2)) + X.mean(2)[0],
    "diagonal": lambda X: X.diagonal(1, 0, 2),
    "kron": lambda X: np.kron(B, X),
    "mixed index": lambda X: X[0, :, [1, 3]],
}
CASES = [
    pytest.param(shape, function, id=f"{len(shape)} axes, {name}")
    for shape, functions in (((3, 4), ON_MATRICES), ((2, 3, 4), ON_STACKS))
    for name, function in functions.items()
]


@pytest.mark.parametrize(("shape", "function"), CASES)
def test_the_value_and_the_adjoint(rng, dtype, shape, function):
    X, value = Unknown(shape), random(rng, shape, dtype)
    expression, want = function(X), function(value)
    assert (expression.shape, expression.ndim, expression.size) == (
        want.shape,
        want.ndim,
        want.size,
    )
    assert_close(solve(X == value)[expression], want)
    check_operator(expression.operator())


@pytest.mark.parametrize(("shape", "function"), CASES)
def test_the_form_has_the_same_least_norm_answer(rng, dtype, only, shape, function):
    only("assembled", "normal_equations", "assembled_gram")
    C = random(rng, function(np.zeros(shape)).shape, dtype)
    result = solve(function(Unknown(shape)) == C, damp=0.1, method="direct")
    assert_close(result.x, oracle.solve(lambda X: function(X[0]), C, [shape], [], damp=0.1).x)
    assert result.x.dtype == dtype


def test_it_keeps_single_precision():
    X, C = Unknown((3, 3)), np.ones((3, 3), np.float32)
    equations = [X - X.mean(0, keepdims=True) == C, np.diff(X.real) == 0, X.trace() == 1]
    assert solve(equations).x.dtype == np.float32


def test_it_loses_no_fast_method(rng):
    n = 40
    F, G, C, D = matrix(rng, n, n), matrix(rng, n, n), *random(rng, (2, n, n))
    X, x, offset = Unknown((n, n)), Unknown(n), Unknown((1, n))
    tall, data, steps = random(rng, (3, n, n)), random(rng, (3, n, n)), np.diff(np.eye(n), axis=0)
    pairs = [
        (np.vstack([F @ X, X @ G]) == np.vstack([C, D]), [F @ X == C, X @ G == D]),
        (np.hstack([F @ X, X @ G]) == np.hstack([C, D]), [F @ X == C, X @ G == D]),
        (np.stack([F @ X, X @ G]) == np.stack([C, D]), [F @ X == C, X @ G == D]),
        ([X == C, np.diff(X, axis=0) == 0], [X == C, steps @ X == 0]),
        ([F @ X == C, X.sum(axis=1) == 1], [F @ X == C, X @ np.ones(n) == 1]),
        ((F @ X + X @ G).ravel() == C.ravel(), F @ X + X @ G == C),
        (F @ np.flip(X) @ G == C, F[:, ::-1] @ X @ G[::-1] == C),
        (tall @ X == data, np.vstack(tall) @ X == np.vstack(data)),
        (X @ tall == data, X @ np.hstack(tall) == np.hstack(data)),
        (tall @ X @ tall == data, [M @ X @ M == E for M, E in zip(tall, data, strict=True)]),
        (F @ X + offset == C, F @ X + np.ones((n, 1)) @ offset == C),
        (F @ X + x[None, :] == C, F @ X + np.ones((n, 1)) @ offset == C),
    ]
    for k, (spelt, plain) in enumerate(pairs):
        first, second = solve(spelt), solve(plain)
        assert first.method == second.method, k
        assert_close(first[X], second[X], 1e-7)
    first = solve(F @ np.diag(x) @ G == C)
    second = solve(F @ Unknown((n, n), ops.Diagonal()) @ G == C)
    assert first.method == second.method
    assert_close(first.x, second.x.diagonal())


def test_a_result_gives_the_value_of_an_equation(rng):
    X, C = Unknown((3, 2)), random(rng, (5, 2))
    equation = A @ X == C
    result = solve(equation)
    assert_close(result[equation], A @ result.x - C)


def test_a_factor_of_a_tensor_is_one_product(rng):
    (B, C), T, A = rng.random((2, 12, 4)), rng.random((30, 12, 12)), ops.Unknown((30, 4))
    result = ops.solve(np.einsum("ir,jr,kr->ijk", A, B, C) == T)
    assert result.method == "direct-product"
    columns = (B[:, None] * C).reshape(-1, 4)
    assert_close(result.x, np.linalg.lstsq(columns, T.reshape(30, -1).T)[0].T)
