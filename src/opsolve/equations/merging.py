"""Merging many small equations or constraints, so that a solver sees a few matrices."""

from __future__ import annotations

import contextlib
import math
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import scipy.sparse

from .._arrays import Array, DType, real_dtype
from .._shapes import MatrixShape
from ..forms.read_terms import OpaqueError
from ..forms.splitting import components
from ..operators.base import Operator
from ..operators.convert import reshaped
from ..operators.entrywise import Conjugate
from ..operators.factors import Dense, Sparse
from ..operators.kronecker import kronecker
from .entries import Entries, entry_terms
from .expression import Expression
from .relations import Equation, Inequality, Relation
from .stacking import pattern, stack

if TYPE_CHECKING:
    from .unknown import Unknown

#: More relations than this are merged, if each has at most `_FEW_ROWS` rows.
_MANY, _FEW_ROWS = 16, 16
#: An equation of several rows stays a product if they have more entries than this: X v = w stacks
#: to X V = W, which is cheaper than its matrix.
_ROW_ENTRIES = 8
#: The entries of all the matrices, of which each relation gets an equal share.
_ENTRIES = 2**23
#: Each unknown's matrix has all the merged rows. Beyond this many in all, merging gains nothing.
_ROWS = 2**23
#: A matrix is stored dense if more than this share of it is filled.
_FILLED = 1 / 4


class _ExplicitRelation(NamedTuple):
    """A relation whose matrix is known."""

    number: int
    relation: Relation
    height: int
    terms: dict[Unknown, list[Entries]]


def are_many(relations: Sequence[Relation]) -> bool:
    """Tell whether there may be anything to merge."""
    return len(relations) > _MANY


def merge(relations: Sequence[Relation], dtype: DType, *, by_kind: bool) -> list[Relation]:
    """Replace each large group of small relations by one, which lists them as its `originals`.

    So is each large group that says the same of different slices, whatever their size.
    Relations that no chain of unknowns links stay apart. Constraints are merged ``by_kind``.
    """
    groups: dict[Hashable, list[_ExplicitRelation]] = defaultdict(list)
    for small in _read(relations, keep_products=not by_kind):
        groups[_kind(small) if by_kind else None].append(small)
    found = dict(enumerate(relations))
    for group in (linked for alike in groups.values() for linked in _linked(alike)):
        unknowns = {X for small in group for X in small.terms}
        if len(group) > _MANY and len(unknowns) * sum(small.height for small in group) <= _ROWS:
            _replace(found, [small.number for small in group], _matrices(group, dtype))
    alike: dict[Hashable, list[int]] = defaultdict(list)
    for k, each in found.items():
        if isinstance(each, Equation | Inequality) and not each.originals:
            with contextlib.suppress(OpaqueError):
                patterns = tuple((X, pattern(L)) for X, L in each.difference._linear.items())
                alike[_side(each), each.difference._stored_shape, patterns].append(k)
    for numbers in alike.values():
        if len(numbers) > _MANY:
            parts = [found[k].difference._linear for k in numbers]
            _replace(found, numbers, {X: stack([own[X] for own in parts]) for X in parts[0]})
    return list(found.values())


def _read(relations: Sequence[Relation], *, keep_products: bool) -> Iterator[_ExplicitRelation]:
    heights = {
        k: height
        for k, relation in enumerate(relations)
        if 0 < (height := math.prod(relation.difference._stored_shape)) <= _FEW_ROWS
        and isinstance(relation, Equation | Inequality)
    }
    if len(heights) <= _MANY:
        return
    for k, height in heights.items():
        linear = relations[k].difference._linear
        most = _ENTRIES // len(heights) // len(linear)
        try:
            terms = {X: entry_terms(L, most) for X, L in linear.items()}
        except OpaqueError:
            continue
        longest = max((len(term.rows) for own in terms.values() for term in own), default=0)
        if not (keep_products and height > 1 and longest > _ROW_ENTRIES * height):
            yield _ExplicitRelation(k, relations[k], height, terms)


