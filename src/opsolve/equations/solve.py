"""From equations to one call of `lstsq`."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from .. import _shapes
from .._arrays import as_finite, kind_of
from ..operators.base import promote, typed
from ..solvers.drivers import lstsq
from ..solvers.result import Result
from .expression import Equation, Unknown, assemble, ordered


def solve(
    equations: Any,
    *,
    near: Mapping[Unknown, Any] | None = None,
    x0: Mapping[Unknown, Any] | None = None,
    **keywords: Any,
) -> Result:
    """Solve one or several linear matrix equations together, in the least-squares sense.

    The squared residuals of all equations are summed, and so are the squared norms of all unknowns.
    To trust one equation more, multiply both its sides by a number. If the equations can be met
    exactly, such weights do not change the answer.

    Parameters
    ----------
    equations : equation or list of equations
        Each is ``lhs == rhs``, with an `Expression` on at least one side.
    near, x0 : dict, optional
        As for `lstsq`, with the value for each `Unknown` that has one.
    **keywords
        The other keywords of `lstsq`. A structure belongs to its `Unknown`.

    Returns
    -------
    Result
        ``result[X]`` is the value of X. ``result.x`` is that of the only unknown, or a tuple in the
        order in which the unknowns were created.

    Examples
    --------
    >>> import numpy as np
    >>> from opsolve import Unknown, solve
    >>> X, Y = Unknown((2, 2)), Unknown((2, 2))
    >>> result = solve([X + Y == 3 * np.eye(2), X.T - Y == np.eye(2)])
    >>> result[X].round(12) + 0
    array([[2., 0.],
           [0., 2.]])
    """
    listed = list(equations) if isinstance(equations, list | tuple) else [equations]
    if not listed:
        raise ValueError("equations is empty; expected lhs == rhs, or a list of those")
    for equation in listed:
        if not isinstance(equation, Equation):
            raise TypeError(
                f"equations holds {kind_of(equation)}; expected lhs == rhs with an Unknown "
                "in it, or a list of those"
            )
    if "structure" in keywords:
        raise TypeError("structure was given to solve; expected it in Unknown(shape, structure)")
    expressions = [equation.difference for equation in listed]
    unknowns = ordered(expressions)
    op = assemble(expressions)

    def by_unknown(values: list[Any]) -> Any:
        return values[0] if len(values) == 1 else tuple(values)

    # A bare number stands in every entry, and takes its precision from the rest.
    constants = [expression._constant for expression in expressions]
    bare = (int, float, complex)
    dtype, _ = promote(
        [typed(op), *(typed(c) if type(c) in bare else (c.dtype, False) for c in constants)]
    )
    rhs = np.concatenate(
        [np.full(e.shape, -c, dtype).ravel() for e, c in zip(expressions, constants, strict=True)]
    )
    result = lstsq(
        op,
        rhs,
        structure=by_unknown([X.structure for X in unknowns]),
        near=None if near is None else by_unknown(_values(near, unknowns, "near")),
        x0=None if x0 is None else by_unknown(_values(x0, unknowns, "x0")),
        **keywords,
    )
    values = result.x if len(unknowns) > 1 else (result.x,)
    return dataclasses.replace(result, _values=dict(zip(unknowns, values, strict=True)))


def _values(given: Any, unknowns: tuple[Unknown, ...], name: str) -> list[Any]:
    """Check a dictionary of values, and list them in the order of the unknowns."""
    if not isinstance(given, Mapping):
        raise TypeError(f"{name} is {kind_of(given)}; expected a dict such as {{X: value}}")
    for key in given.keys() - set(unknowns):
        raise ValueError(f"{name} has the key {key!r}; expected only unknowns of the equations")
    return [
        None
        if given.get(X) is None
        else _shapes.flatten(given[X], X.shape, f"{name}[{X.name}]", as_finite)
        for X in unknowns
    ]
