"""Whatever SciPy's or PyLops's own lsqr solves, opsolve solves, to the same answer."""

import copy

import numpy as np
import pandas as pd
import pylops
import pytest
import scipy.ndimage
import scipy.sparse
import scipy.sparse.linalg as sla
from oracle import assert_close, matrix, random
from pylops import signalprocessing as signal

import opsolve as ops
from opsolve import Sandwich, Unknown, asoperator, lsqr, lstsq, solve
from opsolve._forcing import forcing
from opsolve.recognition.explicit import Recogniser

RNG = np.random.default_rng(3)
A, Z = matrix(RNG, 10, 8), matrix(RNG, 10, 8, complex)
D, KERNEL = np.arange(1.0, 9), np.array([0.2, 1.0, 0.3])


def by_hand(forward, adjoint, shape=(8, 8), dtype=float):
    return sla.LinearOperator(shape, forward, adjoint, dtype=dtype)


def reusing_a_buffer(M):
    buffer = np.empty(len(M))
    return lambda x: np.dot(M, x, out=buffer)


def only_single(M):
    def product(x):
        if x.dtype != np.float32:
            raise TypeError("expected float32")
        return M.astype("f") @ x

    return product


def with_matmat(matmat):
    return sla.LinearOperator((10, 8), A.dot, A.T.dot, matmat, dtype=float)


CATALOGUE = {
    "a diagonal": lambda: sla.LinearOperator((8, 8), D.__mul__, D.__mul__),
    "an FFT": lambda: by_hand(np.fft.fft, lambda y: 8 * np.fft.ifft(y), dtype=complex),
    "an FFT called real": lambda: by_hand(np.fft.fft, lambda y: 8 * np.fft.ifft(y)),
    "a running sum": lambda: by_hand(np.cumsum, lambda y: np.cumsum(y[::-1])[::-1]),
    "a convolution": lambda: by_hand(
        lambda x: np.convolve(x, KERNEL), lambda y: np.correlate(y, KERNEL, "valid"), (10, 8)
    ),
    "a filter": lambda: by_hand(*2 * [lambda x: scipy.ndimage.gaussian_filter1d(x, 0.5)]),
    "a roll": lambda: by_hand(lambda x: np.roll(x, 1), lambda y: np.roll(y, -1), dtype=int),
    "the identity itself": lambda: by_hand(np.asarray, np.asarray),
    "columns": lambda: by_hand(
        lambda x: A @ x.reshape(8, 1), lambda y: A.T @ y.reshape(10, 1), (10, 8)
    ),
    "a buffer": lambda: by_hand(reusing_a_buffer(A), A.T.dot, (10, 8)),
    "single inside": lambda: by_hand(
        lambda x: (A @ x).astype("f").astype(float),
        lambda y: (A.T @ y).astype("f").astype(float),
        (10, 8),
    ),
    "single only": lambda: by_hand(only_single(A), only_single(A.T), (10, 8), np.float32),
    "a wrong matmat": lambda: with_matmat(lambda X: (A @ X)[:, ::-1]),
    "a matmat that raises": lambda: with_matmat(lambda X: 1 / 0),
    "SciPy's algebra": lambda: (
        2 * sla.aslinearoperator(Z) @ by_hand(D.__mul__, D.__mul__) ** 2 + sla.aslinearoperator(A)
    ),
    "SciPy's sparse": lambda: sla.aslinearoperator(scipy.sparse.csr_array(A)).H,
    "SciPy's in PyLops's": lambda: pylops.aslinearoperator(sla.aslinearoperator(A)),
    "MatrixMult": lambda: pylops.MatrixMult(Z, dtype=complex),
    "MatrixMult on more axes": lambda: pylops.MatrixMult(A[:4, :3], otherdims=(2,)),
    "Diagonal": lambda: pylops.Diagonal(D + 1j, dtype=complex),
    "Identity": lambda: pylops.Identity(10, 8),
    "FirstDerivative": lambda: pylops.FirstDerivative(8, kind="forward"),
    "FirstDerivative, single": lambda: pylops.FirstDerivative(8, kind="forward", dtype="float32"),
    "Laplacian": lambda: pylops.Laplacian((4, 4)),
    "Gradient": lambda: pylops.Gradient((3, 4)),
    "CausalIntegration": lambda: pylops.CausalIntegration(8),
    "Restriction": lambda: pylops.Restriction((4, 3), [0, 2], axis=0),
    "Pad": lambda: pylops.Pad(8, (1, 2)),
    "Flip and Roll": lambda: pylops.Flip(8) + 2 * pylops.Roll(8),
    "Sum": lambda: pylops.Sum((4, 3), axis=1),
    "Smoothing1D": lambda: pylops.Smoothing1D(3, 7),
    "Transpose": lambda: pylops.Transpose((2, 4), (1, 0)),
    "Symmetrize": lambda: pylops.Symmetrize(5),
    "LinearRegression": lambda: pylops.LinearRegression(D),
    "Kronecker": lambda: pylops.Kronecker(pylops.MatrixMult(A[:3, :2]), pylops.Diagonal(D[:3])),
    "VStack": lambda: pylops.VStack([pylops.MatrixMult(A), pylops.FirstDerivative(8)]),
    "HStack": lambda: pylops.HStack([pylops.MatrixMult(A), pylops.Identity(10)]),
    "BlockDiag": lambda: pylops.BlockDiag([pylops.MatrixMult(A), pylops.Diagonal(D)]),
    "FunctionOperator": lambda: pylops.FunctionOperator(A.dot, A.T.dot, 10, 8),
    "Convolve1D": lambda: signal.Convolve1D(8, KERNEL, offset=1),
    "Convolve2D": lambda: signal.Convolve2D((4, 3), np.outer(KERNEL, KERNEL), offset=(1, 1)),
    "Interp": lambda: signal.Interp(8, np.array([0.5, 2.2, 5.7]))[0],
    "FFT": lambda: signal.FFT(8),
    "FFT, single": lambda: signal.FFT(8, engine="scipy", dtype="complex64"),
    "FFT of real data": lambda: signal.FFT(8, real=True, dtype=float),
    "FFT2D": lambda: signal.FFT2D((2, 4)),
    "Conj": lambda: pylops.MatrixMult(Z, dtype=complex) @ pylops.Conj(8),
    "Real": lambda: pylops.Real(10) @ pylops.MatrixMult(Z, dtype=complex),
    "a real unknown": lambda: pylops.MatrixMult(Z, dtype=complex).toreal(forw=False),
    "ours, with a real unknown": lambda: Sandwich(Z[:3, :2], np.eye(2)).toreal(forw=False),
    "lost clinear": lambda: sla.aslinearoperator(Z) @ Unknown(8).conj().operator(),
}


