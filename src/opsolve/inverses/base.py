"""What a method builds: a factorisation, which solves, or a preconditioner, which only helps."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, NoReturn, TypeAlias

import numpy as np

from .._arrays import Array, Function
from ..krylov.space import norm
from .spectrum import Spectrum

#: From λ to the inverse of a matrix plus λ.
Shifted: TypeAlias = Callable[[float], Function]


class BreakdownError(ArithmeticError):
    """A factorisation met a zero pivot, or ran out of memory. Its method gives way."""


def _absent(v: Array) -> NoReturn:
    raise NotImplementedError("this factorisation is one of the normal operator only")


class Factorization(NamedTuple):
    """Applies (LᴴL + λ)⁺, and L⁺ itself where it can. Refinement makes its answers right.

    A new λ is free with a `spectrum`, costs a call of `shifted` without, and else cannot be had.
    """

    name: str
    #: Applies (LᴴL + multiplier)⁺ Lᴴ, which is L⁺ without damping. Then its adjoint.
    solve: Function = _absent
    adjoint: Function = _absent
    multiplier: float = 0.0
    spectrum: Spectrum | None = None
    #: From λ to (LᴴL + λ)⁻¹. At λ = 0 that is huge on any null space, but finite.
    shifted: Shifted | None = None
    #: The same inverse, where it is known at one λ only.
    gram_inverse: Function | None = None
    #: Whether L is one to one. It is None until the driver has found out.
    unique: bool | None = True
    #: Whether rounding alone could have changed the rank that was found.
    is_rank_ambiguous: bool = False
    #: False if `solve` is right only for a right side that can be met exactly.
    least_squares: bool = True
    #: The Frobenius norm of `solve`, or a bound on it, if that came cheaply.
    inverse_norm: float | None = None
    #: The relative change in L⁺ b when the coefficients move by a rounding. A method states it if
    #: it is far less than it would be if each entry of L moved by itself, as in a product.
    sensitivity: float | None = None
    #: Whether one solve has a backward error of a few roundings, in the norm.
    is_stable: bool = False
    #: Whether it goes through LᴴL. Its residual then lies where it does X the most harm.
    squares_condition: bool = False

    @property
    def solves(self) -> bool:
        """Whether it has `solve` and `adjoint`."""
        return self.solve is not _absent

    @property
    def is_pseudoinverse(self) -> bool:
        """Whether `solve` is L⁺ itself, with the errors of an orthogonal method."""
        is_plain = self.solves and not self.multiplier
        return is_plain and self.least_squares and not self.squares_condition

    @property
    def takes_damping(self) -> bool:
        """Whether `normal` takes any λ."""
        return self.spectrum is not None or self.shifted is not None

    def normal(self, multiplier: float) -> Function:
        """Return (LᴴL + λ)⁺."""
        if self.shifted and (multiplier or self.unique is not False):
            return self.shifted(multiplier)
        if self.spectrum and multiplier:
            return partial(_on_all, self.spectrum, bool(self.unique), multiplier)
        solve, adjoint = self.solve, self.adjoint
        return self.gram_inverse or (lambda g: solve(adjoint(g)))

    def damped(self, multiplier: float) -> Factorization:
        """Return the one whose `solve` has this λ. That needs a spectrum."""
        assert self.spectrum
        return self._replace(
            solve=partial(self.spectrum.solve, multiplier=multiplier),
            adjoint=partial(self.spectrum.adjoint, multiplier=multiplier),
            multiplier=multiplier,
        )


class Preconditioner(NamedTuple):
    """For conjugate gradients on the normal equations."""

    #: From λ to a Hermitian and definite map that is near (LᴴL + λ)⁻¹.
    normal: Shifted
    name: str = "preconditioned-cg"

    @property
    def takes_damping(self) -> bool:
        """Whether `normal` takes any λ, as it always does."""
        return True


class RightPreconditioner(NamedTuple):
    """For GMRES on a square equation."""

    #: A map that is near L⁻¹, and its Frobenius norm.
    solve: Function
    inverse_norm: float
    #: The projection on the data that a structure can reach.
    project: Function
    #: Adds any extra rows to the others, so that the equation is square.
    fold: Function = np.asarray


#: The kinds that have `normal`, and all that a method may build.
OfNormal: TypeAlias = Factorization | Preconditioner
Inverse: TypeAlias = OfNormal | RightPreconditioner


def _on_all(spectrum: Spectrum, is_whole: bool, multiplier: float, g: Array) -> Array:
    """Apply (LᴴL + λ)⁻¹, which is 1/λ on what the spectrum leaves out."""
    squares = abs(spectrum.values) ** 2
    if is_whole:
        return spectrum.V(spectrum.VH(g) / (squares + multiplier))
    return (g - spectrum.V(squares / (squares + multiplier) * spectrum.VH(g))) / multiplier


def spectral(
    name: str, spectrum: Spectrum, full_rank: int, is_rank_ambiguous: bool
) -> Factorization:
    """Return the inverse that a spectrum gives. L is one to one if it has ``full_rank`` values."""
    return Factorization(
        name,
        spectrum.solve,
        spectrum.adjoint,
        spectrum=spectrum,
        unique=len(spectrum.values) == full_rank,
        is_rank_ambiguous=is_rank_ambiguous,
        inverse_norm=norm(1 / spectrum.values),
    )


def of_gram(name: str, shifted: Shifted) -> Factorization:
    """Return a factorisation of the normal operator alone, which knows nothing of the rank."""
    return Factorization(name, shifted=shifted, unique=None, squares_condition=True)


def of_undamped_gram(name: str, inverse: Function) -> Factorization:
    """Return a factorisation of LᴴL that takes no damping."""
    return Factorization(name, gram_inverse=inverse, unique=None, squares_condition=True)
