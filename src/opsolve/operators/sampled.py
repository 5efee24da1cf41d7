"""A few entries of a large product, such as (A X Bᵀ)[i, j], without forming that product."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from .._arrays import Array
from .._memory import fits
from .base import Operator
from .composite import Product
from .entrywise import Selection
from .factors import Dense, Identity, Sparse
from .kronecker import Kronecker, kronecker
from .reading import is_built_in

#: Sampling pays if at most one entry in so many is wanted, of at least the second figure.
_FEW, _LARGE = 30, 2**14
#: The bytes for each entry of the sampled rows, with its index and the copies that a solve makes.
_BYTES = 64


class Sampled(Product):
    """A selection after a Kronecker product, of whose ``factor`` only the sampled rows act."""

    def __init__(self, selection: Selection, product: Kronecker, axis: int) -> None:
        super().__init__([selection, product], product.input_shape, selection.output_shape)
        factors: Any = list(product._factors)
        self.factor, factors[axis] = factors[axis], Identity(product.dims[axis])
        #: The product with all the other factors, which goes first.
        self.others = kronecker(factors, product._scale)
        self._chosen, self._stride = selection._chosen, math.prod(product.dimsd[axis + 1 :])

    def sampling(self, M: Array) -> Any:
        """Return the sparse matrix that follows `others`, if the factor has the entries M."""
        (m, n), stride = M.shape, self._stride
        before, row = np.divmod(self._chosen // stride, m)
        columns = np.add.outer(before * n * stride + self._chosen % stride, stride * np.arange(n))
        parts = M.take(row, 0).ravel(), columns.ravel(), n * np.arange(len(row) + 1)
        return scipy.sparse.csr_array(parts, (len(row), self.others.shape[0]))

    @cached_property
    def _sampled_rows(self) -> Sparse:
        return Sparse(self.sampling(self.factor.matrix))

    def _forward(self, x: Array) -> Array:
        return self._sampled_rows.right(self.others._forward(x))

    def _backward(self, y: Array) -> Array:
        return self.others._backward(self._sampled_rows.H.right(y))


def if_cheaper(selection: Operator, product: Operator) -> Operator | None:
    """Return selection ∘ product as one operator, if sampling is the cheaper order."""
    if not (
        type(selection) is Selection and isinstance(product, Kronecker) and is_built_in(product)
    ):
        return None
    count, size = selection.shape
    if selection._by_axis or _FEW * count > size or size < _LARGE:  # slices are cut from factors
        return None
    factors = enumerate(product._factors)
    tall = [(F.shape[1], k) for k, F in factors if isinstance(F, Dense) and F.shape[0] > F.shape[1]]
    if not tall:
        return None
    width, axis = min(tall)
    has_room = count * width <= size or fits(_BYTES * count * width)
    return Sampled(selection, product, axis) if has_room else None
