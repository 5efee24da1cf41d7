"""What a direct method hands to the solver."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._arrays import Array, Function
from ..krylov.space import SERIAL, norm
from ..operators.base import Operator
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


def within(found: Factorization, L: Function, basis: Operator, eps: float) -> Factorization:
    """Restrict the inverse of a square L to the coordinates of a structure.

    If L commutes with the projection on the structure, as Lyapunov's operator does with symmetry,
    the projected solution is the least-squares one. Otherwise it counts only if it is exact.
    """

    def project(x: Array) -> Array:
        return basis._forward(basis._backward(x))

    x = SERIAL.random(basis.shape[0], basis.dtype)
    image = L(x)
    commutes = norm(project(image) - L(project(x))) <= 100 * eps * norm(image)
    return found._replace(
        solve=lambda b: basis._backward(found.solve(b)),
        adjoint=lambda z: found.adjoint(basis._forward(z)),
        least_squares=commutes,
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
