"""Structured equations, against general solvers."""

import sys
from functools import partial
from pathlib import Path

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.sparse
import scipy.sparse.linalg as sla
from numpy.linalg import norm, pinv
from timing import by_hand, cond, error, report_speedup

from opsolve import Fixed, MultiSandwich, Sandwich, Symmetric, lstsq

sys.path.insert(0, str(Path(__file__).parents[1] / "examples"))
import papers

SCIPY = {"atol": 1e-10, "btol": 1e-10, "conlim": 0, "iter_lim": 100_000}


def photograph(rng):
    from galahad_lstr import lstr

    A, F, G, _ = papers.blurred()
    U, s, VT = scipy.linalg.svd(A)
    sigma, beta, radius = np.outer(s, s), U.T @ G @ U, norm(F)

    def solution(t):
        return sigma * beta / (sigma**2 + np.exp(t))

    t = scipy.optimize.brentq(lambda t: norm(solution(t)) - radius, -40, 0, xtol=1e-14)
    report_speedup(
        "Photograph with a norm bound, 256×256",
        lambda: lstsq(Sandwich(A, A.T), G, radius=radius),
        {"GALAHAD LSTR": (lambda: lstr(by_hand(A, A.T), G.ravel(), radius)[0], 300)},
        partial(error, reference=VT.T @ solution(t) @ VT),
    )


def one_product(rng):
    A, B, C = cond(450, 300, 20, rng), cond(300, 400, 20, rng), rng.standard_normal((450, 400))
    reference = scipy.linalg.lstsq(B.T, scipy.linalg.lstsq(A, C)[0].T)[0].T
    report_speedup(
        "A X B ≈ C, 300×300",
        lambda: lstsq(Sandwich(A, B), C),
        {
            "SciPy lsqr": (lambda: sla.lsqr(by_hand(A, B), C.ravel(), **SCIPY)[0], 150),
            "pinv": (lambda: pinv(A) @ C @ pinv(B), 1),
        },
        partial(error, reference=reference),
    )


def planted_symmetric(m, n, k, c, rng):
    A, B, X = cond(m, n, c, rng), cond(n, m, c, rng), rng.standard_normal((n, n))
    X = (X + X.T) / np.sqrt(2)
    return A, B, X, X[:k, :k].copy()


def fixed_block(rng, n=200, k=20):
    A, B, X, X0 = planted_symmetric(240, n, k, 100, rng)
    C, X_bar = A @ X @ B, np.pad(X0, (0, n - k))

    def project(y):
        Y = (y.reshape(n, n) + y.reshape(n, n).T) / 2
        Y[:k, :k] = 0
        return Y.ravel()

    def scipys():
        L = by_hand(A, B)
        op = sla.LinearOperator(L.shape, L.matvec, lambda y: project(L.rmatvec(y)), dtype=float)
        return X_bar.ravel() + sla.lsqr(op, (C - A @ X_bar @ B).ravel(), **SCIPY)[0]

    report_speedup(
        "Symmetric 200×200 with a fixed block",
        lambda: lstsq(Sandwich(A, B), C, structure=Symmetric() & Fixed(np.s_[:k, :k], X0)),
        {"SciPy lsqr": (scipys, 50)},
        partial(error, reference=X),
    )


def two_unknowns(rng):
    pairs, E = papers.karimi_2()
    (A, B), (C, D) = pairs
    AH, BH, CH, DH = (M.conj().T for M in (A, B, C, D))

    def forward(x):
        X, Y = x.reshape(2, *E.shape)
        return (A @ X @ B + C @ Y @ D).ravel()

    def adjoint(y):
        Y = y.reshape(E.shape)
        return np.concatenate([(AH @ Y @ BH).ravel(), (CH @ Y @ DH).ravel()])

    op = sla.LinearOperator((E.size, 2 * E.size), forward, adjoint, dtype=complex)
    report_speedup(
        "Karimi's Example 2, residual 1e-12",
        lambda: lstsq(MultiSandwich(pairs), E, rtol=1e-12),
        {
            "SciPy lsqr": (
                lambda: sla.lsqr(op, E.ravel(), **SCIPY | {"atol": 0, "btol": 1e-12})[0],
                100,
            )
        },
        partial(error, reference=sla.lsqr(op, E.ravel(), **SCIPY | {"atol": 0, "btol": 0})[0]),
    )


