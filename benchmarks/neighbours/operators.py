"""Hand-written and PyLops operators, against the same maps written with matrices."""

import numpy as np
import pylops
import scipy.ndimage as ndi
import scipy.sparse as sp

from opsolve import LinearMap, Unknown, asoperator, solve

from .common import plate


def _both(hidden, written, Y, **keywords):
    """Take two functions from an unknown to a list of left sides. Only the first has data."""
    X = Unknown(Y.shape)

    def solved(sides):
        first, *others = sides(X)
        return solve([first == Y, *(side == 0 for side in others)], **keywords)

    return lambda: solved(hidden), lambda: solved(written).x


def _symmetric(function, n):
    return LinearMap(function, function, (n, n), (n, n))


def blur_by_hand(rng, n=160):
    F, op = (
        ndi.gaussian_filter1d(np.eye(n), 3, axis=0),
        _symmetric(lambda X: ndi.gaussian_filter(X, 3), n),
    )
    return _both(
        lambda X: [op.apply(X)], lambda X: [F @ X @ F.T], rng.normal(size=(n, n)), damp=1e-4
    )


def dense_factors_by_hand(rng, n=160):
    A, B, Y = rng.normal(size=(3, n, n))
    op = LinearMap(lambda X: A @ X @ B, lambda Y: A.T @ Y @ B.T, (n, n), (n, n))
    return _both(lambda X: [op.apply(X)], lambda X: [A @ X @ B], Y)


def sylvester_by_hand(rng, n=160):
    A, B, Y = rng.normal(size=(3, n, n))
    op = LinearMap(lambda X: A @ X + X @ B, lambda Y: A.T @ Y + Y @ B.T, (n, n), (n, n))
    return _both(lambda X: [op.apply(X)], lambda X: [A @ X + X @ B], Y)


def laplacian_by_hand(rng, n=160):
    D, op = ndi.correlate1d(np.eye(n), [1, -2, 1], axis=0), _symmetric(ndi.laplace, n)
    return _both(lambda X: [op.apply(X)], lambda X: [D @ X + X @ D.T], rng.normal(size=(n, n)))


def uneven_stencil_by_hand(rng, n=160):
    w = rng.lognormal(size=(n, n))
    op = _symmetric(lambda X: -w * ndi.laplace(w * X, mode="constant"), n)
    M = sp.diags_array(w.ravel()) @ plate(n) @ sp.diags_array(w.ravel())
    return _both(
        lambda X: [op.apply(X)], lambda X: [(M @ X.ravel()).reshape(n, n)], rng.normal(size=(n, n))
    )


def pylops_chain(rng, n=160):
    def members(dims, axes):
        return pylops.Smoothing1D(7, dims, axis=axes[0]), pylops.CausalIntegration(
            dims, axis=axes[1]
        )

    (smooth, integrate), (S, T) = members((n, n), (0, 1)), (F.todense() for F in members(n, (0, 0)))
    D = pylops.FirstDerivative(n, kind="forward").todense()
    chain, slopes = (
        asoperator(smooth @ integrate),
        asoperator(pylops.Gradient((n, n), kind="forward")),
    )
    return _both(
        lambda X: [chain.apply(X), 0.1 * slopes.apply(X)],
        lambda X: [S @ X @ T.T, 0.1 * D @ X, 0.1 * X @ D.T],
        rng.normal(size=(n, n)),
    )
