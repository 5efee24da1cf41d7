"""What comparing two expressions gives: an equation, bounds, or a demand for definiteness."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._arrays import Array
from .words import refusal

if TYPE_CHECKING:
    from .expression import Expression
    from .unknown import Unknown


class Relation:
    """A condition on one expression, which is lhs − rhs unless a side is a bound."""

    #: The small relations that were merged into this one, in the order of its rows.
    originals: Sequence[Relation] = ()

    def __init__(self, difference: Expression, text: str) -> None:
        self.difference, self._text = difference, text

    def _value(self, values: Mapping[Unknown, Any]) -> Array:
        return self.difference._value(values)

    def __repr__(self) -> str:
        return f"<the constraint {self._text}>"

    __bool__ = refusal(
        "is neither true nor false; pass it to solve, in subject_to. A chain such as 0 <= X <= 1 "
        "is two constraints: subject_to=[X >= 0, X <= 1]"
    )
    __le__ = __ge__ = __lshift__ = __rshift__ = __and__ = refusal(
        "is compared once more; expected a list of constraints, such as subject_to=[X >= 0, X <= 1]"
    )
    __mul__ = __rmul__ = __truediv__ = refusal(
        "is not a number, and cannot be multiplied; to give an equation more weight, multiply "
        "both its sides: 2 * (A @ X) == 2 * C"
    )
    __array_ufunc__ = None


class Equation(Relation):
    """``lhs == rhs``."""

    def __init__(
        self, difference: Expression, identical: bool | None = None, is_known: Array | None = None
    ) -> None:
        """If data are missing, the difference is zero outside the mask ``is_known``."""
        super().__init__(difference, difference._text)
        self._identical, self._is_known = identical, is_known

    def _value(self, values: Mapping[Unknown, Any]) -> Array:
        value = super()._value(values)
        return value if self._is_known is None else np.ma.array(value, mask=~self._is_known)

    def __bool__(self) -> bool:
        if self._identical is None:  # two bare unknowns may be compared, as `X in unknowns` does
            raise TypeError(
                "an equation is neither true nor false; pass it to solve. If an unknown went into "
                "an array, as in A.dot(X) or np.array([X, Y]), use @ or a list of equations. "
                "For a function of another library, write LinearMap(...).apply(X)"
            )
        return self._identical

    def __repr__(self) -> str:
        return f"<the equation {self._text}>"


class Inequality(Relation):
    """``lhs >= bound`` or ``lhs <= bound``, entry by entry. The bound may be infinite."""

    def __init__(self, left: Expression, bound: Any, is_lower: bool, text: str) -> None:
        super().__init__(left, text)
        self.bound, self.is_lower = bound, is_lower

    def _value(self, values: Mapping[Unknown, Any]) -> Array:
        bound = np.broadcast_to(self.bound, self.difference._stored_shape)
        return super()._value(values) - self.difference._present(bound)


class Semidefinite(Relation):
    """``lhs >> rhs``: the difference is Hermitian and positive semidefinite."""
