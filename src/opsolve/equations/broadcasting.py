"""Which shapes go together. The rule is stricter than NumPy's, so that a slip is an error."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from .._shapes import Shape

if TYPE_CHECKING:
    from .expression import Expression


def fills(shape: Shape, full: Shape) -> bool:
    """Tell whether a shape broadcasts safely to another."""
    if len(shape) != len(full):
        return not shape
    return all(n in (1, m) for n, m in zip(shape, full, strict=True))


def common_shape(left: Expression, shape: Shape, name: str, text: str) -> Shape:
    """Return the shape of a sum or a comparison, whose right side has this shape and name."""
    if fills(shape, left.shape):
        return left.shape
    if fills(left.shape, shape):
        return shape
    hint = ""
    if math.prod(shape) == math.prod(left.shape) and 1 in (len(shape), len(left.shape)):
        hint = ". They have equally many entries, so reshape or ravel one of them"
    elif 0 < len(shape) != len(left.shape):
        hint = ". To repeat it, give it axes of length 1, as in v[None, :] or v[:, None]"
    elif all(n == m or 1 in (n, m) for n, m in zip(shape, left.shape, strict=True)):
        hint = ". Axes of length 1 are repeated on one side only: multiply the other by ones"
    raise ValueError(
        f"shapes do not match in {text}: {name} has shape {shape}; "
        f"expected {left.shape}, the shape of {left._text}{hint}"
    )
