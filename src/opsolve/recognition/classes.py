"""What the classes of SciPy and PyLops tell of an operator, with no product.

Their attributes are no public interface. So they are only read where they are as expected, and
the result is confirmed like that of any probe.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import pylops
import scipy.sparse

from ..operators.algebra import power
from ..operators.base import FOREIGN, Operator
from ..operators.block import Block
from ..operators.composite import Product, Sum
from ..operators.foreign import has_table
from ..operators.kronecker import as_factor, kronecker
from .leaves import of_matrix


def decompose(op: Any, operand: Callable[[Any], Operator]) -> Operator | None:
    """Return the same composite of our own, whose operands come from this function; or None."""
    kind, (m, n) = type(op), op.shape
    if not kind.__module__.startswith(("scipy.", "pylops.")):
        return None
    name = kind.__name__.strip("_").removesuffix("LinearOperator")
    parts: Any = getattr(op, "args", ())
    if name == "Sum":
        return Sum([(1, operand(each)) for each in parts], (n,), (m,))
    if name == "Product":
        return Product([operand(each) for each in parts], (n,), (m,))
    if name == "Scaled":
        return operand(parts[0])._scaled(np.asarray(parts[1]).item())
    if name == "Power":
        return power(operand(parts[0]), parts[1])
    if name == "Adjoint":
        return operand(parts[0]).H
    if name == "Transposed":
        return operand(parts[0]).T
    if name == "Conj":
        return operand(op.Op).conj()
    if name in _PLACES:
        cells = {_PLACES[name](k): operand(each) for k, each in enumerate(op.ops)}
        return Block(cells, (n,), (m,))
    if name == "Kronecker":
        return kronecker(
            list(filter(None, (as_factor(operand(F), name) for F in (op.Op1, op.Op2))))
        )
    if has_table(op):
        return of_matrix(_of_table(op), op.dims, op.dimsd, np.dtype(op.dtype))
    is_wrapper = isinstance(op, pylops.LinearOperator) and isinstance(vars(op).get("Op"), FOREIGN)
    return operand(op.Op) if is_wrapper and op.Op.shape == op.shape else None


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
