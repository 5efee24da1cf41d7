"""Scaling the rows of a pencil so that its matrices become Hermitian.

Such weights exist for a stiffness over a lumped mass, for polar grids and uneven meshes, and for a
reversible random walk, where they are the stationary distribution. Weights change which answer
fits best. So they serve only a square equation that is undamped, and regular or deflated.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._arrays import Array
from ..operators.composite import total

#: The largest ratio of two weights.
_SPREAD = 1e8
#: Two entries that mirror each other may differ by this many roundings.
_ROUNDINGS = 30


def row_weights(matrices: Sequence[Array], eps: float) -> Array | None:
    """Return a positive d for which each diag(d) M is Hermitian, if there is one."""
    if any(((M * M.T).real < 0).any() for M in matrices):
        return None
    sizes = total(abs(M) / abs(M).max() for M in matrices)
    d = np.zeros(len(matrices[0]))
    # Each entry and its mirror image fix a ratio of two weights. A spanning forest fixes them all.
    for root in range(len(d)):
        reached, d[root] = [] if d[root] else [root], d[root] or 1
        for i in reached:
            new = np.flatnonzero((sizes[i] > 0) & (d == 0))
            d[new] = np.maximum(d[i] * sizes[i, new] / sizes[new, i], 1 / _SPREAD)
            reached += new.tolist()
    scaled = (d[:, None] * M for M in matrices)
    are_hermitian = all((abs(H - H.conj().T) <= _ROUNDINGS * eps * abs(H)).all() for H in scaled)
    return d if are_hermitian and d.max() < _SPREAD * d.min() else None


def hermitian_part(M: Array) -> Array:
    """Return (M + Mᴴ) / 2."""
    return (M + M.conj().T) / 2
