"""Finding a sum of a few Kronecker products from the images of outer products.

If L = Σ Aₜ ⊗ Bₜ, the image of u vᵀ is Σ (Aₜ u)(Bₜ v)ᵀ. One image tells the number of terms. With v
kept and u varied, a few of its columns then give each Aₜ, and likewise a few rows give each Bₜ.
Bₜ may itself have several axes.
"""

from __future__ import annotations

import itertools
import math
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from .._arrays import Array, Function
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


class _Split(NamedTuple):
    """The image of u vᵀ as P Qᵀ. A column that is u or v itself shows an identity."""

    P: Array
    Q: Array
    left_identity: int | None
    right_identity: int | None


def terms(probe: Probe) -> list[Factors] | None:
    """Return the factors of each term, or None if there are not a few."""
    if len(probe.dims) == 1:
        return None if (M := _matrix(probe)) is None else [[M]]
    u, v = probe.random(probe.dims[0], 1), probe.random(math.prod(probe.dims[1:]), 9)
    image = probe.forward(np.outer(u, v).ravel()).reshape(probe.dimsd[0], -1)
    same = probe.dims[0] == probe.dimsd[0], probe.dims[1:] == probe.dimsd[1:]
    if (split := _split(image, u if same[0] else None, v if same[1] else None, probe.eps)) is None:
        return None
    maps = 2 * split.P.shape[1] - sum(k is not None for k in split[2:])
    probe.afford(_STEPS if maps > 4 else 0)
    probe = probe._replace(share=probe.share * max(maps, 1))
    found, from_rows, from_columns = [], _left_inverse(split.P), _left_inverse(split.Q)
    for t in range(split.P.shape[1]):
        first: list[Factors] | None = [[None]]
        rest: list[Factors] | None = [[None] * (len(probe.dims) - 1)]
        if t != split.left_identity:
            first = terms(_restricted(probe, v, from_columns[t], is_first=True))
        if t != split.right_identity and first:
            rest = terms(_restricted(probe, u, from_rows[t], is_first=False))
        if not (first and rest):
            return None
        found += [first[0] + others for others in rest]
    return found


def _split(image: Array, u: Array | None, v: Array | None, eps: float) -> _Split | None:
    """Write an image with the fewest terms, and among those with the most identities."""
    zero = _ROUNDINGS * eps * float(abs(image).max(initial=0))
    strides = [max(n // 12, 1) for n in image.shape]
    if not zero or _crosses(image[:: strides[0], :: strides[1]], zero) is None:
        return None
    best = None
    for left, right in itertools.product(
        *(((True, False) if w is not None else (False,)) for w in (u, v))
    ):
        rest, pairs = image, []
        if left and u is not None:
            pairs.append((u, rest[len(u) // 2] / u[len(u) // 2]))
            rest = rest - np.outer(*pairs[-1])
        if right and v is not None:
            pairs.append((rest[:, len(v) // 2] / v[len(v) // 2], v))
            rest = rest - np.outer(*pairs[-1])
        if any(abs(p).max() * abs(q).max() <= zero for p, q in pairs):
            continue
        most = _TERMS if best is None else best.P.shape[1] - 1
        if len(pairs) <= most and (more := _crosses(rest, zero, most - len(pairs))) is not None:
            P, Q = (np.column_stack(side) for side in zip(*pairs, *more, strict=True))
            best = _Split(P, Q, 0 if left else None, int(left) if right else None)
    # As many terms as the image has rows or columns would fit anything.
    return best if best and best.P.shape[1] < max(min(image.shape), 2) else None


def _crosses(image: Array, zero: float, most: int = _TERMS) -> list[tuple[Array, Array]] | None:
    """Take out one column times one row at a time. Unlike an SVD, that keeps small entries."""
    pairs: list[tuple[Array, Array]] = []
    while True:
        i, j = np.unravel_index(np.argmax(abs(image)), image.shape)
        if abs(image[i, j]) <= zero:
            return pairs
        if len(pairs) == most:
            return None
        pairs.append((image[:, j], image[i] / image[i, j]))
        image = image - np.outer(*pairs[-1])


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
