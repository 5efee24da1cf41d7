"""Variants of an inverse: reordered, within a structure, block by block, and with extra rows."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np

from .._arrays import Array, Function
from ..forms.form import Form
from ..krylov.space import SERIAL, norm
from ..operators.composite import total
from .base import Factorization, Inverse, Preconditioner, RightPreconditioner, spectral
from .definite import definite_inverse
from .spectrum import Spectrum

#: An operator commutes with a projection if the difference is at most this many roundings.
_COMMUTES = 100


def placed(inverse: Inverse, form: Form) -> Inverse:
    """Turn an inverse in the form's order of entries into one in the problem's."""
    if form.is_in_order:
        return inverse

    def moved(function: Function, source: int, target: int) -> Function:
        return lambda v: form.scatter(function(form.gather(v, source)), target)

    def for_each_shift(normal: Callable[[float], Function]) -> Callable[[float], Function]:
        return lambda shift: moved(normal(shift), 1, 1)

    def of_spectrum(inner: Spectrum) -> Spectrum:
        return inner._replace(
            U=lambda h: form.scatter(inner.U(h), 0),
            UH=lambda b: inner.UH(form.gather(b, 0)),
            V=lambda h: form.scatter(inner.V(h), 1),
            VH=lambda z: inner.VH(form.gather(z, 1)),
        )

    if isinstance(inverse, Preconditioner):
        return Preconditioner(for_each_shift(inverse.normal))
    if isinstance(inverse, RightPreconditioner):
        solve, project = moved(inverse.solve, 0, 1), moved(inverse.project, 0, 0)
        return inverse._replace(solve=solve, project=project)
    if inverse.solves:
        solve, adjoint = moved(inverse.solve, 0, 1), moved(inverse.adjoint, 1, 0)
        inverse = inverse._replace(solve=solve, adjoint=adjoint)
    return inverse._replace(
        spectrum=inverse.spectrum and of_spectrum(inverse.spectrum),
        shifted=inverse.shifted and for_each_shift(inverse.shifted),
        gram_inverse=inverse.gram_inverse and moved(inverse.gram_inverse, 1, 1),
    )


def keeping(inverse: Inverse) -> Inverse:
    """Keep the work for the latest λ."""
    if isinstance(inverse, Preconditioner):
        return Preconditioner(lru_cache(1)(inverse.normal))
    if isinstance(inverse, Factorization) and inverse.shifted:
        return inverse._replace(shifted=lru_cache(1)(inverse.shifted))
    return inverse


def keeps_structure(form: Form) -> bool:
    """Tell whether a square L commutes with the projection on the structure of its one unknown.

    Lyapunov's operator does with symmetry. The projected solution is then the least-squares one.
    """
    variable = form.unknowns[0]
    if variable.basis is None:
        return True
    x = SERIAL.random(variable.size, np.promote_types(form.dtype, float))
    image = form.apply(x)
    difference = variable.project(image) - form.apply(variable.project(x))
    return norm(difference) <= _COMMUTES * form.eps * norm(image)


def within(inverse: Factorization, form: Form) -> Factorization:
    """Restrict the inverse of a square L to the coordinates of a structure."""
    variable = form.unknowns[0]
    if variable.basis is None:
        return inverse
    return inverse._replace(
        solve=lambda b: variable.restrict(inverse.solve(b)),
        adjoint=lambda z: inverse.adjoint(variable.expand(z)),
        least_squares=keeps_structure(form),
    )


def block_diagonal(name: str, blocks: Sequence[Factorization]) -> Factorization:
    """Join the placed inverses of problems that share no row and no unknown."""
    unique, is_rank_ambiguous = (
        all(p.unique for p in blocks),
        any(p.is_rank_ambiguous for p in blocks),
    )
    spectra = [block.spectrum for block in blocks if block.spectrum]
    if len(spectra) == len(blocks):
        return spectral(name, _joined(spectra), unique=unique, is_rank_ambiguous=is_rank_ambiguous)
    return Factorization(
        name,
        lambda b: total(block.solve(b) for block in blocks),
        lambda z: total(block.adjoint(z) for block in blocks),
        unique=unique,
        is_rank_ambiguous=is_rank_ambiguous,
        least_squares=all(block.least_squares for block in blocks),
    )


def _joined(spectra: Sequence[Spectrum]) -> Spectrum:
    cuts = np.cumsum([len(each.values) for each in spectra[:-1]])

    def added(functions: list[Function]) -> Callable[[Array], Array]:
        return lambda h: total(
            f(piece) for f, piece in zip(functions, np.split(h, cuts), strict=True)
        )

    return Spectrum(
        np.concatenate([each.values for each in spectra]),
        added([each.U for each in spectra]),
        lambda b: np.concatenate([each.UH(b) for each in spectra]),
        added([each.V for each in spectra]),
        lambda z: np.concatenate([each.VH(z) for each in spectra]),
        max(each.per_datum for each in spectra),
    )


def with_rows(inverse: Function, C: Array, *, over_reals: bool = False) -> Function:
    """Turn N⁻¹ into (N + CᴴC)⁻¹, for a few dense rows C.

    Woodbury's identity would cancel huge terms where only C makes the sum regular. Govaerts's mixed
    block elimination first finds μ = C y, so that N y = g − Cᴴ μ is consistent, and then corrects.
    """

    def products(Y: Array, V: Array) -> Array:
        found = (Y.conj() @ V.T).conj()  # V is the larger, so it is not copied
        return found.real if over_reals else found

    rows = C.conj()
    responses = np.array([inverse(row) for row in rows])
    small = definite_inverse(products(responses, rows).T, 1.0)

    def solve(g: Array) -> Array:
        mu = small(products(g, responses))
        y = inverse(g - mu @ rows)
        return y - small(products(y, rows) - mu) @ responses

    return solve
