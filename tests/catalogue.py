"""Every kind of operator and structure, each beside an independent statement of what it is."""

from functools import reduce

import numpy as np
import pylops
import scipy.sparse
from oracle import random
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import opsolve as ops
from opsolve import Hadamard, LinearMap, ModeProduct, MultiSandwich, Sandwich, Transpose, block


def sylvester(A, B):
    dims = A.shape[0], B.shape[0]
    return Sandwich(A, None, dims=dims) + Sandwich(None, B, dims=dims)


def second_differences(n, edges="zero"):
    """Return the dense matrix. Twisted edges are periodic, with a complex Hermitian term."""
    T = 2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)
    if edges == "reflecting":
        T[0, 0] = T[-1, -1] = 1
    if edges in ("periodic", "twisted"):
        T[0, -1] = T[-1, 0] = -1
    if edges == "twisted":
        shift = np.roll(np.eye(n), 1, 0)
        T = T + 0.3j * (shift - shift.T)
    return T


def matrix_free(A):
    return LinearOperator(A.shape, A.dot, A.conj().T.dot, dtype=A.dtype)


class Flip(ops.Operator):
    def __init__(self, dims, dtype):
        super().__init__(dims, dims, dtype)

    def _apply(self, X):
        return X[::-1]

    _apply_adjoint = _apply


def operators(dtype):
    """Return name: (operator, its matrix)."""
    rng, kron, eye = np.random.default_rng(1), np.kron, np.eye
    A, B, C, D, S, T, W, U = (
        random(rng, shape, dtype)
        for shape in [(5, 3), (4, 2), (5, 3), (4, 2), (3, 3), (4, 4), (3, 4), (5, 6)]
    )
    d = np.diag(random(rng, 3, dtype))
    L, M, K, N = Sandwich(A, B), kron(A, B.T), Sandwich(C, D), kron(C, D.T)
    swap = eye(12).reshape(3, 4, 12).transpose(1, 0, 2).reshape(12, 12)
    flip = kron(eye(3)[::-1], eye(4))
    square = kron(S, eye(4)) + kron(eye(3), T.T)
    c = 2 - 1j if np.dtype(dtype).kind == "c" else -2.5
    user = LinearMap(
        lambda X: A @ X @ B, lambda Y: A.conj().T @ Y @ B.conj().T, (3, 4), (5, 2), dtype
    )
    derivative = pylops.FirstDerivative(4, kind="forward", dtype=dtype)
    F = np.array([[0, 0], [1, 0], [1, 0], [0, 1]])
    return {
        "dense": (L, M),
        "wide": (Sandwich(A.T, B.T), kron(A.T, B)),
        "sparse": (Sandwich(scipy.sparse.coo_array(A), scipy.sparse.csc_matrix(B)), M),
        "diagonal": (Sandwich(d, B), kron(d, B.T)),
        "diagonal right": (Sandwich(A, d), kron(A, d)),
        "identity left": (Sandwich(None, B, dims=(3, 4)), kron(eye(3), B.T)),
        "identity right": (Sandwich(A, eye(4, dtype=dtype)), kron(A, eye(4))),
        "operator factors": (Sandwich(matrix_free(A), matrix_free(B)), M),
        "wrapped factors": (Sandwich(aslinearoperator(A), pylops.MatrixMult(B, dtype=dtype)), M),
        "pylops factor": (Sandwich(A, derivative), kron(A, derivative.todense().T)),
        "nested factor": (Sandwich(L, S), kron(M, S.T)),
        "one column": (Sandwich(A, B[:1, :1]), A * B[0, 0]),
        "multi": (MultiSandwich([(A, B), (U, None)]), np.hstack([M, kron(U, eye(2))])),
        "modes": (ModeProduct([A, scipy.sparse.csr_array(B), S]), reduce(kron, [A, B, S])),
        "matrix": (ops.asoperator(A), A),
        "reshaped": (ops.asoperator(U, dims=(2, 3)), U),
        "foreign": (ops.asoperator(matrix_free(A)), A),
        "transpose": (Sandwich(B.T, A.T) @ Transpose((3, 4)), kron(B.T, A) @ swap),
        "hadamard": (Hadamard(W), np.diag(W.ravel())),
        "mask": (L @ Hadamard(W.real > 0), M * (W.real > 0).ravel()),
        "functions": (user, M),
        "subclass": (Flip((3, 4), dtype), flip),
        "F": (
            Sandwich(A[:, :2], B[:2]) @ ops.SymmetricSubmatrix(2, 1),
            kron(A[:, :2], B[:2].T) @ F,
        ),
        "sum": (L - c * K + user / 2, 1.5 * M - c * N),
        "product": (L @ Sandwich(S, T), M @ kron(S, T.T)),
        "power": (sylvester(S, T) ** 3, np.linalg.matrix_power(square, 3)),
        "zeroth power": (Hadamard(W) + Sandwich(S, T) ** 0, np.diag(W.ravel()) + eye(12)),
        "block": (
            block([[L, K], [Hadamard(W), None]]),
            np.block([[M, N], [np.diag(W.ravel()), 0 * swap]]),
        ),
        "column": (block([[L], [Transpose((3, 4))]]), np.vstack([M, swap])),
    }


def structures(n, dtype, rng):
    """Return name: (structure, equations f(X) = 0), for n×n matrices."""
    J, mask = np.eye(n)[::-1], rng.random((n, n)) < 0.7
    rows, columns = rng.integers(n, size=(2, 1))
    values, corner = random(rng, 1, dtype), np.full((n // 2, n // 2), 0.5)
    i, j = np.indices((n, n))
    return {
        "Symmetric": (ops.Symmetric(), lambda X: X - X.T),
        "SkewSymmetric": (ops.SkewSymmetric(), lambda X: X + X.T),
        "Hermitian": (ops.Hermitian(), lambda X: X - X.conj().T),
        "SkewHermitian": (ops.SkewHermitian(), lambda X: X + X.conj().T),
        "Centrosymmetric": (ops.Centrosymmetric(), lambda X: X - J @ X @ J),
        "Persymmetric": (ops.Persymmetric(), lambda X: X - J @ X.T @ J),
        "Toeplitz": (ops.Toeplitz(), lambda X: X - X[np.maximum(i - j, 0), np.maximum(j - i, 0)]),
        "Hankel": (
            ops.Hankel(),
            lambda X: X - X[np.maximum(i + j - n + 1, 0), np.minimum(i + j, n - 1)],
        ),
        "Circulant": (ops.Circulant(), lambda X: X - X[0, (j - i) % n]),
        "Diagonal": (ops.Diagonal(), lambda X: X[i != j]),
        "Banded": (ops.Banded(1, 0), lambda X: X[(i - j > 1) | (j > i)]),
        "triangular": (ops.Banded(0, None), lambda X: X[i > j]),
        "Pattern": (ops.Pattern(mask), lambda X: X[~mask]),
        "Real": (ops.Real(), lambda X: X.imag),
        "scattered": (ops.Fixed((rows, columns), values), lambda X: X[rows, columns] - values),
        "corner": (
            ops.Fixed(np.s_[: n // 2, : n // 2], corner),
            lambda X: X[: n // 2, : n // 2] - corner,
        ),
        "row": (ops.Fixed(np.s_[-1, :-1], 2), lambda X: X[-1, :-1] - 2),
        "masked": (ops.Fixed(~mask, 1), lambda X: X[~mask] - 1),
    }


def involution(rng, n, dtype=float):
    Q = np.linalg.qr(random(rng, (n, n), dtype))[0]
    return Q * (-1) ** np.arange(n) @ Q.conj().T
