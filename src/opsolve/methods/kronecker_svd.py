"""The Kronecker SVD: fast diagonalisation in which each axis's basis is orthonormal.

It is so for A X ≈ C with a symmetric X, for A X = C beside X B = D, and for the like on tensors.
Then any rank, damping or bound is as easy as for one product.
"""

from __future__ import annotations

import math

import numpy as np

from .._arrays import Array, Function
from ..forms.form import Form, Memo
from ..forms.normal_operator import Normal
from ..inverses import pseudoinverses
from ..inverses.base import Factorization, spectral
from ..inverses.spectrum import Spectrum
from ..operators.composite import total
from ..operators.factors import Dense, Factor, Identity, Scaling
from ..operators.kronecker import Stages
from .by_axis import Axis, combine, on_each_axis, once


def thin_svd(F: Factor, eps: float) -> Axis:
    """Return Uᴴ, V and the singular values. Only a diagonal factor keeps those that are zero."""
    if isinstance(F, Identity | Scaling):
        d = pseudoinverses.diagonal(F, eps)
        phases = F if F.is_identity else Scaling(np.sign(d).conj())
        return Axis(phases, Identity(len(d)), [abs(d)])
    U, s, V, is_rank_ambiguous, condition = pseudoinverses.decompose(F, eps)
    return Axis(Dense(U * np.sign(s)).H, Dense(V), [abs(s)], condition, is_rank_ambiguous)


def _full_svd(F: Factor, eps: float) -> Axis:
    """Return the SVD with a square V. Uᴴ gets a row of zeros for each column of the null space."""
    svd = thin_svd(F, eps)
    n, rank = svd.right.shape
    if rank == n:
        return svd
    V = svd.right.dense()
    return svd._replace(
        left=Dense(np.pad(svd.left.dense(), ((0, n - rank), (0, 0)))),
        right=Dense(np.hstack([V, np.linalg.qr(V, mode="complete")[0][:, rank:]])),
        forms=[np.pad(svd.forms[0], (0, n - rank))],
    )


def diagonalize(memo: Memo, normal: Normal, eps: float) -> tuple[list[Axis], list[Array]]:
    """Return each axis's SVD, and the singular values of each equation's term in those bases."""

    def decompose(axis: int) -> Axis:
        others = (F for F in normal.factors(axis) if not F.is_isometry)
        return once(memo, _full_svd, next(others, Identity(normal.dims[axis])), eps=eps)

    def values(F: Factor, axis: Axis) -> Array:
        return np.ones(F.shape[1]) if F.is_isometry else axis.forms[0]

    axes = on_each_axis(normal, decompose)
    return axes, [combine([(abs(t.scale), map(values, t.factors, axes))]) for (t,) in normal.groups]


def _left_basis(F: Factor, axis: Axis) -> Factor:
    if not F.is_isometry:
        return axis.left
    return axis.right.H if F.is_identity else Dense(F.left(axis.right.dense())).H


def invert(form: Form, normal: Normal) -> Factorization:
    """Return the spectrum. Its U comes from the factors', since L V / σ is noise at a tiny σ."""
    variable, (axes, pieces) = form.unknowns[0], diagonalize(form.of_factors, normal, form.eps)
    peak = max(float(piece.max()) for piece in pieces) or 1.0
    values = peak * np.sqrt(normal.averaged(total(np.square(piece / peak) for piece in pieces)))
    Q = Stages([axis.right for axis in axes])
    lefts = [
        Stages(list(map(_left_basis, t.factors, axes)), t.scale.conjugate() / (abs(t.scale) or 1))
        for (t,) in normal.groups
    ]
    shares = [(piece / np.where(values > 0, values, math.inf)).ravel() for piece in pieces]
    values = values.ravel()
    if variable.basis:  # the rotated unknown has the same symmetry, and so the same coordinates
        by_column = variable.filling.tocsc()
        values = values[by_column.indices[by_column.indptr[:-1]]]

    def on_coordinates(rotation: Stages) -> Function:
        return lambda z: variable.restrict(rotation.run(variable.expand(z)))

    def U(h: Array) -> Array:
        H = variable.expand(h)
        return np.concatenate([P.H.run(w * H) for P, w in zip(lefts, shares, strict=True)])

    def UH(b: Array) -> Array:
        sides = zip(lefts, shares, form.split(b, 0), strict=True)
        return variable.restrict(total(w * P.run(side) for P, w, side in sides))

    spectrum = Spectrum.of(values, U, UH, on_coordinates(Q), on_coordinates(Q.H))._replace(
        per_datum=1 + variable.is_real_linear
    )
    is_rank_ambiguous = any(axis.is_rank_ambiguous for axis in axes)
    return spectral("direct-diagonal", spectrum, values.size, is_rank_ambiguous)
