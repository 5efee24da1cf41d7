"""Recognising an operator that is made of no others, by applying it."""

from __future__ import annotations

import contextlib
import math
from typing import Any

import numpy as np

from .. import _shapes
from .._arrays import Array, DType, Function, max_entry, row_lengths, stored_entries
from .._shapes import Shape, Shapes
from ..forms.sizes import Measure, absolute
from ..operators.base import Operator
from ..operators.block import Block
from ..operators.composite import Sum
from ..operators.convert import reshaped
from ..operators.entrywise import Compressed, Hadamard
from ..operators.factors import Identity, from_matrix
from ..operators.kronecker import kronecker
from . import outer_products
from .combs import ColumnCompression
from .probe import Probe

#: The most parts of an input or an output, such as a gradient's, that are probed one by one.
_PARTS = 4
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
    is_below_rounding = columns <= math.sqrt(probe.eps) ** 3 * max_entry(columns)
    x = probe.random(len(columns), 20) / np.where(
        is_below_rounding, max_entry(columns) or 1, columns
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
    allowed = eps * (_ROUNDINGS * abs_sums + _OF_THE_LARGEST * max_entry(abs_sums))
    return bool((abs(true - found) <= allowed).all())


def of_matrix(M: Any, dims: Shapes, dimsd: Shapes, dtype: DType) -> Operator:
    """Return the operator of a sparse matrix. Weights and selections hide no other factor."""
    M = _cast(M, dtype)
    if max_entry(row_lengths(M)) > 1:
        return reshaped(kronecker([from_matrix(M)]), dims, dimsd)
    is_diagonal = M.shape[0] == M.shape[1] and np.count_nonzero(M.diagonal()) == M.nnz
    if is_diagonal and not _shapes.is_tuple(dims):
        return reshaped(Hadamard(M.diagonal().reshape(dims)), dims, dimsd)
    return reshaped(Compressed(M, M.dtype), dims, dimsd)


def _cast(M: Any, dtype: DType) -> Any:
    is_real = not stored_entries(M).imag.any()
    return M.real.astype(dtype.char.lower()) if is_real else M.astype(dtype)


def _by_combs(probe: Probe, dims: Shapes, dimsd: Shapes, dtype: DType) -> Operator | None:
    M = ColumnCompression(probe).matrix()
    return None if M is None else of_matrix(M, dims, dimsd, dtype)


def _by_factors(probe: Probe, dims: Shapes, dimsd: Shapes, dtype: DType) -> Operator | None:
    inputs, outputs = _shapes.parts(dims), _shapes.parts(dimsd)
    if len(outputs) == 1 and len(outputs[0]) == len(inputs[0]) + 1:  # a stack of images
        outputs = (outputs[0][1:],) * min(outputs[0][0], _PARTS + 1)
    axes = {len(shape) for shape in (*inputs, *outputs)}
    if len(axes) > 1 or min(axes) < 2 or max(len(inputs), len(outputs)) > _PARTS:
        return None
    cells, sides = {}, [_shapes.slices(map(math.prod, side)) for side in (outputs, inputs)]
    for i, j in np.ndindex(len(outputs), len(inputs)):
        cell = _cell(probe, sides[0][i], sides[1][j], inputs[j], outputs[i])
        is_zero = len(inputs) > 1 and not cell.forward(cell.random(cell.shape[1], 0)).any()
        found = [] if is_zero else outer_products.terms(cell)
        if found is None:
            return None
        products = [_product(factors, inputs[j], dtype) for factors in found]
        if products:
            cells[i, j] = Sum([(1, op) for op in products], inputs[j], outputs[i])
        if products[1:] and _has_cancelled(cells[i, j], cell):
            return None
    with contextlib.suppress(KeyError):  # some part of the output is zero
        return Block(cells, dims, dimsd, widths=_shapes.sizes(dims)) if cells else None
    return None


def _cell(probe: Probe, rows: slice, columns: slice, dims: Shape, dimsd: Shape) -> Probe:
    m, n = probe.shape

    def padded(v: Array, at: slice, length: int) -> Array:
        return v if len(v) == length else np.pad(v, (at.start, length - at.stop))

    return probe._replace(
        forward=lambda x: probe.forward(padded(x, columns, n))[rows],
        adjoint=lambda y: probe.adjoint(padded(y, rows, m))[columns],
        dims=dims,
        dimsd=dimsd,
    )


def _product(factors: outer_products.Factors, dims: Shape, dtype: DType) -> Operator:
    pairs = zip(factors, dims, strict=True)
    return kronecker([Identity(n) if M is None else from_matrix(_cast(M, dtype)) for M, n in pairs])
