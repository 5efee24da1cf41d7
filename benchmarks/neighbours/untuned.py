"""Problems from further fields, for which nothing has been tuned."""

import numpy as np
import piqp
import scipy.linalg as la
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from numpy.linalg import norm
from scipy.optimize import linprog, nnls

import opsolve
from opsolve import Hermitian, Symmetric, Unknown, solve

from .common import complex_normal, differences, in_basis, rod

#: In these the tolerance of 1e-6 is on the cost, and x has half as many digits.
WITH_TERMS = "differential_network", "power_grid_state", "fuel_for_a_rendezvous"


def until_settled(step, X, tolerance=1e-9):
    """Run FISTA, with a restart whenever the momentum points uphill."""
    Y, t = X, 1.0
    for _ in range(50_000):
        new = step(Y)
        if norm(new - Y) <= tolerance * norm(new):
            break
        t = 1.0 if np.vdot(Y - new, new - X).real > 0 else t
        after = (1 + np.sqrt(1 + 4 * t * t)) / 2
        X, Y, t = new, new + (t - 1) / after * (new - X), after
    return new


# Matrix equations


def functional_map(rng, k=120, descriptors=300, weight=0.01):
    """Geometry: a map between two shapes' spectra, which nearly commutes with their Laplacians."""
    A, B = rng.normal(size=(2, k, descriptors))
    L, M = (np.diag(np.cumsum(rng.uniform(0.5, 1.5, k))) for _ in range(2))
    X = Unknown((k, k))

    def specialist():
        G, gaps = A @ A.T, (weight * (L.diagonal() - M.diagonal()[:, None])) ** 2
        return np.linalg.solve(G + gaps[:, None] * np.eye(k), (B @ A.T)[..., None])

    return lambda: solve([X @ A == B, weight * (X @ L - M @ X) == 0]), specialist


def perturbed_economy(rng, n=100, k=12):
    """Macroeconomics: the second-order terms of a policy, A X + B X (C ⊗ C) = D."""
    A, B = np.eye(n) + rng.normal(size=(n, n)) / (3 * n**0.5), rng.normal(size=(n, n)) / n**0.5
    C = rng.normal(size=(k, k))
    C, D = 0.8 * C / abs(la.eigvals(C)).max(), rng.normal(size=(n, k * k))
    K, X = np.kron(C, C), Unknown((n, k * k))

    def specialist():
        F, G, Z = -la.solve(A, B), K, la.solve(A, D)
        while norm(F) * norm(G) > 1e-14:
            Z, F, G = Z + F @ Z @ G, F @ F, G @ G
        return Z

    return lambda: solve(A @ X + B @ X @ K == D), specialist


def similarity_across_networks(rng, n=600, m=400, decay=0.8):
    """Biology: how alike the proteins of two interaction networks are."""

    def walk(n):
        links = sp.random_array((n, n), density=4 / n, rng=rng) + sp.eye_array(n, k=1)
        links = (links + links.T).tocsr()
        return (links @ sp.diags_array(1 / links.sum(axis=0))).tocsr()

    P, Q, E, X = walk(n), walk(m), rng.random((n, m)), Unknown((n, m))

    def specialist():
        Z = E
        for _ in range(100):
            Z = E + decay * (P @ Z @ Q.T)
        return Z

    return lambda: solve(X - decay * P @ X @ Q.T == E), specialist


def quantum_fisher_information(rng, n=256):
    """Metrology: the symmetric logarithmic derivative of a mixed state."""
    G, H = complex_normal(rng, 2, n, n)
    state, X = G @ G.conj().T / norm(G) ** 2, Unknown((n, n), Hermitian())
    change = 1j * (state @ (H + H.conj().T) - (H + H.conj().T) @ state)

    def specialist():
        p, V = la.eigh(state)
        return in_basis(V, V, (p[:, None] + p) / 2, change)

    return lambda: solve((state @ X + X @ state) / 2 == change), specialist


def relaxation_map(rng, m=3000, k=30, n=80, damp=0.05):
    """Magnetic resonance: a distribution over two relaxation times, from echo trains."""
    times = np.geomspace(1e-3, 10, n)
    A = np.exp(-np.linspace(1e-3, 3, m)[:, None] / times)
    B = 1 - 2 * np.exp(-np.geomspace(1e-3, 10, k)[:, None] / times)
    Y, X = rng.normal(A @ rng.random((n, n)) @ B.T / n**2, 1e-3), Unknown((n, n))

    def specialist():
        (U, s, VT), (P, t, QT) = (la.svd(M, full_matrices=False) for M in (A, B))
        gains = np.outer(s, t)
        return VT.T @ (U.T @ Y @ P * gains / (gains**2 + damp**2)) @ QT

    return lambda: solve(A @ X @ B.T == Y, damp=damp), specialist


def ocean_temperatures(rng, n=200, m=150, weight=3.0):
    """Oceanography: a smooth map from satellite pixels, of which clouds hide a half."""
    seen, Y, X = rng.random((n, m)) < 0.5, rng.normal(size=(n, m)), Unknown((n, m))
    D, E = differences(n), differences(m)

    def specialist():
        N = weight**2 * sp.kronsum(E.T @ E, D.T @ D) + sp.diags_array(1.0 * seen.ravel())
        return sla.splu(N.tocsc(), "MMD_AT_PLUS_A").solve((seen * Y).ravel())

    data = np.ma.array(Y, mask=~seen)
    return lambda: solve(X == data, penalty=[D @ X, X @ E.T], damp=weight), specialist


