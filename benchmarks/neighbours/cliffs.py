"""Problems on which a planner can go far wrong, each beside a twin with the same answer."""

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, minimize

from opsolve import Parameter, Unknown, prepare, solve


def shifted(rng, n, shift):
    return rng.normal(size=(n, n)) / np.sqrt(n) + shift * np.eye(n)


def sylvester(rng, shape, shifts):
    (A, B), X = (shifted(rng, *pair) for pair in zip(shape, shifts, strict=True)), Unknown(shape)
    return A @ X + X @ B == rng.normal(size=shape)


def by_lbfgs(forward, adjoint, b, length):
    """Minimise over x ≥ 0 with SciPy."""

    def cost_and_gradient(x):
        r = forward(x) - b
        return r @ r / 2, adjoint(r)

    settings = {"jac": True, "bounds": Bounds(0), "options": {"ftol": 0, "gtol": 1e-9}}
    return minimize(cost_and_gradient, np.zeros(length), method="L-BFGS-B", **settings).x


def one_term_dominates(rng, n=640):
    equation = sylvester(rng, (n, n), (3, 0))
    return lambda: solve(equation), lambda: solve(equation, method="direct").x


def thin_and_easy(rng, n=400):
    equation = sylvester(rng, (n, 10), (5, 5))
    return lambda: solve(equation), lambda: solve(equation, method="lsqr").x


def step_limit_that_is_not_reached(rng, n=500):
    equation = sylvester(rng, (n, 20), (0, 0))
    return lambda: solve(equation, maxiter=2000), lambda: solve(equation).x


def band_in_a_dense_array(rng, n=300):
    """In another basis the coefficient is full."""
    A = np.triu(np.tril(rng.normal(size=(n, n)), 2), -2) + 4 * np.eye(n)
    C, Q, X = rng.normal(size=(n, n)), np.linalg.qr(rng.normal(size=(n, n)))[0], Unknown((n, n))
    full = Q.T @ A @ Q
    rotated = full @ X + X @ full.T == Q.T @ C @ Q
    return lambda: solve(A @ X + X @ A.T == C), lambda: Q @ solve(rotated).x @ Q.T


def time_limit_that_is_not_reached(rng, horizon=25):
    """Fifty steps of predictive control."""
    A, B = np.linalg.qr(shifted(rng, 6, 4))[0], 0.2 * rng.normal(size=(6, 3))
    X, U, now = Unknown((6, horizon + 1)), Unknown((3, horizon)), Parameter(6)
    rules = [X[:, 1:] == A @ X[:, :-1] + B @ U, X[:, 0] == now, U >= -1, U <= 1]

    def loop(**limit):
        solver, states = prepare([X == 0, 0.3 * U == 0], subject_to=rules, **limit), [np.full(6, 3)]
        for _ in range(50):
            result = solver({now: states[-1]})
            states.append(result[X][:, 1])
        return result, np.array(states)

    return lambda: loop(time_limit=60), lambda: loop()[1]


def sylvester_that_is_not_negative(rng, n=100):
    A, B, C, X = shifted(rng, n, 2), shifted(rng, n, 2), rng.normal(size=n * n), Unknown((n, n))

    def product(P, Q):
        return lambda x: (P @ x.reshape(n, n) + x.reshape(n, n) @ Q).ravel()

    return (
        lambda: solve(A @ X + X @ B == C.reshape(n, n), subject_to=X >= 0),
        lambda: by_lbfgs(product(A, B), product(A.T, B.T), C, n * n),
    )


def sparse_fit_that_is_not_negative(rng, n=5000):
    A = sp.random_array((4 * n, n), density=5 / n, rng=rng, format="csr")
    b, x = rng.normal(size=4 * n), Unknown(n)
    return lambda: solve(A @ x == b, subject_to=x >= 0), lambda: by_lbfgs(A.dot, A.T.dot, b, n)


def bounds_that_are_rounding_errors(rng, n=1500):
    """A degenerate program, whose bounds are zero but for noise. In the twin they are zero."""
    G = sp.diags_array(rng.normal(size=(3, n)).tolist(), offsets=[0, 1, 7], shape=(n, n)).tocsr()
    x, target = Unknown(n), rng.normal(size=n) + 1
    noise = G @ (1e-16 * np.maximum(rng.normal(size=n), 0))

    def nearest(h):
        return solve(x == target, subject_to=[G[::2] @ x == h[::2], G[1::2] @ x <= h[1::2], x >= 0])

    return lambda: nearest(noise), lambda: nearest(0 * noise).x


def bounds_that_are_idle(rng, n=80):
    equation = sylvester(rng, (n, n), (0, 0))
    (X,) = equation.difference.unknowns
    return lambda: solve(equation, subject_to=[X >= -1e9, X <= np.inf]), lambda: solve(equation).x


def few_entries_of_a_product(rng, n=3000, k=6, seen=60_000):
    """The twin has the matrix, with k entries in each row."""
    (i, j), F, X = rng.integers(n, size=(2, seen)), rng.normal(size=(k, n)), Unknown((n, k))
    y, columns = rng.normal(size=seen), np.add.outer(k * i, range(k)).ravel()
    M = sp.csr_array((F.T[j].ravel(), columns, k * np.arange(seen + 1)), (seen, n * k))
    return lambda: solve((X @ F)[i, j] == y, damp=1), lambda: solve(M @ X.ravel() == y, damp=1).x


def long_sum_times_a_vector(rng, n=120):
    parts, v, b, t = rng.normal(size=(n // 2, n, n)), *rng.normal(size=(2, n)), Unknown(n // 2)
    return (
        lambda: solve(sum(t[k] * M for k, M in enumerate(parts)) @ v == b),
        lambda: solve(sum(t[k] * (M @ v) for k, M in enumerate(parts)) == b).x,
    )


def equations_row_by_row(rng, n=400):
    """The twin pays for writing the list too."""
    B, C, X = rng.normal(size=(20, 50)), rng.normal(size=(n, 50)), Unknown((n, 20))

    def rows():
        return [X[i] @ B == C[i] for i in range(n)]

    return lambda: solve(rows()), lambda: rows() and solve(X @ B == C).x
