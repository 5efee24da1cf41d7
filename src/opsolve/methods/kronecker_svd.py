"""The Kronecker SVD: fast diagonalisation in which each axis's basis is orthonormal.

It is so for A X ≈ C with a symmetric X, for A X = C beside X B = D, and for the like on tensors.
Then any rank, damping or bound is as easy as for one product.
"""

from __future__ import annotations

import math
from functools import reduce
from typing import NamedTuple

import numpy as np

from .._arrays import Array
from ..forms.balancing import is_even
from ..forms.form import Form
from ..forms.normal import Normal
from ..forms.sizes import Measure
from ..inverses import pseudoinverses
from ..inverses.base import Factorization, spectral
from ..inverses.definite import is_above
from ..inverses.spectrum import Spectrum
from ..operators.composite import total
from ..operators.factors import Dense, Factor, Identity, Scaling
from ..operators.kronecker import Stages

#: A Gram matrix's least eigenvalue must be above this part of its largest, or above the second
#: figure beside a null space. The singular value must also be above this many roundings.
_REGULAR, _GAP, _ROUNDINGS = 1e-8, 1e-6, 100


class AxisSVD(NamedTuple):
    """F = U diag(values) Vᴴ, with a square V. U has a column of zeros for each value of zero."""

    V: Factor
    values: Array
    U: Factor
    is_rank_ambiguous: bool = False

    def conj(self) -> AxisSVD:
        """Return the decomposition of the conjugate factor."""
        return self._replace(V=self.V.conj(), U=self.U.conj())


class Diagonalized(NamedTuple):
    """LᴴL = V diag(values²) Vᴴ, where V is the Kronecker product of the axes' own."""

    bases: list[AxisSVD]
    values: Array
    #: The singular values of each equation's term. Their squares add up to those of `values`.
    pieces: list[Array]


def singular_basis(factors: list[Factor], eps: float) -> AxisSVD:
    """Decompose the one factor among these that is no isometry."""
    F = next((F for F in factors if not F.is_isometry), Identity(factors[0].shape[1]))
    m, n = F.shape
    if isinstance(F, Identity | Scaling):
        d = pseudoinverses.diagonal(F, eps)
        return AxisSVD(Identity(n), abs(d), F if isinstance(F, Identity) else Scaling(np.sign(d)))
    if 2 * m >= n and (found := _by_gram(F, eps)):
        return found
    U, s, V, is_rank_ambiguous, _ = pseudoinverses.decompose(F, eps)
    nullity = n - len(s)
    if nullity:
        V = np.hstack([V, np.linalg.qr(V, mode="complete")[0][:, len(s) :]])
    U = np.pad(U * np.sign(s), ((0, 0), (0, nullity)))
    return AxisSVD(Dense(V), np.pad(abs(s), (0, nullity)), Dense(U), is_rank_ambiguous)


def _by_gram(F: Factor, eps: float) -> AxisSVD | None:
    """Take the Gram matrix's eigenvectors, if it clearly shows that F has full rank."""
    if not is_even(sizes := Measure().factor(F)):
        return None
    size, nullity = float(sizes.columns(None).max()) or 1.0, max(F.shape[1] - F.shape[0], 0)
    G = F.H.left(F.dense() / size) / size
    least = max(_GAP if nullity else _REGULAR, (_ROUNDINGS * eps) ** 2)
    if not (nullity or is_above(G, least)):  # that takes a tenth of the time
        return None
    squares, V = np.linalg.eigh(G)
    if not squares[nullity] > least * max(squares[-1], 1):
        return None
    squares[:nullity] = 0
    s = size * np.sqrt(squares)
    return AxisSVD(Dense(V), s, Dense(F.left(V / np.where(s > 0, s, math.inf))))


def diagonalize(normal: Normal, eps: float) -> Diagonalized:
    """Decompose each axis, and combine their singular values."""
    bases: list[AxisSVD] = []
    for axis in range(len(normal.dims)):
        factors = normal.factors(axis)
        twin = next((k for k in range(axis) if normal.factors(k) == factors), None)
        if normal.is_mirrored and axis:
            bases.append(bases[0].conj() if normal.conjugate else bases[0])
        else:
            bases.append(singular_basis(factors, eps) if twin is None else bases[twin])
    pieces = [
        abs(term.scale)
        * reduce(
            np.multiply.outer,
            [
                np.ones(len(basis.values)) if F.is_isometry else basis.values
                for F, basis in zip(term.factors, bases, strict=True)
            ],
        )
        for (term,) in normal.groups
    ]
    peak = max(float(piece.max()) for piece in pieces) or 1.0
    squares = total(np.square(piece / peak) for piece in pieces)
    squares = (squares + squares.T) / 2 if normal.is_mirrored else squares
    return Diagonalized(bases, peak * np.sqrt(squares), pieces)


def _left_vectors(F: Factor, basis: AxisSVD) -> Factor:
    if not F.is_isometry:
        return basis.U
    return basis.V if isinstance(F, Identity) else Dense(F.left(basis.V.dense()))


def invert(form: Form, normal: Normal) -> Factorization:
    """Return the spectrum. Its U comes from the factors', since L V / σ is noise at a tiny σ."""
    part, (bases, values, pieces) = form.unknowns[0], diagonalize(normal, form.eps)
    Q, terms = Stages([basis.V for basis in bases]), [term for (term,) in normal.groups]
    lefts = [
        Stages(list(map(_left_vectors, t.factors, bases)), t.scale / (abs(t.scale) or 1))
        for t in terms
    ]
    shares = [(piece / np.where(values > 0, values, math.inf)).ravel() for piece in pieces]
    values = values.ravel()
    if part.basis:  # the rotated unknown has the same symmetry, and so the same coordinates
        by_column = part.filling.tocsc()
        values = values[by_column.indices[by_column.indptr[:-1]]]

    def V(h: Array) -> Array:
        return part.restrict(Q.run(part.expand(h)))

    def VH(z: Array) -> Array:
        return part.restrict(Q.H.run(part.expand(z)))

    def U(h: Array) -> Array:
        H = part.expand(h)
        return np.concatenate([P.run(w * H) for P, w in zip(lefts, shares, strict=True)])

    def UH(b: Array) -> Array:
        sides = zip(lefts, shares, form.split_rows(b), strict=True)
        return part.restrict(total(w * P.H.run(side) for P, w, side in sides))

    spectrum = Spectrum.of(values, U, UH, V, VH)._replace(per_datum=1 + part.is_real_linear)
    is_rank_ambiguous = any(basis.is_rank_ambiguous for basis in bases)
    return spectral(
        "direct-diagonal", spectrum, unique=bool(values.all()), is_rank_ambiguous=is_rank_ambiguous
    )
