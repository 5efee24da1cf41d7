"""A normal operator that one orthonormal basis on each axis makes diagonal.

It is so for A X ≈ C with a symmetric X, for A X = C beside X B = D, and for the like on tensors.
Then any rank, damping or bound is as easy as for one product.
"""

from __future__ import annotations

import math
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from .._arrays import Array
from ..forms import costs
from ..forms.assembly import pinned
from ..forms.balancing import is_even
from ..forms.form import Form
from ..forms.normal import Normal, normal_operator
from ..forms.sizes import Measure
from ..operators.composite import total
from ..operators.factors import Dense, Factor, Identity, Scaling
from ..operators.kronecker import Stages
from . import inverses
from .base import Factorization, spectral
from .offers import Goal, Offer
from .spectrum import Spectrum


class Basis(NamedTuple):
    """The right singular vectors of a factor, all of them, and its singular values."""

    V: Factor
    values: Array
    close_call: bool = False


def offer(form: Form, goal: Goal) -> Offer | None:
    """Accept one unknown, free or with a symmetry, in equations of one term each."""
    is_one_product = len(form.plain_terms) == 1 and form.is_free
    normal = normal_operator(form, 0) if len(form.unknowns) == 1 and not is_one_product else None
    if not (normal and normal.has_orthonormal_basis) or pinned(form.unknowns[0]).size:
        return None
    factors = {F for axis in range(len(normal.dims)) for F in normal.factors(axis)}
    shapes = [F.shape for F in factors if not isinstance(F, Identity | Scaling)]
    cost = sum(n * n * (m + 2 * costs.EIGH * n) for m, n in shapes) + 100 * costs.CALL
    cost += 4 * costs.rotation(normal.dims) + 2 * costs.step(form)
    memory = sum(4 * n * (m + n) for m, n in shapes)
    return Offer("diagonal normal operator", cost, memory, partial(_factorize, form, normal))


def singular_basis(factors: list[Factor], eps: float) -> Basis:
    """Decompose the one factor among these that is no identity."""
    F = next((F for F in factors if not isinstance(F, Identity)), factors[0])
    m, n = F.shape
    if isinstance(F, Identity | Scaling):
        return Basis(Identity(n), abs(inverses.diagonal(F, eps)))
    if 2 * m >= n and is_even(sizes := Measure().factor(F)):
        size, nullity = float(sizes.columns(None).max()) or 1.0, max(n - m, 0)
        squares, V = np.linalg.eigh(F.H.left(F.dense() / size) / size)
        # The Gram matrix will do if it shows full rank. A null space needs a wider gap.
        if squares[nullity] > max(1e-6 if nullity else 1e-8, 1e4 * eps * eps) * max(squares[-1], 1):
            squares[:nullity] = 0
            return Basis(Dense(V), size * np.sqrt(squares))
    _, s, V, close_call, _ = inverses.decompose(F, eps)
    if len(s) < n:
        V = np.hstack([V, np.linalg.qr(V, mode="complete")[0][:, len(s) :]])
    return Basis(Dense(V), np.pad(abs(s), (0, n - len(s))), close_call)


def diagonalize(normal: Normal, eps: float) -> tuple[list[Factor], Array, bool]:
    """Return the bases, the array of singular values, and whether a rank is in doubt."""
    bases: list[Basis] = []
    for axis in range(len(normal.dims)):
        factors = normal.factors(axis)
        twin = next((k for k in range(axis) if normal.factors(k) == factors), None)
        if normal.is_mirrored and axis:
            bases.append(bases[0]._replace(V=bases[0].V.conj()) if normal.conjugate else bases[0])
        else:
            bases.append(singular_basis(factors, eps) if twin is None else bases[twin])
    pieces = [
        abs(term.scale)
        * reduce(
            np.multiply.outer,
            [
                np.ones(len(basis.values)) if isinstance(F, Identity) else basis.values
                for F, basis in zip(term.factors, bases, strict=True)
            ],
        )
        for (term,) in normal.groups
    ]
    peak = max(float(piece.max()) for piece in pieces) or 1.0
    squares = total(np.square(piece / peak) for piece in pieces)
    squares = (squares + squares.T) / 2 if normal.is_mirrored else squares
    return (
        [each.V for each in bases],
        peak * np.sqrt(squares),
        any(each.close_call for each in bases),
    )


def _factorize(form: Form, normal: Normal) -> Factorization:
    """The left singular vectors are never formed: they are L V / σ."""
    part = form.unknowns[0]
    bases, values, close_call = diagonalize(normal, form.eps)
    Q, values = Stages(bases), values.ravel()
    if part.basis:  # the rotated unknown has the same symmetry, and so the same coordinates
        by_column = part.filling.tocsc()
        values = values[by_column.indices[by_column.indptr[:-1]]]
    divisors = np.where(values > 0, values, math.inf)

    def V(h: Array) -> Array:
        return part.restrict(Q.run(part.expand(h)))

    def VH(z: Array) -> Array:
        return part.restrict(Q.H.run(part.expand(z)))

    def U(h: Array) -> Array:
        return form.apply(Q.run(part.expand(h / divisors)))

    def UH(b: Array) -> Array:
        return part.restrict(Q.H.run(form.apply_adjoint(b))) / divisors

    spectrum = Spectrum.of(values, U, UH, V, VH)._replace(per_datum=1 + part.is_real_linear)
    return spectral("direct-diagonal", spectrum, unique=bool(values.all()), close_call=close_call)
