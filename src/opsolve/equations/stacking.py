"""Operators that do the same to different slices are one operator: A X[:, j] for each j is A X."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from functools import reduce
from typing import Any

import numpy as np

from .._arrays import unzip
from ..forms.read_terms import OpaqueError
from ..operators.base import Operator
from ..operators.composite import Product, Sum
from ..operators.entrywise import Conjugate, Selection, Transposition
from ..operators.factors import Dense, Factor, Identity, Scaling, Sparse
from ..operators.kronecker import Kronecker, kronecker
from ..operators.reading import is_built_in
from .joining import after


def pattern(op: Operator, *, is_first: bool = True) -> Hashable:
    """Return all that there is to an operator but the slices that it takes, or raise `OpaqueError`.

    An operator that acts on the unknown itself ``is_first``, and must take a slice.
    """
    if type(op) is Product:
        *outer, inner = op._operands
        return *(pattern(each, is_first=False) for each in outer), pattern(inner, is_first=is_first)
    if type(op) is Sum:
        return "sum", *((c, pattern(each, is_first=is_first)) for c, each in op._terms)
    if is_first and type(op) is Selection:
        axis, indices = _slice(op)
        others = (along.tobytes() for k, along in enumerate(indices) if k != axis)
        return op.input_shape, axis, *others
    if not is_first and isinstance(op, Kronecker) and is_built_in(op):
        return op._scale, op.dtype, *map(_contents, op._factors)
    if not is_first and type(op) is Conjugate:
        return op.input_shape
    raise OpaqueError


def stack(ops: Sequence[Any]) -> Operator:
    """Return the operator that gives, one after another, the results of some with one `pattern`."""
    first, count = ops[0], len(ops)
    if isinstance(first, Product):
        return reduce(after, map(stack, unzip(op._operands for op in ops)))
    if isinstance(first, Sum):
        terms = [
            (c, stack([op._terms[k][1] for op in ops])) for k, (c, _) in enumerate(first._terms)
        ]
        return Sum(terms, terms[0][1].input_shape, terms[0][1].output_shape)
    if isinstance(first, Kronecker):
        return kronecker([Identity(count), *first._factors], first._scale)
    if isinstance(first, Conjugate):
        return Conjugate((count, *first.dims))
    axis, indices = _slice(first)
    indices[axis] = np.concatenate([op._by_axis[axis] for op in ops])
    slices = Selection(first.input_shape, np.ix_(*indices))
    order = sorted(range(len(indices)), key=lambda k: k != axis)
    return after(Transposition(slices.output_shape, order), slices)


def _slice(op: Selection) -> tuple[int, list[Any]]:
    """Return the first axis on which a selection takes one of several places, and all it takes."""
    indices = list(op._by_axis or ())
    for axis, along in enumerate(indices):
        if len(along) == 1 < op.dims[axis]:
            return axis, indices
    raise OpaqueError


def _contents(F: Factor) -> Hashable:
    if F.is_identity:
        return F.shape
    if isinstance(F, Sparse):
        M = F.matrix
        return F.shape, F.dtype, M.data.tobytes(), M.indices.tobytes(), M.indptr.tobytes()
    if isinstance(F, Dense | Scaling):
        return F.shape, F.dtype, (F.matrix if isinstance(F, Dense) else F.entries).tobytes()
    raise OpaqueError
