"""What a preconditioner hands to the solver."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from .._arrays import EPS, Array, Function
from . import sparse_lu
from .base import by_parts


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


def with_rows(inverse: Function, C: Array, *, over_reals: bool = False) -> Function:
    """Turn N⁻¹ into (N + CᴴC)⁻¹, for a few dense rows C.

    Woodbury's identity would cancel huge terms where only C makes the sum regular. Govaerts's mixed
    block elimination first finds μ = C y, so that N y = g − Cᴴ μ is consistent, and then corrects.
    """

    def products(Y: Array, V: Array) -> Array:
        found = (Y.conj() @ V.T).conj()  # V is the larger, so it is not copied
        return found.real if over_reals else found

    rows = C.conj()
    responses = np.array([inverse(row) for row in rows])
    small = definite_inverse(products(responses, rows).T, 1.0)

    def solve(g: Array) -> Array:
        mu = small(products(g, responses))
        y = inverse(g - mu @ rows)
        return y - small(products(y, rows) - mu) @ responses

    return solve
