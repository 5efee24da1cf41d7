"""Operators from outside get the methods of their matrices, and never another's answer."""

import numpy as np
import pylops
import pytest
import scipy.ndimage as ndi
import scipy.signal
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from numpy.linalg import norm
from oracle import assert_close, matrix, random
from pylops import signalprocessing as signal

import opsolve as ops
from opsolve import LinearMap, Unknown, asoperator, lstsq, solve
from opsolve._forcing import forcing
from opsolve.forms.read_terms import OpaqueError, pieces_of
from opsolve.recognition.explicit import Recogniser
from opsolve.testing import check_operator

RNG = np.random.default_rng(5)
DIMS, CUBE, N = (18, 15), (7, 6, 8), 270
A, B, Z = (
    matrix(RNG, 20, 18, condition=1e4),
    matrix(RNG, 15, 15, condition=1e3),
    matrix(RNG, 18, 18, complex),
)
WEIGHTS, KERNEL = RNG.uniform(0.5, 2, DIMS), RNG.random((5, 5))
SCATTERED = sp.random_array((400, N), density=0.01, rng=RNG, format="csr")


def by_hand(forward, adjoint, dims=DIMS, dtype=float):
    return LinearMap(forward, adjoint, dims, forward(np.zeros(dims)).shape, dtype)


def hidden(M):
    return sla.LinearOperator(M.shape, M.dot, M.conj().T.dot, dtype=M.dtype)


def near_miss(size):
    def spike(X, to, source):
        Y = np.zeros((20, 15) if to[0] == 19 else DIMS)
        Y[to] = size * X[source]
        return Y

    return by_hand(
        lambda X: A @ X @ B + spike(X, (19, 2), (3, 4)),
        lambda Y: A.T @ Y @ B.T + spike(Y, (3, 4), (19, 2)),
    )


def radon():
    t, h, p = np.arange(30.0), np.arange(9.0), np.linspace(-1, 1, 8)
    return signal.Radon2D(t, h, p, kind="linear")


#: Each operator, with the number of terms that it has along the axes. Zero is one sparse matrix.
CATALOGUE = {
    "a product": (lambda: by_hand(lambda X: A @ X @ B, lambda Y: A.T @ Y @ B.T), 1),
    "a complex one": (lambda: by_hand(Z.dot, Z.conj().T.dot, dtype=complex), 1),
    "Sylvester": (lambda: by_hand(lambda X: A[2:] @ X + X @ B, lambda Y: A[2:].T @ Y + Y @ B.T), 2),
    "a blur": (lambda: by_hand(*2 * [lambda X: ndi.gaussian_filter(X, 0.7)]), 1),
    "a singular Laplacian": (lambda: by_hand(ndi.laplace, ndi.laplace), 2),
    "one in a cube": (lambda: by_hand(ndi.laplace, ndi.laplace, CUBE), 3),
    "a blur on four axes": (
        lambda: by_hand(*2 * [lambda X: ndi.gaussian_filter(X, 0.5)], (4, 5, 3, 4)),
        1,
    ),
    "a flat product": (lambda: asoperator(hidden(np.kron(A, B)), dims=DIMS, dimsd=(20, 15)), 1),
    "an FFT": (lambda: by_hand(np.fft.fft2, lambda Y: N * np.fft.ifft2(Y), dtype=complex), 1),
    "one entry off": (lambda: near_miss(1e-3), 2),
    "one entry barely off": (lambda: near_miss(1e-9), 2),
    "weights": (lambda: by_hand(WEIGHTS.__mul__, WEIGHTS.__mul__), 0),
    "an uneven stencil": (
        lambda: by_hand(lambda X: WEIGHTS * ndi.laplace(X), lambda Y: ndi.laplace(WEIGHTS * Y)),
        0,
    ),
    "a convolution": (lambda: signal.Convolve2D(DIMS, KERNEL, offset=(2, 2)), 0),
    "a long filter": (lambda: signal.Convolve1D(N, KERNEL[0], offset=2), 0),
    "scattered entries": (lambda: hidden(SCATTERED), 0),
    "a transposition": (lambda: pylops.Transpose(DIMS, (1, 0)), 0),
    "a restriction": (lambda: pylops.Restriction(DIMS, [1, 4, 5, 11], axis=1), 1),
    "an interpolation": (lambda: signal.Bilinear(RNG.uniform(0, 13, (2, 150)), DIMS), 0),
    "an integral": (lambda: pylops.CausalIntegration(DIMS, axis=0), 1),
    "a gradient": (lambda: pylops.Gradient(DIMS, kind="forward"), 2),
    "a chain": (
        lambda: 2 * pylops.FirstDerivative(DIMS, axis=0).H @ pylops.Smoothing1D(3, DIMS, axis=1),
        1,
    ),
    "a sum of SciPy's": (lambda: hidden(SCATTERED) - 3 * hidden(SCATTERED[::-1]), 0),
    "a Kronecker product": (
        lambda: pylops.Kronecker(pylops.MatrixMult(A), pylops.SecondDerivative(15)),
        1,
    ),
    "a Radon transform": (radon, 0),
    "nothing of the kind": (lambda: hidden(matrix(RNG, 300, N)), None),
}


