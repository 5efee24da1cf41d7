"""The keywords of a solve that are not arrays, checked."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

from .._arrays import Conversion, as_count, as_nonnegative, kind_of
from .damping import DampingRule

METHODS = ("auto", "direct", "lsqr", "lsmr", "gltr", "lstr")


#: The keywords of a solve, as the user gave them.
Keywords: TypeAlias = dict[str, Any]
#: It is given each iterate.
Callback: TypeAlias = Callable[[Any], object]


class Request(NamedTuple):
    """A call's arguments, as they came."""

    op: Any
    rhs: Any
    method: Any = "auto"
    radius: Any = None
    structure: Any = None
    near: Any = None
    x0: Any = None
    preconditioner: Any = None
    damp: Any = 0
    rtol: Any = None
    atol: Any = 0
    maxiter: Any = None
    time_limit: Any = None
    callback: Any = None
    progress: Any = None
    standard_errors: Any = False
    #: From the shaped answer to the user's, and the norm of any part of `near` that X lacks.
    present: Conversion | None = None
    gap: float = 0.0
    #: Whether any minimiser will do, so that `x0` is only a start.
    any_minimiser: bool = False
    #: The reading of `time.monotonic` at which the call began, if that was before now.
    began: float | None = None


class Options(NamedTuple):
    """The method, the regularisation and the tolerances."""

    method: str
    radius: float
    damp: float
    #: If present, it chooses the damping, and `damp` is zero.
    damping_rule: DampingRule | None
    rtol: float | None
    atol: float
    maxiter: int | None
    callback: Callback | None
    progress: bool | None
    gap: float = 0.0
    standard_errors: bool = False
    any_minimiser: bool = False
    time_limit: float = math.inf
    #: Whether some of the rows are a penalty's.
    is_penalised: bool = False
    #: Whether some point is known to meet the constraints, so that no conflict need be sought.
    is_feasible: bool = False


def read_options(request: Request) -> Options:
    """Check each keyword, and then that they go together."""
    method, damp = request.method, request.damp
    if not isinstance(method, str) or method not in METHODS:
        raise ValueError(f"method is {method!r}; expected one of {', '.join(map(repr, METHODS))}")
    if request.callback is not None and not callable(request.callback):
        raise TypeError(f"callback is {kind_of(request.callback)}; expected a function")
    if isinstance(damp, type) and issubclass(damp, DampingRule):
        raise TypeError(f"damp is the class {damp.__name__}; expected {damp.__name__}(...)")
    if isinstance(damp, str):
        raise TypeError(f"damp is {damp!r}; expected a number, or a rule such as GCV()")
    if isinstance(damp, list | tuple):
        raise TypeError(
            f"damp is {kind_of(damp)}; expected one number or rule. All the terms of a penalty "
            "share it, so multiply each by its relative weight"
        )
    damping_rule = damp if isinstance(damp, DampingRule) else None
    radius = math.inf if request.radius is None else request.radius
    time_limit = math.inf if request.time_limit is None else request.time_limit
    options = Options(
        method,
        as_nonnegative(radius, "radius", infinite=True),
        0.0 if damping_rule else as_nonnegative(damp, "damp"),
        damping_rule,
        None if request.rtol is None else as_nonnegative(request.rtol, "rtol"),
        as_nonnegative(request.atol, "atol"),
        None if request.maxiter is None else as_count(request.maxiter, "maxiter"),
        request.callback,
        None if request.progress is None else bool(request.progress),
        request.gap,
        bool(request.standard_errors),
        request.any_minimiser,
        as_nonnegative(time_limit, "time_limit", infinite=True),
    )

    has_extras = request.preconditioner is not None or request.radius is not None
    if has_extras or damping_rule:  # each conflict has one of these
        _check_together(request, options)
    return options


def _check_together(request: Request, options: Options) -> None:
    method, damping_rule = options.method, options.damping_rule
    given = {
        "x0": request.x0 is not None,
        "preconditioner": request.preconditioner is not None,
        "radius": request.radius is not None,
        "structure": _any_part(request.structure),
        "a damping rule": damping_rule is not None,
        f"method={method!r}": True,
    }
    for first, second, advice in _CONFLICTS:
        if given[first] and given.get(second):
            raise ValueError(f"{first} was given with {second}; expected only one. {advice}")


def _any_part(value: Any) -> bool:
    parts = value if isinstance(value, tuple | list) else (value,)
    return any(part is not None for part in parts)


_USE_NEAR = "To regularise towards a guess, pass it as near."
_CHANGES_NORM = "A preconditioner would change the norm in which X is measured."
_CONFLICTS = (
    ("x0", "radius", _USE_NEAR),
    ("x0", "a damping rule", _USE_NEAR),
    ("preconditioner", "radius", _CHANGES_NORM),
    ("preconditioner", "a damping rule", _CHANGES_NORM),
    ("preconditioner", "structure", "A preconditioner would leave the structure."),
    ("preconditioner", "method='direct'", "A direct method has no use for it."),
    ("radius", "method='lsqr'", "For a bound use 'lstr' or 'gltr'."),
    ("radius", "method='lsmr'", "For a bound use 'lstr' or 'gltr'."),
    ("a damping rule", "method='lsmr'", "Use 'lsqr'."),
)