# Constraints and terms


def voting_transitions(rng, districts=3000, parties=8):
    """Politics: where each party's voters went, from the totals of two elections."""
    before, moves = (rng.dirichlet(np.full(parties, 0.5), k) for k in (districts, parties))
    after, X = rng.normal(before @ moves, 0.03), Unknown((parties, parties))

    def specialist():
        solver, unit = piqp.DenseSolver(), np.eye(parties)
        solver.settings.eps_abs = solver.settings.eps_rel = 1e-11
        N, sums = np.kron(before.T @ before, unit), np.kron(unit, np.ones(parties))
        q, zeros = -(before.T @ after).ravel(), np.zeros(parties**2)
        solver.setup(N.T, q, np.asfortranarray(sums), np.ones(parties), x_l=zeros)
        solver.solve()
        return solver.result.x

    rules = [X >= 0, X.sum(axis=1) == 1]
    return lambda: solve(before @ X == after, subject_to=rules), specialist


def slip_on_a_fault(rng, stations=600, n=30, m=15, weight=0.05):
    """Geodesy: smooth slip that never reverses, from displacements at the surface."""
    patches, sites = np.indices((n, m)).reshape(2, -1).T, rng.uniform(-10, 40, (stations, 2))
    G = 20 / (norm(sites[:, None] - patches, axis=2) ** 2 + (2 + patches[:, 1]) ** 2)
    d = rng.normal(G @ np.exp(-(norm(patches - [12, 5], axis=1) ** 2) / 12), 0.02)
    R, x = sp.kronsum(rod(m), rod(n), "csr"), Unknown(n * m)

    def specialist():
        return nnls(np.vstack([G, weight * R.toarray()]), np.r_[d, np.zeros(n * m)])[0]

    return lambda: solve(G @ x == d, penalty=R @ x, damp=weight, subject_to=x >= 0), specialist


def noise_covariance(rng, m=60, n=40):
    """Process control: a semidefinite covariance of the disturbances, from autocovariances."""
    A, G = rng.normal(size=(m, n)), rng.normal(size=(n, 10))
    C, X = rng.normal(A @ G @ G.T @ A.T, 20), Unknown((n, n), Symmetric())

    def specialist():  # a congruence makes it one projection
        Q, R = la.qr(A, mode="economic")
        values, V = la.eigh(Q.T @ (C + C.T) @ Q / 2)
        V = la.solve_triangular(R, V)
        return V * values.clip(0) @ V.T

    return lambda: solve(A @ X @ A.T == C, subject_to=X >> 0), specialist


def differential_network(rng, n=100, samples=400, weight=0.3):
    """Genomics: the few links by which two gene networks differ."""
    S, T = (np.cov(rng.normal(size=(n, samples))) for _ in range(2))
    change = rng.normal(size=(n, n)) * (rng.random((n, n)) < 0.01)
    C, X = rng.normal(S @ change @ T, 0.05), Unknown((n, n))

    def specialist():
        size, G, H, F = 1 / (norm(S, 2) * norm(T, 2)) ** 2, S @ S, T @ T, S @ C @ T

        def step(Z):
            Z = Z - size * (G @ Z @ H - F)
            return Z - Z.clip(-size * weight / 2, size * weight / 2)

        return until_settled(step, np.zeros((n, n)), 1e-7)

    return lambda: solve(S @ X @ T == C, cost=weight * abs(X).sum()), specialist


def power_grid_state(rng, buses=3000, t=0.02):
    """Power systems: the voltage angles, from flows of which some meters are broken."""
    ends = np.arange(buses - 1)
    ends = np.c_[np.tile(ends, 3), np.minimum(np.r_[ends + 1, ends + 2, ends + 7], buses - 1)]
    signs = np.outer(rng.uniform(5, 20, len(ends)), [1, -1])
    H = sp.csr_array((signs.ravel(), (np.arange(ends.size) // 2, ends.ravel())))[:, 1:]
    z, x = rng.normal(H @ rng.normal(0, 0.1, buses - 1), 0.01), Unknown(buses - 1)
    z += rng.normal(size=len(z)) * (rng.random(len(z)) < 0.01)

    def specialist():  # iteratively reweighted least squares
        found, w = np.zeros(buses - 1), np.ones(len(z))
        for _ in range(500):
            old, found = found, sla.spsolve((H.T * w @ H).tocsc(), H.T @ (w * z))
            w = t / np.maximum(abs(H @ found - z), t)
            if norm(found - old) <= 1e-6 * norm(found):
                break
        return found

    return lambda: solve(cost=opsolve.huber(H @ x - z, t)), specialist


def fuel_for_a_rendezvous(rng, steps=400):
    """Spaceflight: the burns of least fuel that bring a craft to rest at its target."""
    F = np.array([[0, 0, 1, 0], [0, 0, 0, 1], [3, 0, 0, 2], [0, 0, -2, 0]])
    G = np.hstack([la.expm(F * t)[:, 2:] for t in np.linspace(5, 0, steps)])
    gap, u = rng.normal(size=4), Unknown(2 * steps)

    def specialist():
        found = linprog(np.ones(4 * steps), A_eq=np.c_[G, -G], b_eq=gap, bounds=(0, 0.02)).x
        return found[: 2 * steps] - found[2 * steps :]

    rules = [G @ u == gap, abs(u) <= 0.02]
    return lambda: solve(cost=abs(u).sum(), subject_to=rules), specialist
