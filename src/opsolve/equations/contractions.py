"""``einsum`` with one expression, and the products that are cases of it.

The constants are multiplied in one at a time, so that A X B keeps its two factors. Those that are
summed over the same axis of the expression become one factor first, as in a Khatri–Rao product.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from numpy.lib.array_utils import normalize_axis_tuple

from .._arrays import Array, as_finite
from ..operators.kronecker import as_factor
from .dispatch import VOCABULARY
from .expression import Expression
from .moving import broadcast_to
from .words import not_linear, text_of

Labels = list[Hashable]
#: Constants become one factor if it is no larger than the expression, the result, or this.
_SMALL = 2**22


class _Operand(NamedTuple):
    value: Any
    labels: Labels

    def arranged(self, labels: Labels) -> Any:
        """Return the value with its axes in this order, and the length 1 for those it lacks."""
        order = [self.labels.index(k) for k in labels if k in self.labels]
        value = self.value if order == sorted(order) else self.value.transpose(order)
        lengths = iter(value.shape)
        return value.reshape([next(lengths) if k in self.labels else 1 for k in labels])

    def reduced(self, needed: Labels) -> _Operand:
        """Take the diagonal of repeated labels, and sum over those that are not needed."""
        value, labels = self
        while repeated := [k for k in labels if labels.count(k) > 1]:
            first = labels.index(repeated[0])
            second = labels.index(repeated[0], first + 1)
            value = value.diagonal(0, first, second)
            labels = [k for at, k in enumerate(labels) if at not in (first, second)] + repeated[:1]
        summed = tuple(at for at, k in enumerate(labels) if k not in needed)
        return _Operand(value.sum(summed) if summed else value, [k for k in labels if k in needed])


def contract(pairs: Sequence[tuple[Any, Labels]], output: Labels, name: str) -> Expression:
    """Multiply labelled arrays, and sum over the labels that the output lacks."""
    text = f"{name}({', '.join(text_of(value) for value, _ in pairs)})"
    if sum(isinstance(value, Expression) for value, _ in pairs) > 1:
        not_linear(text)
    sizes: dict[Hashable, int] = {}
    for value, labels in pairs:
        for k, n in zip(labels, np.shape(value), strict=True):
            if n != sizes.setdefault(k, n) and (name != "einsum" or 1 not in (n, sizes[k])):
                raise ValueError(f"shapes do not match in {text}: {sizes[k]} and {n} meet")
            sizes[k] = sizes[k] if n == 1 else n
    constants = []
    for value, labels in pairs:
        shape = tuple(sizes[k] for k in labels)
        if isinstance(value, Expression):
            X = _Operand(broadcast_to(value, shape), labels)
        else:
            constants.append(
                _Operand(np.broadcast_to(as_finite(value, f"a constant in {text}"), shape), labels)
            )

    def needed(*others: _Operand) -> Labels:
        return output + [k for each in others for k in each.labels]

    def size_after(k: int) -> int:
        kept = set(needed(*constants[:k], *constants[k + 1 :]))
        return math.prod(sizes[label] for label in kept & {*X.labels, *constants[k].labels})

    most = max(math.prod(sizes[k] for k in labels) for labels in (output, X.labels))
    for label in [k for k in X.labels if k not in output]:
        sharing = [each for each in constants if label in each.labels]
        labels = list(dict.fromkeys(k for each in sharing for k in each.labels))
        if len(sharing) > 1 and math.prod(sizes[k] for k in labels) <= max(most, _SMALL):
            constants = [each for each in constants if label not in each.labels]
            values = (each.reduced(labels).arranged(labels) for each in sharing)
            constants.append(_Operand(reduce(np.multiply, values), labels))
    while constants:
        C = constants.pop(min(range(len(constants)), key=size_after))
        X, C = X.reduced(needed(C, *constants)), C.reduced(needed(X, *constants))
        X = _product(X, C, needed(*constants), sizes)
    return X.reduced(output).arranged(output)._named(text)


def _product(X: _Operand, C: _Operand, needed: Labels, sizes: dict[Hashable, int]) -> _Operand:
    new = [k for k in C.labels if k not in X.labels]
    shared = [k for k in X.labels if k in C.labels]
    batch, summed = ([k for k in shared if (k in needed) == is_kept] for is_kept in (True, False))

    def size(labels: Labels) -> int:
        return math.prod(sizes[k] for k in labels)

    free = [k for k in X.labels if k not in shared]
    is_on_one_axis = len(summed) == 1 and not batch
    if not (new or is_on_one_axis):  # weights
        return _Operand(X.value * C.arranged(X.labels), X.labels).reduced(needed)
    stack = C.arranged(batch + new + summed).reshape(size(batch), size(new), size(summed))
    if is_on_one_axis:
        E, axis = X.value, X.labels.index(summed[0])
        labels = X.labels[:axis] + new + X.labels[axis + 1 :]
    elif batch:
        E, axis = X.arranged(batch + summed + free).reshape(size(batch + summed), size(free)), 0
        labels = batch + new + free
    else:
        E, axis, labels = X.arranged(free + summed).reshape(size(free), size(summed)), 1, free + new
    F = as_factor(_block_diagonal(stack) if batch else stack[0], "a constant")
    return _Operand(E._along(axis, F, E._text, tuple(sizes[k] for k in labels)), labels)


def _block_diagonal(stack: Array) -> Any:
    count, m, n = stack.shape
    parts, shape = (stack, np.arange(count), np.arange(count + 1)), (count * m, count * n)
    return scipy.sparse.bsr_array(parts, shape) if stack.size else np.zeros(shape, stack.dtype)


def einsum(*operands: Any, out: None = None, optimize: Any = False) -> Expression:
    """Take subscripts and operands, or operands that alternate with lists of labels."""
    words: Any
    if isinstance(operands[0], str):
        inputs, *wanted = operands[0].replace(" ", "").replace("...", ".").split("->")
        values, words = operands[1:], inputs.split(",")
    else:
        values, words = operands[:-1:2], operands[1::2]
        wanted = list(operands[2 * len(values) :])
    # NumPy checks the subscripts, on arrays with one entry.
    small: Any = {id(value): np.zeros((1,) * np.ndim(value)) for value in values}
    np.einsum(*(small.get(id(each), each) for each in operands))

    def labels(word: Any, unnamed: int = 0) -> list[Any]:
        return [j for k in word for j in (range(-unnamed, 0) if k in (".", ...) else [k])]

    unnamed = [np.ndim(v) - len(labels(word)) for v, word in zip(values, words, strict=True)]
    named = [k for word in words for k in labels(word)]
    output = wanted[0] if wanted else [".", *sorted(k for k in named if named.count(k) == 1)]
    pairs = list(zip(values, map(labels, words, unnamed), strict=True))
    return contract(pairs, labels(output, max(unnamed)), "einsum")


def tensordot(a: Any, b: Any, axes: Any = 2, *, name: str = "tensordot") -> Expression:
    """Sum the product over some pairs of axes."""
    of_a, of_b = (range(-axes, 0), range(axes)) if isinstance(axes, int | np.integer) else axes
    of_a, of_b = normalize_axis_tuple(of_a, np.ndim(a)), normalize_axis_tuple(of_b, np.ndim(b))
    if len(of_a) != len(of_b):
        raise ValueError(f"axes is {axes}; expected equally many for both sides")
    left: Labels = list(range(np.ndim(a)))
    right: Labels = [of_a[of_b.index(k)] if k in of_b else -1 - k for k in range(np.ndim(b))]
    output = [k for k in left + right if k not in of_a]
    return contract([(a, left), (b, right)], output, name)


def dot(a: Any, b: Any, out: None = None) -> Expression:
    """Sum the product over the last axis of a, and the last but one of b."""
    has_scalar = not (np.ndim(a) and np.ndim(b))
    return tensordot(a, b, 0 if has_scalar else (-1, max(np.ndim(b) - 2, 0)), name="dot")


def inner(a: Any, b: Any) -> Expression:
    """Sum the product over both last axes."""
    return tensordot(a, b, (-1, -1) if np.ndim(a) and np.ndim(b) else 0, name="inner")


def outer(a: Any, b: Any, out: None = None) -> Expression:
    """Return the products of all pairs of entries."""
    return tensordot(np.ravel(a), np.ravel(b), 0, name="outer")


def cross(
    a: Any, b: Any, axisa: int = -1, axisb: int = -1, axisc: int = -1, axis: int | None = None
) -> Expression:
    """Return the cross product of vectors with three entries."""
    axisa, axisb, axisc = (axisa, axisb, axisc) if axis is None else (axis,) * 3
    a, b = np.moveaxis(a, axisa, -1), np.moveaxis(b, axisb, -1)
    if a.shape[-1] != 3 or b.shape[-1] != 3:
        raise ValueError(
            f"cross has vectors of the lengths {a.shape[-1]} and {b.shape[-1]}; expected 3"
        )
    X, C, sign = (a, b, 1) if isinstance(a, Expression) else (b, a, -1)
    if isinstance(C, Expression):
        not_linear(f"cross({X._text}, {C._text})")
    C = as_finite(C, "the constant in cross")
    matrices = sign * np.cross(np.eye(3, dtype=C.dtype), C[..., None, :])
    product: Any = einsum("...j,...jk", X, matrices)
    return np.moveaxis(product, -1, axisc)


VOCABULARY |= {
    np.einsum: einsum,
    np.tensordot: tensordot,
    np.dot: dot,
    np.inner: inner,
    np.vdot: lambda a, b: dot(np.conj(np.ravel(a)), np.ravel(b)),
    np.outer: outer,
    np.cross: cross,
}
