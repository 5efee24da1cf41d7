"""Chains of the whole vocabulary give what NumPy gives on an array."""

import numpy as np
import pytest
import scipy.sparse.linalg as sla
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import assert_close, matrix, random

import opsolve as ops
from opsolve import Unknown, solve
from opsolve.forms.form import Whole, read_form

MODES = ["constant", "edge", "wrap", "reflect", "symmetric", "mean", "linear_ramp"]


def links(X, rng):
    """Return the functions that take an array of this shape."""
    shape, axis = X.shape, int(rng.integers(-X.ndim, X.ndim))
    n, last, norm = shape[axis], shape[-1], rng.choice([None, "ortho", "forward"])
    other, W, mask = int(rng.integers(X.ndim)), random(rng, shape), rng.random(shape) < 0.5
    M, v, k = random(rng, (n, 2)), random(rng, 3), int(rng.integers(-2, 3))
    picks, mode, grid = (
        rng.integers(n, size=(2, 1)),
        str(rng.choice(MODES)),
        np.cumsum(1 + rng.random(n)),
    )
    stack, tall = random(rng, (*shape[:-1], last, 2)), random(rng, (2, last, 3))
    found = [
        lambda X: np.cumsum(X, axis),
        lambda X: np.cumsum(X),
        lambda X: np.roll(X, (k, 1), (axis, other)),
        lambda X: np.roll(X, k),
        lambda X: np.pad(X, (1, 2), mode),
        lambda X: np.pad(X, 1, constant_values=(k, 2)),
        lambda X: np.pad(X, (2, 0), "linear_ramp", end_values=k),
        lambda X: np.pad(X, 1, "mean", stat_length=2),
        lambda X: np.pad(X, (0, 3), "reflect", reflect_type="odd"),
        lambda X: np.tril(X, k) + 2 * np.triu(X),
        lambda X: np.where(mask, X, W) + np.where(mask[..., :1], 0, X),
        lambda X: np.repeat(X, 2, axis),
        lambda X: np.repeat(X, 1 + np.arange(X.size) % 2),
        lambda X: np.tile(X, (2, 1)),
        lambda X: np.take(X, picks, axis),
        lambda X: np.take(X, [-1, 99], mode="wrap"),
        lambda X: np.moveaxis(X, axis, other),
        lambda X: np.swapaxes(X, axis, other),
        lambda X: np.squeeze(X),
        lambda X: np.expand_dims(X, axis),
        lambda X: np.dot(X, tall),
        lambda X: np.dot(v[0], X),
        lambda X: np.inner(X, W),
        lambda X: np.vdot(X, W + 1j),
        lambda X: np.tensordot(X, M, (axis, 0)),
        lambda X: np.tensordot(W, X, X.ndim),
        lambda X: np.outer(v, X),
        lambda X: np.einsum("...i,...ij->...j", X, stack),
        lambda X: np.einsum("...i,kij,j", X, tall, v),
        lambda X: np.einsum(X, [..., 0], v, [1], [1, ...]),
        lambda X: np.einsum("i...,i...->i", np.ravel(X), W.ravel()),
        lambda X: np.convolve(X.ravel(), v, ["full", "same", "valid"][k]),
        lambda X: np.convolve(random(np.random.default_rng(0), 6), X.ravel(), "same"),
        lambda X: np.fft.fft(X, max(n + k, 1), axis, norm),
        lambda X: np.fft.ifft(X, axis=axis, norm=norm),
        lambda X: np.fft.fftn(X, norm=norm),
        lambda X: np.fft.ifftshift(np.fft.fftshift(X, axis)),
        lambda X: np.conj(1j * X) + np.negative(X),
        lambda X: np.multiply(W, np.add(W, X)) - np.divide(X, 2),
        lambda X: np.subtract(W, X),
        lambda X: np.matmul(X, tall[0]),
        lambda X: np.add.reduce(X, axis=axis),
        lambda X: np.diff(X, axis=axis, prepend=0),
        lambda X: np.flip(X, axis).T,
        lambda X: np.stack([X, X.real], axis),
    ]
    if n >= 3:
        found += [
            lambda X: np.gradient(X, grid, axis=axis, edge_order=2),
            lambda X: np.gradient(X, 0.5, axis=axis),
        ]
    if n == 3:
        found += [lambda X: np.cross(X, v, axisa=axis), lambda X: np.cross(W, X, axis=axis)]
    if X.ndim >= 2:
        found += [lambda X: np.fft.ifft2(X, s=(2, 3)), lambda X: np.einsum("...ij->j...", X)]
    if X.ndim == 2 and shape[0] == last:
        found += [
            lambda X: np.einsum("ii->i", X),
            lambda X: np.einsum("ki,ij,kj->k", tall[..., 0], X, tall[..., 1]),
        ]
    return found


