"""More such problems, from other fields."""

import numpy as np
import scipy.fft
import scipy.linalg as la
import scipy.signal
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from numpy.linalg import eigh, lstsq
from scipy.optimize import brentq

import opsolve as ops
from opsolve import Unknown, solve

from .common import (
    along_axes,
    complex_normal,
    conditioned,
    diagonal_of,
    differences,
    in_basis,
    matrix_cg,
    plate,
    rod,
)


def kernel(n, length):
    return la.toeplitz(np.exp(-((np.arange(n) / length) ** 2) / 2))


def gaussian_process_on_a_grid(rng, n=400):
    K, L, Y, X = kernel(n, 12), kernel(n, 20), rng.normal(size=(n, n)), Unknown((n, n))

    def specialist():
        (k, V), (l, W) = eigh(K), eigh(L)
        return in_basis(V, W, np.outer(k, l) + 0.01, Y)

    return lambda: solve(K @ X @ L + 0.01 * X == Y), specialist


def gaussian_process_with_holes(rng, n=150):
    K, seen, X = kernel(n, 4), rng.random((n, n)) < 0.8, Unknown((n, n))
    Y = seen * rng.normal(size=(n, n))
    return (
        lambda: solve(seen * (K @ (seen * X) @ K) + 0.1 * X == Y),
        lambda: matrix_cg(lambda Z: seen * (K @ Z @ K) + 0.1 * Z, Y),
    )


def channel_covariance_with_a_bound(rng, n=150, radius=300):
    A = conditioned(rng, n + 20, n, 100) * np.exp(2j * np.pi * rng.random(n))
    R, X = complex_normal(rng, n + 20, n + 20), Unknown((n, n), ops.Hermitian())

    def specialist():
        (squares, V), F = eigh(A.conj().T @ A), A.conj().T @ (R + R.conj().T) @ A / 2
        G, products = V.conj().T @ F @ V, np.outer(squares, squares)
        t = brentq(lambda t: np.linalg.norm(G / (products + np.exp(t))) - radius, -40, 10)
        return V @ (G / (products + np.exp(t))) @ V.conj().T

    return lambda: solve(A @ X @ A.conj().T == R, radius=radius), specialist


def surface_from_slopes(rng, n=400):
    D, X = differences(n), Unknown((n, n))
    P, Q = rng.normal(size=(n - 1, n)), rng.normal(size=(n, n - 1))

    def specialist():
        values = 2 - 2 * np.cos(np.pi * np.arange(n) / n)
        sums = np.add.outer(values, values)
        sums[0, 0] = np.inf
        return scipy.fft.idctn(scipy.fft.dctn(D.T @ P + Q @ D) / sums)

    return lambda: solve([D @ X == P, X @ D.T == Q]), specialist


def weighted_phase_unwrapping(rng, n=200):
    D, X = differences(n), Unknown((n, n))
    (P, V), (Q, W) = rng.uniform(0.05, 1, (2, n - 1, n)), rng.uniform(0.05, 1, (2, n, n - 1))

    def specialist():
        unit, weights = sp.eye_array(n), sp.diags_array(np.r_[V.ravel(), W.ravel()])
        M = sp.csc_array(weights @ sp.vstack([sp.kron(D, unit), sp.kron(unit, D)]))[:, 1:]
        x = np.r_[
            0,
            sla.splu(sp.csc_array(M.T @ M), "MMD_AT_PLUS_A", 0).solve(
                M.T @ np.r_[P.ravel(), Q.ravel()]
            ),
        ]
        return x - x.mean()

    return lambda: solve([V * (D @ X) == P, W * (X @ D.T) == Q]), specialist


def banded_dynamics(rng, n=1000):
    (S, Y), X = rng.normal(size=(2, n, 40)).cumsum(axis=1), Unknown((n, n), ops.Banded(2, 2))

    def specialist():
        found = np.zeros((n, n))
        for i in range(n):
            band = slice(max(i - 2, 0), i + 3)
            found[i, band] = lstsq(S[band].T, Y[i])[0]
        return found

    return lambda: solve(X @ S == Y), specialist


