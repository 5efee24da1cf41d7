"""Equations of every kind that the form can hold.

A family returns the shapes of its unknowns, and a function from those to the left sides. On
expressions that function gives opsolve's equations, and on arrays it gives the oracle's.
"""

import numpy as np
from catalogue import matrix_free

import opsolve as ops

FAMILIES = []


def family(function):
    FAMILIES.append(function)
    return function


def adjoint(X):
    return X.conj().T


def along(F, axis, X):
    """Apply a matrix along one axis of an array or an expression."""
    factors = [F if k == axis else None for k in range(3)]
    if isinstance(X, np.ndarray):
        return np.moveaxis(np.tensordot(F, X, (1, axis)), 0, axis)
    return ops.ModeProduct(factors, dims=X.shape).apply(X)


@family
def product(s):
    A, B, star = s.factor(s.rows(), s.n), s.factor(s.n, s.rows()), s.pick(0, 0, 1, 2)
    return [(s.n, s.n)], lambda X: [A @ (X, X.T, adjoint(X))[star] @ B]


@family
def one_sided(s):
    A, p = s.factor(s.rows(), s.n), s.pick(s.n, s.n, 3)
    W, on_left = s.weights(len(A), p) if s.chance(0.5) else 1, s.chance(0.5)
    if on_left:
        return [(s.n, p)], lambda X: [W * (A @ X)]
    return [(p, s.n)], lambda X: [np.transpose(W) * (X @ A.T)]


@family
def both_sides(s):
    A, B, C = s.factor(s.rows(), s.n), s.factor(s.n, s.rows()), s.factor(2, s.n)
    B, count = adjoint(A) if s.chance(0.4) else B, s.integer(2, 3)
    return [(s.n, s.n)], lambda X: [A @ X, 2 * X @ B, C @ X][:count]


@family
def smoothness(s):
    A, D = s.factor(s.rows(), s.n), s.differences(s.n)
    W = s.weights(len(A), len(A)) if s.chance(0.5) else 1
    return [(s.n, s.n)], lambda X: [W * (A @ X @ A.T), D @ X, X @ D.T]


@family
def lyapunov(s):
    A = s.pick(s.hermitian(s.n), s.factor(s.n, s.n), s.shifted(s.n, -4))
    E, N = s.factor(s.n, s.n), s.factor(s.n, s.n) / 20
    return [(s.n, s.n)], s.pick(
        lambda X: [A @ X + X @ adjoint(A)],
        lambda X: [A @ X + X @ adjoint(A) + 0.3 * X],
        lambda X: [A @ X - X @ A],
        lambda X: [X - N @ X @ adjoint(N)],
        lambda X: [A @ X @ adjoint(E) + E @ X @ adjoint(A)],
        lambda X: [A @ X + X @ adjoint(A) + N @ X @ adjoint(N)],
        lambda X: [A @ X + X @ E + A @ X @ E - X],
    )


@family
def sum_of_products(s):
    m, q = s.pick((s.n, s.n), (s.n - 1, s.n - 2), (4 * s.n, 4 * s.n))
    terms = [(c * s.factor(m, s.n), s.factor(s.n, q)) for c in (1, s.pick(1, 0.01), 0.01)]
    terms = terms[: s.integer(2, 3)]
    return [(s.n, s.n)], lambda X: [sum(A @ X @ B for A, B in terms)]


@family
def starred(s):
    A, B, C = (s.factor(s.n, s.n) for _ in range(3))
    return [(s.n, s.n)], s.pick(
        lambda X: [A @ X + X.T @ B],
        lambda X: [A @ X + adjoint(X) @ B],
        lambda X: [X - A @ X.T @ B],
        lambda X: [A @ X @ C + 2 * X.conj() @ B],
        lambda X: [(A @ X).T + B @ X],
    )


@family
def coupled(s):
    (A, D), (B, E) = ([s.factor(k, k) for _ in range(2)] for k in (s.n, 3))
    return [(s.n, 3)] * 2, s.pick(
        lambda X, Y: [A @ X - Y @ B, D @ X - 2 * Y @ E],
        lambda X, Y: [A @ X + D @ Y - X @ B, D @ X + 2 * Y @ B],
    )


