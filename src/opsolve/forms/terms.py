"""The one kind of term, and how two of them compose."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .._arrays import Array, row_lengths, runs
from .._memory import check_room
from .._shapes import Axes, Shape
from ..operators.base import Operator
from ..operators.composite import Product
from ..operators.entrywise import Compressed, Conjugate, Transposition, picking
from ..operators.factors import Factor, Identity, from_matrix, multiply
from ..operators.kronecker import kronecker

#: Two factors are multiplied out, even if that makes a product dearer, up to this many entries.
_PRODUCT_ENTRIES = 2**22


class Term(NamedTuple):
    """x ↦ outer · transpose(scale · kron(factors) · inner · conj(x), axes).

    Most terms are only a scale and factors, one for each axis of the unknown. For A X B they are
    A and Bᵀ, and for A Xᵀ B they are Bᵀ and A, with the axes (1, 0).
    """

    scale: complex
    factors: tuple[Factor, ...]
    unknown: int = 0
    axes: Axes | None = None
    conjugate: bool = False
    #: Sparse matrices that weigh, pick or add up entries.
    inner: Any = None
    outer: Any = None

    @property
    def dims(self) -> Shape:
        """The shape of what the factors act on."""
        return tuple(F.shape[1] for F in self.factors)

    @property
    def dimsd(self) -> Shape:
        """The shape of what they give, before any transposition."""
        return tuple(F.shape[0] for F in self.factors)

    @property
    def width(self) -> int:
        """The number of entries that the factors act on."""
        return math.prod(self.dims)

    @property
    def height(self) -> int:
        """The number of entries that they give."""
        return math.prod(self.dimsd)

    @property
    def has_weights(self) -> bool:
        """Whether entries are weighted or picked, before the product or after it."""
        return self.inner is not None or self.outer is not None

    @property
    def is_plain(self) -> bool:
        """Whether it is only a scale and factors."""
        return not (self.axes or self.conjugate or self.has_weights)

    @property
    def is_bare(self) -> bool:
        """Whether all its factors are identities."""
        return all(F.is_identity for F in self.factors)

    @property
    def order(self) -> Axes:
        """The factor behind each axis of the result."""
        return self.axes or tuple(range(len(self.factors)))

    @property
    def result_shape(self) -> Shape:
        """The shape of what the factors give, after the transposition."""
        return tuple(self.dimsd[k] for k in self.order)

    def with_factor(self, axis: int, F: Factor) -> Term:
        """Replace one factor."""
        return self._replace(factors=(*self.factors[:axis], F, *self.factors[axis + 1 :]))

    def on(self, dims: Shape) -> Term:
        """Return the same map with factors on these axes, if only a reshape stands in the way."""
        if dims == self.dims or self.axes or math.prod(dims) != self.width:
            return self
        if self.is_bare:
            return self._replace(factors=tuple(map(Identity, dims)))
        return self._replace(factors=_aligned(self.factors, dims, 1) or self.factors)

    def transposition(self) -> Array:
        """Return where each entry of the transposed result comes from."""
        return np.arange(self.height).reshape(self.dimsd).transpose(self.order).ravel()

    def operator(self) -> Operator:
        """Return the term as an operator on flat vectors."""
        chain: list[Operator] = [] if self.outer is None else [Compressed(self.outer)]
        chain += [Transposition(self.dimsd, self.axes)] if self.axes else []
        chain += [kronecker(self.factors, self.scale)]
        chain += [] if self.inner is None else [Compressed(self.inner)]
        chain += [Conjugate(chain[-1].shape[1:])] if self.conjugate else []
        return Product(chain, chain[-1].shape[1:], chain[0].shape[:1])

    def conjugated(self) -> Term:
        """Return x ↦ conj(self(x))."""
        return self._replace(
            scale=self.scale.conjugate(),
            factors=tuple(F.conj() for F in self.factors),
            conjugate=not self.conjugate,
            inner=None if self.inner is None else self.inner.conj(),
            outer=None if self.outer is None else self.outer.conj(),
        )


def _aligned(factors: Sequence[Factor], shape: Shape, side: int) -> tuple[Factor, ...] | None:
    """Add or drop identities of order 1, so that the output (side 0) or input has this shape."""
    kept = [F for F in factors if not (F.is_identity and F.shape[0] == 1)]
    aligned = [kept.pop(0) if kept and kept[0].shape[side] == n else Identity(1) for n in shape]
    fits = not kept and tuple(F.shape[side] for F in aligned) == shape
    return tuple(aligned) if fits else None


def coefficients(terms: Sequence[Term]) -> set[Factor]:
    """Return the factors that are no identities."""
    return {F for term in terms for F in term.factors if not F.is_identity}


def bare(size: int, **fields: Any) -> Term:
    """Return a term without factors, on this many entries."""
    return Term(1, (Identity(size),))._replace(**fields)


def compose(p: Term, q: Term) -> Term | None:
    """Return x ↦ p(q(x)) as one term, or None if it is none."""
    if p.conjugate:
        p, q = p._replace(conjugate=False), q.conjugated()
    if p.inner is None and q.outer is None and (merged := _axis_by_axis(p, q)):
        return merged
    scale = p.scale * q.scale
    if _is_sparse(p) and (p.is_bare or not _is_sparse(q)):
        return q._replace(scale=scale, outer=sparse_product(unscaled_matrix(p), q.outer))
    if _is_sparse(q):
        inner = sparse_product(p.inner, unscaled_matrix(q))
        return p._replace(scale=scale, conjugate=q.conjugate, inner=inner)
    return None


def _axis_by_axis(p: Term, q: Term) -> Term | None:
    q = q.on(p.dims) if q.is_bare and not p.is_bare else q
    between = q.result_shape
    p = p.on(between)
    if p.dims != between and not q.axes:  # p may have more axes of length 1
        q = q._replace(factors=_aligned(q.factors, p.dims, 0) or q.factors)
        between = q.dimsd
    if p.dims != between:
        return None
    factors = list(q.factors)
    for F, k in zip(p.factors, q.order, strict=True):
        if (product := _times(F, factors[k])) is None:
            return None
        factors[k] = product
    axes = tuple(q.order[k] for k in p.order)
    return q._replace(
        scale=p.scale * q.scale,
        factors=tuple(factors),
        axes=None if axes == tuple(sorted(axes)) else axes,
        outer=p.outer,
    )


def _times(F: Factor, G: Factor) -> Factor | None:
    if F.is_identity or G.is_identity:
        return G if F.is_identity else F
    if product := multiply(F, G):
        return product
    if max(F.shape[0] * G.shape[1], G.size) > _PRODUCT_ENTRIES:
        return None
    return from_matrix(F.left(G.dense()).astype(np.result_type(F.dtype, G.dtype)))


def _is_sparse(term: Term) -> bool:
    """Tell whether the matrix of the factors has only a few entries for each row and column."""
    nonzeros = math.prod(F.nonzeros for F in term.factors)
    return nonzeros <= 8 * (term.width + term.height)


def unscaled_matrix(term: Term) -> Any:
    """Return a term's matrix, but for its scale. None is the identity."""
    M = term.inner
    if not term.is_bare:
        factors = [F.sparse() for F in term.factors]
        if M is None:
            M = reduce(partial(scipy.sparse.kron, format="csr"), factors)
        else:  # form only the columns that it uses
            used = np.flatnonzero(row_lengths(M))
            M = sparse_product(kron_columns(factors, np.unravel_index(used, term.dims)), M[used])
    if term.axes:
        M = sparse_product(picking(term.transposition(), term.height), M)
    return sparse_product(term.outer, M)


