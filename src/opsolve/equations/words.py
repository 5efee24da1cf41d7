"""How messages name a term, and what they say to write in place of one that cannot be."""

from __future__ import annotations

import functools
import inspect
import re
from collections.abc import Callable, Mapping
from typing import Any, NoReturn, TypeVar, cast

import numpy as np

from .._arrays import is_scalar

_Function = TypeVar("_Function", bound=Callable[..., Any])


#: The libraries whose functions need numbers. SciPy's sparse matrices defer to a term.
_NUMERICAL = re.compile(r"scipy\.(?!sparse|_)|skimage\.|pywt\.")
#: What those libraries call to convert their arguments.
_CONVERTING = "numpy.", "scipy._"
#: The libraries whose `dot` converts its argument at once.
_EAGER = "pandas.", "pylops."
AS_LINEAR_MAP = (
    "if it is linear, write LinearMap(function, its_adjoint, X.shape, result_shape).apply(X)"
)

_RECIPES = {
    "multi_dot": "write the product with @",
    "flatten": "use ravel or reshape",
    **dict.fromkeys(
        ("min", "max", "amin", "amax", "clip"),
        "it is not linear. To bound the entries, pass subject_to=[X >= 0] to solve",
    ),
    **dict.fromkeys(("rfft", "rfft2", "rfftn"), "use the complex transform, and index it"),
    "value": "after result = solve(...), its value is result[X]",
    "average": "write (weights * X).sum()",
    **dict.fromkeys(("vector_norm", "matrix_norm"), "write np.linalg.norm"),
}


def instead_of(name: str) -> str:
    """Return the end of a message about a NumPy function or method that expressions lack."""
    if name in ("roll", "repeat", "take", "squeeze", "swapaxes"):
        return f"write np.{name}(X, ...)"
    return _RECIPES.get(name, AS_LINEAR_MAP)


def with_hints(name: str, instead: Mapping[str, str]) -> Callable[[_Function], _Function]:
    """Make a function answer the keywords of other libraries with what to write for them."""

    def decorate(function: _Function) -> _Function:
        @functools.wraps(function)
        def checked(*args: Any, **keywords: Any) -> Any:
            for keyword in filter(instead.get, keywords):
                raise TypeError(f"{keyword} was given to {name}; expected {instead[keyword]}")
            return function(*args, **keywords)

        return cast(_Function, checked)

    return decorate


def refusal(reason: str) -> Any:
    """Return a method that raises TypeError, and names its object before this reason."""

    def refuse(self: Any, *others: Any, **options: Any) -> NoReturn:
        raise TypeError(f"{self._text} {reason.format(self._text)}")

    return refuse


def check_caller(text: str, depth: int) -> None:
    """Say what to write, if a library that never defers to us is handed a term.

    That shows only in who asks the term to be an array, up to this many calls back.
    """
    frame = inspect.currentframe()
    frame, is_direct = frame and frame.f_back, True
    for _ in range(depth):
        if (frame := frame and frame.f_back) is None:
            return
        module, is_dot = frame.f_globals.get("__name__", ""), frame.f_code.co_name == "dot"
        if is_direct and _NUMERICAL.match(module):
            library = module.partition("._")[0]
            raise TypeError(f"a function of {library} cannot take the term {text}; {AS_LINEAR_MAP}")
        is_direct &= module.startswith(_CONVERTING)  # else the library has called the user back
        if module.startswith("numpy.ma."):
            raise TypeError(
                f"a masked array cannot stand on the left of {text}; expected it as a whole right "
                f"side, as in {text} == data or abs({text} - data). For the residual, index the "
                "result by that equation"
            )
        if module.startswith("scipy.sparse.linalg.") or (is_dot and module.startswith(_EAGER)):
            raise TypeError(
                f"this operand cannot multiply {text}; write asoperator(A) @ {text}, or for pandas "
                f"frame.to_numpy() @ {text}"
            )


def text_of(operand: Any) -> str:
    """Name an operand: an expression as it was written, and an array by its shape."""
    if hasattr(type(operand), "_rule"):
        return operand._text
    if not getattr(operand, "ndim", 0) and is_scalar(operand):
        return str(operand)
    shape = getattr(operand, "shape", None)
    if shape is None and isinstance(operand, list | tuple):
        shape = np.array(operand, dtype=object).shape
    if shape is None:
        return type(operand).__name__
    return f"[{shape[0]} values]" if len(shape) == 1 else f"[{'x'.join(map(str, shape))}]"


def index_text(index: Any) -> str:
    """Write an index, with ... for an array."""
    if isinstance(index, tuple):
        return ", ".join(map(index_text, index))
    if isinstance(index, slice):
        ends = index.start, index.stop, *([] if index.step is None else [index.step])
        return ":".join("" if end is None else str(end) for end in ends)
    return str(index) if index is None or isinstance(index, int | np.integer) else "..."


def grouped_sum(text: str) -> str:
    """Put a sum in parentheses."""
    return f"({text})" if " + " in text or " - " in text else text


def not_linear(text: str) -> NoReturn:
    """Refuse a term."""
    raise TypeError(
        f"the equation is not linear: it has the term {text}; expected each unknown to be "
        "multiplied only by constants. Write the sum of the squares of E as the equation E == 0"
    )
