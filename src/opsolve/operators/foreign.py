"""Operators whose code comes from outside: two functions, or an object of SciPy or PyLops."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pylops
import scipy.sparse.linalg
from numpy.typing import DTypeLike

from .._arrays import (
    Array,
    Conversion,
    Function,
    epsilon,
    floating,
    kind_of,
    on_each_vector,
    real_dtype,
)
from ..krylov.space import SERIAL
from .base import Operator, Traits
from .probing import Behaviour, TruncationError, agree, attempt, probe

_SCIPY_MATRIX = type(scipy.sparse.linalg.aslinearoperator(np.eye(1)))


class LinearMap(Operator):
    """An operator from a function and its adjoint.

    Parameters
    ----------
    forward, adjoint : callable
        Functions of a shaped array, or of a tuple of them. Neither may change its argument.
    dims, dimsd : shape or tuple of shapes
        The shapes of the input and of the output.
    dtype : dtype, optional
        The type of the map's own numbers. A real map is applied to complex arrays part by part.
    clinear : bool, optional
        False if the map is linear over the reals only. Its adjoint is then the one for the inner
        product Re⟨x, y⟩.

    See Also
    --------
    opsolve.testing.check_operator : Check that the two functions belong together.

    Examples
    --------
    >>> import numpy as np
    >>> from opsolve import LinearMap
    >>> trace = LinearMap(np.trace, lambda t: t * np.eye(3), dims=(3, 3), dimsd=())
    >>> float(trace.apply(np.ones((3, 3))))
    3.0
    """

    def __init__(
        self,
        forward: Conversion,
        adjoint: Conversion,
        dims: Any,
        dimsd: Any,
        dtype: DTypeLike = float,
        *,
        clinear: bool = True,
    ) -> None:
        for name, function in (("forward", forward), ("adjoint", adjoint)):
            if not callable(function):
                raise TypeError(f"{name} is {function!r}; expected a function")
        super().__init__(dims, dimsd, dtype, clinear=clinear)
        self._functions, name = (forward, adjoint), getattr(forward, "__name__", "")
        self._label = name if name.isidentifier() else "f"
        if not clinear and self.dtype.kind == "c":
            # A side on which the other map writes real numbers holds real numbers.
            real_input = not np.iscomplexobj(self._backward(np.zeros(self._rows, self.dtype)))
            self._traits = Traits(real_input=real_input)
            real_output = not np.iscomplexobj(self._forward(np.zeros(self._columns, self.dtype)))
            self._traits = Traits(real_input=real_input, real_output=real_output)

    def _apply(self, X: Any) -> Any:
        return self._functions[0](X)

    def _apply_adjoint(self, Y: Any) -> Any:
        return self._functions[1](Y)


class Foreign(Operator):
    """A LinearOperator of SciPy or PyLops, used as their own solvers use it: on flat vectors.

    Its dtype, its linearity and its precision are found by products, not believed.
    """

    def __init__(self, op: Any, name: str) -> None:
        self._wrapped, (m, n) = op, op.shape
        declared = floating(float if op.dtype is None else op.dtype, name)
        # The products with a table are slow, and hold no surprise.
        is_known = has_table(op) and op.dtype == float
        try:
            found = Behaviour(declared) if is_known else probe(op, declared)
        except TruncationError as error:
            raise TypeError(
                f"{name} is {kind_of(op)} that truncates its results to {error}; "
                "expected an operator built with a floating dtype"
            ) from None
        except Exception as error:
            if _lacks_adjoint(op, error):
                raise TypeError(
                    f"{name} is {kind_of(op)} with no adjoint; expected one with rmatvec"
                ) from error
            error.add_note(f"{name}, {kind_of(op)}, raised this on a vector of dtype {declared}.")
            raise
        dims, dimsd = getattr(op, "dims", (n,)), getattr(op, "dimsd", (m,))
        super().__init__(dims, dimsd, found.dtype, clinear=found.clinear)
        self._traits, self._label = found.traits, type(op).__name__.strip("_")
        self._insists_on_single = found.insists_on_single
        #: Whether its product with a matrix is right, by direction, width and dtype.
        self._trusted: dict[Any, bool] = {}

    def _apply(self, X: Array) -> Any:
        return self._call(self._wrapped.matvec, X.ravel(), self._traits.real_input).ravel()

    def _apply_adjoint(self, Y: Array) -> Any:
        return self._call(self._wrapped.rmatvec, Y.ravel(), self._traits.real_output).ravel()

    def _call(self, product: Function, x: Array, is_real: bool) -> Array:
        """Hand over a widened copy, since some operators write their result in its dtype."""
        wide = np.result_type(x, real_dtype(self.dtype) if is_real else self.dtype)
        given = (
            (np.complex64 if wide.kind == "c" else np.float32) if self._insists_on_single else wide
        )
        y = np.asarray(product(x.astype(given, order="C")))
        return y.astype(np.result_type(y, real_dtype(wide)), copy=False)

    def _forward(self, x: Array) -> Array:
        return self._stacked("matmat", super()._forward, x)

    def _backward(self, y: Array) -> Array:
        return self._stacked("rmatmat", super()._backward, y)

    def _stacked(self, name: str, one_by_one: Function, x: Array) -> Array:
        """Use the operator's own product with a matrix, where it agrees with that with vectors."""
        count = math.prod(x.shape[:-1])
        if (
            count < 4
            or not x.size
            or not self.clinear
            or x.dtype.kind not in ("f", self.dtype.kind)
        ):
            return one_by_one(x)

        def at_once(rows: Array) -> Array:
            return np.array(self._call(getattr(self._wrapped, name), rows.T, False).T)

        key = name, count, x.dtype
        if key not in self._trusted:
            rows = SERIAL.random(x.size, x.dtype, 34).reshape(count, -1)
            mix = SERIAL.random(count, real_dtype(x.dtype), 35)
            mixed = attempt(lambda rows: mix @ at_once(rows), rows)
            tolerance = max(epsilon(x.dtype), self._traits.noise) ** (2 / 3)
            self._trusted[key] = agree(mixed, one_by_one(mix @ rows), tolerance)
        if not self._trusted[key]:
            return one_by_one(x)
        return on_each_vector(at_once, x)


def _lacks_adjoint(op: Any, error: Exception) -> bool:
    """Tell an operator without `rmatvec` from one whose own code has raised."""
    if isinstance(op, pylops.LinearOperator):
        is_inherited = type(op)._rmatvec is pylops.LinearOperator._rmatvec
        if is_inherited and getattr(op, "Op", None) is None:
            return True
    return isinstance(error, NotImplementedError) and (not error.args or "rmatvec" in str(error))


def has_table(op: Any) -> bool:
    """Tell whether an operator is a `pylops.Spread` that keeps its entries in a table."""
    return type(op) is pylops.Spread and getattr(op, "usetable", False)


def unwrap(value: Any) -> Any:
    """Return the matrix inside an operator that is nothing more than a matrix."""
    if type(value) is _SCIPY_MATRIX or (type(value) is pylops.MatrixMult and value.explicit):
        return value.A
    return value
