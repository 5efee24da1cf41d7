"""What a direct method hands to the solver."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._arrays import Array, Function
from ..forms.form import Form
from ..krylov.space import SERIAL, norm
from .spectrum import Spectrum


class Factorization(NamedTuple):
    """A way to solve with one operator, for any right side."""

    name: str
    #: Applies L⁺, well enough for iterative refinement to converge.
    solve: Function
    #: Applies the adjoint of L⁺.
    adjoint: Function
    #: Whether L is one to one.
    unique: bool = True
    #: Whether rounding alone could have changed the rank that was found.
    close_call: bool = False
    #: If present, damping and a norm bound are one-dimensional problems.
    spectrum: Spectrum | None = None
    #: False if `solve` is right only for a right side that can be met exactly.
    least_squares: bool = True
    #: ‖L⁺‖_F, if it came cheaply.
    amplification: float | None = None
    #: About ‖L‖ ‖L⁺‖ or more, if that came cheaply instead.
    condition: float | None = None
    #: The relative change in L⁺ b when the coefficients move by a rounding. A method states it if
    #: it is far less than it would be if each entry of L moved by itself, as in a product.
    sensitivity: float | None = None
    #: Whether one solve has a backward error of a few roundings, in the norm.
    is_stable: bool = False
    #: Whether it goes through LᴴL. Its residual then lies where it does X the most harm.
    squares_condition: bool = False
    #: Whether it takes and gives entries in the problem's order, not in the form's.
    is_placed: bool = False
    #: From a floor to a spectrum that is cheaper to apply, since it lacks values below that.
    leading: Callable[[float], Spectrum] | None = None


def spectral(name: str, spectrum: Spectrum, *, unique: bool, close_call: bool) -> Factorization:
    """Return the factorisation that a spectrum gives."""
    return Factorization(
        name,
        spectrum.solve,
        spectrum.adjoint,
        unique,
        close_call,
        spectrum,
        amplification=norm(1 / spectrum.values),
    )


def keeps_structure(form: Form) -> bool:
    """Tell whether a square L commutes with the projection on the structure of its one unknown.

    Lyapunov's operator does with symmetry. The projected solution is then the least-squares one.
    """
    part = form.unknowns[0]
    if part.basis is None:
        return True
    x = SERIAL.random(part.size, np.promote_types(form.dtype, float))
    image = form.apply(x)
    difference = part.project(image) - form.apply(part.project(x))
    return norm(difference) <= 100 * form.eps * norm(image)


def within(found: Factorization, form: Form) -> Factorization:
    """Restrict the inverse of a square L to the coordinates of a structure."""
    part = form.unknowns[0]
    if part.basis is None:
        return found
    return found._replace(
        solve=lambda b: part.restrict(found.solve(b)),
        adjoint=lambda z: found.adjoint(part.expand(z)),
        least_squares=keeps_structure(form),
    )


def placed(found: Factorization, form: Form) -> Factorization:
    """Turn a factorisation in the form's order of entries into one in the problem's."""
    if found.is_placed:
        return found

    def moved(function: Function, source: int) -> Function:
        return lambda v: form.scatter(function(form.gather(v, source)), 1 - source)

    spectrum = inner = found.spectrum
    if inner:
        spectrum = inner._replace(
            U=lambda h: form.scatter(inner.U(h), 0),
            UH=lambda b: inner.UH(form.gather(b, 0)),
            V=lambda h: form.scatter(inner.V(h), 1),
            VH=lambda z: inner.VH(form.gather(z, 1)),
        )
    return found._replace(
        solve=moved(found.solve, 0), adjoint=moved(found.adjoint, 1), spectrum=spectrum
    )


def frobenius(M: Array) -> float:
    """Return the Frobenius norm, without overflow."""
    return norm(M.ravel("K"))


def is_hermitian(M: Array) -> bool:
    """Tell whether M = Mᴴ exactly."""
    square = M.shape[0] == M.shape[1] and M.size > 0
    return bool(square and M[0, -1] == M[-1, 0].conjugate() and np.array_equal(M, M.conj().T))


def by_parts(function: Function) -> Function:
    """Extend a real map, which may refuse complex numbers, to them."""

    def extended(x: Array) -> Array:
        return function(x.real) + 1j * function(x.imag) if np.iscomplexobj(x) else function(x)

    return extended
