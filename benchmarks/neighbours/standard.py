"""Twenty-seven ordinary problems, each a small step from a textbook one."""

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from numpy.linalg import eigh, lstsq, pinv
from scipy.interpolate import BSpline

import opsolve as ops
from opsolve import Symmetric, Unknown, solve

from .common import (
    along_axes,
    conditioned,
    diagonal_of,
    differences,
    in_basis,
    matrix_cg,
    plate,
    rod,
)

# The same equation, spelt another way


def stacked_equations(rng, n=100):
    A, C = rng.normal(size=(2, 20, n, n))
    A, X = A @ conditioned(rng, n, n, 1e3), Unknown((n, n))
    return (
        lambda: solve([A[k] @ X == C[k] for k in range(20)]),
        lambda: lstsq(A.reshape(-1, n), C.reshape(-1, n))[0],
    )


def regression_in_blocks(rng, n=100):
    blocks = [conditioned(rng, 40 * n, n, 1e3) for _ in range(2)] + [np.ones((40 * n, 1))]
    C, unknowns = rng.normal(size=(40 * n, n)), [Unknown((M.shape[1], n)) for M in blocks]
    return (
        lambda: solve(sum(M @ X for M, X in zip(blocks, unknowns, strict=True)) == C),
        lambda: lstsq(np.hstack(blocks), C)[0],
    )


def many_scalar_equations(rng, n=16):
    (U, V), values = rng.normal(size=(2, 2 * n * n, n)), rng.normal(size=2 * n * n)
    X = Unknown((n, n))
    equations = [U[k] @ X @ V[k] == values[k] for k in range(len(values))]
    return lambda: solve(equations), lambda: lstsq(np.array(list(map(np.kron, U, V))), values)[0]


def symmetric_to_rounding(rng, n=400):
    Q, C, X = la.qr(rng.normal(size=(n, n)))[0], rng.normal(size=(n, n)), Unknown((n, n))
    S = Q * (np.arange(n) % 2 * rng.uniform(0.01, 3, n)) @ Q.T

    def specialist():
        values, V = eigh(S)
        sums = np.add.outer(values, values)
        return in_basis(V, V, np.where(sums > 1e-10, sums, np.inf), C)

    return lambda: solve(S @ X + X @ S == C), specialist


def sparse_gramian(rng, n=26):
    A, B, X = -plate(n), rng.normal(size=(n * n, 2)), Unknown((n * n, n * n))
    return (
        lambda: solve(A @ X + X @ A.T == -B @ B.T),
        lambda: la.solve_continuous_lyapunov(A.toarray(), -B @ B.T),
    )


# Few free numbers, or a sparse matrix


def diagonal_unknown(rng, n=600):
    A, B = conditioned(rng, n + 50, n, 1e3), conditioned(rng, n, n + 50, 1e3)
    C, X = rng.normal(size=(n + 50, n + 50)), Unknown((n, n), ops.Diagonal())

    def specialist():
        gram, rhs = (A.T @ A) * (B @ B.T), np.einsum("ij,ij->j", A, C @ B.T)
        return np.diag(np.linalg.solve(gram, rhs))

    return lambda: solve(A @ X @ B == C), specialist


def toeplitz_unknown(rng, n=600):
    S, Y = rng.normal(size=(n, 5)).cumsum(axis=0), rng.normal(size=(n, 5))
    X = Unknown((n, n), Symmetric() & ops.Toeplitz())

    def specialist():
        columns = np.zeros((n, n, 5))
        for lag in range(n):
            columns[lag, lag:] = S[: n - lag]
            columns[lag, : n - lag] += S[lag:] if lag else 0
        return la.toeplitz(lstsq(columns.reshape(n, -1).T, Y.ravel())[0])

    return lambda: solve(X @ S == Y), specialist


def triangular_unknown(rng, n=200):
    A, C = conditioned(rng, 2 * n, n, 1e4), rng.normal(size=(2 * n, n))
    X = Unknown((n, n), ops.Banded(0, None))

    def specialist():
        factors = np.linalg.qr(A)
        return np.linalg.solve(factors.R, np.triu(factors.Q.T @ C))

    return lambda: solve(A @ X == C), specialist


