"""Inverting a semidefinite matrix."""

from __future__ import annotations

import contextlib
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from .._arrays import EPS, Array, Function
from . import sparse_lu
from .base import BreakdownError
from .matrices import by_parts


def cholesky(N: Array) -> Array:
    """Factorise semidefinite matrices with a unit diagonal, lifting their zeros a little."""
    unit = np.eye(N.shape[-1])
    for lift in (4 * EPS, 400 * EPS):
        with contextlib.suppress(np.linalg.LinAlgError):
            return np.linalg.cholesky(N + lift * unit)
    raise BreakdownError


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
            raise BreakdownError
        return lambda g: d * found.right(d * g)
    upper = cholesky(d[:, None] * N * d + np.diag(added)).T.conj()

    def solve(g: Array) -> Array:
        return d * scipy.linalg.cho_solve((upper, False), (d * g).T, check_finite=False).T

    return by_parts(solve) if np.isrealobj(upper) else solve
