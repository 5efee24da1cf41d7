"""NumPy's functions that only move, repeat or drop entries. Each runs on the entries' numbers.

One that acts along an axis runs on that axis alone, so that it stays a factor of a product.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_index, normalize_axis_tuple

from .._arrays import Array
from .._memory import check_room
from .._shapes import at_least
from ..operators.axes import Along
from ..operators.entrywise import picking
from .dispatch import VOCABULARY
from .expression import Expression, as_expression
from .words import not_linear

#: The bytes for each row of a matrix that picks entries: a one, its column and the row's start.
_PICK = 24


def along(
    a: Expression, axis: int | None, function: Callable[..., Array], *args: Any, **options: Any
) -> Expression:
    """Pick along one axis, or else from all entries, what a function makes of 0, 1, 2, …"""
    a, axis = (a.ravel(), 0) if axis is None else (a, normalize_axis_index(axis, a.ndim))
    numbers = np.asarray(function(np.arange(a.shape[axis]), *args, **options))
    name = function.__name__
    op = Along(a.shape, {axis: picking(numbers.ravel(), a.shape[axis])}, name)
    shape = (*a.shape[:axis], *numbers.shape, *a.shape[axis + 1 :])
    return a._through(op, f"{name}({a._text})", shape)


def _transposed(function: Callable[..., Array], a: Expression, *args: Any, **options: Any) -> Any:
    marked = np.empty(tuple(range(a.ndim)))  # each axis has its number for its length
    return a.transpose(function(marked, *args, **options).shape)


def _reshaped(function: Callable[..., Array], a: Expression, *args: Any, **options: Any) -> Any:
    return a.reshape(function(np.broadcast_to(False, a.shape), *args, **options).shape)


def roll(a: Expression, shift: Any, axis: Any = None) -> Expression:
    """Shift the entries round."""
    if axis is None:
        return along(a, None, np.roll, shift).reshape(a.shape)
    for by, own in np.broadcast(shift, normalize_axis_tuple(axis, a.ndim, allow_duplicate=True)):
        a = along(a, int(own), np.roll, by)
    return a


def repeat(a: Expression, repeats: Any, axis: int | None = None) -> Expression:
    """Repeat each entry."""
    return along(a, axis, np.repeat, repeats)


def take(
    a: Expression, indices: Any, axis: int | None = None, out: None = None, mode: Any = "raise"
) -> Expression:
    """Pick entries along an axis."""
    return along(a, axis, np.take, indices, mode=mode)


def tile(A: Expression, reps: Any) -> Expression:
    """Repeat the whole."""
    counts = np.atleast_1d(reps).tolist()
    A = at_least(A, len(counts))
    for axis, count in enumerate(counts, -len(counts)):
        check_room(f"tile({A._text})", _PICK * count * A.shape[axis])
        A = along(A, axis, np.tile, count)
    return A


def _shifted(sign: int, x: Expression, axes: Any = None) -> Expression:
    chosen = tuple(range(x.ndim)) if axes is None else normalize_axis_tuple(axes, x.ndim)
    return roll(x, [sign * (x.shape[axis] // 2) for axis in chosen], chosen)


def broadcast_to(array: Expression, shape: Any) -> Expression:
    """Repeat an expression to fill a shape."""
    shape = np.broadcast_to(np.broadcast_to(False, array.shape), shape).shape
    return at_least(array, len(shape))._broadcast(shape)


def _masked(function: Callable[..., Array], m: Expression, k: int = 0) -> Expression:
    mask = function(np.ones(m.shape, bool), k)
    return (broadcast_to(m, mask.shape) * mask)._named(f"{function.__name__}({m._text})")


def where(condition: Any, *choices: Any) -> Expression:
    """Take each entry from one of two, by a constant condition."""
    if isinstance(condition, Expression) or len(choices) != 2:
        not_linear("where(...) with an unknown in its condition")
    mask = np.asarray(condition, bool)
    shape = np.broadcast_shapes(mask.shape, *map(np.shape, choices))
    total: Any = 0
    for choice, is_chosen in zip(choices, (mask, ~mask), strict=True):
        is_chosen = np.broadcast_to(is_chosen, shape)
        if isinstance(choice, Expression):
            total = broadcast_to(choice, shape) * is_chosen + total
        elif np.ndim(choice) or choice:  # what is not chosen may be NaN
            total = total + as_expression(np.where(is_chosen, choice, 0), "a choice in where")
    return total._named(f"where(..., {total._text})")


_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    **{f: partial(_transposed, f) for f in (np.moveaxis, np.swapaxes, np.rollaxis)},
    **{
        f: partial(_reshaped, f) for f in (np.squeeze, np.expand_dims, np.atleast_1d, np.atleast_2d)
    },
    **{f: partial(_masked, f) for f in (np.tril, np.triu)},
    np.roll: roll,
    np.repeat: repeat,
    np.take: take,
    np.tile: tile,
    np.where: where,
    np.broadcast_to: broadcast_to,
    np.flipud: lambda m: np.flip(m, 0),
    np.fliplr: lambda m: np.flip(m, 1),
    np.fft.fftshift: partial(_shifted, 1),
    np.fft.ifftshift: partial(_shifted, -1),
}
VOCABULARY |= _FUNCTIONS
