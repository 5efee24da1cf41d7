"""The one type that every method returns."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, NoReturn

import numpy as np

from .._arrays import Array, Function
from ..krylov.space import norm
from .spectrum import Spectrum


class BreakdownError(ArithmeticError):
    """A factorisation met a zero pivot, or ran out of memory. Its method gives way."""


def _absent(v: Array) -> NoReturn:
    raise NotImplementedError("this inverse is one of the normal operator only")


class Inverse(NamedTuple):
    """A factorisation or a preconditioner: it applies (LᴴL + λ)⁺, and L⁺ itself where it can.

    A new λ is free with a `spectrum`, costs a call of `shifted` without, and else cannot be had.
    """

    name: str
    #: Applies (LᴴL + multiplier)⁺ Lᴴ, which is L⁺ without damping. Then its adjoint.
    solve: Function = _absent
    adjoint: Function = _absent
    multiplier: float = 0.0
    spectrum: Spectrum | None = None
    #: From λ to (LᴴL + λ)⁻¹. At λ = 0 that is huge on any null space, but finite.
    shifted: Callable[[float], Function] | None = None

    #: Whether refinement can make its answers right. If not, it only preconditions.
    is_exact: bool = True
    #: Whether that holds for `shifted` with λ > 0 too.
    shifts_exactly: bool = True
    #: Whether L is one to one. It is None until the driver has found out.
    unique: bool | None = True
    #: Whether rounding alone could have changed the rank that was found.
    is_rank_ambiguous: bool = False
    #: False if `solve` is right only for a right side that can be met exactly.
    least_squares: bool = True

    #: The Frobenius norm of `solve`, if it came cheaply.
    inverse_norm: float | None = None
    #: About ‖L‖ ‖L⁺‖ or more, if that came cheaply instead.
    condition: float | None = None
    #: The relative change in L⁺ b when the coefficients move by a rounding. A method states it if
    #: it is far less than it would be if each entry of L moved by itself, as in a product.
    sensitivity: float | None = None
    #: Whether one solve has a backward error of a few roundings, in the norm.
    is_stable: bool = False
    #: Whether `shifted` has the errors of a method that does not square the condition.
    keeps_digits: bool = False
    #: Whether it goes through LᴴL. Its residual then lies where it does X the most harm.
    squares_condition: bool = False

    #: For an inexact `solve`: the projection on the data that a structure can reach, and whether
    #: L is linear over the reals only.
    data_part: Function = np.asarray
    over_reals: bool = False
    #: For the same: what adds any extra rows to the others, so that the equation is square.
    fold: Function = np.asarray

    #: Whether it takes and gives entries in the problem's order, not in the form's.
    is_placed: bool = False

    @property
    def solves(self) -> bool:
        """Whether it has `solve` and `adjoint`."""
        return self.solve is not _absent

    @property
    def is_pseudoinverse(self) -> bool:
        """Whether `solve` is L⁺ itself, with the errors of an orthogonal method."""
        is_plain = self.solves and self.is_exact and not self.multiplier
        return is_plain and self.least_squares and not self.squares_condition

    @property
    def takes_damping(self) -> bool:
        """Whether `normal` takes any λ."""
        return self.spectrum is not None or self.shifted is not None

    def is_exact_at(self, multiplier: float) -> bool:
        """Tell whether `normal` is exact for this λ."""
        return self.is_exact and (self.shifts_exactly or not multiplier)

    def normal(self, multiplier: float) -> Function:
        """Return (LᴴL + λ)⁺."""
        if self.shifted and (multiplier or self.unique is not False):
            return self.shifted(multiplier)
        if self.spectrum and multiplier:
            return partial(_on_all, self.spectrum, bool(self.unique), multiplier)
        solve, adjoint = self.solve, self.adjoint
        return lambda g: solve(adjoint(g))

    def damped(self, multiplier: float) -> Inverse:
        """Return the one whose `solve` has this λ. That needs a spectrum."""
        assert self.spectrum
        return self._replace(
            solve=partial(self.spectrum.solve, multiplier=multiplier),
            adjoint=partial(self.spectrum.adjoint, multiplier=multiplier),
            multiplier=multiplier,
        )


def _on_all(spectrum: Spectrum, is_whole: bool, multiplier: float, g: Array) -> Array:
    """Apply (LᴴL + λ)⁻¹, which is 1/λ on what the spectrum leaves out."""
    squares = abs(spectrum.values) ** 2
    if is_whole:
        return spectrum.V(spectrum.VH(g) / (squares + multiplier))
    return (g - spectrum.V(squares / (squares + multiplier) * spectrum.VH(g))) / multiplier


def spectral(name: str, spectrum: Spectrum, *, unique: bool, is_rank_ambiguous: bool) -> Inverse:
    """Return the inverse that a spectrum gives."""
    return Inverse(
        name,
        spectrum.solve,
        spectrum.adjoint,
        spectrum=spectrum,
        unique=unique,
        is_rank_ambiguous=is_rank_ambiguous,
        inverse_norm=norm(1 / spectrum.values),
    )


def of_gram(
    name: str,
    shifted: Callable[[float], Function],
    *,
    is_exact: bool = True,
    shifts_exactly: bool = True,
) -> Inverse:
    """Return an inverse of the normal operator alone, which knows nothing of the rank."""
    return Inverse(
        name, shifted=shifted, is_exact=is_exact, shifts_exactly=shifts_exactly, unique=None
    )
