"""A few entries of a large product, such as (A X Bᵀ)[i, j], without forming that product."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from .._arrays import Array
from .base import Operator
from .composite import Product
from .entrywise import Selection
from .factors import Dense, Identity, Sparse
from .kronecker import Kronecker, kronecker
from .reading import is_built_in

#: An entry that is fetched from memory costs this many multiplications in a matrix product.
_FETCH = 30
#: A product with fewer entries than this is formed in no time.
_LARGE = 2**14


class Sampled(Product):
    """A selection after a Kronecker product, of whose ``factor`` only the sampled rows act."""

    def __init__(self, selection: Selection, product: Kronecker, axis: int) -> None:
        super().__init__([selection, product], product.input_shape, selection.output_shape)
        factors, self._axis, self._chosen = list(product._factors), axis, selection._chosen
        self.factor: Any = factors[axis]
        factors[axis] = Identity(self.factor.shape[1])
        #: The product with all the other factors, which goes first.
        self.others = kronecker(factors, product._scale)

    def sampling(self, M: Array) -> Any:
        """Return the sparse matrix that follows `others`, if the factor has the entries M."""
        (m, n), stride = M.shape, math.prod(self.others.dimsd[self._axis + 1 :])
        before, row = np.divmod(self._chosen // stride, m)
        columns = np.add.outer(before * n * stride + self._chosen % stride, stride * np.arange(n))
        parts = M.take(row, 0).ravel(), columns.ravel(), n * np.arange(len(row) + 1)
        return scipy.sparse.csr_array(parts, (len(row), self.others.shape[0]))

    @cached_property
    def _rows_of_factor(self) -> Sparse:
        return Sparse(self.sampling(self.factor.matrix))

    def _forward(self, x: Array) -> Array:
        return self._rows_of_factor.right(self.others._forward(x))

    def _backward(self, y: Array) -> Array:
        rows = y.conj().reshape(math.prod(y.shape[:-1]), self._rows)
        images = (rows @ self._rows_of_factor.matrix).conj()
        return self.others._backward(images.reshape(*y.shape[:-1], self.others.shape[0]))


def if_cheaper(selection: Operator, product: Operator) -> Operator | None:
    """Return selection ∘ product as one operator, if sampling is the cheaper order."""
    if not (isinstance(selection, Selection) and isinstance(product, Kronecker)):
        return None
    if selection._by_axis != [] or not is_built_in(product):  # whole slices are cut from factors
        return None
    widths = {k: F.shape[1] for k, F in enumerate(product._factors) if isinstance(F, Dense)}
    count, size = selection.shape
    if not (widths and count and size >= _LARGE):
        return None
    axis = min(widths, key=widths.__getitem__)
    is_cheaper = 0 < _FETCH * count * widths[axis] < size * (widths[axis] + _FETCH)
    is_tall = widths[axis] < product.dimsd[axis]
    return Sampled(selection, product, axis) if is_cheaper and is_tall else None
