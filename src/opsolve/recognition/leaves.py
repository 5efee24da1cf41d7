"""Recognising an operator that is made of no others, by applying it."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .. import _shapes
from .._arrays import Array, DType, Function
from .._shapes import Shape, Shapes
from ..forms.sizes import Measure, absolute
from ..operators.base import Operator
from ..operators.composite import Sum
from ..operators.convert import reshaped
from ..operators.entrywise import Compressed, Hadamard
from ..operators.factors import Identity, from_matrix
from ..operators.kronecker import kronecker
from . import outer_products
from .combs import ColumnCompression
from .probe import Probe

#: Two products agree within this many roundings of |A| |x|, or of the largest entry.
_ROUNDINGS, _OF_THE_LARGEST = 64, 32
#: The random products that must all be tiny in an entry, so that it is no chance.
_IMAGES = 3


def recognised(probe: Probe, dims: Shapes, dimsd: Shapes, dtype: DType) -> Operator | None:
    """Return the same map, made of matrices with this dtype; or None."""
    for find in (_by_factors, _by_combs):
        if (found := find(probe, dims, dimsd, dtype)) and is_confirmed(found, probe):
            return found
    return None


def is_confirmed(found: Operator, probe: Probe) -> bool:
    """Compare a found operator with the probed one, on a vector that weighs columns alike."""
    sizes = Measure(guards_noise=False)(found)
    columns = sizes.columns(None)
    is_below_rounding = columns <= math.sqrt(probe.eps) ** 3 * columns.max(initial=0)
    x = probe.random(len(columns), 20) / np.where(
        is_below_rounding, columns.max(initial=0) or 1, columns
    )
    return agree(probe.forward(x), found._forward(x), sizes.rows(absolute(x)), probe.eps)


def _has_cancelled(found: Operator, probe: Probe) -> bool:
    """Tell whether the terms cancel in some row or column, as they do at a dead pixel.

    What they leave there are the errors of probing, which a method would take for data.
    """

    def cancels(product: Function, abs_sums: Array, length: int) -> bool:
        images = [abs(product(probe.random(length, 21 + k))) for k in range(_IMAGES)]
        return bool((np.max(images, axis=0) < math.sqrt(probe.eps) * abs_sums).any())

    (m, n), sizes = probe.shape, Measure(guards_noise=False)(found)
    in_rows = cancels(found._forward, sizes.rows(None), n)
    return in_rows or cancels(found._backward, sizes.columns(None), m)


def agree(true: Array, found: Array, abs_sums: Array, eps: float) -> bool:
    """Tell whether two products differ only by rounding errors. Those of an FFT are everywhere."""
    allowed = eps * (_ROUNDINGS * abs_sums + _OF_THE_LARGEST * abs_sums.max(initial=0))
    return bool((abs(true - found) <= allowed).all())


def of_matrix(M: Any, dims: Shapes, dimsd: Shapes, dtype: DType) -> Operator:
    """Return the operator of a sparse matrix. Weights and selections hide no other factor."""
    M = _cast(M, dtype)
    if np.diff(M.indptr).max(initial=0) > 1:
        return reshaped(kronecker([from_matrix(M)]), dims, dimsd)
    is_diagonal = M.shape[0] == M.shape[1] and np.count_nonzero(M.diagonal()) == M.nnz
    if is_diagonal and not _shapes.is_tuple(dims):
        return reshaped(Hadamard(M.diagonal().reshape(dims)), dims, dimsd)
    return reshaped(Compressed(M, M.dtype), dims, dimsd)


def _cast(M: Any, dtype: DType) -> Any:
    is_real = not (M.data if hasattr(M, "nnz") else M).imag.any()
    return M.real.astype(dtype.char.lower()) if is_real else M.astype(dtype)


def _by_combs(probe: Probe, dims: Shapes, dimsd: Shapes, dtype: DType) -> Operator | None:
    M = ColumnCompression(probe).matrix()
    return None if M is None else of_matrix(M, dims, dimsd, dtype)


def _by_factors(probe: Probe, dims: Shapes, dimsd: Shapes, dtype: DType) -> Operator | None:
    if _shapes.is_tuple(dims) or _shapes.is_tuple(dimsd) or not 1 < len(dims) == len(dimsd):
        return None
    if not (terms := outer_products.terms(probe._replace(dims=dims, dimsd=dimsd))):
        return None
    found = Sum([(1, _product(factors, dims, dtype)) for factors in terms], dims, dimsd)
    return None if terms[1:] and _has_cancelled(found, probe) else found


def _product(factors: outer_products.Factors, dims: Shape, dtype: DType) -> Operator:
    pairs = zip(factors, dims, strict=True)
    return kronecker([Identity(n) if M is None else from_matrix(_cast(M, dtype)) for M, n in pairs])
