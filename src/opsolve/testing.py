"""Checking an operator that you wrote."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ._arrays import Array, Function, epsilon, real_dtype
from .krylov.space import SERIAL, norm
from .operators.base import Operator
from .operators.convert import read_operator

__all__ = ["check_operator"]


def check_operator(op: Any) -> None:
    """Check an operator's shapes, dtype, linearity and adjoint on random vectors.

    A wrong adjoint is the commonest fault, and the worst: with it a solver minimises something
    else. The vectors come from fixed seeds, and the tolerance is eps^(2/3) of the operator's dtype.

    Parameters
    ----------
    op : Operator or anything that `~opsolve.asoperator` takes

    Raises
    ------
    AssertionError
        Saying which law fails.

    Examples
    --------
    >>> import numpy as np
    >>> from opsolve import LinearMap
    >>> from opsolve.testing import check_operator
    >>> A = np.array([[1, 2j], [0, 1]])
    >>> check_operator(LinearMap(lambda x: A @ x, lambda y: A.conj().T @ y, 2, 2, complex))
    >>> check_operator(LinearMap(lambda x: A @ x, lambda y: A.T @ y, 2, 2, complex))
    Traceback (most recent call last):
    AssertionError: the adjoint is wrong: it is the transpose, and forgets the conjugate
    """
    try:
        op = read_operator(op, "op")
    except TypeError as error:
        raise AssertionError(str(error)) from error
    tolerance = epsilon(op.dtype) ** (2 / 3)
    for seed in range(3):
        x, Lx = _check_map(op, "forward map", op._forward, 1, seed, tolerance)
        y, Ly = _check_map(op, "adjoint", op._backward, 0, seed + 3, tolerance)
        # An inner product of n random terms is about 1/√n of the product of the norms.
        typical = sum(norm(Lv) * norm(w) / math.sqrt(len(w) or 1) for Lv, w in ((Lx, y), (Ly, x)))
        left, right, bound = SERIAL.inner(Lx, y), SERIAL.inner(x, Ly), 4 * tolerance * typical
        fault = f"Re<L x, y> = {left:.9g}, but Re<x, L.H y> = {right:.9g}"
        if abs((Lx @ y - x @ Ly).real) <= bound:
            fault = "it is the transpose, and forgets the conjugate"
        _require(abs(left - right) <= bound, f"the adjoint is wrong: {fault}")


def _check_map(
    op: Operator, role: str, function: Function, axis: int, seed: int, tolerance: float
) -> tuple[Array, Array]:
    """Check one direction by itself, and return a vector with its image."""
    real = op._traits.real_input if axis else op._traits.real_output
    dtype = real_dtype(op.dtype) if real else op.dtype
    if not op.clinear and not real:  # what is not linear shows only on complex vectors
        dtype = np.promote_types(dtype, np.complex64)

    def image(x: Array) -> Array:
        given = x.copy()
        try:
            y = function(given)
        except (TypeError, ValueError) as error:
            raise AssertionError(f"the {role} has the wrong shape or dtype: {error}") from error
        _require(np.array_equal(given, x), f"the {role} changes its argument")
        _require(bool(np.isfinite(y).all()), f"the {role} returns NaN or infinity")
        _require(
            not x.size or epsilon(y.dtype) <= epsilon(op.dtype),
            f"the {role} returns dtype {y.dtype}, which is less precise than {op.dtype}",
        )
        return y

    x, z = (SERIAL.random(op.shape[axis], dtype, 100 + 2 * seed + k) for k in (0, 1))
    Lx, Lz = image(x), image(z)
    bound = tolerance * (norm(Lx) + norm(Lz))
    _require(
        norm(image(-1.7 * x + 0.6 * z) - (-1.7 * Lx + 0.6 * Lz)) <= 2 * bound,
        f"linearity fails in the {role}: f(a x + b z) is not a f(x) + b f(z)",
    )
    if op.clinear and dtype.kind == "c":
        _require(
            norm(image(1j * x) - 1j * Lx) <= bound,
            f"linearity fails in the {role}: f(i x) is not i f(x). "
            "If it is linear over the reals only, pass clinear=False",
        )
    return x, Lx


def _require(condition: bool, message: str) -> None:
    if not condition:
        raise AssertionError(message)
