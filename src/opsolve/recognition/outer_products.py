"""Finding a sum of a few Kronecker products from the images of outer products.

If L = Σ Aₜ ⊗ Bₜ, the image of u vᵀ is Σ (Aₜ u)(Bₜ v)ᵀ. One image tells the number of terms. With v
kept and u varied, a few of its columns then give each Aₜ, and likewise a few rows give each Bₜ.
Bₜ may itself have several axes.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.linalg

from .._arrays import Array, Function, Pair, max_norm, unzip
from .._memory import fits
from .combs import ColumnCompression
from .probe import Probe

#: The most terms across one axis.
_TERMS = 4
#: What is left of an image is zero if it is within this many roundings of the largest entry.
_ROUNDINGS = 200
#: A factor with at most this share of nonzeros, and at least this order, stays sparse.
_SPARSE_SHARE, _SPARSE_ORDER = 0.1, 100
_BYTES = 64
#: More than two terms seldom have a direct method, so the steps that follow count as products too.
_STEPS = 1000

#: One matrix for each axis. None is the identity.
Factors = list[Any]
#: The outer product p qᵀ.
Cross = Pair


def terms(probe: Probe) -> list[Factors] | None:
    """Return the factors of each term, or None if there are not a few."""
    if len(probe.dims) == 1:
        return None if (M := _matrix(probe)) is None else [[M]]
    u, v = probe.random(probe.dims[0], 1), probe.random(math.prod(probe.dims[1:]), 9)
    if not (crosses := _fewest_crosses(probe, u, v)):
        return None
    maps = sum((p is not u) + (q is not v) for p, q in crosses)
    probe.afford(_STEPS if maps > 4 else 0)
    probe = probe._replace(share=probe.share * max(maps, 1))
    from_rows, from_columns = map(_left_inverse, map(np.column_stack, unzip(crosses)))
    found, identities = [], [None] * (len(probe.dims) - 1)
    for (p, q), rows, columns in zip(crosses, from_rows, from_columns, strict=True):
        first = [[None]] if p is u else terms(_restricted(probe, v, columns, is_first=True))
        if not first:
            return None
        rest = [identities] if q is v else terms(_restricted(probe, u, rows, is_first=False))
        if not rest:
            return None
        found += [first[0] + others for others in rest]
    return found


def _fewest_crosses(probe: Probe, u: Array, v: Array) -> list[Cross]:
    """Write the image of u vᵀ with the fewest terms, and among those with the most identities.

    A term that holds u or v itself has an identity on that side. The list is empty on failure.
    """
    image = probe.forward(np.outer(u, v).ravel()).reshape(probe.dimsd[0], -1)
    zero, i, j = _ROUNDINGS * probe.eps * max_norm(image), len(u) // 2, len(v) // 2
    starts: list[tuple[list[Cross], Array]] = [([], image)]
    if probe.dims[0] == probe.dimsd[0]:
        starts.insert(0, _deflated([], image, u, image[i] / u[i]))
    if probe.dims[1:] == probe.dimsd[1:]:
        starts = [_deflated(found, rest, rest[:, j] / v[j], v) for found, rest in starts] + starts
    best = min(filter(None, (_completed(*start, zero) for start in starts)), key=len, default=[])
    # As many terms as the image has rows or columns would fit anything.
    return best if len(best) < max(min(image.shape), 2) else []


def _deflated(found: list[Cross], rest: Array, p: Array, q: Array) -> tuple[list[Cross], Array]:
    """Move p qᵀ from the rest of an image to its terms."""
    return [*found, (p, q)], rest - np.outer(p, q)


def _completed(found: list[Cross], rest: Array, zero: float) -> list[Cross]:
    """Continue by cross approximation with full pivoting. Unlike an SVD, it keeps small entries."""
    if any(max_norm(p) * max_norm(q) <= zero for p, q in found):
        return []
    while len(found) <= _TERMS:
        i, j = np.unravel_index(np.argmax(abs(rest)), rest.shape)
        if abs(rest[i, j]) <= zero:
            return found
        found, rest = _deflated(found, rest, rest[:, j], rest[i] / rest[i, j])
    return []


def _left_inverse(P: Array) -> Array:
    """Return a left inverse that reads only as many rows as P has columns."""
    rows = scipy.linalg.qr((P / abs(P).max(axis=0)).T, mode="r", pivoting=True)[1][: P.shape[1]]
    inverse = np.zeros(P.shape[::-1], P.dtype)
    inverse[:, rows] = np.linalg.inv(P[rows])
    return inverse


def _restricted(probe: Probe, w: Array, reading: Array, *, is_first: bool) -> Probe:
    """Return the map u ↦ L(u wᵀ) reading on the first axis, or v ↦ readingᵀ L(w vᵀ) on the rest."""

    def restrict(product: Function, fixed: Array, weights: Array, height: int) -> Function:
        if is_first:
            return lambda u: product(np.outer(u, fixed).ravel()).reshape(height, -1) @ weights
        return lambda v: weights @ product(np.outer(fixed, v).ravel()).reshape(height, -1)

    axes = slice(1) if is_first else slice(1, None)
    return probe._replace(
        forward=restrict(probe.forward, w, reading, probe.dimsd[0]),
        adjoint=restrict(probe.adjoint, reading.conj(), w, probe.dims[0]),
        dims=probe.dims[axes],
        dimsd=probe.dimsd[axes],
    )


def _matrix(probe: Probe) -> Any:
    """Return a factor by combs, or else column by column."""
    m, n = probe.shape
    M = ColumnCompression(probe).matrix(is_factor=True) if n >= _SPARSE_ORDER else None
    if M is not None:
        return M if M.nnz <= _SPARSE_SHARE * m * n else M.toarray()
    if not fits(_BYTES * m * n):
        return None
    probe.afford(n)
    return np.column_stack([probe.forward(probe.unit(n, j)) for j in range(n)])
