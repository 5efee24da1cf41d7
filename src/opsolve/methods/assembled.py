"""A square or wide operator, from its sparse matrix M: as M⁻¹, or as Mᴴ (M Mᴴ)⁻¹."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from .._arrays import EPS, Array, Function
from ..forms import costs
from ..forms.assembly import Assembly, assembly_of
from ..forms.balancing import reciprocals
from ..forms.form import Form
from ..forms.sizes import absolute, of_matrix
from ..inverses import sparse_lu
from ..inverses.base import Inverse
from ..inverses.regularity import is_regular, unit_noise
from ..krylov.space import norm
from .offers import Goal, Offer

_NAME = "sparse LU"
_PROVISO = "the equations may depend on each other"


def offer(form: Form, goal: Goal) -> Offer | None:
    """Accept any form that is not tall, without damping."""
    assembly = assembly_of(form)
    if goal.is_damped or assembly is None or assembly.shape[0] > assembly.shape[1]:
        return None
    is_wide = assembly.shape[0] < assembly.shape[1]
    cost = assembly.cost + (costs.PASS * assembly.work**2 / assembly.shape[1] if is_wide else 0)
    cost += costs.LEAST_ELIMINATION * assembly.work
    return Offer(_NAME, cost, 6 * assembly.work, partial(_estimate, assembly), _PROVISO)


def _estimate(assembly: Assembly) -> Offer:
    M = assembly.matrix
    if M.shape[0] == M.shape[1]:
        return _elimination(assembly, M, partial(_square, assembly))
    # A single dense column fills M Mᴴ, so its entries are counted before it is formed.
    pairs = float((np.bincount(M.indices).astype(float) ** 2).sum())
    entries = min(pairs, M.shape[0] ** 2)
    cost = 3 * costs.PASS * pairs + costs.LEAST_ELIMINATION * M.nnz
    return Offer(_NAME, cost, 6 * entries, partial(_estimate_wide, assembly), _PROVISO)


def _estimate_wide(assembly: Assembly) -> Offer:
    R = reciprocals(of_matrix(absolute(assembly.matrix)).rows(None))
    M = scipy.sparse.diags_array(R) @ assembly.matrix
    gram = M @ M.conj().T
    return _elimination(assembly, gram, partial(_wide, assembly, R, M, gram))


def _elimination(assembly: Assembly, square: Any, build: Callable[[], Inverse | None]) -> Offer:
    cost, fill = costs.elimination(square)
    return Offer(_NAME, cost + 4 * costs.PASS * fill * assembly.copies, 2 * fill, build, _PROVISO)


def _row_sizes(assembly: Assembly, y: Array | None) -> Array:
    """Return the rows' sizes before the terms cancel each other."""
    form, coordinates = assembly.form, assembly.coordinates
    if y is not None:
        y = abs(form.expand(abs(coordinates.back(y))))
    return np.tile(form.row_sizes(y), 2 if coordinates.are_real else 1)


def _square(assembly: Assembly) -> Inverse | None:
    found = sparse_lu.invert(assembly.matrix, partial(_row_sizes, assembly), assembly.form.eps)
    if found is None:
        return None
    return _factorization(assembly, found.factor.right, found.factor.H.right, found.amplification)


def _wide(assembly: Assembly, R: Array, M: Any, gram: Any) -> Inverse | None:
    """M has rows of unit size, which were scaled by R."""
    inverse, MH = sparse_lu.factorize(gram, definite=True), M.conj().T
    if inverse is None:
        return None
    G, rows = unit_noise(M.shape[0], M.dtype, 0), of_matrix(absolute(gram)).rows

    def solve(b: Array) -> Array:
        return (MH @ inverse.right(R * b).T).T

    def adjoint(y: Array) -> Array:
        return R * inverse.right((M @ y.T).T)

    # Neither the rounding of the Gram matrix nor that of the data may decide the rank.
    sizes, eps = partial(_row_sizes, assembly), assembly.form.eps
    if not is_regular(inverse.right, gram.dot, rows, G * rows(None), 100 * EPS):
        return None
    if not is_regular(solve, assembly.matrix.dot, sizes, G * sizes(None), 10 * eps):
        return None
    return _factorization(assembly, solve, adjoint, norm(solve(G)))._replace(unique=False)


def _factorization(
    assembly: Assembly, solve: Function, adjoint: Function, amplification: float
) -> Inverse:
    c = assembly.coordinates
    return Inverse(
        "direct-sparse",
        assembly.each_slice(lambda b: c.back(solve(c.of_data(b))), 0, 1),
        assembly.each_slice(lambda z: c.back_to_data(adjoint(c.of(z))), 1, 0),
        amplification=amplification * assembly.copies**0.5,
    )
