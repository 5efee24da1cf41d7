"""What a preconditioner hands to the solver."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from .._arrays import EPS, Array, Function
from ..direct import sparse_lu
from ..direct.base import by_parts


class Gram(NamedTuple):
    """An inverse of the normal operator. That squares the condition, so it only preconditions."""

    name: str
    #: From λ to (LᴴL + λ)⁻¹. At λ = 0 it is huge on any null space, but finite.
    invert: Callable[[float], Function]
    #: Whether it is exact up to rounding at λ = 0, and whether at every λ.
    is_exact: bool = True
    shifts_exactly: bool = True


class Approximation(NamedTuple):
    """A square, invertible P such that P L, or else L P, has nearly orthonormal rows or columns."""

    forward: Function
    adjoint: Function
    on_left: bool
    #: An estimate of ‖P‖, from above.
    norm_upper_bound: float


def cholesky(N: Array) -> Array:
    """Factorise semidefinite matrices with a unit diagonal, lifting their zeros a little."""
    unit = np.eye(N.shape[-1])
    try:
        return np.linalg.cholesky(N + 4 * EPS * unit)
    except np.linalg.LinAlgError:
        return np.linalg.cholesky(N + 400 * EPS * unit)


def unit_scaling(diagonal: Array) -> Array:
    """Return what brings a diagonal to 1, and 0 for a column of zeros."""
    return np.where(diagonal > 0, 1 / np.sqrt(diagonal), 0)


def definite_inverse(N: Any, shift: float) -> Function:
    """Return (N + shift)⁻¹ on the last axis, for a dense or sparse semidefinite N."""
    d = unit_scaling(N.diagonal().real + shift)
    added = shift * d * d + (d == 0)
    if scipy.sparse.issparse(N) and N.nnz == np.count_nonzero(N.diagonal()):
        return lambda g: d * d * g
    if scipy.sparse.issparse(N):
        D = scipy.sparse.diags_array(d)
        found = sparse_lu.factorize(
            D @ N @ D + scipy.sparse.diags_array(added + 4 * EPS), definite=True
        )
        if found is None:
            raise np.linalg.LinAlgError
        return lambda g: d * found.right(d * g)
    upper = cholesky(d[:, None] * N * d + np.diag(added)).T.conj()

    def solve(g: Array) -> Array:
        return d * scipy.linalg.cho_solve((upper, False), (d * g).T, check_finite=False).T

    return by_parts(solve) if np.isrealobj(upper) else solve


def bordered_inverse(N: Any, C: Any, shift: float) -> Function:
    """Return (N + CᴴC + shift)⁻¹ for a sparse N and a few long rows C, whose product is dense.

    It is the leading block of the inverse of [N + shift, Cᴴ; C, −1]. Unlike Woodbury's identity,
    that keeps its digits where only C makes the sum regular.
    """
    diagonal = N.diagonal().real + shift
    d = unit_scaling(np.where(diagonal > 0, diagonal, abs(C).power(2).sum(axis=0)))
    D, (count, n) = scipy.sparse.diags_array(d), C.shape
    first = D @ N @ D + scipy.sparse.diags_array(shift * d * d + (d == 0) + 4 * EPS)
    weights = unit_scaling(abs(C @ D).power(2).sum(axis=1))
    border = scipy.sparse.diags_array(weights) @ C @ D
    last = scipy.sparse.diags_array(-(weights**2))
    found = sparse_lu.factorize(
        scipy.sparse.block_array([[first, border.conj().T], [border, last]])
    )
    if found is None:
        raise np.linalg.LinAlgError

    def solve(g: Array) -> Array:
        padded = np.concatenate([d * g, np.zeros((*g.shape[:-1], count))], axis=-1)
        return d * found.right(padded)[..., :n]

    return solve
