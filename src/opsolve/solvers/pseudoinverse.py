"""A solve as an operator."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._arrays import Array, DType, as_finite, as_nonnegative
from ..operators.base import Flat, Operator, Traits
from ..operators.convert import read_operator
from ..problems.inputs import read_inputs
from ..problems.options import Request
from .inverting import Inverting
from .public import prepared
from .run import is_distributed


def pinv(op: Any, *, structure: Any = None, damp: float = 0) -> Operator:
    """Return the operator that takes a right side to the answer of `lstsq`.

    It factorises once, and checks each product as `lstsq` does. Like any `Operator` it has an
    adjoint, and SciPy and PyLops take it: as a preconditioner, say, or for shift and invert.

    Parameters
    ----------
    op, structure
        As for `lstsq`. Any fixed entries must be zero, or the map would not be linear.
    damp : float, optional
        As for `lstsq`, but not a rule.

    Returns
    -------
    Operator

    Examples
    --------
    >>> import numpy as np
    >>> from opsolve import Sandwich, Symmetric, pinv
    >>> solver = pinv(Sandwich(np.diag([1, 2]), np.diag([1, 2])), structure=Symmetric())
    >>> solver.apply([[1, 2], [6, 4]]).round(12)
    array([[1., 2.],
           [2., 1.]])
    """
    if is_distributed(op):
        raise TypeError("op is distributed; expected a serial operator, since pinv is serial only")
    return _Pseudoinverse(read_operator(op, "op"), structure, as_nonnegative(damp, "damp"))


class _Pseudoinverse(Flat):
    def __init__(self, op: Operator, structure: Any, damp: float) -> None:
        inputs = read_inputs(Request(op, np.zeros(op.shape[0], op.dtype), structure=structure))
        if inputs.subspace and inputs.subspace.offset is not None:
            raise ValueError(
                "structure fixes some entry at a value that is not zero, so the solve is not "
                "linear; expected fixed entries of zero. For repeated solves use prepare"
            )
        self._op, self._structure, self._damp, basis = op, structure, damp, inputs.explicit.basis
        is_linear = op.clinear and (basis is None or basis.clinear)
        super().__init__(op.output_shape, op.input_shape, inputs.rhs.dtype, clinear=is_linear)
        self._traits = Traits(real_output=op._traits.real_input, noise=op._traits.noise)
        self._workspace = prepared(op, structure, damp)
        self._by_dtype: dict[DType, Inverting] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return _Pseudoinverse, (self._op, self._structure, self._damp)

    def _inverting(self, like: Array) -> Inverting:
        if like.dtype not in self._by_dtype:
            zeros = np.zeros(self.shape[1], like.dtype)
            inputs = read_inputs(Request(self._op, zeros, structure=self._structure))
            self._by_dtype[like.dtype] = Inverting(inputs, self._damp, self._workspace)
        return self._by_dtype[like.dtype]

    def _forward(self, x: Array) -> Array:
        return _each(self._inverting(x).solve, as_finite(x, "the right side"), self.shape[0])

    def _backward(self, y: Array) -> Array:
        return _each(self._inverting(y).adjoint, as_finite(y, "the right side"), self.shape[1])

    def _formula(self, X: str) -> str:
        return f"pinv[{self._op._formula('.')}]({X})"


def _each(function: Callable[[Array], Array], V: Array, length: int) -> Array:
    """Apply a function of one vector to each in a stack."""
    if not math.prod(V.shape[:-1]):
        return np.zeros((*V.shape[:-1], length), V.dtype)
    return np.apply_along_axis(function, -1, V)
