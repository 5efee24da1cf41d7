"""Equations that are one identity away from a method.

A family returns what one of `families` does, and the one structure of all its unknowns.
"""

import functools

import numpy as np
import scipy.sparse

import opsolve as ops

from .families import adjoint, coupled, sparse_beside_dense

FREE = None, []
SYMMETRIES = [
    (ops.Symmetric(), [lambda X: X - X.T]),
    (ops.SkewSymmetric(), [lambda X: X + X.T]),
    (ops.Hermitian(), [lambda X: X - adjoint(X)]),
    (ops.SkewHermitian(), [lambda X: X + adjoint(X)]),
]


def stack_of_equations(s):
    k, n = s.integer(2, 4), s.integer(2, 4)
    m = s.pick(n, n, n + 2, n - 1)
    A, B, C = (np.array([s.factor(rows, n) for _ in range(k)]) for rows in (n, n, m))
    W, c = s.weights(k, n)[..., None], s.array(k, 1, 1)
    shapes, sides = s.pick(
        ([(k, n, n)], lambda X: [X - A @ X @ A.conj().mT / 4]),
        ([(k, n, n)], lambda X: [A @ X + X @ B]),
        ([(k, n, n)], lambda X: [A @ X + X.mT @ B]),
        ([(k, n, n)], lambda X: [C @ X @ B]),
        ([(k, n, n)], lambda X: [c * (A[0] @ X) + X @ B[0]]),
        ([(k, n, n)], lambda X: [W * (A @ X), C @ X]),
        ([(k, n, n)] * 2, lambda X, Y: [A @ X + Y @ B, C @ Y]),
        ([(k, n, n)], lambda X: [A @ X + B @ X.conj()]),
    )
    return shapes, sides, FREE


def sweep_of_frequencies(s):
    k = s.integer(2, 5)
    m = s.pick(s.n, s.n, s.n + 2)
    K, M, C = (s.pick(s.factor, s.sparse)(m, s.n) for _ in range(3))
    W = np.diag(s.array(k))
    shapes, sides = s.pick(
        ([(s.n, k)], lambda X: [K @ X + C @ X @ W - M @ X @ W**2]),
        ([(k, s.n)], lambda X: [X @ K.T + W @ X @ M.T]),
    )
    return shapes, sides, FREE


def widely_linear(s):
    s.dtype, s.complex = np.dtype("F" if s.single else "D"), True
    m = s.rows()
    A, B, R = s.factor(m, s.n), s.factor(m, s.n), s.given(s.rng.normal(size=(3, 3)))
    shapes, sides = s.pick(
        ([(s.n, 3)], lambda X: [A @ X + B @ X.conj()]),
        ([(s.n, 3)], lambda X: [A @ X + 1j * (B @ X.conj() @ R)]),
        ([(3, s.n)], lambda X: [X @ A.T - X.conj() @ B.T, (X @ A.T).real]),
        ([(s.n, 3)] * 2, lambda X, Y: [A @ X + B @ Y.conj() + B @ Y]),
    )
    return shapes, sides, FREE


def few_equations(s):
    n = 9
    F, G, D = s.factor(n, 1), s.factor(n, 1), s.array(1, 1)
    shapes, sides = s.pick(
        ([(n, n)], lambda X: [X @ F, G.T @ X]),
        ([(n, n)], lambda X: [X @ F, G.T @ X @ G]),
        ([(n, n)] * 2, lambda X, Y: [X @ F - Y @ (F @ D), adjoint(F) @ Y]),
    )
    if is_mirrored := s.chance(0.6):
        shapes, sides = s.pick(
            ([(n, n)], lambda X: [X @ np.hstack([F, G])]),
            ([(n, n)], lambda X: [X @ F, G.T @ X]),
            ([(n, n)] * 2, lambda X, Y: [X @ F - Y @ (F @ D)]),
        )
    return shapes, sides, s.pick(*SYMMETRIES) if is_mirrored else FREE


