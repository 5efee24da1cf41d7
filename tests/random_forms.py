"""Random equations of every kind that the form can hold: ``python tests/random_forms.py COUNT``.

Each is written once, as a function of its unknowns. On expressions that gives opsolve's equations,
and on arrays it gives the dense oracle's. Every method that accepts it is then forced to run.
"""

import collections
import sys
import warnings
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import oracle
import scipy.sparse
from oracle import flat, matrix, random

import opsolve as ops
from opsolve.solvers import methods

FAMILIES = []


class Drawn(NamedTuple):
    family: str
    shapes: list
    structures: list
    conditions: list
    sides: Any
    rhs: list
    keywords: dict


class Source:
    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)
        self.dtype = self.pick(float, complex)
        self.is_deficient = self.chance(0.3)
        self.n = self.integer(4, 7)

    def pick(self, *options):
        return options[self.rng.integers(len(options))]

    def chance(self, probability):
        return self.rng.random() < probability

    def integer(self, low, high):
        return int(self.rng.integers(low, high + 1))

    def array(self, *shape):
        return random(self.rng, shape, self.pick(float, self.dtype, self.dtype))

    def factor(self, m, n):
        rank = self.integer(1, min(m, n)) if self.is_deficient and self.chance(0.7) else None
        dtype = self.pick(float, self.dtype, self.dtype)
        return self.pick(1, 1, 3, 0.3) * matrix(self.rng, m, n, dtype, rank=rank)

    def rows(self):
        return self.n + self.pick(-2, 0, 0, 3, 5)

    def hermitian(self, n):
        M = self.factor(n, n)
        return M @ M.conj().T

    def sparse(self, m, n):
        M = np.triu(np.tril(self.array(m, n), 1), -1) + 3 * np.eye(m, n)
        M[:, 0] = M[:, 1] if self.is_deficient else M[:, 0]
        return scipy.sparse.csr_array(M)

    def weights(self, *shape):
        mask = self.rng.random(shape) < 0.8
        return self.pick(
            mask, mask * self.rng.uniform(0.5, 2, shape), 1 + self.array(shape[0], 1) ** 2
        )

    def structure(self, shape):
        """Return a structure, and the same as equations."""
        options = [(None, [])] * 4
        if len(shape) == 2:
            band, mask = ~np.tri(*shape, -1, bool), self.rng.random(shape) < 0.6
            options += [
                (ops.Banded(0, None), [lambda X: X[~band]]),
                (ops.Pattern(mask), [lambda X: X[~mask]]),
                (ops.Diagonal(), [lambda X: X[~np.eye(*shape, dtype=bool)]]),
                (ops.Toeplitz(), [lambda X: X[1:, 1:] - X[:-1, :-1]]),
                (ops.Hankel(), [lambda X: X[1:, :-1] - X[:-1, 1:]]),
                (ops.Real(), [np.imag]),
            ]
        if len(shape) == 2 and shape[0] == shape[1]:
            options += 2 * [
                (ops.Symmetric(), [lambda X: X - X.T]),
                (ops.Hermitian(), [lambda X: X - X.conj().T]),
            ]
            options += [
                (
                    ops.Hermitian() & ops.Toeplitz(),
                    [lambda X: X - X.conj().T, lambda X: X[1:, 1:] - X[:-1, :-1]],
                ),
                (ops.SkewSymmetric(), [lambda X: X + X.T]),
                (ops.SkewHermitian(), [lambda X: X + X.conj().T]),
            ]
        structure, conditions = self.pick(*options)
        if len(shape) == 2 and min(shape) > 2 and self.chance(0.2):
            value = 0.0 if isinstance(structure, ops.Pattern | ops.Diagonal) else 0.7
            fixed = ops.Fixed(([0, 1], [2, 2]), value)
            return fixed & structure if structure else fixed, [
                *conditions,
                lambda X: X[[0, 1], [2, 2]] - value,
            ]
        return structure, conditions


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
    A, D = s.factor(s.rows(), s.n), scipy.sparse.csr_array(np.diff(np.eye(s.n), axis=0) / 3)
    W = s.weights(len(A), len(A)) if s.chance(0.5) else 1
    return [(s.n, s.n)], lambda X: [W * (A @ X @ A.T), D @ X, X @ D.T]


@family
def lyapunov(s):
    A = s.pick(s.hermitian(s.n), s.factor(s.n, s.n), s.factor(s.n, s.n) - 4 * np.eye(s.n))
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
    return [(s.n, 3)] * 2, lambda X, Y: [A @ X - Y @ B, D @ X - 2 * Y @ E]