class Case:
    """An operator, right sides of the kind that it gives, and SciPy's solver."""

    def __init__(self, name, rng):
        self.op = op = CATALOGUE[name]()
        self.cast = np.float32 if name == "single only" else np.asarray
        image = op.matvec(self.cast(np.ones(op.shape[1])))
        self.Y = random(rng, (op.shape[0], 5), complex if np.iscomplexobj(image) else float)
        self.tolerance = 2e-3 if "single" in name else 1e-7

    def by_scipy(self, y, shift=0):
        """Solve with L + shift · I, on plain flat products."""

        def product(function):
            return lambda v: np.ravel(function(self.cast(v))) + (shift * v if shift else 0)

        L = by_hand(product(self.op.matvec), product(self.op.rmatvec), self.op.shape, y.dtype)
        limit = self.tolerance**2
        return sla.lsqr(L, y, atol=limit, btol=limit, iter_lim=500)[0]


@pytest.fixture(params=CATALOGUE)
def case(request, rng):
    return Case(request.param, rng)


@pytest.mark.parametrize("solver", [lstsq, lsqr])
def test_alone(case, solver):
    y = case.Y[:, 0].copy()
    assert_close(solver(case.op, y).x, case.by_scipy(y), case.tolerance)
    assert (y == case.Y[:, 0]).all()


#: Those without an explicit form are dense, coarser than the data, or linear over the reals only.
OPAQUE = """an FFT; an FFT called real; a running sum; a filter; columns; a buffer; single inside;
single only; a wrong matmat; a matmat that raises; SciPy's sparse; FirstDerivative, single;
CausalIntegration; LinearRegression; Kronecker; FunctionOperator; FFT; FFT, single;
FFT of real data; Conj; Real; a real unknown; ours, with a real unknown; lost clinear"""


@pytest.mark.parametrize("name", CATALOGUE)
def test_what_is_recognised_and_its_answer(name, rng):
    case = Case(name, rng)
    op, y = asoperator(case.op), case.Y[:, 0]
    found = Recogniser(np.dtype(float)).explicit_forms([op], np.inf)[0]
    assert found._ours == (name not in OPAQUE.replace("\n", " ").split("; "))
    with forcing("probed"):
        assert_close(lstsq(case.op, y).x, case.by_scipy(y), case.tolerance)