def _kind(small: _ExplicitRelation) -> Hashable:
    """Keep conditions on single entries apart from the rest, since those can hold exactly."""
    term, *others = (term for own in small.terms.values() for term in own)
    is_plain = not (others or term.conjugate or term.values.imag.any()) and term.values.all()
    picks_entries = bool(is_plain) and term.rows.tolist() == list(range(small.height))
    return _side(small.relation), picks_entries


def _side(relation: Relation) -> bool | None:
    return relation.is_lower if isinstance(relation, Inequality) else None


def _linked(group: Sequence[_ExplicitRelation]) -> Iterable[list[_ExplicitRelation]]:
    """Split a group into those that share no unknown."""
    nodes: dict[Unknown, int] = {}
    ends = [(i, nodes.setdefault(X, len(nodes))) for i, s in enumerate(group) for X in s.terms]
    labels = components(scipy.sparse.csr_array((np.ones(len(ends)), np.array(ends).T)))[1]
    parts: dict[int, list[_ExplicitRelation]] = defaultdict(list)
    for small, label in zip(group, labels, strict=True):
        parts[label].append(small)
    return parts.values()


def _matrices(group: Sequence[_ExplicitRelation], dtype: DType) -> dict[Unknown, Operator]:
    """Return for each unknown the map x ↦ M x + N conj(x), with the rows of all the relations."""
    terms: dict[tuple[Unknown, bool], list[Entries]] = defaultdict(list)
    height = 0
    for small in group:
        for X, own in small.terms.items():
            for term in own:
                moved = term._replace(rows=term.rows + height)
                terms[X, term.conjugate and dtype.kind == "c"].append(moved)
        height += small.height
    linear: dict[Unknown, Any] = defaultdict(int)
    for (X, conjugate), own in terms.items():
        M = _matrix(own, (height, math.prod(X._stored_shape)), dtype)
        linear[X] += M @ Conjugate(M.input_shape) if conjugate else M
    return linear


def _replace(
    found: dict[int, Relation], numbers: Sequence[int], linear: dict[Unknown, Operator]
) -> None:
    """Put one relation with these operators in the place of several."""
    originals = [found[numbers[0]], *map(found.pop, numbers[1:])]

    def joined(values: Sequence[Any]) -> Array:
        pairs = zip(values, originals, strict=True)
        return np.concatenate([np.full(m.difference._stored_shape, v).ravel() for v, m in pairs])

    first, constant = originals[0], joined([m.difference._constant for m in originals])
    text = f"{first._text} and {len(originals) - 1} more"
    flat = {X: reshaped(L, X._stored_shape, constant.shape) for X, L in linear.items()}
    side = Expression(flat, constant, constant.shape, text)
    merged: Relation = Equation(side)
    if isinstance(first, Inequality):
        bounds = [original.bound for original in originals if isinstance(original, Inequality)]
        merged = Inequality(side, joined(bounds), first.is_lower, text)
    merged.originals = originals
    found[numbers[0]] = merged


def _matrix(terms: Sequence[Entries], shape: MatrixShape, dtype: DType) -> Operator:
    rows, columns, values = (np.concatenate([term[k] for term in terms]) for k in range(3))
    if dtype.kind == "f" or not values.imag.any():  # on real x, the terms of Im x cancel
        values, dtype = values.real, real_dtype(dtype)
    M, sizes = (scipy.sparse.csr_array((v, (rows, columns)), shape) for v in (values, abs(values)))
    M = M.astype(dtype)
    M.eliminate_zeros()
    is_dense = M.nnz > _FILLED * math.prod(shape)
    F = Dense(M.toarray()) if is_dense else Sparse(M)
    # With these, a row in small units is no rounding error, and one whose terms cancel is.
    F.abs_sum = sizes.toarray() if is_dense else sizes
    return kronecker([F])
