"""The algebra: which shapes fit, and which results simplify."""

from __future__ import annotations

from typing import Any

import numpy as np

from .. import _shapes
from .base import ALGEBRA, Operator
from .composite import Adjoint, Product, Sum
from .convert import asoperator, reshaped
from .entrywise import Conjugate, Selection, Spreading
from .kronecker import identity
from .lowrank import LowRank, of_factors
from .sampled import if_cheaper


def add(left: Operator, right: Any, sign: float) -> Operator:
    """Return left ± right."""
    right = asoperator(right)
    dims = _shapes.common(left.input_shape, right.input_shape)
    dimsd = _shapes.common(left.output_shape, right.output_shape)
    if dims is None or dimsd is None:
        raise ValueError(f"cannot add {left!r} and {right!r}; expected the same shapes")
    if isinstance(left, LowRank) and isinstance(right, LowRank):
        U, V = np.hstack([left.U, right.U]), np.vstack([left.V, sign * right.V])
        return of_factors(U, V, dims, dimsd)
    return Sum([(1, left), (sign, right)], dims, dimsd)


def compose(left: Any, right: Any) -> Operator:
    """Return left @ right, as one flat product in which neighbours merge where they can."""
    left, right = asoperator(left), asoperator(right)
    between = _shapes.common(left.input_shape, right.output_shape)
    if between is None:
        raise ValueError(
            f"cannot compose {left!r} with {right!r}: the right one gives {right.output_shape}; "
            f"expected {left.input_shape}"
        )
    shapes = right.input_shape, left.output_shape
    if isinstance(left, LowRank) and right.clinear:
        return of_factors(left.U, left.V @ right, *shapes)
    if isinstance(right, LowRank) and left.clinear:
        return of_factors(left.matmat(right.U), right.V, *shapes)
    outer, inner = _operands(left), _operands(right)
    merged = outer[-1]._merged(inner[0]) or if_cheaper(outer[-1], inner[0])
    operands = outer + inner if merged is None else (*outer[:-1], merged, *inner[1:])
    if len(operands) == 1:
        return reshaped(operands[0], *shapes)
    return Product(operands, *shapes)


def power(op: Operator, exponent: int) -> Operator:
    """Return op ** exponent, by repeated squaring."""
    if _shapes.common(op.input_shape, op.output_shape) is None:
        raise ValueError(f"cannot take a power of {op!r}; expected equal input and output shapes")
    if exponent == 0:
        return reshaped(identity((op.shape[1],)), op.input_shape, op.output_shape)
    if exponent == 1:
        return op
    root = power(op, exponent // 2)
    square = compose(root, root)
    return compose(square, op) if exponent % 2 else square


def columns(op: Operator, indices: Any) -> Operator:
    """Return op[:, indices]."""
    return compose(op, Spreading(Selection(op.shape[1:], (indices,))))


class _Conjugated(Product):
    """X ↦ conj(op(conj X)), which is linear wherever ``op`` is."""

    def __init__(self, op: Operator) -> None:
        super().__init__([op], op.input_shape, op.output_shape)
        self._operands = (Conjugate(op.shape[:1]), op, Conjugate(op.shape[1:]))

    def _adjoint(self) -> Operator:
        return self._operands[1]._adjoint().conj()

    def _conjugate(self) -> Operator:
        return self._operands[1]


def _operands(op: Operator) -> tuple[Operator, ...]:
    return op._operands if type(op) is Product else (op,)


ALGEBRA |= {
    "add": add,
    "compose": compose,
    "power": power,
    "columns": columns,
    "conjugated": _Conjugated,
    "Adjoint": Adjoint,
    "Sum": Sum,
}