def sparse_product(A: Any, B: Any) -> Any:
    """Multiply sparse matrices, of which None is the identity."""
    if A is None or B is None:
        return B if A is None else A
    return (A @ B).tocsr()


def kron_columns(factors: list[Any], columns: tuple[Array, ...]) -> Any:
    """Return some columns of a Kronecker product, each from one column of each factor."""
    count = len(columns[0])
    owners, rows, values = np.arange(count), np.zeros(count, np.intp), np.ones(count)
    for F, chosen in zip(factors, columns, strict=True):
        F = F.tocsc()
        starts, lengths = F.indptr[chosen][owners], row_lengths(F)[chosen][owners]
        check_room("the matrix of a product", 40 * int(lengths.sum()))
        k, entries = runs(starts, lengths)
        owners, values = owners[k], values[k] * F.data[entries]
        rows = rows[k] * F.shape[0] + F.indices[entries]
    pointers = np.searchsorted(owners, np.arange(count + 1))
    height = math.prod(F.shape[0] for F in factors)
    return scipy.sparse.csc_array((values, rows, pointers), shape=(height, count))


def columns_of(term: Term, positions: Array) -> Any:
    """Return some columns of a term's matrix, which may be too high for compressed rows.

    The term has no `inner`, and any conjugation is left out.
    """
    places = np.unravel_index(positions, term.dims)
    factors = [term.factors[k].sparse() for k in term.order]
    M = kron_columns(factors, tuple(places[k] for k in term.order))
    return term.scale * sparse_product(term.outer, M).tocoo()
