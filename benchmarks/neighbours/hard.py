"""Problems that a Gram matrix or plain steps cannot solve."""

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
import scipy.sparse.linalg as sla

from opsolve import Unknown, solve

from .common import differences


def smoother_of_order_six(rng, n=3000, weight=3e6):
    y, x, D = rng.normal(np.cos(np.linspace(0, 9, n)), 0.2), Unknown(n), sp.eye_array(n)
    for k in range(6):
        D = differences(n - k) @ D

    def specialist():
        blocks = [[sp.eye_array(n), weight * D.T], [weight * D, -sp.eye_array(n - 6)]]
        return sla.spsolve(sp.block_array(blocks, format="csc"), np.pad(y, (0, n - 6)))[:n]

    return lambda: solve([x == y, weight * np.diff(x, 6) == 0]), specialist


def long_markov_chain(rng, n=50_000):
    rates = sp.diags_array(
        rng.uniform(0.99, 1.01, (4, n)).tolist(), offsets=[-2, -1, 1, 2], shape=(n, n)
    )
    Q, p = (rates - sp.diags_array(rates.sum(axis=1))).tocsc(), Unknown(n)

    def specialist():
        rest = sla.spsolve(Q[1:, 1:].T, -Q[[0], 1:].toarray().ravel())
        return np.r_[1, rest] / (1 + rest.sum())

    return lambda: solve(p @ Q == 0, subject_to=p.sum() == 1), specialist


def dense_steady_state(rng, n=150):
    H, J = rng.normal(size=(2, n, n))
    J /= 50
    G, X = -1j * (H + H.T) - J.T @ J / 2, Unknown((n, n))

    def specialist():
        w, V = la.eig(G)
        W, state = la.inv(V), np.eye(n) / n
        for _ in range(30):  # the power method
            state = V @ (W @ J @ state @ (W @ J).conj().T / np.add.outer(w, w.conj())) @ V.conj().T
            state /= state.trace()
        return state

    change = G @ X + X @ G.conj().T + J @ X @ J.T
    return lambda: solve(change == 0, subject_to=X.trace() == 1), specialist
