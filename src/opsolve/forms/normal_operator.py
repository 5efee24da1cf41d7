"""The normal operator LᴴL on one unknown, as a sum of Kronecker products of Gram matrices."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

from .._arrays import Array
from .._shapes import Shape
from ..operators.factors import Factor
from .factor_pool import are_equal
from .form import Form
from .splitting import share_weights
from .terms import Term

#: A longer sum is left to other methods.
MAX_TERMS = 16


class Normal(NamedTuple):
    """Σ TᴴT over the sums T in `groups`. Their terms are plain, and have the same axes."""

    dims: Shape
    groups: list[list[Term]]
    #: Whether that is all of LᴴL. If not, weights were averaged or couplings left out.
    is_exact: bool
    #: Whether the unknown has a symmetry, so that its two axes must share a basis.
    is_mirrored: bool
    #: Whether that basis is conjugated on the second axis.
    conjugate: bool
    #: For some axes, a fast unitary transform that makes all their Gram matrices diagonal.
    transforms: Mapping[int, Factor] = {}

    def factors(self, axis: int) -> list[Factor]:
        """Return the distinct factors whose Gram matrices this axis's basis should diagonalise."""
        distinct: list[Factor] = []
        for k in (0, 1) if self.is_mirrored else (axis,):
            for F in (term.factors[k] for group in self.groups for term in group):
                F = F.conj() if k and self.conjugate else F
                distinct += [] if any(are_equal(F, G) for G in distinct) else [F]
        return distinct

    def averaged(self, diagonal: Array) -> Array:
        """Return a diagonal of LᴴL as it acts on the unknown, whose symmetry ties its entries."""
        return (diagonal + diagonal.T) / 2 if self.is_mirrored else diagonal

    @property
    def has_common_basis(self) -> bool:
        """Whether one basis for each axis makes each term diagonal."""
        return self.is_sum_of_squares and all(len(self.factors(k)) <= 2 for k in self.dense_axes)

    @property
    def dense_axes(self) -> list[int]:
        """The axes that have no fast transform."""
        return [axis for axis in range(len(self.dims)) if axis not in self.transforms]

    @property
    def is_sum_of_squares(self) -> bool:
        """Whether it is exact, and has no products of two different terms."""
        return self.is_exact and all(len(group) == 1 for group in self.groups)

    @property
    def has_orthonormal_basis(self) -> bool:
        """Whether a transform, or one Gram matrix's eigenvectors, on each axis make it diagonal."""
        return self.is_sum_of_squares and all(
            sum(not F.is_isometry for F in self.factors(axis)) <= 1 for axis in self.dense_axes
        )


def normal_operator(form: Form, unknown: int) -> Normal | None:
    """Return an unknown's own block of LᴴL, or an approximation of that kind."""
    variable, is_exact = form.unknowns[unknown], True
    groups: list[list[Term]] = []
    for equation in form.equations:
        own = [term for term in equation.terms if term.unknown == unknown]
        usable = [term for term in own if term.inner is None]
        if own:
            is_exact &= len(usable) == len(equation.terms) and own[0].outer is None
        by_kind: dict[object, list[Term]] = {}
        is_one_sum = usable and share_weights(usable)
        for k, term in enumerate(usable):
            kind = (term.axes, term.conjugate, term.dimsd) if is_one_sum else k
            by_kind.setdefault(kind, []).append(_plain(term))
        is_exact &= len(by_kind) <= 1
        groups += by_kind.values()
    terms = [term for group in groups for term in group]
    if not 0 < len(terms) <= MAX_TERMS:
        return None
    dims = max((term.dims for term in terms), key=len)
    groups = [[term.on(dims) for term in group] for group in groups]
    if any(term.dims != dims for group in groups for term in group):
        return None
    is_mirrored = variable.outline.sign != 0 and dims == variable.shape
    is_exact &= not variable.outline.has_other_ties and is_mirrored == (variable.outline.sign != 0)
    return Normal(dims, groups, is_exact, is_mirrored, is_mirrored and variable.outline.conjugate)


def _plain(term: Term) -> Term:
    """Return a plain term with the same Gram matrix, if its weights are taken as equal."""
    scale = term.scale
    if term.outer is not None:
        scale *= math.sqrt(float((abs(term.outer.data) ** 2).sum()) / term.outer.shape[1])
    term = Term(scale, term.factors, conjugate=term.conjugate)
    return term.conjugated() if term.conjugate else term
