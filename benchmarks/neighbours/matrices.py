"""Matrix equations that are one identity away from a method."""

import numpy as np
import scipy.fft
import scipy.linalg as la
import scipy.ndimage
import scipy.sparse as sp

from opsolve import Symmetric, Unknown, solve

from .common import complex_normal, diagonal_of, differences, in_basis, matrix_cg, rod


def elements(lengths):
    """Return the stiffness and the mass of linear elements, with free ends."""
    D = differences(len(lengths) + 1).toarray()
    sums = abs(D.T) * lengths @ abs(D)
    return D.T / lengths @ D, (sums + np.diag(sums.diagonal())) / 6


def plate_on_a_foundation(rng, n=200, m=160):
    def beam(n):
        return rod(n), sp.csr_array(rod(n) @ rod(n) + sp.diags_array(np.r_[2.0, [0] * (n - 2), 2]))

    (S, P), (T, Q), F, X = beam(n), beam(m), rng.normal(size=(n, m)), Unknown((n, m))

    def plate(X):
        return P @ X + 1.5 * (S @ X @ T) + X @ Q + 1e-6 * X

    def specialist():
        (p, V), (q, W) = la.eigh(P.toarray()), la.eigh(Q.toarray())
        divisors = p[:, None] + q + 1.5 * np.outer(diagonal_of(S, V), diagonal_of(T, W)) + 1e-6
        return matrix_cg(plate, F, lambda R: in_basis(V, W, divisors, R))

    return lambda: solve(plate(X) == F), specialist


def burst_of_frames(rng, n=200, count=6, damp=0.05):
    def camera():
        centres = np.arange(0, n, 2)[:, None] + rng.uniform(-1, 1)
        return np.maximum(1 - abs(centres - np.arange(n)) / 2.5, 0) / 2.5

    frames = [(camera(), camera(), rng.random((n // 2, n // 2))) for _ in range(count)]
    X = Unknown((n, n))

    def specialist():
        (a, V), (b, W) = (la.eigh(sum(each[k].T @ each[k] for each in frames)) for k in (0, 1))
        return matrix_cg(
            lambda Z: damp**2 * Z + sum(A.T @ (A @ Z @ B.T) @ B for A, B, _ in frames),
            sum(A.T @ Y @ B for A, B, Y in frames),
            lambda R: in_basis(V, W, np.outer(a, b) / count + damp**2, R),
        )

    return lambda: solve([A @ X @ B.T == Y for A, B, Y in frames], damp=damp), specialist


def smooth_deblurring(rng, n=400, damp=0.1):
    A = sp.csr_array(scipy.ndimage.gaussian_filter1d(np.eye(n), 1.5, axis=0))
    D, Y, X = differences(n), rng.random((n, n)), Unknown((n, n))

    def specialist():
        a = scipy.fft.dct(A @ scipy.fft.idct(np.ones(n)))
        blur, d = np.outer(a, a), 2 - 2 * np.cos(np.pi * np.arange(n) / n)
        return scipy.fft.idctn(scipy.fft.dctn(Y) * blur / (blur**2 + damp**2 * (d[:, None] + d)))

    return lambda: solve(A @ X @ A.T == Y, penalty=[D @ X, X @ D.T], damp=damp), specialist


def two_reversible_walks(rng, n=500, m=400, discount=0.05):
    def walk(n):
        rates = np.triu(rng.random((n, n)) < 0.05, 1) + np.eye(n, k=1)
        degrees = (rates + rates.T).sum(axis=1)
        return np.eye(n) - (rates + rates.T) / degrees[:, None], np.sqrt(degrees)[:, None]

    (A, a), (B, b), F, X = walk(n), walk(m), rng.random((n, m)), Unknown((n, m))

    def specialist():
        (s, V), (t, W) = np.linalg.eigh(a * A / a.T), np.linalg.eigh(b * B / b.T)
        return in_basis(V, W, s[:, None] + t + discount, a * F * b.T) / a / b.T

    return lambda: solve(A @ X + X @ B.T + discount * X == F), specialist


def batch_of_gramians(rng, count=1500, n=5):
    A, B = rng.normal(size=(2, count, n, n))
    A, Q, X = A - 2 * n**0.5 * np.eye(n), -B @ B.mT, Unknown(A.shape)

    def specialist():
        L = np.kron(A, np.eye(n)) + np.kron(np.eye(n), A)
        return np.linalg.solve(L, Q.reshape(count, -1, 1))

    return lambda: solve(A @ X + X @ A.mT == Q), specialist


def insulated_sheet(rng, n=350, m=250):
    (K, M), (H, N) = (elements(rng.uniform(0.5, 2, k - 1)) for k in (n, m))
    F, X = rng.normal(size=(n, m)), Unknown((n, m))

    def specialist():
        (k, V), (h, W) = la.eigh(K, M), la.eigh(H, N)
        divisors = k[:, None] + h
        divisors[0, 0] = np.inf
        Z = in_basis(V, W, divisors, F - F.mean())
        return Z - Z.mean()

    return lambda: solve(K @ X @ N + M @ X @ H == F), specialist


def signal_and_its_conjugate(rng, m=400, n=150, k=600):
    (A, B), Y, X = complex_normal(rng, 2, m, n), complex_normal(rng, m, k), Unknown((n, k))

    def specialist():
        Q, R = la.qr(
            np.block([[(A + B).real, (B - A).imag], [(A + B).imag, (A - B).real]]), mode="economic"
        )
        Z = la.solve_triangular(R, Q.T @ np.vstack([Y.real, Y.imag]))
        return Z[:n] + 1j * Z[n:]

    return lambda: solve(A @ X + B @ X.conj() == Y), specialist


def stiffness_from_a_few_modes(rng, n=1000, modes=10):
    K, F, X = rod(n).toarray(), rng.normal(size=(n, modes)), Unknown((n, n), Symmetric())
    G = (K + np.diag(rng.random(n))) @ F

    def specialist():
        R, P = G - K @ F, la.pinv(F)
        half = (R - P.T @ (F.T @ R) / 2) @ P
        return K + half + half.T

    return lambda: solve(X @ F == G, near={X: K}), specialist
