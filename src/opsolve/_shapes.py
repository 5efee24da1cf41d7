"""Shapes, tuples of shapes, and the row-major flattening between them and vectors."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np

from ._arrays import Array, Read, as_count, as_numbers, is_scalar

Shape: TypeAlias = tuple[int, ...]
MatrixShape: TypeAlias = tuple[int, int]
#: Some axes of an array, or all of them in some order.
Axes: TypeAlias = tuple[int, ...]
#: A shape, or a tuple of shapes.
Shapes: TypeAlias = tuple[Any, ...]


def _is_shape(value: Any) -> bool:
    if type(value) is not tuple:
        return False
    for n in value:  # noqa: SIM110 - every operator asks, and `all` takes thrice as long
        if type(n) is not int or n < 0:
            return False
    return True


def as_shape(value: Any, name: str) -> Shape:
    """Read a shape, or a length."""
    if _is_shape(value):
        return value
    lengths = value if np.iterable(value) else (value,)
    return tuple(as_count(length, f"a length in {name}") for length in lengths)


def as_shapes(value: Any, name: str) -> Shapes:
    """Read a shape, or a tuple of shapes."""
    if _is_shape(value):
        return value
    if isinstance(value, tuple | list) and any(isinstance(part, tuple | list) for part in value):
        return tuple([as_shape(part, name) for part in value])
    return as_shape(value, name)


def is_tuple(shapes: Shapes) -> bool:
    """Tell a tuple of shapes from one shape."""
    return bool(shapes) and isinstance(shapes[0], tuple)


def is_flat(shapes: Shapes) -> bool:
    """Tell whether ``shapes`` describes one vector."""
    return len(shapes) == 1 and not is_tuple(shapes)


def parts(shapes: Shapes) -> tuple[Shape, ...]:
    """Return the shape of each part; one shape has one part."""
    return shapes if is_tuple(shapes) else (shapes,)


def size(shapes: Shapes) -> int:
    """Count the entries."""
    return sum(map(math.prod, shapes)) if is_tuple(shapes) else math.prod(shapes)


def sizes(shapes: Shapes) -> list[int]:
    """Count the entries of each part."""
    return [math.prod(shape) for shape in parts(shapes)]


def slices(sizes: Iterable[int]) -> list[slice]:
    """Return where pieces of these sizes lie when they follow one another."""
    return [slice(*ends) for ends in itertools.pairwise(itertools.accumulate(sizes, initial=0))]


def common(first: Shapes, second: Shapes) -> Shapes | None:
    """Return the shape that two sides share, or None. A flat side adopts its partner's."""
    if first == second:
        return first
    if size(first) != size(second):
        return None
    return second if is_flat(first) else first if is_flat(second) else None


def at_least(value: Any, ndim: int) -> Any:
    """Give an array or an expression leading axes of length 1, until it has this many."""
    return value.reshape((1,) * (ndim - value.ndim) + value.shape) if value.ndim < ndim else value


def unflatten(x: Array, shapes: Shapes) -> Any:
    """View the last axis of ``x`` as an array, or as a tuple of arrays."""
    if not is_tuple(shapes):
        return x.reshape(x.shape[:-1] + shapes)
    pieces = slices(map(math.prod, shapes))
    return tuple(unflatten(x[..., at], shape) for at, shape in zip(pieces, shapes, strict=True))


def flatten(
    value: Any,
    shapes: Shapes,
    name: str,
    read: Read = as_numbers,
    *,
    optional: bool = False,
) -> Array:
    """Check a shaped or flat value, and return it as a vector that may share its memory.

    With ``optional``, a part that is None stands for zeros.
    """
    if is_tuple(shapes) and isinstance(value, tuple | list) and not _is_vector(value, shapes):
        return np.concatenate(
            [
                np.zeros(size(shape), np.float32)
                if optional and part is None
                else flatten(part, shape, f"{name}[{j}]", read)
                for j, (part, shape) in enumerate(
                    zip(split(value, shapes, name), shapes, strict=True)
                )
            ]
        )
    array = read(value, name)
    is_one_number = not array.shape and size(shapes) == 1
    if array.shape not in (shapes, (size(shapes),)) and not is_one_number:
        expected = f"a tuple of arrays of shapes {shapes}" if is_tuple(shapes) else shapes
        flat = "" if is_flat(shapes) else f", or {(size(shapes),)} if flat"
        hint = ". Is it transposed?" if array.shape[::-1] == shapes else ""
        raise ValueError(f"{name} has shape {array.shape}; expected {expected}{flat}{hint}")
    return array.reshape(-1)


def _is_vector(value: Any, shapes: Shapes) -> bool:
    return len(value) == size(shapes) and all(map(is_scalar, value))


def split(value: Any, shapes: Shapes, name: str) -> tuple[Any, ...]:
    """Return one item of ``value`` for each part of ``shapes``."""
    if not is_tuple(shapes):
        return (value,)
    if value is None:
        return (None,) * len(shapes)
    if not isinstance(value, tuple | list):
        raise TypeError(
            f"{name} is one {type(value).__name__}; expected a tuple of {len(shapes)}, "
            f"one for each of the shapes {shapes}"
        )
    if len(value) != len(shapes):
        raise ValueError(
            f"{name} is a tuple of {len(value)}; expected {len(shapes)} parts, of shapes {shapes}"
        )
    return tuple(value)
