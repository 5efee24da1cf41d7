"""Operators whose code comes from outside: two functions, or an object of SciPy or PyLops."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pylops
import scipy.sparse.linalg
from numpy.typing import DTypeLike

from .. import _shapes
from .._arrays import Array, floating, kind_of
from .base import Operator, Traits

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
        forward: Callable[[Any], Any],
        adjoint: Callable[[Any], Any],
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
        self._functions = forward, adjoint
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

    def _formula(self, X: str) -> str:
        name = getattr(self._functions[0], "__name__", "")
        return f"{name if name.isidentifier() else 'f'}({X})"


class Foreign(LinearMap):
    """A LinearOperator of SciPy or PyLops. Its dtype is found by a product, not believed."""

    def __init__(self, op: Any, name: str) -> None:
        self._wrapped = op
        m, n = op.shape
        declared = floating(float if op.dtype is None else op.dtype, name)
        try:
            image = op.rmatvec(np.zeros(m, declared))
        except (NotImplementedError, AttributeError, TypeError) as error:
            raise TypeError(
                f"{name} is {kind_of(op)} with no adjoint; expected one with rmatvec"
            ) from error
        if np.asarray(image).dtype.kind in "biu":
            raise TypeError(
                f"{name} is {kind_of(op)} that truncates its results to {image.dtype}; "
                "expected an operator built with a floating dtype"
            )
        dtype = np.promote_types(declared, np.complex64) if np.iscomplexobj(image) else declared
        dims, dimsd = getattr(op, "dims", (n,)), getattr(op, "dimsd", (m,))
        clinear = getattr(op, "clinear", True)
        super().__init__(op.matvec, op.rmatvec, dims, dimsd, dtype, clinear=clinear)

    def _apply(self, X: Array) -> Any:
        return np.ravel(self._wrapped.matvec(self._vector(X, self._traits.real_input)))

    def _apply_adjoint(self, Y: Array) -> Any:
        return np.ravel(self._wrapped.rmatvec(self._vector(Y, self._traits.real_output)))

    def _vector(self, X: Array, real: bool) -> Array:
        """Flatten, and widen: some operators write their result in the dtype of their input."""
        return X.ravel() if real else X.astype(np.result_type(X, self.dtype), copy=False).ravel()

    def _forward(self, x: Array) -> Array:
        return self._columnwise(self._wrapped.matmat, x) if self._takes(x) else super()._forward(x)

    def _backward(self, y: Array) -> Array:
        return (
            self._columnwise(self._wrapped.rmatmat, y) if self._takes(y) else super()._backward(y)
        )

    def _takes(self, x: Array) -> bool:
        """Tell whether a stack can go to the operator's own product with a matrix."""
        return x.ndim > 1 and x.size > 0 and self.clinear and x.dtype.kind in ("f", self.dtype.kind)

    def _columnwise(self, product: Callable[[Array], Any], x: Array) -> Array:
        columns = self._vector(x, False).reshape(-1, x.shape[-1]).T
        result = np.array(product(columns)).T
        return result.reshape(*x.shape[:-1], _shapes.size(result.shape[1:]))

    def _formula(self, X: str) -> str:
        return f"{type(self._wrapped).__name__.strip('_')}({X})"


def unwrap(value: Any) -> Any:
    """Return the matrix inside an operator that is nothing more than a matrix."""
    if type(value) is _SCIPY_MATRIX or (type(value) is pylops.MatrixMult and value.explicit):
        return value.A
    return value