@family
def periodic_or_cascaded(s):
    n = min(s.n, 6)
    A, B, C = (s.factor(n, n) for _ in range(3))
    return [(n, n)] * 3, s.pick(
        lambda X, Y, Z: [Y - A @ X @ adjoint(A), Z - B @ Y @ adjoint(B), X - C @ Z @ adjoint(C)],
        lambda X, Y, Z: [A @ X + X @ B, B @ Y + Y @ C + X @ A + C @ X, A @ Z @ B - Y + 2 * X],
    )


@family
def several_unknowns(s):
    m = s.pick(s.n, 2 * s.n + 2)
    A, C, B, D = s.factor(m, s.n), s.factor(m, 3), s.factor(s.n, s.n), s.factor(s.n, s.n)
    return [(s.n, s.n), (3, s.n)], s.pick(
        lambda X, Y: [A @ X @ B + C @ Y @ D],
        lambda X, Y: [A @ X + C @ Y],
        lambda X, Y: [A @ X @ B - 2 * C @ Y @ B, (X + X.T)[:2]],
        lambda X, Y: [A @ X + C @ Y, B @ X + D[:, :3] @ Y],
        lambda X, Y: [B @ X + X @ D, C @ Y],
        lambda X, Y: [A @ X @ B, C @ Y @ D],
    )


@family
def extra_rows(s):
    A, B, u = s.factor(s.n + 1, s.n), s.factor(s.n, s.n + 1), s.array(s.n)
    main = s.pick(lambda X: A @ X @ B, lambda X: A[1:] @ X + X @ B[:, 1:], lambda X: A @ X)
    return [(s.n, s.n)], lambda X: [main(X), 5 * u @ X[range(s.n), range(s.n)]]


@family
def scalar_equations(s):
    U, V = s.array(2, s.pick(18, 30), 4)
    return [(4, 4)], lambda X: [u @ X @ v for u, v in zip(U, V, strict=True)]


@family
def sparse_matrix(s):
    A, D = s.sparse(12 + s.pick(-3, 0, 0, 3), 12), s.sparse(10, 12)
    count, shape = s.pick(1, 1, 2), s.pick((12,), (12, 3))
    return [shape], lambda X: [A @ X, D @ X][:count]


@family
def sparse_beside_dense(s):
    A, M, B = s.sparse(60, 60), s.sparse(60, 60), s.factor(3, 3) / 3
    return s.pick(
        ([(60, 3)], lambda X: [A @ X + X @ B]),
        ([(60, 3)], lambda X: [A @ X + M @ X @ B]),
        ([(3, 60)], lambda X: [X @ A - B @ X]),
    )


@family
def weights_inside(s):
    D, A = s.differences(s.n), s.factor(s.n, s.n)
    V, W = s.weights(s.n - 1, s.n), s.weights(s.n, s.n)
    return [(s.n, s.n)], s.pick(
        lambda X: [X + D.T @ (V * (D @ X))],
        lambda X: [A @ (W * X) @ A, X[1:, ::2]],
        lambda X: [W * (A @ (W * X.T).conj()) + X],
        lambda X: [(A @ X)[W[:, 0] != 0] + X[W[:, 0] != 0], X[0, 0] * A],
    )


@family
def tensor(s):
    shape = (3, 4, 3)
    make = s.pick(s.hermitian, lambda k: s.factor(k, k), lambda k: s.given(np.tri(k).T))
    A, B, C = map(make, shape)
    return [shape], s.pick(
        lambda X: [along(A, 0, X) + along(B, 1, X) + along(C, 2, X)],
        lambda X: [along(A, 0, X), along(B[1:], 1, X), along(C, 2, X)],
        lambda X: [30 * X + along(A, 0, along(B, 1, along(C, 2, X)))],
        lambda X: [along(A, 0, X) + along(A.T, 0, along(B, 1, along(C, 2, X)))],
    )


