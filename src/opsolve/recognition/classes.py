"""What the classes of SciPy and PyLops tell of an operator, with no product.

Their attributes are no public interface. So they are only read where they are as expected, and
the result is confirmed like that of any probe.
"""

from __future__ import annotations

import contextlib
import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from ..operators.base import FOREIGN, Operator
from ..operators.block import Block
from ..operators.composite import Product, Sum
from ..operators.convert import asoperator
from ..operators.foreign import has_table
from ..operators.kronecker import ModeProduct
from .leaves import of_matrix


def decompose(op: Any) -> Operator | None:
    """Return the same sum, product or stack in our own classes; or None."""
    if type(op).__module__.startswith(("scipy.", "pylops.")):
        with contextlib.suppress(Exception):  # the whole can still be probed
            return _composite(op, type(op).__name__.strip("_").removesuffix("LinearOperator"))
    return None


def _composite(op: Any, name: str) -> Operator | None:
    flat = op.shape[1:], op.shape[:1]
    if name == "Sum":
        return Sum([(1, asoperator(each)) for each in op.args], *flat)
    if name == "Product":
        return Product(list(map(asoperator, op.args)), *flat)
    if name in _UNARY:
        return _UNARY[name](asoperator(op.args[0]), *op.args[1:])
    if name in _PLACES:
        return Block({_PLACES[name](k): asoperator(each) for k, each in enumerate(op.ops)}, *flat)
    if name == "Kronecker":
        return ModeProduct([op.Op1, op.Op2])
    if has_table(op):
        return of_matrix(_of_table(op), op.dims, op.dimsd, np.dtype(op.dtype))
    inner = vars(op).get("Op")
    if not isinstance(inner, FOREIGN) or inner.shape != op.shape:
        return None
    return asoperator(inner).conj() if name == "Conj" else asoperator(inner)


_UNARY: dict[str, Callable[..., Operator]] = {
    "Scaled": operator.mul,
    "Power": operator.pow,
    "Adjoint": Operator.adjoint,
    "Transposed": Operator.transpose,
}
_PLACES: dict[str, Callable[[int], tuple[int, int]]] = {
    "VStack": lambda k: (k, 0),
    "HStack": lambda k: (0, k),
    "BlockDiag": lambda k: (k, k),
}


def _of_table(op: Any) -> Any:
    """Return the matrix of a `pylops.Spread`, such as a Radon transform. Its rows are long."""
    is_used = ~np.isnan(op.table)
    columns, traces = np.nonzero(is_used.reshape(op.shape[1], -1))
    rows = traces * op.dimsd[1] + op.table[is_used].astype(np.intp)
    matrix = functools.partial(scipy.sparse.csr_array, shape=op.shape)
    if not op.interp:
        return matrix((np.ones(len(rows)), (rows, columns)))
    shares = op.dtable[is_used]
    places = np.concatenate([rows, rows + 1]), np.tile(columns, 2)
    return matrix((np.concatenate([1 - shares, shares]), places))