@pytest.mark.filterwarnings("ignore:numpy.dot received")  # the newest NumPy, of its own arrays
@settings(max_examples=400, deadline=None, derandomize=True, database=None)
@given(st.lists(st.integers(1, 4), min_size=1, max_size=3), st.integers(0, 10**6), st.booleans())
def test_a_chain(shape, seed, is_complex):
    rng, X = np.random.default_rng(seed), Unknown(tuple(shape))
    expression, want = X, (value := random(rng, X.shape, complex if is_complex else float))
    for _ in range(3):
        if want.ndim and want.size < 200:
            link = rng.choice(links(want, rng))
            expression, want = link(expression), np.asarray(link(want))
    assert expression.shape == want.shape
    scale = 1 + abs(want).max()
    assert abs(expression._value({X: value}) - want).max() < 1e-12 * scale
    op = expression.operator()
    y = random(rng, op.shape[0], complex if is_complex or op.dtype.kind == "c" else float)
    products = np.vdot(op.matvec(value.ravel()), y), np.vdot(value.ravel(), op.rmatvec(y))
    assert abs(products[0].real - products[1].real) < 1e-11 * scale * want.size
    form = read_form(Whole(op, None), [None], [None], np.dtype(complex))
    assert (
        not form.equations
        or abs(form.apply(value.ravel()) - op.matvec(value.ravel())).max() < 1e-12 * scale
    )


@pytest.mark.parametrize(
    "function",
    [
        lambda X, A: np.cumsum(X, axis=0) @ A,
        lambda X, A: np.einsum("ij,jk,kl", A, X, A),
        lambda X, A: np.tensordot(np.dot(A, X), A, 1),
        lambda X, A: np.fft.fft2(A @ X),
        lambda X, A: np.pad(np.roll(X, 1, 0), 2, "edge"),
        lambda X, A: np.tile(np.repeat(X, 2, 1), (2, 1)),
        lambda X, A: np.gradient(A @ X, axis=1),
    ],
)
def test_a_product_stays_one(rng, function):
    A, X, truth = matrix(rng, 70, 70), Unknown((70, 70)), random(rng, (70, 70))
    result = solve(function(X, A) == function(truth, A))
    assert result.method == "direct-product"
    assert_close(function(result.x, A), function(truth, A), 1e-9)


def test_single_precision_stays():
    x = Unknown(6)
    for function in (np.cumsum, np.gradient, lambda x: np.pad(x, 1, "mean"), np.fft.fft):
        assert solve(function(x) == function(np.ones(6, "f")) + 1).x.real.dtype == np.float32


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (np.log, TypeError, r"not linear.*log\(X\)"),
        (lambda X: np.maximum(X, 0), TypeError, "not linear"),
        (lambda X: np.einsum("ij,ij", X, X), TypeError, "not linear"),
        (lambda X: np.pad(X, 1, "median"), TypeError, "not linear"),
        (lambda X: np.sort(X), TypeError, "cannot take the term X"),
        (lambda X: 2 * (X == 1), TypeError, "both its sides"),
        (lambda X: np.linalg.matrix_norm(2 * X) <= 1, TypeError, "write np.linalg.norm"),
        (lambda X: np.zeros((2, 3)).__iadd__(X), TypeError, r"C = C \+ X"),
        (lambda X: np.dot(X, np.ones(2)), ValueError, "3 and 2 meet"),
        (
            lambda X: ops.asoperator(sla.aslinearoperator(np.ones((4, 6)))) @ X,
            ValueError,
            r"X\.ravel\(\).*dims=\(2, 3\)",
        ),
    ],
)
def test_errors_show_what_to_write(build, error, message):
    with pytest.raises(error, match=message):
        build(Unknown((2, 3), name="X"))