@family
def small_factors(s):
    """Factors down to 1×1, one of which may be matrix-free."""
    m, n, p, q = (s.integer(1, 6) for _ in range(4))
    (A, C, E), (B, D, F) = ([s.factor(*k) for _ in range(3)] for k in ((m, n), (p, q)))
    S, T, free = s.shifted(n, s.pick(0, 0, -1, -2)), s.factor(p, p), ops.asoperator(matrix_free(A))
    return s.pick(
        ([(n, p)], lambda X: [A @ X @ B]),
        ([(n, p)], lambda X: [(A if isinstance(X, np.ndarray) else free) @ X @ B]),
        ([(n, p)], lambda X: [S @ X + X @ T]),
        ([(n, n)], lambda X: [S @ X - X @ S]),
        ([(n, p)], lambda X: [A @ X @ B + C @ X @ D]),
        ([(n, p)], lambda X: [A @ X @ B + C @ X @ D + E @ X @ F / 128]),
        ([(n, p)] * 2, lambda X, Y: [A @ X @ B + C @ Y @ D]),
        ([(n, p)], lambda X: [(A @ X @ B).T]),
    )


@family
def mass_matrix(s):
    A, E = s.hermitian(s.n), s.given(s.hermitian(s.n) + np.eye(s.n))
    return [(s.n, s.n)], lambda X: [A @ X @ E + E @ X @ A]


@family
def nearest(s):
    W = s.pick(1, 1, s.weights(s.n, s.n))
    return s.pick(([(s.n, s.n)], lambda X: [W * X]), ([(5 * s.n,)], lambda x: [x]))


def slices(s):
    """Return equations in which each row of the unknown is a problem of its own."""
    count, m = s.integer(2, 6), s.rows()
    A, W = s.factor(m, s.n), s.weights(count, m)
    stack = np.array([s.factor(m, s.n) for _ in range(count)])
    return [(count, s.n)], s.pick(
        lambda X: [X @ A.T],
        lambda X: [(A @ X.T).T],
        lambda X: [W * (X @ A.T)],
        lambda X: [(stack @ X[..., None])[..., 0]],
    )


def stable(s):
    """Return an equation that low-rank storage takes."""
    n = 2 * s.n
    A, B, E, N = s.shifted(n, -4), s.shifted(s.n, -4), s.shifted(n, 9), s.factor(n, n) / 4
    return s.pick(
        ([(n, n)], lambda X: [A @ X + X @ adjoint(A)]),
        ([(n, n)], lambda X: [A @ X @ adjoint(E) + E @ X @ adjoint(A)]),
        ([(n, n)], lambda X: [X - N @ X @ adjoint(N)]),
        ([(n, s.n)], lambda X: [A @ X + X @ B]),
    )


def structure(s, shape, sparse):
    """Return a structure, and the same as equations f(X) = 0."""
    if len(shape) != 2:
        return s.pick((None, []), (None, []), (ops.Fixed(0, 0), [lambda X: X[0]]))
    (i, j), mask = np.indices(shape), s.rng.random(shape) < 0.6
    mask[0, 0] = True
    patterns = [
        (ops.Banded(0, None), [lambda X: X[i > j]]),
        (ops.Banded(1, 0), [lambda X: X[(i - j > 1) | (j > i)]]),
        (ops.Pattern(mask), [lambda X: X[~mask]]),
        (ops.Diagonal(), [lambda X: X[i != j]]),
    ]
    toeplitz = ops.Toeplitz(), [lambda X: X[1:, 1:] - X[:-1, :-1]]
    hermitian = ops.Hermitian(), [lambda X: X - adjoint(X)]
    ties = [
        (None, []),
        toeplitz,
        (ops.Hankel(), [lambda X: X[1:, :-1] - X[:-1, 1:]]),
        (ops.Real(), [lambda X: X.imag]),
    ]
    if shape[0] == shape[1]:
        ties += 3 * [(ops.Symmetric(), [lambda X: X - X.T]), hermitian]
        ties += [
            joined(hermitian, toeplitz),
            (ops.SkewSymmetric(), [lambda X: X + X.T]),
            (ops.SkewHermitian(), [lambda X: X + adjoint(X)]),
            (ops.Centrosymmetric(), [lambda X: X - X[::-1, ::-1]]),
            (ops.Persymmetric(), [lambda X: X - X[::-1, ::-1].T]),
            (ops.Circulant(), [lambda X: X - X[0, (j - i) % len(i)]]),
        ]
    if sparse:
        return joined(s.pick(*patterns), s.pick(*ties) if s.chance(0.4) else (None, []))
    return s.pick(*patterns, *ties)


def joined(first, second):
    both = first[0] & second[0] if first[0] and second[0] else first[0] or second[0]
    return both, first[1] + second[1]
