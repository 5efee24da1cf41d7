"""Reading an operator as a sparse matrix plus an update of low rank."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse

from .._arrays import Array, double_dtype, unzip
from ..operators.base import Operator
from ..operators.factors import Factor, Implicit, Scaling, Sparse, multiply
from ..operators.kronecker import kronecker
from ..operators.lowrank import LowRank
from ..operators.reading import read
from .read_terms import OpaqueError

#: The sum of a sparse matrix and an update, in double precision.
Updated: TypeAlias = tuple[Any, LowRank]


def as_updated(op: Operator) -> Updated:
    """Multiply out sums and products of matrices and `LowRank`, or raise `OpaqueError`."""
    return read(op, _UpdateReader())


class _UpdateReader:
    """The `Reader` that gives an `Updated`."""

    def product(self, scale: complex, factors: Sequence[Factor]) -> Updated:
        F, *others = factors
        if others:
            raise OpaqueError
        if isinstance(F, Implicit):
            return self.sum([(scale, F.op)])
        m, n = F.shape
        return scale * F.sparse(), LowRank(np.zeros((m, 0)), np.zeros((0, n)))

    def weights(self, W: Array) -> Updated:
        return self.product(1, [Scaling(W.ravel())])

    def sum(self, terms: Sequence[tuple[complex, Operator]]) -> Any:
        scaled = ([c * part for part in as_updated(op)] for c, op in terms)
        return tuple(map(sum, unzip(scaled)))

    def chain(self, operands: Sequence[Operator]) -> Updated:
        S, L = as_updated(operands[0])
        for op in operands[1:]:
            T, M = as_updated(op)
            if (product := multiply(Sparse(S), Sparse(T))) is None:
                raise OpaqueError
            S, L = product.sparse(), kronecker([Sparse(S)]) @ M + L @ op
        return S, L

    def opaque(self, op: Any, *_: Any) -> Updated:
        if not isinstance(op, LowRank):
            raise OpaqueError
        V = op.V.astype(double_dtype(op.dtype))
        return scipy.sparse.csr_array(op.shape), LowRank(op.U, V)

    sparse = transpose = conjugate = grid = opaque
