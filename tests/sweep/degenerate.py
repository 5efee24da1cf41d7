"""Maps in which a rounding error can pass for data: zeros behind an operator, terms that cancel,
and mass matrices that are nearly singular.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from .maps import H, Map, diffusion, double, product_of, sum_of


class Regular(NamedTuple):
    """An invertible map on a grid, and a lower bound on its singular values."""

    forward: object
    adjoint: object
    solve_adjoint: object
    least: float


def stencil(s, shape):
    leak = s.pick(1, 1 / 16)
    K = (diffusion(s, shape, s.pick(1, 1, 8))[0] + leak * sp.eye_array(np.prod(shape))).tocsc()
    lu = splu(K.astype(complex if s.complex else float))

    def forward(X):
        return (K @ X.ravel()).reshape(shape)

    return Regular(forward, forward, lambda X: lu.solve(X.ravel()).reshape(shape), leak)


def convolution(s, shape):
    kernel = np.zeros(shape)
    kernel[: s.pick(2, 5), :3] = s.rng.random(3)
    kernel[0, 0] = kernel.sum() + 1
    symbol = np.fft.fft2(kernel)

    def filtered(by):
        def apply(X):
            Y = np.fft.ifft2(by * np.fft.fft2(X))
            return Y if np.iscomplexobj(X) else Y.real

        return apply

    return Regular(filtered(symbol), filtered(symbol.conj()), filtered(1 / symbol.conj()), 1.0)


def separable(s, shape):
    c = 2 * s.condition(1)
    A, B = (double(s.conditioned(n, n, c)) for n in shape)
    return Regular(
        lambda X: A @ X @ B,
        lambda R: H(A) @ R @ H(B),
        lambda X: la.inv(H(A)) @ X @ la.inv(H(B)),
        c**-2,
    )


def spectrum(s, shape):
    def forward(X):
        return np.fft.fft2(X, norm="ortho")

    return Regular(forward, lambda R: np.fft.ifft2(R, norm="ortho"), forward, 1.0)


def dead_entries(s):
    """An operator from outside with zero columns or zero rows, and too many columns to read."""
    shape = s.integer(15, 32), s.integer(15, 32)
    K = s.pick(stencil, stencil, convolution, separable, *[spectrum] * 3 * s.complex)(s, shape)
    W = np.ones(shape)
    i, j = (s.rng.integers(n, size=s.pick(1, 1, 4)) for n in shape)
    W[s.pick((i[0], j[0]), (i[0], j[0]), np.ix_(i, j), i, (slice(None), j))] = 0
    X, R, features = s.normal(*shape), (1 - W) * s.normal(*shape), frozenset({"opaque", "zeros"})
    if s.chance(0.6):
        maps = lambda X: [K.forward(W * X)], lambda Rs: W * K.adjoint(Rs[0])
        return Map(*maps, W * X, K.least, [K.solve_adjoint(R)], False, features=features)
    maps = lambda X: [W * K.forward(X)], lambda Rs: K.adjoint(W * Rs[0])
    return Map(*maps, K.adjoint(W * X), K.least, [R], False, features=features)


def multiple(s, A):
    """Return t and t A: exactly, or as another order of operations would round it."""
    t = s.pick(2.0, 0.3, 1 / 7)
    return t, double(t * A if t == 2 else A / 3 * (3 * t))


def cancelling_products(s):
    """t N X B − (t N − A) X B, where some columns or rows of A are zero."""
    n, k = (s.pick(s.integer(4, 9), s.integer(20, 50)) for _ in range(2))
    c, dead = 2 * s.condition(1), s.integer(1, 2)
    A = np.pad(double(s.conditioned(n + s.pick(0, 3), n, c)), ((0, 0), (0, dead)))
    A = s.rng.permutation(A, axis=1)
    A = A.T if s.chance(0.3) else A
    N, B = s.given(s.array(*A.shape) / n**0.5), s.conditioned(k, k, c)
    t, tN = multiple(s, N)
    M, scaled = s.given(tN - A), s.given(t * B)
    spellings = [
        lambda X: [t * (N @ X @ B) - M @ X @ B],
        lambda X: [(N @ (t * X) - M @ X) @ B],
        lambda X: [N @ X @ scaled - M @ X @ B],
    ]
    found = product_of(s, A, B, n, c**-2)
    return found._replace(sides=s.pick(*spellings), features=frozenset({"cancelling"}))


def cancelling_weights(s):
    """A (t V ∘ X) − A ((t V − W) ∘ X), where some entries of W are zero."""
    shape = tuple(s.pick(s.integer(4, 9), s.integer(20, 40)) for _ in range(2))
    c = 2 * s.condition(1)
    W = s.rng.uniform(1, 2, shape) * (s.rng.random(shape) > 0.05)
    W[0, 1] = 0
    V = s.given(s.rng.uniform(1, 2, shape))
    t, tV = multiple(s, V)
    U, A = s.given(tV - W), s.conditioned(shape[0], shape[0], c)
    spellings = [lambda X: [A @ (V * (t * X) - U * X)], lambda X: [t * (A @ (V * X)) - A @ (U * X)]]
    return Map(
        s.pick(*spellings),
        lambda Rs: W * (H(A) @ Rs[0]),
        (W > 0) * s.normal(*shape),
        1 / c,
        [la.solve(double(H(A)), (W == 0) * s.normal(*shape))],
        is_injective=False,
        features=frozenset({"cancelling"}),
    )


def mass_matrix(s):
    """A X E + E X A, with both definite and E nearly singular."""
    n, c = s.integer(20, 60), 100 * s.condition(9)
    A, Q = s.definite(n, 10), la.qr(s.normal(n, n))[0] if s.chance(0.5) else np.eye(n)
    masses = np.r_[1 / c, s.rng.uniform(0.1, 1, n - 1)]
    E = Q * masses @ H(Q)
    E = s.given((E + H(E)) / 2)
    return sum_of(s, [(A, E), (E, A)], 0.2 / c, features=frozenset({"mass"}))


DEGENERATE = [dead_entries, dead_entries, cancelling_products, cancelling_weights, mass_matrix]
