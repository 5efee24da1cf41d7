"""The inverse of the damped normal operator, from whatever a method has built."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from .._arrays import Array, Function
from ..direct.base import Factorization, placed
from ..direct.spectrum import Spectrum
from ..forms.form import Form
from ..preconditioners.base import Gram


class NormalInverse(NamedTuple):
    """From λ > 0 to (LᴴL + λ)⁻¹, on the problem's z."""

    invert: Callable[[float], Function]
    #: If not, it is only a preconditioner.
    is_exact: bool


def normal_inverse(built: Any, form: Form) -> NormalInverse | None:
    """Return the inverse, if this kind of work gives one."""
    if isinstance(built, Gram):
        return NormalInverse(partial(_from_gram, built, form), built.shifts_exactly)
    if isinstance(built, Factorization) and (spectrum := placed(built, form).spectrum):
        return NormalInverse(partial(_from_spectrum, spectrum, built.unique), True)
    return None


def _from_gram(gram: Gram, form: Form, shift: float) -> Function:
    inverse = gram.invert(shift)
    return lambda g: form.scatter(inverse(form.gather(g, 1)), 1)


def _from_spectrum(spectrum: Spectrum, is_complete: bool, shift: float) -> Function:
    squares = abs(spectrum.values) ** 2
    if is_complete:
        factors = 1 / (squares + shift)
        return lambda g: spectrum.V(factors * spectrum.VH(g))
    shares = squares / (squares + shift)

    def inverse(g: Array) -> Array:
        return (g - spectrum.V(shares * spectrum.VH(g))) / shift

    return inverse