def small_null_space(s):
    """Differences have the constants as a null space, which rounding hides or leaves exact."""

    def stiffness(n):
        D, k = np.diff(np.eye(n), axis=0), s.decades(-1, 1, n - 1)
        return s.given(D.T * s.pick(k, k.round() + 1) @ D)

    K, H, M = stiffness(s.n), stiffness(s.n), s.given(s.hermitian(s.n) + np.eye(s.n))
    drift = s.given(s.decades(-1, 1, (s.n, 1)) * K)
    parts = [scipy.sparse.coo_array(s.pick(K, drift, H)) for _ in range(s.integer(1, 3))]
    graph = scipy.sparse.block_diag(parts, "csr")
    shapes, sides = s.pick(
        ([(s.n, s.n)], lambda X: [K @ X @ M + M @ X @ H]),
        ([(s.n, s.n)], lambda X: [K @ X @ M + M @ X @ K]),
        ([(s.n, s.n)], lambda X: [drift @ X + X @ drift.T]),
        ([(s.n, s.n)], lambda X: [drift @ X + X @ H]),
        ([graph.shape[:1]], lambda x: [graph @ x]),
    )
    structure = s.pick(FREE, FREE, FREE, *SYMMETRIES[:2]) if len(shapes[0]) == 2 else FREE
    return shapes, sides, structure


def sparse_plus_low_rank(s):
    """The sparse part may be singular or nearly so, and so may the sum."""
    D, k = np.diff(np.eye(s.n), axis=0), s.integer(1, 3)
    S = s.pick(s.sparse(s.n, s.n).toarray(), D.T @ D + s.pick(0, s.decades(-16, 0)) * np.eye(s.n))
    S, U, V = s.given(S), s.given(s.decades(-2, 2) * s.factor(s.n, k)), s.factor(k, s.n)
    if s.is_deficient:  # the update cancels a column
        U, V = s.given(-S[:, :k]), s.given(np.eye(k, s.n))
    F = ops.asoperator(scipy.sparse.csr_array(S)) + ops.LowRank(U, V)
    formed = S + U.astype(np.promote_types(U.dtype, float)) @ V
    return [(s.n,)], lambda x: [(formed if isinstance(x, np.ndarray) else F) @ x], FREE


def sampled_product(s):
    A, B = s.factor(130, 3), s.factor(130, 2)
    i, j = s.rng.integers(130, size=(2, s.pick(4, 20)))
    shapes, sides = s.pick(
        ([(3, 2)], lambda X: [(A @ X @ B.T)[i, j]]),
        ([(2, 3)], lambda X: [(A @ X.T @ B.T)[i, j], X[0]]),
    )
    return shapes, sides, FREE


def long_sum(s):
    parts, V = s.array(18, 7, 7), s.factor(7, s.pick(2, 4))
    return [(18,)], lambda t: [sum(t[e] * K for e, K in enumerate(parts)) @ V], FREE


def list_of_slices(s):
    A, B = s.factor(17, 2), s.factor(17, 2)
    shapes, sides = s.pick(
        ([(2, 18)], lambda X: [A @ X[:, j] for j in range(18)]),
        ([(18, 2)], lambda X: [X[j + 1] @ A.T - X[j] @ B.T for j in range(17)]),
    )
    return shapes, sides, FREE


def band_beside_hermitian(s):
    A, R, H = s.sparse(40, 40), scipy.sparse.diags_array(s.array(40)), s.hermitian(3)
    return s.pick(
        ([(40, 3)], lambda X: [A @ X + R @ X @ H]), ([(3, 40)], lambda X: [X @ A - H @ X])
    )


def with_no_structure(family):
    return functools.wraps(family)(lambda s: (*family(s), FREE))


#: Each family, with the rows of the table that are forced on it.
FAMILIES = {
    stack_of_equations: ["slices", "assembled"],
    sweep_of_frequencies: ["slices", "assembled"],
    widely_linear: ["real"],
    few_equations: ["compress"],
    small_null_space: ["sylvester", "assembled"],
    sampled_product: [],
    long_sum: [],
    list_of_slices: [],
}
#: Forms that the general families seldom leave whole, square and undamped.
PENCILS = {
    with_no_structure(sparse_beside_dense): ["shifted"],
    with_no_structure(coupled): ["joined"],
    with_no_structure(band_beside_hermitian): ["shifted"],
}
UPDATES = {sparse_plus_low_rank: ["woodbury"]}
