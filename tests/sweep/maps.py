"""Linear maps that are large enough for ``method="auto"`` to have a choice.

Each is built so that its null spaces and a bound on its least singular value are known without
decomposing it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from oracle import matrix, random

import opsolve as ops

from .source import Factors


class Map(NamedTuple):
    """L on one unknown. Its coefficients are rounded, and the rest is in double precision."""

    #: From X, which may be an expression, to the list of left sides; and from such a list back.
    sides: Callable
    adjoint: Callable
    #: A random point that is orthogonal to the null space.
    x: np.ndarray
    #: A lower bound on the singular values that are not zero.
    least: float
    #: Random right sides in the null space of the adjoint, if it has one.
    residual: list | None = None
    is_injective: bool = True
    structure: Any = None
    features: frozenset = frozenset()


class Coefficients(Factors):
    """Random matrices with known bounds on their spectra."""

    def normal(self, *shape):
        return random(self.rng, shape, complex if self.complex else float)

    def condition(self, most):
        return 10 ** self.digits(most)

    def conditioned(self, m, n, condition, rank=None):
        """Return a matrix whose singular values run from 1 down to 1 / condition."""
        return self.given(matrix(self.rng, m, n, self.field(), rank=rank, condition=condition))

    def definite(self, n, condition):
        """Return a Hermitian matrix whose eigenvalues run from 1 down to 1 / condition."""
        root = matrix(self.rng, n, n, self.field(), condition=condition**0.5)
        M = root @ H(root)
        return self.given((M + H(M)) / 2)

    def accretive(self, n, condition, skew):
        """Return `definite` plus a skew-Hermitian matrix whose norm is about ``skew``."""
        S = random(self.rng, (n, n), self.field()) * skew / (3 * n**0.5)
        return self.given(self.definite(n, condition) + S - H(S))

    def compressed(self, M):
        M = sp.csr_array(M)
        M.data = self.given(M.data)
        return M


def H(A):
    return A.conj().T


def double(A):
    return A.astype(np.promote_types(A.dtype, float))


def sum_of(s, pairs, least, **fields):
    """Return X ↦ Σ A X B. A factor None is the identity."""

    def total(pairs, X):
        lefts = ((X if A is None else A @ X, B) for A, B in pairs)
        first, *rest = (Y if B is None else Y @ B for Y, B in lefts)
        return sum(rest, first)

    adjoints = [[F if F is None else H(F) for F in pair] for pair in pairs]
    rows = next(A.shape[1] for A, _ in pairs if A is not None)
    columns = next(B.shape[0] for _, B in pairs if B is not None)
    return Map(
        lambda X: [total(pairs, X)],
        lambda Rs: total(adjoints, Rs[0]),
        s.normal(rows, columns),
        least,
    )._replace(**fields)


def ranges(A, rank):
    """Return the projectors on the ranges of a matrix and of its adjoint."""
    U, _, VH = la.svd(double(A), full_matrices=False)
    return U[:, :rank] @ H(U[:, :rank]), H(VH[:rank]) @ VH[:rank]


def product_of(s, A, B, rank, least):
    """Return X ↦ A X B, where A has this rank and B is regular."""
    (m, n), k, (left, right) = A.shape, len(B), ranges(A, rank)
    R = s.normal(m, k)
    return sum_of(
        s,
        [(A, B)],
        least,
        x=right @ s.normal(n, k),
        residual=[R - left @ R] if rank < m else None,
        is_injective=rank == n,
    )


def product(s):
    m, n, k, c = s.integer(40, 120), s.integer(40, 120), s.integer(30, 80), s.condition(4)
    rank = min(m, n) - s.pick(0, 1, 15)
    return product_of(s, s.conditioned(m, n, c, rank), s.conditioned(k, k, c), rank, c**-2)


def sylvester(s):
    """Smith's iteration takes the larger ones if they are well-conditioned."""
    c, skew = s.pick(3, s.condition(6)), s.pick(0, 0.1, 1)
    A, B = (s.accretive(s.integer(*s.pick((30, 70), (100, 130))), c, skew) for _ in range(2))
    return sum_of(s, [(A, None), (None, s.pick(B, H(A)))], 2 / c)


def stein(s):
    n, gap = s.integer(100, 130), s.pick(0.5, 1 / (1 + s.condition(4)))
    A = s.given((1 - gap) ** 0.5 * s.conditioned(n, n, s.pick(1.01, 10)))
    return sum_of(s, [(None, None), (-A, H(A))], gap)


def tensor(s):
    """A Sylvester equation on three axes."""
    n, c = s.integer(12, 24), s.condition(4)
    matrices = [s.accretive(n, c, s.pick(0, 0.3)) for _ in range(3)]

    def along_axes(X, A, B, C):
        return np.einsum("ia,ajk->ijk", A, X) + np.einsum("ja,iak->ijk", B, X) + X @ C.T

    return Map(
        lambda X: [along_axes(X, *matrices)],
        lambda Rs: along_axes(Rs[0], *map(H, matrices)),
        s.normal(n, n, n),
        3 / c,
    )


def differences(n):
    return sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n))


def diffusion(s, shape, most=8):
    """Return a grid's Laplacian with random conductances, and a bound on its second eigenvalue."""
    (m, n), eye = shape, sp.eye_array
    D = sp.vstack([sp.kron(differences(m), eye(n)), sp.kron(eye(m), differences(n))])
    conductances = s.rng.integers(1, most + 1, D.shape[0]).astype(
        float
    )  # so that rows add up to zero
    return D.T @ sp.diags_array(conductances) @ D, 4 / max(shape) ** 2


