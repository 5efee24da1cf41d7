"""Whole tasks: equalities, many small blocks, and solves inside a loop."""

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
import scipy.sparse.linalg as sla

from opsolve import Pattern, Sandwich, Symmetric, Unknown, prepare, solve

from .common import differences, plate


def sources_from_few_sensors(rng, sources=12_000, sensors=100, times=250):
    gains = 1 / (0.2 + abs(rng.random((sensors, 1)) - rng.random(sources))) / 50
    gains *= rng.normal(size=sources)
    data, X = rng.normal(size=(sensors, times)), Unknown((sources, times))
    return (
        lambda: solve(gains @ X == data, damp=0.5),
        lambda: gains.T @ np.linalg.solve(gains @ gains.T + np.eye(sensors) / 4, data),
    )


def flow_without_sources(rng, n=250):
    D = differences(n + 1).toarray()
    east, north = rng.normal(size=(n + 1, n)), rng.normal(size=(n, n + 1))
    U, V = Unknown(east.shape), Unknown(north.shape)

    def specialist():
        w, Q = np.linalg.eigh(D @ D.T)
        P = Q @ (Q.T @ (D @ east + north @ D.T) @ Q / np.add.outer(w, w)) @ Q.T
        return np.concatenate([east - D.T @ P, north - P @ D], None)

    return lambda: solve([U == east, V == north], subject_to=D @ U + V @ D.T == 0), specialist


def path_of_a_linear_system(rng, steps=4000, states=8, inputs=2):
    A, B = np.linalg.qr(rng.normal(size=(states, states)))[0], rng.normal(size=(states, inputs))
    wanted = rng.normal(size=(steps + 1, states))
    X, U = Unknown(wanted.shape), Unknown((steps, inputs))

    def specialist():
        later, earlier = sp.eye_array(steps, steps + 1, k=1), sp.eye_array(steps, steps + 1)
        on_states = sp.kron(later, np.eye(states)) - sp.kron(earlier, A)
        E = sp.hstack([on_states, -sp.kron(sp.eye_array(steps), B)], "csr")
        free = np.pad(wanted.ravel(), (0, steps * inputs))
        return free - E.T @ sla.spsolve((E @ E.T).tocsc(), E @ free)

    dynamics = X[1:] == X[:-1] @ A.T + U @ B.T
    return lambda: solve([X == wanted, U == 0], subject_to=dynamics), specialist


def stiffness_with_rigid_modes(rng, n=350, tests=500):
    moves, forces, modes = (rng.normal(size=s) for s in ((tests, n), (tests, n), (n, 6)))
    K = Unknown((n, n), Symmetric())

    def specialist():
        Q = la.qr(modes)[0][:, 6:]
        w, V = np.linalg.eigh(Q.T @ (moves.T @ moves) @ Q)
        H = (Q @ V).T @ (moves.T @ forces) @ (Q @ V)
        return (Q @ V) @ ((H + H.T) / np.add.outer(w, w)) @ (Q @ V).T

    return lambda: solve(moves @ K == forces, subject_to=K @ modes == 0), specialist


def stencil_from_probes(rng, n=40_000, probes=7):
    columns = (np.arange(n)[:, None] + [0, 1, 2, 150, 300]) % n
    columns.sort()
    mask = sp.csr_array((np.ones(5 * n), columns.ravel(), 5 * np.arange(n + 1)))
    V, Y = rng.normal(size=(2, n, probes))
    J = Unknown((n, n), Pattern(mask), storage="sparse")

    def ours():
        result = solve(J @ V == Y)
        return result, result.x.data

    def specialist():
        own = V[columns]
        return np.linalg.solve(own @ own.mT, own @ Y[..., None])

    return ours, specialist


def factors_of_a_table_with_holes(rng, rows=1000, columns=1500, rank=8):
    seen, known = rng.random((rows, columns)) < 0.08, rng.normal(size=(rank, columns))
    table, U = seen * rng.normal(size=seen.shape), Unknown((rows, rank))

    def specialist():
        pairs = (known[:, None] * known).reshape(rank * rank, columns)
        grams = (seen @ pairs.T).reshape(rows, rank, rank) + np.eye(rank)
        return np.linalg.solve(grams, (table @ known.T)[..., None])

    return lambda: solve(seen * (U @ known) == table, damp=1), specialist


def many_small_fits(rng, count=400):
    A, b, x = rng.normal(size=(count, 12, 5)), rng.normal(size=(count, 12)), Unknown(5)

    def ours():
        results = [solve([M @ x == y, 0.1 * x == 0]) for M, y in zip(A, b, strict=True)]
        return results[-1], [each.x for each in results]

    def specialist():
        pairs = zip(A, b, strict=True)
        return [np.linalg.lstsq(np.r_[M, np.eye(5) / 10], np.r_[y, [0] * 5])[0] for M, y in pairs]

    return ours, specialist


def steps_in_time(rng, n=120, steps=60):
    M, start = sp.eye_array(n * n) + plate(n), rng.normal(size=(n * n, 1))

    def ours():
        solver, u = prepare(Sandwich(M, None, dims=start.shape)), start
        for _ in range(steps):
            u = (result := solver(u)).x
        return result

    def specialist():
        lu, u = sla.splu(M.tocsc(), "MMD_AT_PLUS_A"), start
        for _ in range(steps):
            u = lu.solve(u)
        return u

    return ours, specialist


def gramian_with_a_mass_matrix(rng, n=400):
    K = (differences(n + 1) @ differences(n + 1).T).toarray()
    E, B, X = np.diag(1 + rng.random(n)) + K / 6, rng.normal(size=(n, 2)), Unknown((n, n))

    def specialist():
        w, W = la.eigh(K, E)
        return W @ (W.T @ B @ B.T @ W / np.add.outer(w, w)) @ W.T

    return lambda: solve(K @ X @ E + E @ X @ K == B @ B.T), specialist