def stationary_covariance(rng, n=300):
    A, R = conditioned(rng, n // 2, n, 30), rng.normal(size=(n // 2, n // 2))
    X = Unknown((n, n), ops.Symmetric() & ops.Toeplitz())

    def specialist():
        G, F, lags = A.T @ A, A.T @ R @ A, np.arange(1 - n, n)
        fold = 1.0 * (abs(lags)[:, None] == np.arange(n))
        gram = fold.T @ scipy.signal.correlate(G, G, method="fft") @ fold
        return la.toeplitz(la.solve(gram, fold.T @ [F.trace(k) for k in lags], assume_a="pos"))

    return lambda: solve(A @ X @ A.T == R), specialist


def simultaneous_sylvester(rng, n=40):
    A, B, C = rng.normal(size=(3, 8, n, n))
    A, B, X = A @ conditioned(rng, n, n, 1e3), conditioned(rng, n, n, 1e3) @ B, Unknown((n, n))

    def specialist():
        cross = sum(np.kron(A[k], B[k]) for k in range(8))
        gram = np.kron((A.mT @ A).sum(0), np.eye(n)) + np.kron(np.eye(n), (B @ B.mT).sum(0))
        return la.solve(
            gram - cross - cross.T, (A.mT @ C - C @ B.mT).sum(0).ravel(), assume_a="pos"
        )

    return lambda: solve([A[k] @ X - X @ B[k] == C[k] for k in range(8)]), specialist


def unstable_stein(rng, n=400):
    A, Q, X = rng.normal(0, 1.3 / n**0.5, (n, n)), np.eye(n), Unknown((n, n))
    return lambda: solve(X - A @ X @ A.T == Q), lambda: la.solve_discrete_lyapunov(A, Q)


def two_way_table(rng, n=1000):
    Y, seen = rng.normal(size=(n, n // 4)), rng.random((n, n // 4)) < 0.05
    a, b = Unknown((n, 1)), Unknown((1, n // 4))

    def specialist():
        i, j = np.nonzero(seen)
        M = sp.hstack(
            [sp.coo_array((np.ones(len(k)), (np.arange(len(k)), k))) for k in (i, j)], "csr"
        )
        return sla.lsqr(M, Y[seen], atol=1e-12, btol=1e-12)[0]

    return lambda: solve(
        seen * (a @ np.ones((1, n // 4)) + np.ones((n, 1)) @ b) == seen * Y
    ), specialist


def convection_in_a_cube(rng, n=70):
    T, C = rod(n).toarray() + 0.1 * (np.eye(n) - np.eye(n, k=-1)), rng.normal(size=(n, n, n))
    op = sum(ops.ModeProduct([None] * k + [T] + [None] * (2 - k), dims=C.shape) for k in range(3))

    def specialist():
        values, V = np.linalg.eig(T)
        W, sums = np.linalg.inv(V), np.add.outer(np.add.outer(values, values), values)
        return along_axes(along_axes(C, W, W, W) / sums, V, V, V)

    return lambda: ops.lstsq(op, C), specialist


def periodic_lyapunov(rng, n=120, period=4):
    A = [0.99 * la.qr(rng.normal(size=(n, n)))[0] for _ in range(period)]
    X = [Unknown((n, n)) for _ in range(period)]
    Q = np.diag(rng.random(n))

    def specialist():
        monodromy, forced = np.eye(n), np.zeros((n, n))
        for M in A:
            monodromy, forced = M @ monodromy, M @ forced @ M.T + Q
        found = [la.solve_discrete_lyapunov(monodromy, forced)]
        for M in A[:-1]:
            found.append(M @ found[-1] @ M.T + Q)
        return found

    return (
        lambda: solve([X[(k + 1) % period] == A[k] @ X[k] @ A[k].T + Q for k in range(period)]),
        specialist,
    )


def hermitian_from_the_right(rng, n=250, damp=1e-2):
    S, F = complex_normal(rng, n, n // 2) / n, complex_normal(rng, n, n // 2)
    X = Unknown((n, n), ops.Hermitian())

    def specialist():
        (squares, V), G = eigh(S @ S.conj().T), F @ S.conj().T
        return in_basis(V, V, np.add.outer(squares, squares) + 2 * damp**2, G + G.conj().T)

    return lambda: solve(X @ S == F, damp=damp), specialist


def damped_tomography(rng, n=50, damp=0.1):
    A = sp.random_array((3 * n * n, n * n), density=1 / n, rng=rng, format="csr")
    C = rng.normal(size=(3 * n * n, 3))
    return (
        lambda: ops.lstsq(A, C, damp=damp),
        lambda: np.transpose([sla.lsqr(A, c, damp, 1e-11, 1e-11)[0] for c in C.T]),
    )


def heat_in_a_cube_with_contrasts(rng, n=35):
    unit, D = sp.eye_array(n), differences(n + 2)[:, 1:-1]
    G = sp.vstack(
        [
            sp.kron(a, sp.kron(b, c))
            for a, b, c in ((D, unit, unit), (unit, D, unit), (unit, unit, D))
        ]
    )
    A = sp.csr_array(G.T @ sp.diags_array(10 ** rng.uniform(0, 2, G.shape[0])) @ G)
    b, jacobi = rng.normal(size=n**3), sp.diags_array(1 / A.diagonal())
    return lambda: ops.lstsq(A, b), lambda: sla.cg(A, b, M=jacobi, rtol=1e-11)[0]


def smoothing_a_volume(rng, n=60):
    Y, D, X = rng.normal(size=(n, n, n)), 10 * differences(n, 2), Unknown((n, n, n))
    penalties = [
        ops.ModeProduct([None] * k + [D] + [None] * (2 - k), dims=Y.shape) for k in range(3)
    ]

    def specialist():
        values, V = eigh((D.T @ D).toarray())
        sums = 1 + np.add.outer(np.add.outer(values, values), values)
        return along_axes(along_axes(Y, V.T, V.T, V.T) / sums, V, V, V)

    return lambda: solve([X == Y, *(P.apply(X) == 0 for P in penalties)]), specialist


def heat_in_space_and_time(rng, n=60, steps=40):
    K, M = plate(n).tocsc(), sp.diags_array(rng.uniform(1, 2, n * n), format="csc")
    C, X = rng.normal(size=(n * n, steps)), Unknown((n * n, steps))
    B = np.eye(steps) - np.eye(steps, k=1)

    def specialist():
        lu, found = sla.splu(K + M, "MMD_AT_PLUS_A"), [np.zeros(n * n)]
        for c in C.T:
            found.append(lu.solve(c + M @ found[-1]))
        return np.transpose(found[1:])

    return lambda: solve(K @ X + M @ X @ B == C), specialist


def impulse_response(rng, n=800):
    U, Y = rng.normal(size=(2, n, 3))
    U, X = (
        scipy.signal.lfilter([1], [1, -0.95], U, 0),
        Unknown((n, n), ops.Toeplitz() & ops.Banded(99, 0)),
    )

    def specialist():
        M = np.vstack([la.toeplitz(u, np.zeros(100)) for u in U.T])
        return la.toeplitz(
            np.pad(h := lstsq(M, Y.ravel("F"))[0], (0, n - 100)), h[0] * np.eye(n)[0]
        )

    return lambda: solve(X @ U == Y), specialist


def two_sources_damped(rng, n=150, damp=1e-2):
    A, B, C, D = (conditioned(rng, n, n, 100) for _ in range(4))
    E, X, Y = rng.normal(size=(n, n)), Unknown((n, n)), Unknown((n, n))

    def specialist():
        pairs, unit = [(A @ A.T, C @ C.T), (B.T @ B, D.T @ D)], damp * np.eye(n)
        V, W = (la.eigh(G + unit / 2, G + H + unit)[1] for G, H in pairs)
        terms = [*zip(*pairs, strict=True), (unit, unit)]
        divisors = sum(np.outer(diagonal_of(G, V), diagonal_of(H, W)) for G, H in terms)
        Z = matrix_cg(
            lambda Z: sum(G @ Z @ H for G, H in terms), E, lambda R: in_basis(V, W, divisors, R)
        )
        return A.T @ Z.reshape(n, n) @ B.T, C.T @ Z.reshape(n, n) @ D.T

    return lambda: solve(A @ X @ B + C @ Y @ D == E, damp=damp), specialist


def correlation_from_projections(rng, n=200):
    A, R = conditioned(rng, n + 40, n, 100), rng.normal(size=(n + 40, n + 40))
    X = Unknown((n, n), ops.Symmetric() & ops.Fixed(np.eye(n, dtype=bool), 1))

    def specialist():
        P = np.linalg.pinv(A)
        free, G = P @ (R + R.T) @ P.T / 2, P @ P.T
        return free + G * la.solve(G * G, 1 - free.diagonal()) @ G

    return lambda: solve(A @ X @ A.T == R), specialist


def weighted_symmetrisation(rng, n=600):
    W, C, X = (
        rng.uniform(0.01, 1, (n, n)),
        rng.normal(size=(n, n)),
        Unknown((n, n), ops.Symmetric()),
    )
    return lambda: solve(W * X == W * C), lambda: (W * W * C + (W * W * C).T) / (W * W + (W * W).T)


def helmholtz(rng, n=120):
    A, b = sp.csc_array(plate(n) - (0.3 + 0.003j) * sp.eye_array(n * n)), complex_normal(rng, n * n)
    return lambda: ops.lstsq(A, b), lambda: sla.spsolve(A, b)


def stochastic_galerkin(rng, n=50, k=30):
    D = sp.vstack(
        [
            sp.kron(differences(n + 2)[:, 1:-1], sp.eye_array(n)),
            sp.kron(sp.eye_array(n), differences(n + 2)[:, 1:-1]),
        ]
    )
    K = [plate(n)] + [
        sp.csr_array(D.T @ sp.diags_array(rng.uniform(-0.1, 0.1, D.shape[0])) @ D) for _ in range(4)
    ]
    G = [np.eye(k)] + [np.eye(k, k=j) + np.eye(k, k=-j) for j in range(1, 5)]
    C, X = rng.normal(size=(n * n, k)), Unknown((n * n, k))

    def product(Z):
        return sum(M @ Z @ H for M, H in zip(K, G, strict=True))

    return (
        lambda: solve(product(X) == C),
        lambda: matrix_cg(product, C, sla.splu(K[0].tocsc(), "MMD_AT_PLUS_A").solve),
    )


def diffusion_on_an_image(rng, n=150):
    D, C, X = differences(n), rng.normal(size=(n, n)), Unknown((n, n))
    V, W = 10 ** rng.uniform(0, 4, (n - 1, n)), 10 ** rng.uniform(0, 4, (n, n - 1))

    def specialist():
        G = sp.vstack([sp.kron(D, sp.eye_array(n)), sp.kron(sp.eye_array(n), D)])
        A = G.T @ sp.diags_array(np.r_[V.ravel(), W.ravel()]) @ G + sp.eye_array(n * n)
        return sla.splu(A.tocsc(), "MMD_AT_PLUS_A").solve(C.ravel())

    return lambda: solve(X + D.T @ (V * (D @ X)) + (W * (X @ D.T)) @ D == C), specialist