@family
def periodic_or_cascaded(s):
    A, B, C = (s.factor(s.n, s.n) for _ in range(3))
    return [(s.n, s.n)] * 3, s.pick(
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
    D, A = scipy.sparse.csr_array(np.diff(np.eye(s.n), axis=0)), s.factor(s.n, s.n)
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
    make = s.pick(s.hermitian, lambda k: s.factor(k, k), lambda k: np.eye(k) + np.eye(k, k=1))
    A, B, C = map(make, shape)
    return [shape], s.pick(
        lambda X: [along(A, 0, X) + along(B, 1, X) + along(C, 2, X)],
        lambda X: [along(A, 0, X), along(B[1:], 1, X), along(C, 2, X)],
        lambda X: [30 * X + along(A, 0, along(B, 1, along(C, 2, X)))],
        lambda X: [along(A, 0, X) + along(A.T, 0, along(B, 1, along(C, 2, X)))],
    )


def draw(seed):
    s, make = Source(seed), FAMILIES[seed % len(FAMILIES)]
    shapes, sides = make(s)
    is_plain = s.chance(0.4)
    structures, conditions = zip(
        *((None, []) if is_plain else s.structure(shape) for shape in shapes), strict=True
    )
    planted = [random(s.rng, shape, s.dtype) for shape in shapes]
    noise = s.pick(0, 1, 1)
    rhs = [side + noise * random(s.rng, np.shape(side), s.dtype) for side in sides(*planted)]
    keywords = s.pick(
        {}, {}, {}, {"damp": 0.2}, {"radius": s.pick(2, 1e4)}, {"damp": 0.1, "radius": 3}
    )
    return Drawn(make.__name__, shapes, structures, conditions, sides, rhs, keywords)


def solve(drawn, **keywords):
    unknowns = list(map(ops.Unknown, drawn.shapes, drawn.structures))
    equations = [side == C for side, C in zip(drawn.sides(*unknowns), drawn.rhs, strict=True)]
    return ops.solve(equations, **drawn.keywords | keywords)


def expected(drawn):
    conditions = [
        lambda Xs, j=j, condition=condition: condition(Xs[j])
        for j, own in enumerate(drawn.conditions)
        for condition in own
    ]
    return oracle.solve(
        lambda Xs: drawn.sides(*Xs), drawn.rhs, drawn.shapes, conditions, **drawn.keywords
    )


def run(seed):
    """Force each method, and return the names of those that gave the answer."""
    drawn = draw(seed)
    try:
        want = expected(drawn)
    except oracle.InfeasibleError:
        return []
    names = []
    for method in methods.METHODS:
        offers = []

        def watched(form, goal, method=method, offers=offers):
            offers.append(method(form, goal))
            if offers[-1] is None:
                raise LookupError
            return offers[-1]

        with (
            mock.patch.object(methods, "METHODS", [watched]),
            mock.patch("opsolve.solvers.plan._FEW_STEPS", np.inf),
            mock.patch("opsolve.direct.smith.MIN_ORDER", (1, 100)[seed % 2]),
            warnings.catch_warnings(action="ignore" if want.condition > 1e5 else "error"),
        ):
            try:
                result = solve(drawn)
            except LookupError:
                if offers == [None]:
                    continue
                raise
        if want.condition > 1e5:
            continue
        error = np.linalg.norm(flat(result.x) - flat(want.x)) / np.linalg.norm(flat(want.x))
        label = f"{drawn.family}, {offers[0].name}, {result.method}, {drawn.keywords}"
        assert result.converged and error < 1e-6, f"{label}: error {error:.1e}"
        assert error < max(1e3 * result.error_estimate, 1e-11 * want.condition), (
            f"{label}: estimate"
        )
        assert result.unique in (None, want.unique), f"{label}: unique is {result.unique}"
        assert abs(result.multiplier - want.multiplier) <= 1e-5 * want.multiplier, label
        names.append((offers[0].name, result.method))
    return names


if __name__ == "__main__":
    first = int(sys.argv[2]) if len(sys.argv) > 2 else 0
    counts, failures = collections.Counter(), 0
    for seed in range(first, first + int(sys.argv[1])):
        try:
            counts.update(run(seed))
        except Exception as error:
            failures += 1
            print(f"seed {seed}: {error!r}"[:300], flush=True)
    for (offer, method), count in sorted(counts.items()):
        print(f"{count:6}  {offer}: {method}")
    sys.exit(bool(failures))
