"""How NumPy's functions and ufuncs reach a term.

An array's own operators, as in A @ X, arrive here too.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, Self, TypeVar

import numpy as np

from .._arrays import Array, is_deferred
from .words import AS_LINEAR_MAP, check_caller, instead_of, not_linear, refusal, text_of

#: What the modules above `expression` add to it: NumPy's functions, and a few operations by name.
#: Each module fills in its own rows when the package is imported.
VOCABULARY: dict[Any, Callable[..., Any]] = {}

Outcome = TypeVar("Outcome")

#: The method of the left operand, and that of the right one.
_BINARY: dict[Any, Any] = {
    np.add: ("__add__", "__radd__"),
    np.subtract: ("__sub__", "__rsub__"),
    np.multiply: ("__mul__", "__rmul__"),
    np.divide: ("__truediv__", "__rtruediv__"),
    np.matmul: ("__matmul__", "__rmatmul__"),
    np.equal: ("__eq__", "__eq__"),
    np.not_equal: ("__ne__", "__ne__"),
    np.greater_equal: ("__ge__", "__le__"),
    np.less_equal: ("__le__", "__ge__"),
    np.greater: ("__gt__", "__lt__"),
    np.less: ("__lt__", "__gt__"),
    np.right_shift: ("__rshift__", "__rrshift__"),
    np.left_shift: ("__lshift__", "__rlshift__"),
}
_UNARY = {
    np.negative: "__neg__",
    np.positive: "__pos__",
    np.conjugate: "conj",
    np.absolute: "__abs__",
}
_SCALINGS = np.deg2rad, np.radians, np.rad2deg, np.degrees
_PRODUCTS = {"vecdot": "...i,...i", "matvec": "...ij,...j", "vecmat": "...i,...ij"}
_ALONG_AXIS: dict[str, Any] = {"add.reduce": np.sum, "add.accumulate": np.cumsum}


def defers_to_parameters(method: Callable[[Any, Any], Outcome]) -> Callable[[Any, Any], Outcome]:
    """Leave an operation with a term that has parameters to that term."""

    @functools.wraps(method)
    def checked(self: Any, other: Any) -> Any:
        return NotImplemented if is_deferred(other) else method(self, other)

    return checked


class Operand:
    """What an expression shares with a term that waits for the values of its parameters."""

    __iter__ = None
    _text: str

    def _rule(self, function: Any) -> Callable[..., Any]:
        """Return what stands for one of NumPy's functions, or say what to write instead."""
        if function not in VOCABULARY:
            name = function.__name__
            raise TypeError(f"NumPy's {name} cannot take the term {self._text}; {instead_of(name)}")
        return VOCABULARY[function]

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        """Be one object, for SciPy's sparse matrices. Other libraries on the left are refused."""
        check_caller(self._text, 5)
        if dtype is not None and dtype.kind != "O":
            raise TypeError(f"{self._text} went to a function that needs numbers; {AS_LINEAR_MAP}")
        holder = np.empty((), object)
        holder[()] = self
        return holder

    __lt__ = __gt__ = refusal(
        "is in a strict inequality, under which there may be no minimiser; expected >= or <=, "
        "with a margin if you need one"
    )

    def __pos__(self) -> Self:
        return self

    def __repr__(self) -> str:
        return f"<{self._text}>"

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        name = ufunc.__name__ if method == "__call__" else f"{ufunc.__name__}.{method}"
        if method == "__call__" and not options:
            if ufunc in _BINARY:
                is_right = inputs[0] is not self
                return getattr(self, _BINARY[ufunc][is_right])(inputs[not is_right])
            if ufunc in _UNARY:
                return getattr(self, _UNARY[ufunc])()
            if ufunc in _SCALINGS:
                return float(ufunc(1)) * inputs[0]
        text = f"{name}({', '.join(map(text_of, inputs))})"
        if name in _ALONG_AXIS and "out" not in options:
            return _ALONG_AXIS[name](self, **{"axis": 0} | options)
        if "out" in options or (options and (ufunc in _BINARY | _UNARY or name in _PRODUCTS)):
            raise TypeError(
                f"{text} has the keywords {sorted(options)}; expected none with an unknown. It "
                "cannot be written into an array: write C = C + X, not C += X"
            )
        if name == "multiply.outer":
            return np.tensordot(inputs[0], inputs[1], 0)
        if name not in _PRODUCTS:
            not_linear(text)
        first = inputs[0] if name == "matvec" else np.conj(inputs[0])
        return np.einsum(_PRODUCTS[name], first, inputs[1])


def is_linear_ufunc(ufunc: Any) -> bool:
    """Tell whether expressions take this ufunc of one argument."""
    return ufunc in _UNARY or ufunc in _SCALINGS