def few_columns(s):
    """A large sparse coefficient beside a small dense one."""
    K, c = diffusion(s, (s.integer(20, 40), s.integer(20, 40)))[0], s.condition(4)
    return sum_of(s, [(s.compressed(K), None), (None, s.accretive(s.integer(3, 8), c, 1))], 1 / c)


def network(s):
    """A sparse matrix on a vector. Without a leak, the constants are its null space."""
    K, second = diffusion(s, (s.pick(s.integer(25, 60), s.integer(110, 140)),) * 2)
    n, leak = K.shape[0], s.pick(0, 1 / s.condition(5))
    K, x = s.compressed(K + leak * sp.eye_array(n)), s.normal(n)
    found = Map(lambda x: [K @ x], lambda rs: K @ rs[0], x, leak)
    if leak:
        return found
    return found._replace(x=x - x.mean(), least=second, residual=[np.ones(n)], is_injective=False)


def nearly_sylvester(s):
    """The third term is too small to spoil the other two as a preconditioner."""
    m, n, c = s.integer(45, 70), s.integer(45, 70), 30 * s.condition(4)
    A, B = s.accretive(m, c, 1 / c), s.accretive(n, c, 1 / c)
    extra = s.given(s.conditioned(m, m, 3) / c), s.conditioned(n, n, 3)
    return sum_of(s, [(A, None), (None, B), extra], 1 / c)


def weighted_product(s):
    """The product without its weights is a preconditioner."""
    n, k, c = s.integer(45, 70), s.integer(45, 70), 5 * s.condition(2)
    m = n + s.pick(0, 20)
    plain = product_of(s, s.conditioned(m, n, c), s.conditioned(k, k, c), n, c**-2)
    W = s.given(s.rng.uniform(1, 3, (m, k)))
    return plain._replace(
        sides=lambda X: [W * plain.sides(X)[0]],
        adjoint=lambda Rs: plain.adjoint([W * Rs[0]]),
        residual=plain.residual and [plain.residual[0] / W],
    )


def definite_sum(s):
    """Hermitian and definite, with no term that dominates."""
    m, n, c = s.integer(45, 70), s.integer(45, 70), 2 * s.condition(1.5)
    return sum_of(s, [(s.definite(m, c), s.definite(n, c)) for _ in range(4)], 4 / c**2)


def singular_sum(s):
    """A regular sum of products, between isometries that add both null spaces."""
    r, k, c = s.integer(35, 55), s.integer(35, 55), 2 * s.condition(1)
    U, V = (double(matrix(s.rng, r + s.pick(1, 8), r, s.field(), condition=1)) for _ in range(2))
    pairs = [
        (s.given(U @ s.accretive(r, c, 0.3) @ H(V)), s.definite(k, c)) for _ in range(s.pick(2, 3))
    ]
    R = s.normal(len(U), k)
    return sum_of(
        s, pairs, 2 / c**2, x=V @ s.normal(r, k), residual=[R - U @ H(U) @ R], is_injective=False
    )


def two_equations(s):
    m, n, c = s.integer(35, 70), s.integer(35, 70), s.condition(2)
    A, B, C, D = (s.conditioned(k, k, c) for k in (m, n, m, n))
    R = s.normal(m, n)
    opposite = -la.inv(double(H(A))) @ H(C) @ R @ H(D) @ la.inv(double(H(B)))
    return Map(
        lambda X: [A @ X @ B, C @ X @ D],
        lambda Rs: H(A) @ Rs[0] @ H(B) + H(C) @ Rs[1] @ H(D),
        s.normal(m, n),
        c**-2,
        [opposite, R],
    )


def hermitian_unknown(s):
    """A residual is out of reach if the adjoint of the product makes it skew-Hermitian."""
    n, c = s.integer(35, 70), s.condition(2.5)
    A, B, X, S = s.conditioned(n, n, c), s.conditioned(n, n, c), s.normal(n, n), s.normal(n, n)

    def adjoint(Rs):
        G = H(A) @ Rs[0] @ H(B)
        return (G + H(G)) / 2

    return Map(
        lambda X: [A @ X @ B],
        adjoint,
        X + H(X),
        c**-2,
        [la.inv(double(H(A))) @ (S - H(S)) @ la.inv(double(H(B)))],
        structure=ops.Hermitian() if s.complex else ops.Symmetric(),
        features=frozenset({"structure"}),
    )


def smoothing(s):
    """Weighted data on a grid, with differences along both axes."""
    m, n, stiffness = s.integer(30, 60), s.integer(30, 60), s.condition(3)
    W = s.given(s.rng.uniform(1, s.pick(1, 3), (m, n)))
    D, E = (s.compressed(stiffness * differences(k)) for k in (m, n))
    R, S = s.normal(m - 1, n), s.normal(m, n - 1)
    return Map(
        lambda X: [W * X, D @ X, X @ E.T],
        lambda Rs: W * Rs[0] + D.T @ Rs[1] + Rs[2] @ E,
        s.normal(m, n),
        1.0,
        [-(D.T @ R + S @ E) / W, R, S],
    )


LARGE = [
    product,
    sylvester,
    stein,
    tensor,
    few_columns,
    network,
    nearly_sylvester,
    weighted_product,
    definite_sum,
    singular_sum,
    two_equations,
    hermitian_unknown,
    smoothing,
]