@pytest.mark.parametrize("method", ["auto", "lsqr"])
def test_with_several_right_sides(case, method):
    wanted = np.transpose([case.by_scipy(y) for y in case.Y.T])
    assert_close(lstsq(case.op, case.Y, method=method).x, wanted, case.tolerance)


@pytest.mark.parametrize("method", ["auto", "lsqr"])
def test_as_a_factor(case, method, rng):
    X, B = Unknown((case.op.shape[1], 5)), matrix(rng, 5, 5, condition=2)
    wanted = np.transpose([case.by_scipy(y) for y in case.Y.T]) @ np.linalg.inv(B)
    found = solve(asoperator(case.op) @ X @ B == case.Y, method=method).x
    assert_close(found, wanted, case.tolerance)


def test_as_a_term(case):
    op, y = asoperator(case.op), case.Y[:, 0]
    assert_close(lstsq(3 * op - op, y).x, case.by_scipy(y) / 2, case.tolerance)
    if op.shape[0] == op.shape[1]:
        x = Unknown(op.shape[1])
        found = solve(op.apply(x).ravel() + 5 * x == y).x
        assert_close(found, case.by_scipy(y, 5), case.tolerance)


def test_a_right_matmat_is_used():
    widths = []
    op = asoperator(with_matmat(lambda X: widths.append(X.shape[1]) or A @ X))
    assert_close(op @ np.eye(8), A)
    assert_close(op @ np.eye(8), A)
    assert widths == [8, 8, 8]


def test_a_real_operator_that_conjugates(rng):
    M, y = random(rng, (3, 3)), random(rng, 3, complex)
    result = lstsq(sla.aslinearoperator(M) @ Unknown(3).conj().operator(), y)
    assert_close(result.x, np.linalg.solve(M, y).conj())


def test_a_real_operator_that_drops_imaginary_parts(rng):
    op, y = pylops.FirstDerivative(8, kind="forward"), random(rng, 8, complex)
    assert_close(lstsq(op, y).x, np.linalg.pinv(op.todense()) @ y)


def test_shapes(rng):
    op, stack = Sandwich(*random(rng, (2, 2, 2))), random(rng, (3, 4, 4))
    assert_close(stack @ op, stack @ op.todense())
    op, batch = Sandwich(random(rng, (5, 4)), random(rng, (3, 2))), random(rng, (4, 3, 2))
    assert (op @ batch).shape == (5, 2, 2)
    assert_close(op @ batch, op.todense() @ batch.reshape(12, 2))
    assert lstsq(op, op @ batch).x.shape == batch.shape
    M = pylops.MatrixMult(random(rng, (4, 6)))
    M.dims, M.dimsd = (2, 3), (2, 2)
    assert lstsq(M, random(rng, (2, 2))).x.shape == (2, 3)
    assert_close(lsqr([[1.0, 2.0]], 3.0).x, [0.6, 1.2])


@pytest.mark.parametrize(("forceflat", "ndim"), [(None, 1), (True, 1), (False, 2)])
def test_forceflat_follows_the_operator_on_the_left(forceflat, ndim):
    product = pylops.Identity((2, 2), forceflat=forceflat) @ Sandwich(np.eye(2), np.eye(2))
    assert (product @ np.ones((2, 2))).ndim == ndim


def test_an_error_inside_the_operator_is_reported_as_it_is():
    with pytest.raises(TypeError, match="cast") as caught:
        lstsq(pylops.Restriction(8, [0, 2]) @ signal.FFT(8), [1, 1j])
    assert "no adjoint" not in str(caught.value)
    with pytest.raises(AttributeError, match="missing"):
        lstsq(by_hand(np.asarray, lambda y: y.missing), D)
    with pytest.raises(TypeError, match="no adjoint"):
        lstsq(sla.LinearOperator((8, 8), np.asarray), D)


def test_a_copied_sum_keeps_its_name():
    total = Sandwich(A, A) + Sandwich(A, A)
    total.name = "S"
    assert copy.deepcopy(total).name == "S"


@pytest.mark.parametrize("shape", [8, (8, 2)])
@pytest.mark.parametrize(
    ("left", "hint"),
    [
        (pd.DataFrame(A), r"frame\.to_numpy\(\) @ X"),
        (pd.Series(D), r"frame\.to_numpy\(\) @ X"),
        (sla.aslinearoperator(A), r"asoperator\(A\) @ X"),
        (pylops.MatrixMult(A), r"asoperator\(A\) @ X"),
    ],
)
def test_what_cannot_stand_on_the_left_says_what_to_write(left, hint, shape):
    with pytest.raises(TypeError, match=hint):
        left @ ops.Unknown(shape, name="X")
