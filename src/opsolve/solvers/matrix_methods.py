"""The methods of `Operator` that need its form or a solve. They are documented there."""

from __future__ import annotations

import math
from functools import reduce
from typing import Any

import numpy as np
import pylops
import scipy.sparse.linalg

from .. import _shapes
from .._arrays import Array, as_count
from ..forms.assembly import term_matrix
from ..forms.entries import TooManyProductsError, diagonal_parts, partial_pieces, tosparse
from ..forms.read_terms import OpaqueError
from ..krylov.space import SERIAL, norm
from ..operators.base import MATRIX_METHODS, Operator
from ..operators.factors import Dense, Factor, Identity, Implicit, Scaling, from_matrix
from ..operators.kronecker import kronecker
from .pseudoinverse import pinv
from .public import lstsq
from .report import warn
from .result import AccuracyWarning

#: The most entries of a matrix whose singular values, or whose eigenvalues, are all computed.
_SVD_ENTRIES, _EIG_ENTRIES = 10**7, 10**6
#: The products behind an estimate of the trace, and how many are held at once.
_SAMPLES, _BATCH = 100, 4
#: The tolerance of Lanczos's method, in an estimate of the condition number.
_LANCZOS_TOLERANCE = 0.1
#: An operator is singular if a solve fails to recover this part of a random vector.
_NULL_SHARE = 1e-6
#: ARPACK's names for the largest and the smallest, by magnitude and by real part.
_ORDERS = {"LM", "SM", "LR", "SR", "LA", "SA"}
#: The keywords of `eigs` that a dense decomposition can honour.
_DENSE_KEYWORDS = {"which", "niter", "tol"}


def diagonal(op: Operator) -> Array:
    """Return the diagonal."""
    entries = np.zeros(min(op.shape), op.dtype)
    for span, vectors in diagonal_parts(op):
        entries[span.start : span.stop] += reduce(np.kron, vectors)
    return entries


def trace(op: Operator) -> Any:
    """Return the trace, by tr(A ⊗ B) = tr A · tr B; or Hutchinson's estimate, with a warning."""
    try:
        parts = diagonal_parts(op)
    except TooManyProductsError as error:
        warn(f"trace is a random estimate, since {error}", AccuracyWarning)
        return op.trace(_SAMPLES, "hutchinson", batch_size=_BATCH)
    return op.dtype.type(sum(math.prod(map(np.sum, vectors)) for _, vectors in parts))


def cond(op: Operator) -> float:
    """Return the condition number, by cond(A ⊗ B) = cond A · cond B if there is one term."""
    try:
        ((rows, columns, term),) = partial_pieces(op)
    except (OpaqueError, ValueError):
        return _cond_of_whole(op)
    if (len(rows), len(columns)) != op.shape or (term.has_weights and not term.is_bare):
        return _cond_of_whole(op)
    factors = [from_matrix(term_matrix(term))] if term.has_weights else term.factors
    # A tall factor beside a wide one leaves singular values of zero.
    if not term.scale or math.prod(min(F.shape) for F in factors) < min(op.shape):
        return math.inf
    return math.prod(map(_cond_of_factor, factors))


def _cond_of_factor(F: Factor) -> float:
    if isinstance(F, Dense):
        return float(np.linalg.cond(F.dense()))
    if isinstance(F, Scaling | Identity):
        sizes = abs(F.sparse().diagonal())
        return sizes.max() / sizes.min() if sizes.all() else math.inf
    return F.op.cond() if isinstance(F, Implicit) else _cond_of_whole(kronecker([F]))


def _cond_of_whole(op: Operator) -> float:
    """Return it from the dense matrix, or else estimate ‖L‖ ‖L⁺‖ by Lanczos's method."""
    if math.prod(op.shape) <= _SVD_ENTRIES or min(op.shape) < 3:
        return float(np.linalg.cond(op.todense()))
    warn(f"cond is an estimate, since {op!r} is too large for an SVD", AccuracyWarning)
    op = op if op.shape[0] >= op.shape[1] else op.H
    inverse, x = pinv(op), SERIAL.random(op.shape[1])
    if norm(inverse @ (op @ x) - x) > _NULL_SHARE * norm(x):
        return math.inf
    return math.prod(
        float(scipy.sparse.linalg.svds(L, 1, tol=_LANCZOS_TOLERANCE, rng=0)[1][0])
        for L in (op, inverse)
    )


def eigs(
    op: Operator,
    neigs: int | None = None,
    symmetric: bool = False,
    *args: Any,
    **options: Any,
) -> Array:
    """Choose from all the eigenvalues of a small operator, and leave a large one to ARPACK."""
    (m, n), which, neigs = op.shape, options.get("which", "LM"), options.pop("k", neigs)
    if m * n > _EIG_ENTRIES or which not in _ORDERS or options.keys() - _DENSE_KEYWORDS:
        if neigs != 1:
            warn("eigs is an estimate, and may miss a repeated eigenvalue", AccuracyWarning)
        return pylops.LinearOperator.eigs(op, neigs, symmetric, *args, **options)
    M = op.todense()
    if m != n:
        values: Array = np.pad(np.linalg.svdvals(M), (0, max(n - m, 0)))
    else:
        values = np.linalg.eigvalsh(M) if symmetric else np.linalg.eigvals(M) + 0j
    keys = abs(values) if "M" in which else values.real
    order = np.argsort(keys if "S" in which else -keys)
    return -np.sort(-values[order[: max(n - 2, 1) if neigs is None else as_count(neigs, "neigs")]])


def divide(op: Operator, y: Any) -> Any:
    """Return the answer of `lstsq`, which is flat if the right side is one vector."""
    if isinstance(y, tuple) or np.shape(y) not in (op.shape[:1], (op.shape[0], 1)):
        return lstsq(op, y).x
    return _shapes.flatten(lstsq(op, np.ravel(y)).x, op.input_shape, "x")


MATRIX_METHODS |= {f.__name__: f for f in (diagonal, trace, tosparse, cond, eigs, divide)}
