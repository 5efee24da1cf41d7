"""A result whose unknowns are another library's arrays."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any, NoReturn

from ..equations.unknown import Unknown
from ..solvers.result import Result

SECOND_DERIVATIVE = "a second derivative through a solve is not supported; expected only one"


class _Tensors(dict[Any, Any]):
    """The unknowns' values. An expression of them would leave the other library's record."""

    def keys(self) -> NoReturn:
        raise TypeError(
            "a result of tensors is indexed by an expression; expected an Unknown. Compute the "
            "expression from result[X], so that it is differentiated too"
        )


def with_tensors(result: Result, unknowns: Sequence[Unknown], tensors: Sequence[Any]) -> Result:
    """Return the same result, with these values of the unknowns."""
    x = tensors[0] if len(tensors) == 1 else tuple(tensors)
    return dataclasses.replace(result, x=x, _values=_Tensors(zip(unknowns, tensors, strict=True)))
