"""Decomposing a Kronecker sum axis by axis, and putting the axes together again.

A method supplies a function from one axis's factors to their decomposition. `once` remembers what
that gives, and sees that A X + X Aᴴ needs only one. `combine` turns the axes' diagonals into the
diagonal of the whole.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._arrays import Array
from ..forms.factor_pool import are_equal, fingerprint
from ..forms.form import Memo
from ..forms.normal_operator import Normal
from ..forms.terms import Term
from ..operators.factors import Factor
from ..operators.kronecker import Stages
from .pencils import pencils, place

T = TypeVar("T")


class Axis(NamedTuple):
    """Two bases in which each factor F of one axis is diagonal or triangular."""

    left: Factor
    right: Factor
    #: `left` F `right` for each factor, stored as its method likes.
    forms: list[Any]
    #: By how much the bases magnify a rounding error.
    condition: float = 1.0
    is_rank_ambiguous: bool = False


class Reduced(NamedTuple):
    """An equation in the bases of its axes."""

    axes: Sequence[Axis]
    #: Each term's scale, and its form on each axis.
    terms: list[tuple[complex, list[Any]]]

    def bases(self) -> tuple[Stages, Stages]:
        """Return the Kronecker products of the left bases, and of the right ones."""
        return Stages([each.left for each in self.axes]), Stages([each.right for each in self.axes])


def once(memo: Memo, decompose: Callable[..., T], *factors: Factor, **details: Any) -> T:
    """Call ``decompose(*factors, **details)``, unless equal or conjugate factors have been.

    An `Axis` also serves its factors in the reverse order, as (A, I) does (I, A).
    """
    key = decompose, len(factors), frozenset(map(fingerprint, factors)), *details.items()
    for known, found in memo.setdefault(key, []):
        twins = [(known, found)]
        if isinstance(found, Axis):
            twins.append((known[::-1], found._replace(forms=found.forms[::-1])))
        for others, twin in twins:
            if all(map(are_equal, others, factors)):
                return twin
            if all(map(are_equal, (F.conj() for F in others), factors)):
                return _conjugate(twin)
    found = decompose(*factors, **details)
    memo[key].append((factors, found))
    return found


def _conjugate(found: Any) -> Any:
    """Conjugate the matrices in a decomposition, which is made of lists and named tuples."""
    if isinstance(found, list):
        return list(map(_conjugate, found))
    if isinstance(found, tuple):
        return type(found)(*map(_conjugate, found))
    return found.conj() if isinstance(found, Factor | np.ndarray) else found


def reduce_axes(
    memo: Memo, decompose: Callable[..., Axis], terms: Sequence[Term], **details: Any
) -> Reduced:
    """Decompose each axis's pencil, and write the terms in those bases."""
    found = pencils(terms)
    axes = [once(memo, decompose, *pencil, **details) for pencil in found]

    def form(axis: Axis, pencil: list[Factor], F: Factor) -> Any:
        return axis.forms[place(pencil, F) or 0]

    return Reduced(axes, [(t.scale, list(map(form, axes, found, t.factors))) for t in terms])


def on_each_axis(normal: Normal, decompose: Callable[[int], T]) -> list[T]:
    """Decompose each axis by its number. A symmetric unknown needs the same basis on both."""
    if not normal.is_mirrored:
        return list(map(decompose, range(len(normal.dims))))
    first = decompose(0)
    return [first, _conjugate(first) if normal.conjugate else first]


def combine(terms: Iterable[tuple[complex, Iterable[Array]]]) -> Array:
    """Return the diagonal of Σ c kron(D₁, D₂, …), given each c and the diagonals of its D."""
    products = (reduce(np.multiply.outer, diagonals, np.asarray(c)) for c, diagonals in terms)
    return reduce(np.add, products)
