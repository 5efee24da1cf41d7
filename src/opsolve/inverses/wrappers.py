"""Variants of an inverse: reordered, within a structure, block by block, and with extra rows."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Protocol, TypeVar

import numpy as np

from .. import _shapes
from .._arrays import EPS, Array, Function, max_norm, unzip
from ..forms.form import Form
from ..krylov.space import SERIAL, norm
from .base import (
    Factorization,
    Inverse,
    Preconditioner,
    RightPreconditioner,
    Shifted,
    of_gram,
    of_undamped_gram,
    spectral,
)
from .definite import definite_inverse
from .spectrum import Spectrum

#: An operator commutes with a projection if the difference is at most this many roundings.
_COMMUTES = 100
AnyInverse = TypeVar("AnyInverse", Factorization, Preconditioner, RightPreconditioner)


class Isometry(Protocol):
    """Other coordinates for b (side 0) and z (side 1), such as the order of a form."""

    def gather(self, v: Array, side: int) -> Array:
        """Return a problem's vector in these coordinates."""

    def scatter(self, v: Array, side: int) -> Array:
        """Apply the adjoint of `gather`, which keeps lengths."""


def placed(inverse: AnyInverse, change: Isometry) -> AnyInverse:
    """Turn an inverse in other coordinates into one in the problem's."""

    def moved(function: Function, source: int, target: int) -> Function:
        return lambda v: change.scatter(function(change.gather(v, source)), target)

    def for_each_shift(normal: Shifted) -> Shifted:
        return lambda shift: moved(normal(shift), 1, 1)

    def of_spectrum(inner: Spectrum) -> Spectrum:
        return inner._replace(
            U=lambda h: change.scatter(inner.U(h), 0),
            UH=lambda b: inner.UH(change.gather(b, 0)),
            V=lambda h: change.scatter(inner.V(h), 1),
            VH=lambda z: inner.VH(change.gather(z, 1)),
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
    x = SERIAL.random(variable.size, form.double_dtype)
    image = form.apply(x)
    difference = variable.project(image) - form.apply(variable.project(x))
    return norm(difference) <= _COMMUTES * form.eps * norm(image)


def within(inverse: Factorization, form: Form) -> Factorization:
    """Restrict the inverse of a square L to the coordinates of a structure."""
    variable = form.unknowns[0]
    if variable.basis is None:
        return inverse
    is_kept = keeps_structure(form)
    project: Function = variable.project if is_kept else np.asarray
    return inverse._replace(
        solve=lambda b: variable.restrict(inverse.solve(project(b))),
        adjoint=lambda z: project(inverse.adjoint(variable.expand(z))),
        least_squares=is_kept,
    )


def direct_sum(
    blocks: Sequence[Factorization], lengths: Sequence[tuple[int, int]]
) -> Factorization | None:
    """Join the factorisations of problems that follow each other, with b and z of these lengths."""
    if len(blocks) == 1:
        return blocks[0]
    name, (rows, columns) = "direct-parts", unzip(lengths)
    unique = all(each.unique for each in blocks)
    is_rank_ambiguous = any(each.is_rank_ambiguous for each in blocks)
    if len(spectra := [each.spectrum for each in blocks if each.spectrum]) == len(blocks):
        values, *maps, per_datum = unzip(spectra)
        ranks = list(map(len, values))
        U, UH, V, VH = map(side_by_side, maps, (ranks, rows, ranks, columns))
        spectrum = Spectrum(np.concatenate(values), U, UH, V, VH, max(per_datum))
        return spectral(name, spectrum, 0, is_rank_ambiguous)._replace(unique=unique)

    def normal(shift: float) -> Function:
        return side_by_side([_shifted(each, shift) for each in blocks], columns)

    takes_damping = all(each.takes_damping for each in blocks)
    if all(each.solves for each in blocks):
        inverse_norm = math.hypot(*(each.inverse_norm or math.nan for each in blocks))
        return Factorization(
            name,
            side_by_side([each.solve for each in blocks], rows),
            side_by_side([each.adjoint for each in blocks], columns),
            shifted=normal if takes_damping else None,
            unique=unique,
            is_rank_ambiguous=is_rank_ambiguous,
            least_squares=all(each.least_squares for each in blocks),
            inverse_norm=None if math.isnan(inverse_norm) else inverse_norm,
            squares_condition=any(each.squares_condition for each in blocks),
        )
    if takes_damping:
        return of_gram(name, normal)
    hides_null_space = any(
        each.solves and not (each.unique and each.least_squares) for each in blocks
    )
    return None if hides_null_space else of_undamped_gram(name, normal(0.0))


def _shifted(block: Factorization, shift: float) -> Function:
    """Return (LᴴL + λ)⁻¹. At λ = 0 it is huge on a null space, which a pseudoinverse would hide."""
    if block.spectrum and not (shift or block.unique):
        shift = EPS * (max_norm(block.spectrum.values) or 1) ** 2
    return block.shifted(shift) if block.shifted else block.normal(shift)


def side_by_side(functions: Sequence[Function], lengths: Iterable[int]) -> Function:
    """Apply each function to its own piece of a vector."""
    places = _shapes.slices(lengths)
    return lambda v: np.concatenate([f(v[at]) for f, at in zip(functions, places, strict=True)])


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