def stiffness_on_a_mesh(rng, n=40):
    mesh, (modes, forces) = plate(n), rng.normal(size=(2, n * n, 6))
    K, (rows, columns) = Unknown(mesh.shape, Symmetric() & ops.Pattern(mesh)), mesh.tocoo().coords
    edges = np.minimum(rows, columns).astype(int) * n * n + np.maximum(rows, columns)
    edge = np.unique(edges, return_inverse=True)[1]

    def specialist():
        M = sp.vstack([sp.coo_array((mode[columns], (rows, edge))) for mode in modes.T], "csr")
        values = sla.lsqr(M, forces.ravel("F"), atol=1e-12, btol=1e-12)[0]
        return sp.coo_array((values[edge], (rows, columns))).toarray()

    return lambda: solve(K @ modes == forces), specialist


def regression_with_holes(rng, n=40):
    A, C = conditioned(rng, 8 * n, n, 1e3), rng.normal(size=(8 * n, 12 * n))
    seen, X = rng.random(C.shape) < 0.7, Unknown((n, 12 * n))
    return (
        lambda: solve(seen * (A @ X) == seen * C),
        lambda: np.transpose([lstsq(A[seen[:, j]], C[seen[:, j], j])[0] for j in range(12 * n)]),
    )


def sparse_system(rng, n=120):
    A, C = plate(n).tocsc(), rng.normal(size=(n * n, 4))
    return lambda: ops.lstsq(A, C), lambda: sla.splu(A).solve(C)


def stiff_smoother(rng, n=3000):
    y, x = rng.normal(np.sin(np.linspace(0, 6, n)), 0.1), Unknown(n)
    D = 1e3 * differences(n, 2)
    return (
        lambda: solve([x == y, D @ x == 0]),
        lambda: sla.spsolve(sp.csc_array(D.T @ D + sp.eye_array(n)), y),
    )


def spline_with_holes(rng, n=100):
    t, D, X = np.arange(3 * n), 0.05 * differences(n, 2), Unknown((n, n))
    A = BSpline.design_matrix(t, np.arange(-3, n + 1) * (3 * n / (n - 3)), 3)
    Z = rng.normal(np.outer(np.sin(t / 20), np.cos(t / 30)), 0.01)
    seen = (np.hypot.outer(t - n, t - n) > n / 2) & (rng.random(Z.shape) < 0.5)

    def specialist():
        M, P = sp.kron(A, A, "csr")[seen.ravel()], D.T @ D
        lu = sla.splu(sp.csc_array(M.T @ M + sp.kronsum(P, P)), "MMD_AT_PLUS_A", 0)
        return lu.solve(M.T @ Z[seen])

    return lambda: solve([seen * (A @ X @ A.T) == seen * Z, D @ X == 0, X @ D.T == 0]), specialist


def quantum_steady_state(rng, n=60):
    lower, X = np.diag(np.arange(1, n) ** 0.5, 1), Unknown((n, n))
    count, J = lower.T @ lower, 0.3 * lower
    G = -1j * (count + 0.02 * lower.T @ count @ lower + 1.5 * (lower + lower.T)) - J.T @ J / 2
    change = G @ X + X @ G.conj().T + J @ X @ J.T

    def specialist():
        drift, jump = sp.csr_array(G), sp.csr_array(J)
        L = sp.csr_array(sp.kronsum(drift.conj(), drift) + sp.kron(jump, jump))
        return sla.spsolve(sp.vstack([np.eye(n).ravel()[None], L[1:]], "csc"), np.eye(1, n * n)[0])

    return lambda: solve([change == 0, np.ones(n) @ X[np.diag_indices(n)] == 1]), specialist


# A normal operator that one change of basis makes diagonal, or nearly so


def symmetric_damped(rng, n=300, damp=1e-3):
    A, C, X = (
        conditioned(rng, 2 * n, n, 1e3),
        rng.normal(size=(2 * n, n)),
        Unknown((n, n), Symmetric()),
    )

    def specialist():
        (squares, V), F = eigh(A.T @ A), A.T @ C
        return in_basis(V, V, np.add.outer(squares, squares) + 2 * damp**2, F + F.T)

    return lambda: solve(A @ X == C, damp=damp), specialist