def terms_along_axes(op):
    try:
        terms = [piece.term for piece in pieces_of(op)]
    except OpaqueError:
        return None
    return sum(len(term.factors) > 1 for term in terms)


@pytest.mark.parametrize("name", CATALOGUE)
def test_what_is_recognised_and_its_answer(rng, name):
    op, count = asoperator(CATALOGUE[name][0]()), CATALOGUE[name][1]
    found = Recogniser(np.dtype(float)).explicit_forms([op], np.inf)[0]
    assert terms_along_axes(found) == count
    M = np.column_stack([op.matvec(e) for e in np.eye(op.shape[1])])
    assert_close(found.todense(), M, 1e-13)
    b, values = random(rng, op.shape[0], op.dtype), np.linalg.svd(M, compute_uv=False)
    condition = values[0] / values[values > 1e-12 * values[0]][-1]
    result = ops.prepare(op)(b)
    assert_close(result.x.ravel(), np.linalg.lstsq(M, b, 1e-12)[0], max(1e-8, 1e-13 * condition))
    assert result.residual_norm == pytest.approx(norm(M @ result.x.ravel() - b), abs=1e-8)


class Counted:
    def __init__(self, forward, adjoint, dims):
        self.products = 0
        self.op = by_hand(self._counting(forward), self._counting(adjoint), dims)

    def _counting(self, function):
        def counted(X):
            self.products += 1
            return function(X)

        return counted


def test_a_severe_blur_gets_the_method_of_its_matrices(rng):
    F = ndi.gaussian_filter1d(np.eye(60), 3, axis=0)
    blur, C = Counted(*2 * [lambda X: ndi.gaussian_filter(X, 3)], (60, 60)), random(rng, (60, 60))
    result = lstsq(blur.op, C, damp=1e-5)
    assert_close(result.x, lstsq(ops.Sandwich(F, F.T), C, damp=1e-5).x, 1e-8)
    assert blur.products < 400


@pytest.mark.parametrize("is_separable", [True, False])
def test_an_easy_problem_loses_little_to_the_probes(rng, is_separable):
    F, M = matrix(rng, 300, 300, condition=1.1), matrix(rng, 900, 900, condition=1.1)
    functions = (F.dot, F.T.dot, (300, 3)) if is_separable else (M.dot, M.T.dot, (900,))
    plain, probed = Counted(*functions), Counted(*functions)
    C = random(rng, functions[2])
    with forcing("lsqr", "unprobed"):
        want = lstsq(plain.op, C).x
    assert_close(lstsq(probed.op, C).x, want, 1e-9)
    assert probed.products <= plain.products + 10


def test_a_named_method_never_probes(rng, monkeypatch):
    monkeypatch.delattr(Recogniser, "explicit_forms")
    assert lstsq(by_hand(WEIGHTS.__mul__, WEIGHTS.__mul__), WEIGHTS, method="lsqr").converged


def test_an_operator_that_rounds_to_single_precision_has_no_stand_in():
    op = by_hand(lambda X: (A @ X @ B).astype("f").astype("d"), lambda Y: A.T @ Y @ B.T)
    assert Recogniser(np.dtype(float)).explicit_forms([op], np.inf)[0] is op


def test_an_operator_that_has_changed_since_prepare_gets_its_own_answer(rng):
    weights, C = WEIGHTS.copy(), random(rng, DIMS)
    solver = ops.prepare(by_hand(lambda X: weights * X, lambda Y: weights * Y))
    weights[3, 4] *= 1.5
    assert_close(solver(C).x, C / weights, 1e-8)


def test_constraints_and_their_operators_are_recognised(rng):
    y, x = rng.normal(np.linspace(0, 1, 3000) ** 2, 0.1), Unknown(3000)
    bends = asoperator(pylops.SecondDerivative(3000)) @ x >= 0
    result = solve(asoperator(pylops.Identity(3000)) @ x == y, subject_to=bends)
    assert result.method == "interior-point"
    assert_close(result.x, solve(x == y, subject_to=np.diff(x, 2) >= 0).x, 1e-10)


