"""Read the two sides of ``>=``, ``<=``, ``>>`` and ``<<``."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._arrays import as_numbers, frozen, is_scalar, max_norm
from .dispatch import VOCABULARY
from .expression import Expression, as_expression, common_shape
from .relations import Inequality, Semidefinite
from .words import text_of

#: A computed covariance is Hermitian only up to its errors. This much of its size is forgiven.
_ASYMMETRY = 1e-6


def bounded(term: Expression, other: Any, symbol: str, text: str) -> Inequality:
    """State a bound on each entry."""
    is_lower = symbol == ">="
    if isinstance(other, Expression):
        return Inequality(term._plus(other, -1, symbol), 0, is_lower, text)
    bound = frozen(as_numbers(other, f"the bound in {text}"))
    if np.isnan(bound).any():
        raise ValueError(
            f"the bound in {text} contains NaN; expected numbers. Where there is no bound, "
            f"write {'-' if is_lower else ''}np.inf"
        )
    if bound.imag.any():
        raise TypeError(
            f"the bound in {text} is complex, and so has no order; expected real numbers. "
            "Bound the .real and the .imag part separately"
        )
    shape = common_shape(term, bound.shape, text_of(other), text)
    return Inequality(term._broadcast(shape), bound.real, is_lower, text)


def semidefinite(term: Expression, other: Any, symbol: str, text: str) -> Semidefinite:
    """State that term − other is positive semidefinite for ``>>``, or negative for ``<<``."""
    if term.ndim < 2 or term.shape[-1] != term.shape[-2]:
        raise ValueError(
            f"{text} has the shape {term.shape}; expected a square matrix. "
            "For a bound on each entry use >= or <="
        )
    is_zero = is_scalar(other) and other == 0
    if not is_zero and np.shape(other) not in (term.shape, term.shape[-2:]):
        raise ValueError(
            f"{text} has a right side of shape {np.shape(other)}; expected 0 or the shape "
            f"{term.shape}. To bound the eigenvalues by c, write c * np.eye({term.shape[-1]})"
        )
    if not is_zero and np.shape(other) != term.shape:  # one bound for a whole stack
        other = as_expression(other, f"the bound in {text}")[(None,) * (term.ndim - 2)]
    difference = term - other if symbol == ">>" else other - term
    if isinstance(C := difference._constant, np.ndarray):
        defect, size = (max_norm(M) for M in (C - C.conj().mT, C))
        if defect <= _ASYMMETRY * size:
            difference = difference._like(difference._linear, (C + C.conj().mT) / 2, text)
    return Semidefinite(difference, text)


VOCABULARY |= {">=": bounded, "<=": bounded, ">>": semidefinite, "<<": semidefinite}
