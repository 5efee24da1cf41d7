"""Bounds, linear inequalities and cones."""

import numpy as np
import scipy.optimize
import scipy.sparse.linalg as sla

from opsolve import Unknown, solve

from .common import plate


def nnls_by_columns(A, C):
    return np.transpose([scipy.optimize.nnls(A, c, maxiter=10**5)[0] for c in C.T])


def falling_dose_response(rng, n=200_000):
    y, w, x = rng.normal(np.linspace(3, 0, n) ** 2), rng.uniform(0.5, 2, n), Unknown(n)
    return (
        lambda: solve(w * x == w * y, subject_to=np.diff(x) <= 0),
        lambda: scipy.optimize.isotonic_regression(y, weights=w**2, increasing=False).x,
    )


def lifetimes_of_many_decays(rng, decays=500, rates=48):
    A = np.exp(-np.outer(np.linspace(0, 5, 40), np.geomspace(0.1, 30, rates)))
    C = rng.normal(A @ rng.dirichlet(np.full(rates, 0.05), decays).T, 0.003)
    X = Unknown((rates, decays))
    return lambda: solve(A @ X == C, subject_to=X >= 0), lambda: nnls_by_columns(A, C)


def shares_of_similar_spectra(rng, pixels=500, spectra=40):
    A = np.exp(-(((np.linspace(0, 1, 120)[:, None] - rng.random(spectra)) / 0.15) ** 2))
    C = rng.normal(A @ rng.dirichlet(np.full(spectra, 0.1), pixels).T, 0.003)
    X, heavy = Unknown((spectra, pixels)), ((1, 0), (0, 0))
    return (
        lambda: solve(A @ X == C, subject_to=[X >= 0, X.sum(axis=0) == 1]),
        lambda: nnls_by_columns(*(np.pad(M, heavy, constant_values=1e7) for M in (A, C))),
    )


def fits_with_their_own_matrices(rng, count=3000):
    A, B, X = rng.random((count, 12, 4)), rng.random((count, 12, 1)), Unknown((count, 4, 1))
    return (
        lambda: solve(A @ X == B, subject_to=X >= 0),
        lambda: [scipy.optimize.nnls(a, b[:, 0])[0] for a, b in zip(A, B, strict=True)],
    )


def smoothing_above_zero(rng, n=120):
    Y, X = rng.normal(np.sin(np.indices((n, n)).prod(axis=0) / 900)), Unknown((n, n))
    K = plate(n)

    def specialist():
        N, free = (K @ K + K @ K.T).tocsr() / 2, np.ones(n * n, bool)
        N.setdiag(N.diagonal() + 1)
        while True:
            x = np.zeros(n * n)
            x[free] = sla.spsolve(N[free][:, free].tocsc(), Y.ravel()[free], "MMD_AT_PLUS_A")
            if not (is_wrong := np.where(free, x < 0, N @ x < Y.ravel())).any():
                return x
            free ^= is_wrong

    return lambda: solve([X == Y, K @ X.ravel() == 0], subject_to=X >= 0), specialist


def stress_tensors(rng, count=8000):
    S, D = rng.normal(2 * np.eye(3), 1, (count, 3, 3)), Unknown((count, 3, 3))

    def specialist():
        values, V = np.linalg.eigh((S + S.mT) / 2)
        return V * values.clip(0)[:, None] @ V.mT

    return lambda: solve(D == S, subject_to=D >> 0), specialist
