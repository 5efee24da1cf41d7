"""Fixing a few entries at zero, on top of an inverse N⁻¹ of the normal operator.

With E picking those entries, the constrained inverse is N⁻¹ − N⁻¹ Eᴴ S⁻¹ E N⁻¹, where
S = E N⁻¹ Eᴴ is a small Schur complement.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import reduce

import numpy as np
from scipy.linalg import khatri_rao

from .._arrays import Array, Function
from ..forms import costs
from ..operators.factors import Dense, Factor
from ..operators.kronecker import Stages
from .definite import definite_inverse


def cost(count: int, dims: Sequence[int]) -> float:
    """Bound the cost of `in_diagonal_form`."""
    size, slices = math.prod(dims), min(count, dims[0])
    return (
        slices**2 * size + count * (count + 3 * costs.PASS * slices) * size / dims[0] + count**3 / 3
    )


def are_few(count: int, dims: Sequence[int]) -> bool:
    """Tell whether correcting for this many entries is cheaper than a few hundred more steps."""
    return cost(count, dims) <= 500 * costs.rotation(dims) and count <= 3000


def in_diagonal_form(bases: Sequence[Factor], weights: Array, pinned: Array) -> Function:
    """Return the correction of Z, for N⁻¹ = W diag(weights) Wᴴ and x = W Z."""
    dims = weights.shape
    used, places = zip(
        *(np.unique(each, return_inverse=True) for each in np.unravel_index(pinned, dims)),
        strict=True,
    )
    rows = [W.dense()[slices] for W, slices in zip(bases, used, strict=True)]
    # Row p of E W is first[owner[p]] ⊗ rest[p].
    first, owner = rows[0], places[0]
    picked = (R[at].T for R, at in zip(rows[1:], places[1:], strict=True))
    rest = reduce(khatri_rao, picked, np.ones((1, len(pinned)))).T
    S = np.empty((len(pinned),) * 2, np.result_type(first, rest))
    for i, row in enumerate(first):
        mixed = (row * first.conj()) @ weights.reshape(dims[0], -1)
        S[owner == i] = rest[owner == i] @ (mixed[owner] * rest.conj()).T
    inverse, thin = definite_inverse(S, 0), Stages(list(map(Dense, rows)))
    shape = tuple(map(len, used))

    def constrain(Z: Array) -> Array:
        multipliers = np.zeros(shape, np.result_type(Z, S))
        multipliers[places] = inverse(thin.run(Z).reshape(shape)[places])
        return Z - weights.ravel() * thin.H.run(multipliers.ravel())

    return constrain