@pytest.mark.parametrize("boundary", ["constant", "wrap", "symmetric"])
@pytest.mark.parametrize("is_weighted", [False, True])
def test_a_convolution_is_preconditioned_beside_penalties_and_weights(rng, boundary, is_weighted):
    n, i = 70, np.arange(-6, 7)
    psf = 1.0 * (np.hypot(i[:, None], i) <= 6) * (1 + np.cos(i[:, None] * i) / 2)

    def blur(X):
        return scipy.signal.fftconvolve(np.pad(X, 6, boundary), psf / psf.sum(), "valid")

    X, C, op = Unknown((n, n)), random(rng, (n, n)), by_hand(blur, blur, (n, n))
    W = rng.uniform(0.8, 1.25, (n, n)) if is_weighted else 1
    equations = [W * op.apply(X) == W * C, 0.02 * np.diff(X) == 0]
    result, plain = (solve(equations, damp=0.01, method=name) for name in ("auto", "lsqr"))
    assert result.method == "preconditioned-cg" and 2 * result.iterations < plain.iterations
    assert_close(result.x, plain.x, 1e-6)


def test_a_long_filter_without_damping_goes_to_the_banded_route(rng):
    n, kernel = 20_000, np.array([-1.0, 2, -1])
    op, b = signal.Convolve1D(n, kernel, offset=1), random(rng, n)
    result = lstsq(op, b)
    assert result.method.startswith("direct-")
    assert_close(
        result.x,
        sla.spsolve(sp.diags_array(kernel, offsets=[-1, 0, 1], shape=(n, n), format="csc"), b),
        1e-6,
    )


@pytest.mark.parametrize("damp", [0, 0.1])
@pytest.mark.parametrize("structure", [None, ops.Symmetric(), ops.Hermitian()])
def test_pinv_is_an_operator(rng, dtype, damp, structure):
    op = ops.Sandwich(matrix(rng, 7, 5, dtype, rank=3), matrix(rng, 5, 6, dtype))
    inverse, C = ops.pinv(op, structure=structure, damp=damp), random(rng, (7, 6), dtype)
    assert_close(inverse.apply(C), lstsq(op, C, structure=structure, damp=damp).x)
    check_operator(inverse)


def test_pinv_serves_scipy_and_pylops(rng):
    K = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(300, 300))
    values = sla.eigsh(K, 3, sigma=0, OPinv=ops.pinv(K))[0]
    assert_close(values, 4 * np.sin(np.arange(1, 4) * np.pi / 602) ** 2, 1e-9)
    b = random(rng, 300)
    assert_close((pylops.MatrixMult(K.toarray()) @ ops.pinv(K)) @ b, b, 1e-9)


def test_pinv_has_an_adjoint_without_a_factorisation(rng):
    M = matrix(rng, 1500, 1400, condition=1.5)
    inverse, x, y = ops.pinv(hidden(M), damp=0.1), random(rng, 1500), random(rng, 1400)
    assert y @ inverse.matvec(x) == pytest.approx(inverse.rmatvec(y) @ x, rel=1e-7)


def test_pinv_refuses_a_structure_that_is_not_linear():
    with pytest.raises(ValueError, match="not linear"):
        ops.pinv(ops.Sandwich(A, B), structure=ops.Fixed((0, 0), 1))


def test_a_scaled_adjoint_is_reported_with_its_factor():
    op = LinearMap(A.dot, lambda y: 1.25 * A.T @ y, 18, 20)
    with pytest.warns(ops.ConvergenceWarning, match=r"about 0\.[23] of.*Multiply it by 0\.8,"):
        assert lstsq(op, np.ones(20)).status is ops.Status.BAD_ADJOINT


@pytest.mark.parametrize("join", [tuple, np.stack])
def test_each_part_of_an_opaque_map_has_its_own_dense_factors(rng, join, n=30):
    M, K = (matrix(rng, n, n, condition=1e5) for _ in "MK")
    shapes = ((n, n), (n, n)) if join is tuple else (2, n, n)
    op = ops.LinearMap(
        lambda X: join([M @ X, X @ K]), lambda Y: M.T @ Y[0] + Y[1] @ K.T, (n, n), shapes
    )
    result = ops.lstsq(op, op.apply(X := random(rng, (n, n))))
    assert result.method == "direct-diagonal"
    assert_close(result.x, X, 1e-9)
