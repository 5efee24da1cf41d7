"""NumPy's functions on expressions. Each takes the arguments that NumPy's does."""

from __future__ import annotations

import functools
import inspect
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_index

from .._arrays import as_count, as_finite, unzip
from .._shapes import at_least
from ..operators import axes
from ..operators.entrywise import Selection, Spreading
from . import contractions
from .dispatch import VOCABULARY
from .expression import Expression, as_expression
from .sparse import SparseExpression, has_sparse_unknown, keeping_sparse


def diag(v: Expression, k: int = 0) -> Expression:
    """Return a matrix's diagonal, or the matrix that has this vector on its diagonal."""
    if v.ndim not in (1, 2):
        raise ValueError(f"{v._text} has shape {v.shape} in diag; expected a vector or a matrix")
    if v.ndim == 2:
        return v.diagonal(k)
    along, order = np.arange(v.size), v.size + abs(k)
    rows, columns = along + max(-k, 0), along + max(k, 0)
    shape, text = (order, order), f"diag({v._text})"
    if has_sparse_unknown(v):
        return SparseExpression(v._dense(v.shape, v._text), rows * order + columns, shape, text)
    return v._through(Spreading(Selection(shape, (rows, columns))), text)


def diff(a: Any, n: int = 1, axis: int = -1, prepend: Any = None, append: Any = None) -> Expression:
    """Return the differences of neighbours."""
    a = as_expression(a, "the array in diff")
    axis = normalize_axis_index(axis, a.ndim)
    if not as_count(n, "n"):
        return a
    edge = (*a.shape[:axis], 1, *a.shape[axis + 1 :])
    pieces = [as_expression(v, "an end in diff") for v in (prepend, a, append) if v is not None]
    a = concatenate([piece if piece.ndim else piece._broadcast(edge) for piece in pieces], axis)
    return a._through(axes.differences(a.shape, axis, n), f"diff({a._text})")


def kron(a: Any, b: Any) -> Expression:
    """Return the Kronecker product of an expression and a constant, in either order."""
    ndim = max(np.ndim(a), np.ndim(b))
    a, b = (
        at_least(v if isinstance(v, Expression) else as_finite(v, "the constant in kron"), ndim)
        for v in (a, b)
    )
    labels: contractions.Labels = list(range(2 * ndim))
    product = contractions.contract([(a, labels[::2]), (b, labels[1::2])], labels, "kron")
    return product._reshaped(tuple(map(operator.mul, a.shape, b.shape)), product._text)


def concatenate(arrays: Sequence[Any], axis: int | None = 0) -> Expression:
    """Join expressions and constants along an axis."""
    pieces = _expressions(arrays)
    if axis is None:
        pieces, axis = [piece.ravel() for piece in pieces], 0
    axis = normalize_axis_index(axis, pieces[0].ndim)
    if len({(each.ndim, each.shape[:axis], each.shape[axis + 1 :]) for each in pieces}) > 1:
        raise ValueError(
            f"cannot join the shapes {[each.shape for each in pieces]} along axis {axis}; "
            "expected equal lengths on all other axes"
        )
    if len(pieces) == 1:
        return pieces[0]
    starts = np.cumsum([0, *(piece.shape[axis] for piece in pieces)]).tolist()
    padded = (
        piece._through(axes.padding(piece.shape, axis, start, starts[-1]), "")
        for piece, start in zip(pieces, starts, strict=False)
    )
    text = f"[{', '.join(piece._text for piece in pieces)}]"
    return functools.reduce(operator.add, padded)._named(text)


def stack(arrays: Sequence[Any], axis: int = 0) -> Expression:
    """Join expressions and constants along a new axis."""
    return concatenate([np.expand_dims(piece, axis) for piece in _expressions(arrays)], axis)


def hstack(tup: Sequence[Any]) -> Expression:
    """Join expressions side by side."""
    pieces = [at_least(piece, 1) for piece in _expressions(tup)]
    return concatenate(pieces, 0 if pieces[0].ndim == 1 else 1)


def vstack(tup: Sequence[Any]) -> Expression:
    """Join expressions one above the other."""
    return concatenate([at_least(piece, 2) for piece in _expressions(tup)])


def block(arrays: Any) -> Expression:
    """Join nested lists of expressions. The innermost lists run along the last axis."""
    return _joined(arrays)[0]


def _joined(item: Any) -> tuple[Expression, int]:
    """Return nested lists as one expression, and their depth."""
    if isinstance(item, tuple) or (isinstance(item, list) and not item):
        raise TypeError(f"block holds {item!r}; expected lists that are not empty")
    if not isinstance(item, list):
        return keeping_sparse(item, "a constant in block"), 0
    pieces, depths = unzip(map(_joined, item))
    if len(set(depths)) > 1:
        raise ValueError(f"block has entries at the depths {sorted(set(depths))}; expected one")
    depth = depths[0] + 1
    ndim = max(depth, *(piece.ndim for piece in pieces))
    return concatenate([at_least(piece, ndim) for piece in pieces], -depth), depth


def _outer(a: Any, b: Any) -> Expression:
    if not np.ndim(a) == np.ndim(b) == 1:
        raise ValueError(f"outer has the shapes {np.shape(a)} and {np.shape(b)}; expected vectors")
    return contractions.outer(a, b)


def _vecdot(a: Any, b: Any, axis: int = -1) -> Any:
    return np.vecdot(np.moveaxis(a, axis, -1), np.moveaxis(b, axis, -1))


def _expressions(arrays: Sequence[Any]) -> list[Expression]:
    return [keeping_sparse(array, "a constant among the arrays") for array in arrays]


#: NumPy's own code for these takes any object with the attributes and the methods of an array.
_DUCK_TYPED: list[Any] = [
    np.shape,
    np.ndim,
    np.size,
    np.real,
    np.imag,
    np.flip,
    np.reshape,
    np.transpose,
]

_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    **{function: inspect.unwrap(function) for function in _DUCK_TYPED},
    np.sum: Expression.sum,
    np.mean: Expression.mean,
    np.trace: Expression.trace,
    np.diagonal: Expression.diagonal,
    np.ravel: Expression.ravel,
    np.matrix_transpose: operator.attrgetter("mT"),
    np.diag: diag,
    np.diff: diff,
    np.kron: kron,
    np.concatenate: concatenate,
    np.stack: stack,
    np.hstack: hstack,
    np.vstack: vstack,
    np.block: block,
    # The array API's spellings. They take their matrices from the last two axes.
    np.linalg.matmul: np.matmul,
    np.linalg.matrix_transpose: np.matrix_transpose,
    np.linalg.tensordot: np.tensordot,
    np.linalg.cross: np.cross,
    np.linalg.outer: _outer,
    np.linalg.vecdot: _vecdot,
    np.linalg.diagonal: lambda x, offset=0: x.diagonal(offset, -2, -1),
    np.linalg.trace: lambda x, offset=0, dtype=None: x.trace(offset, -2, -1),
}
VOCABULARY |= _FUNCTIONS
