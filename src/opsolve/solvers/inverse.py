"""The inverse of the damped normal operator, from whatever a method has built."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array, Function
from ..forms.form import Form
from ..inverses.base import Factorization, placed
from ..inverses.definite import Gram
from .normal import kept_inverse


class NormalInverse(NamedTuple):
    """From λ > 0 to (LᴴL + λ)⁻¹, on the problem's z."""

    invert: Callable[[float], Function]
    #: Whether it is right to several digits. If not, it is only a preconditioner.
    is_exact: bool


def normal_inverse(built: Any, form: Form) -> NormalInverse | None:
    """Return the inverse, if this kind of work gives one."""
    if isinstance(built, Gram):
        return NormalInverse(partial(_from_gram, built, form), built.shifts_exactly)
    if isinstance(built, Factorization) and built.spectrum:
        return NormalInverse(partial(_from_spectrum, built, form), True)
    return None


class ExactInverse(NamedTuple):
    """What a direct method takes for (LᴴL)⁻¹. Where L is singular, that is nonsense."""

    apply: Function
    #: Whether L is regular, if the method can tell.
    is_regular: bool | None


def exact_inverse(built: Any, form: Form) -> ExactInverse | None:
    """Return it, if this kind of work gives it."""
    if isinstance(built, Factorization) and built.least_squares:
        found = placed(built, form)
        return ExactInverse(lambda g: found.solve(found.adjoint(g)), found.unique)
    if isinstance(built, Gram) and built.is_exact:
        with contextlib.suppress(np.linalg.LinAlgError):
            inverse = kept_inverse(form, built, 0.0)
            return ExactInverse(lambda g: form.scatter(inverse(form.gather(g, 1)), 1), None)
    return None


def _from_gram(gram: Gram, form: Form, shift: float) -> Function:
    inverse = gram.invert(shift)
    return lambda g: form.scatter(inverse(form.gather(g, 1)), 1)


def _from_spectrum(found: Factorization, form: Form, shift: float) -> Function:
    assert found.spectrum
    count = len(found.spectrum.values)
    if found.leading:  # a blur has many values that the shift hides
        found = found._replace(spectrum=found.leading(1e-2 * math.sqrt(shift)))
    spectrum = placed(found, form).spectrum
    assert spectrum
    squares = abs(spectrum.values) ** 2
    if found.unique and len(squares) == count:
        factors = 1 / (squares + shift)
        return lambda g: spectrum.V(factors * spectrum.VH(g))
    shares = squares / (squares + shift)

    def inverse(g: Array) -> Array:
        return (g - spectrum.V(shares * spectrum.VH(g))) / shift

    return inverse