def symmetric_underdetermined(rng, n=500):
    S, K, X = (
        conditioned(rng, n, n // 25 + 1, 1e3),
        rng.normal(size=(n, n)),
        Unknown((n, n), Symmetric()),
    )
    F = (K + K.T) @ S

    def specialist():
        inverse = pinv(S)
        half = F @ inverse
        return half + half.T - inverse.T @ (S.T @ F) @ inverse

    return lambda: solve(X @ S == F), specialist


def symmetric_product_damped(rng, n=120, damp=1e-3):
    A, B = conditioned(rng, n + 30, n, 100), conditioned(rng, n, n + 30, 100)
    C, X = rng.normal(size=(n + 30, n + 30)), Unknown((n, n), Symmetric())

    def specialist():
        G, H, unit, F = A.T @ A, B @ B.T, np.eye(n), A.T @ C @ B.T
        V = la.eigh(G + 0.3 * damp * unit, G + H + 0.6 * damp * unit)[1]
        g, h, e = (diagonal_of(M, V) for M in (G, H, damp * unit))
        half = np.outer(g, h) + np.outer(e, e)
        return matrix_cg(
            lambda Z: G @ Z @ H + H @ Z @ G + 2 * damp**2 * Z,
            F + F.T,
            lambda R: in_basis(V, V, half + half.T, R),
        )

    return lambda: solve(A @ X @ B == C, damp=damp), specialist


def equations_on_both_sides(rng, n=300):
    A, B = conditioned(rng, 2 * n // 3, n, 1e3), conditioned(rng, n, 2 * n // 3, 1e3)
    planted, X = rng.normal(size=(n, n)), Unknown((n, n))
    C, D = rng.normal(A @ planted, 1e-3), planted @ B

    def specialist():
        left, right = eigh(A.T @ A), eigh(B @ B.T)
        sums = np.add.outer(left[0], right[0])
        return in_basis(left[1], right[1], np.where(sums > 1e-12, sums, np.inf), A.T @ C + D @ B.T)

    return lambda: solve([A @ X == C, X @ B == D]), specialist


def deblurring_with_smoothness(rng, n=256):
    A, D = la.toeplitz(np.exp(-(np.arange(n) ** 2) / 12.5) / 6.3), 3e-3 * differences(n)
    C, X = rng.normal(A @ rng.random((n, n)) @ A.T, 1e-3), Unknown((n, n))

    def specialist():
        G, H, unit = A.T @ A, (D.T @ D).toarray(), np.eye(n)
        V = la.eigh(G, H + H.diagonal().mean() * unit)[1]
        g, h, e = (diagonal_of(M, V) for M in (G, H, unit))
        divisors = np.outer(g, g) + np.outer(h, e) + np.outer(e, h)
        return matrix_cg(
            lambda Z: G @ Z @ G + H @ Z + Z @ H, A.T @ C @ A, lambda R: in_basis(V, V, divisors, R)
        )

    return lambda: solve([A @ X @ A.T == C, D @ X == 0, X @ D.T == 0]), specialist


def fixed_block(rng, n=300, k=5):
    A, B = conditioned(rng, n + 50, n, 100), conditioned(rng, n, n + 50, 100)
    C, X = rng.normal(size=(n + 50, n + 50)), Unknown((n, n), ops.Fixed(np.s_[:k, :k], np.eye(k)))

    def specialist():
        left, right = pinv(A), pinv(B)
        free, G, H = left @ C @ right, left @ left[:k].T, right[:, :k].T @ right
        return free - G @ la.solve(G[:k], free[:k, :k] - np.eye(k)) @ la.solve(H[:, :k], H)

    return lambda: solve(A @ X @ B == C), specialist


def bilinear_lyapunov_symmetric(rng, n=150):
    """Here the specialist is opsolve without the structure, which should cost nothing."""
    A = 2 * (n + 1) * (np.eye(n, k=1) - np.eye(n, k=-1)) - (n + 1) ** 2 * rod(n).toarray()
    N = rng.normal(0, 1.5 / n**0.5, (n, n))

    def solved(X):
        return solve(A @ X + X @ A.T + N @ X @ N.T == -np.ones((n, n)))

    return lambda: solved(Unknown((n, n), Symmetric())), lambda: solved(Unknown((n, n))).x


# The classical square equations


def generalised_lyapunov(rng, n=500):
    A, E, B = rng.normal(0, n**-0.5, (3, n, n))
    A, E, Q, X = A - 2 * np.eye(n), 0.3 * E + np.eye(n), B @ B.T, Unknown((n, n))

    def specialist():
        W = np.linalg.inv(E)
        return la.solve_continuous_lyapunov(W @ A, -W @ Q @ W.T)

    return lambda: solve(A @ X @ E.T + E @ X @ A.T == -Q), specialist


def transposed_sylvester(rng, n=300):
    (A, B, C), X = rng.normal(size=(3, n, n)), Unknown((n, n))

    def specialist():
        right = la.solve(B, A.T)
        return la.solve_sylvester(la.solve(A, B.T), -right, la.solve(A, C.T - C @ right))

    return lambda: solve(A @ X + X.T @ B == C), specialist


def coupled_sylvester(rng, n=200):
    (A, B, C, D, E, F), X, Y = rng.normal(size=(6, n, n)), Unknown((n, n)), Unknown((n, n))

    def specialist():
        S1, S2, Q1, Z1 = la.qz(A, D)
        T1, T2, Q2, Z2 = la.qz(B, E)
        first, second, scale = la.lapack.dtgsyl(S1, T1, Q1.T @ C @ Z2, S2, T2, Q1.T @ F @ Z2)[:3]
        return np.array([Z1 @ first @ Z2.T, Q1 @ second @ Q2.T]) / scale

    return lambda: solve([A @ X - Y @ B == C, D @ X - Y @ E == F]), specialist


def sparse_dense_sylvester(rng, n=120, k=8):
    A, B = plate(n).tocsc(), rng.normal(4e-3 * np.eye(k), 1e-3)
    C, X = rng.normal(size=(n * n, k)), Unknown((n * n, k))

    def specialist():
        (T, Z), unit, columns = la.schur(B, "complex"), sp.eye_array(n * n, format="csc"), []
        for j, rhs in enumerate((C @ Z).T):
            known = sum(T[i, j] * columns[i] for i in range(j))
            columns.append(sla.splu(A + T[j, j] * unit, "MMD_AT_PLUS_A").solve(rhs - known))
        return (np.transpose(columns) @ Z.conj().T).real

    return lambda: solve(A @ X + X @ B == C), specialist


def poisson_in_a_cube(rng, n=100):
    T, C = rod(n), rng.normal(size=(n, n, n))
    op = sum(ops.ModeProduct([None] * k + [T] + [None] * (2 - k), dims=C.shape) for k in range(3))

    def specialist():
        values, V = eigh(T.toarray())
        sums = np.add.outer(np.add.outer(values, values), values)
        return along_axes(along_axes(C, V.T, V.T, V.T) / sums, V, V, V)

    return lambda: ops.lstsq(op, C), specialist


def kronecker_power(rng, n=20):
    """A X + B X kron(C, C, C) = D, as in the third-order perturbation of an economic model."""
    A, B = rng.normal(np.eye(3 * n), 0.17 / n**0.5), rng.normal(0, 0.29 / n**0.5, (3 * n, 3 * n))
    C, D = rng.normal(size=(n, n)), rng.normal(size=(3 * n, n, n, n))
    B[:, :n], C = 0, C * (0.95 / abs(la.eigvals(C)).max())
    op = ops.ModeProduct([A, None, None, None], dims=D.shape) + ops.ModeProduct([B, C.T, C.T, C.T])

    def specialist():
        X, F, G = la.solve(A, D.reshape(3 * n, -1)).reshape(D.shape), -la.solve(A, B), C.T
        for _ in range(8):
            X, F, G = X + along_axes(X, F, G, G, G), F @ F, G @ G
        return X

    return lambda: ops.lstsq(op, D), specialist