def sylvester(A, B):
    dims = len(A), len(B)
    return Sandwich(A, None, dims=dims) + Sandwich(None, B, dims=dims)


def sylvester_and_lyapunov(rng, n=1000):
    # The eigenvalues fill a disc of radius 1 around −shift. Only a stable equation can avoid Schur.
    for kind, shift in (("stable", 1.5), ("unstable", 0)):
        A, B = rng.standard_normal((2, n, n)) / np.sqrt(n) - shift * np.eye(n)
        square_equations(kind, A, B, rng)


def square_equations(kind, A, B, rng):
    n = len(A)
    X = rng.standard_normal((n, n))
    C, Q = A @ X + X @ B, A @ X + X @ A.T
    report_speedup(
        f"Sylvester, n = {n}, {kind}",
        lambda: lstsq(sylvester(A, B), C),
        {"solve_sylvester": (lambda: scipy.linalg.solve_sylvester(A, B, C), 1.5)},
        partial(error, reference=X),
    )
    report_speedup(
        f"Lyapunov, n = {n}, {kind}",
        lambda: lstsq(sylvester(A, A.T), Q),
        {"solve_continuous_lyapunov": (lambda: scipy.linalg.solve_continuous_lyapunov(A, Q), 1.8)},
        partial(error, reference=X),
    )


def three_terms(rng, n=200):
    h = 1 / (n + 1)
    A = scipy.linalg.toeplitz(
        np.r_[-2, 1 - 2.5 * h, np.zeros(n - 2)] / h**2,
        np.r_[-2, 1 + 2.5 * h, np.zeros(n - 2)] / h**2,
    )
    N, C = rng.standard_normal((n, n)) * 1.5 / np.sqrt(n), -np.ones((n, n))
    reference = np.zeros((n, n))
    for _ in range(40):
        reference = scipy.linalg.solve_continuous_lyapunov(A, C - N @ reference @ N.T)

    def forward(x):
        X = x.reshape(n, n)
        return (A @ X + X @ A.T + N @ X @ N.T).ravel()

    op = sla.LinearOperator((n * n, n * n), forward, dtype=float)
    report_speedup(
        "A X + X Aᵀ + N X Nᵀ = −ones, n = 200",
        lambda: lstsq(sylvester(A, A.T) + Sandwich(N, N.T), C),
        {"SciPy bicgstab": (lambda: sla.bicgstab(op, C.ravel(), rtol=1e-10)[0], 20)},
        partial(error, reference=reference),
    )


def norm_bound(rng, n=40, k=4, radius=30):
    import cvxpy

    A, B, X, X0 = planted_symmetric(50, n, k, 10, rng)
    C = A @ X @ B + 0.01 * rng.standard_normal((50, 50))

    def cvxpys():
        Y = cvxpy.Variable((n, n), symmetric=True)
        constraints = [Y[:k, :k] == X0, cvxpy.norm(Y, "fro") <= radius]
        cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(A @ Y @ B - C)), constraints).solve()
        return Y.value

    sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
    import oracle

    equations = [oracle.symmetric, lambda Y: Y[:k, :k] - X0]
    reference = oracle.solve(np.kron(A, B.T), C, (n, n), equations, radius=radius)
    assert reference.multiplier > 0
    report_speedup(
        "Symmetric 40×40 with a fixed block and a norm bound",
        lambda: lstsq(
            Sandwich(A, B), C, structure=Symmetric() & Fixed(np.s_[:k, :k], X0), radius=radius
        ),
        {"CVXPY": (cvxpys, 1000)},
        partial(error, reference=reference.x),
    )
