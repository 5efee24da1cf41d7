"""How large each row and each column of an operator is, before any cancellation.

The size of row i at x is √(Σⱼ |Lᵢⱼ xⱼ|²), with the terms of a sum taken one by one. Times eps, it
is the likely change in (L x)ᵢ when each entry of the data moves by a rounding. Our own operators
give it from their squared factors, and any other from a few random products.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from functools import cache, reduce
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse
from scipy.sparse import issparse

from .._arrays import Array, DType, Function, Pair, epsilon, max_entry, real_dtype, stored_entries
from .._shapes import Axes, MatrixShape, Shape
from ..krylov.maps import as_map
from ..krylov.space import SERIAL, Map, Space
from ..operators.base import Operator
from ..operators.composite import times, total
from ..operators.entrywise import Transposition
from ..operators.factors import Dense, Factor, Implicit, Scaling, Sparse, sparse_times
from ..operators.reading import Cell, read
from ..operators.sampled import Sampled
from ..structures.ties import Tied
from .noise import (
    LONG_COMPUTATION,
    NOISE,
    has_tiny_pivot,
    may_be_computed,
    noise_mask,
    with_noise_raised,
)

#: From nonnegative weights along the last axis, or None for ones, to the sizes on the other side.
Side: TypeAlias = Callable[[Array | None], Array]

#: The random products in one estimate. Among a million rows it is then at most 15 times too small.
_PROBES = 6


class Sizes(NamedTuple):
    """The sizes of the rows for a given |x|, and of the columns for a given |y|."""

    rows: Side
    columns: Side

    @property
    def T(self) -> Sizes:
        """The sizes of the transposed operator."""
        return Sizes(self.columns, self.rows)


def of_matrix(E: Any) -> Sizes:
    """Return the sizes of a dense or sparse matrix of absolute values."""
    entries = stored_entries(E)
    peak = max_entry(entries) or 1.0
    squares = _squares(entries, peak)
    if issparse(E):
        squares = type(E)((squares, E.indices, E.indptr), shape=E.shape)

    def side(M: Any) -> Side:
        def sizes(x: Array | None) -> Array:
            if x is None:
                return peak * np.sqrt(M @ np.ones(M.shape[1]))
            top = max_entry(x) or 1.0
            x = _squares(x, top)
            sums = x @ M.T if isinstance(M, np.ndarray) else sparse_times(M, x)
            np.sqrt(sums, out=sums)
            sums *= peak * top
            return sums

        return sizes

    return Sizes(side(squares), side(squares.T))


def _squares(x: Array, unit: float) -> Array:
    """Return (x / unit)² in one new array. Fresh memory costs more than the arithmetic."""
    quotients = np.divide(x, unit, dtype=float)
    return np.square(quotients, out=quotients)


def absolute(matrix: Any) -> Any:
    """Return the absolute values of a dense or sparse matrix, in double precision."""
    return abs(matrix).astype(float, copy=False)


class Measure:
    """The `Reader` that gives `Sizes`. With ``guards_noise``, rounding errors count as large."""

    def __init__(self, *, guards_noise: bool = True, is_wary: bool = False) -> None:
        """One that ``is_wary`` takes the data to have the errors of a long computation."""
        self._guards_noise, self._is_wary = guards_noise, is_wary
        #: Whether anything measured so far had such a row.
        self.found_noise = False

    def __call__(self, op: Operator) -> Sizes:
        if isinstance(op, Sampled):
            return self.linked([of_matrix(op.sampling(self.entries(op.factor))), self(op.others)])
        # A Hermitian basis is linear over the reals only, but has its matrix all the same.
        return self.sparse(op.matrix) if isinstance(op, Tied) else read(op, self)

    def _eps(self, dtype: DType) -> float:
        return epsilon(dtype) ** LONG_COMPUTATION / NOISE if self._is_wary else epsilon(dtype)

    def factor(self, F: Factor) -> Sizes:
        """Measure one factor."""
        if isinstance(F, Dense | Sparse):
            return of_matrix(self.entries(F))
        if isinstance(F, Implicit):
            return self(F.op)
        if isinstance(F, Scaling):
            return self.weights(self.diagonal(F))
        return self.conjugate(F.shape[0])

    def entries(self, F: Dense | Sparse) -> Any:
        """Return the size of each entry of a stored factor."""
        if F.is_sum:
            self.found_noise |= F.has_noise
            return F.abs_sum
        E, eps = absolute(F.matrix), self._eps(F.dtype)
        if self._is_wary and not may_be_computed(E):
            return E
        raised = with_noise_raised(E, eps) if self._guards_noise else None
        self.found_noise |= raised is not None or (self._is_wary and has_tiny_pivot(E, NOISE * eps))
        return E if raised is None else raised

    def diagonal(self, F: Scaling) -> Array:
        """Return the size of each entry of a diagonal. In single precision, a tiny one is data."""
        if F.is_sum:
            self.found_noise |= F.has_noise
            return F.abs_sum
        d = absolute(F.entries)
        return self._raised(d, noise_mask(d, self._eps(np.dtype(float))), SERIAL)

    def dense(self, F: Factor) -> Array:
        """Return the size of each entry of any factor, as a dense matrix."""
        if isinstance(F, Scaling | Sparse):
            return self.compressed(F).toarray()
        return self.entries(F if isinstance(F, Dense) else Dense(F.dense().astype(F.dtype)))

    def compressed(self, F: Factor) -> Any:
        """Return the size of each entry of any factor, as a sparse matrix."""
        if isinstance(F, Scaling):
            return scipy.sparse.diags_array(self.diagonal(F), format="csr")
        return scipy.sparse.csr_array(
            self.entries(F) if isinstance(F, Dense | Sparse) else F.sparse()
        )

    def product(self, scale: complex, factors: Sequence[Factor]) -> Sizes:
        measured = [self.factor(F) for F in factors]
        if len(measured) == 1 and abs(scale) == 1:
            return measured[0]

        def side(k: int) -> Side:
            sides, dims = [each[k] for each in measured], tuple(F.shape[1 - k] for F in factors)

            def sizes(x: Array | None) -> Array:
                if x is None:
                    first, *others = (f(None) for f in sides)
                    return reduce(np.multiply.outer, others, abs(scale) * first).ravel()
                X = x.reshape(x.shape[:-1] + dims)
                for axis, (f, F) in enumerate(zip(sides, factors, strict=True), -len(dims)):
                    if not F.is_identity:
                        X = f(X.swapaxes(axis, -1)).swapaxes(axis, -1)
                X = X if abs(scale) == 1 else abs(scale) * X
                return X.reshape(*x.shape[:-1], math.prod(X.shape[-len(dims) :]))

            return sizes

        return Sizes(side(0), side(1))

    def weights(self, W: Array) -> Sizes:
        w = absolute(W).ravel()

        def sizes(x: Array | None) -> Array:
            return w if x is None else w * x

        return Sizes(sizes, sizes)

    def sparse(self, matrix: Any) -> Sizes:
        M = matrix.tocsr()  # its indices are shared, since they take as much memory as its entries
        return of_matrix(type(M)((absolute(M.data), M.indices, M.indptr), shape=M.shape))

    def transpose(self, shape: Shape, axes: Axes) -> Sizes:
        op = Transposition(shape, axes)

        def side(product: Function) -> Side:
            return lambda x: np.ones(op.shape[0]) if x is None else product(x)

        return Sizes(side(op._forward), side(op._backward))

    def conjugate(self, size: int) -> Sizes:
        return self.transpose((size,), (0,))

    def sum(self, terms: Sequence[tuple[complex, Operator]]) -> Sizes:
        measured = [(abs(c), self(op)) for c, op in terms]

        def side(k: int) -> Side:
            return lambda x: total(times(c, each[k](x)) for c, each in measured)

        return Sizes(side(0), side(1))

    def chain(self, members: Sequence[Operator]) -> Sizes:
        return self.linked([self(op) for op in members])

    @staticmethod
    def linked(measured: Sequence[Sizes]) -> Sizes:
        """Return the sizes of a product of operators."""

        def side(sides: Sequence[Side]) -> Side:
            return lambda x: reduce(lambda sizes, f: f(sizes), sides[1:], sides[0](x))

        return Sizes(
            side([each.rows for each in reversed(measured)]),
            side([each.columns for each in measured]),
        )

    def grid(self, cells: Sequence[Cell], shape: MatrixShape) -> Sizes:
        measured = [((rows, columns), self(op)) for rows, columns, op in cells]

        def side(k: int) -> Side:
            def sizes(x: Array | None) -> Array:
                found = np.zeros(shape[k] if x is None else (*x.shape[:-1], shape[k]))
                for cell, each in measured:
                    target = cell[k]
                    piece = each[k](None if x is None else x[..., cell[1 - k]])
                    is_first = not found[..., target].any()
                    found[..., target] = piece if is_first else np.hypot(found[..., target], piece)
                return found

            return sizes

        return Sizes(side(0), side(1))

    def opaque(self, op: Operator) -> Sizes:
        dtype = op.dtype if op.clinear else np.promote_types(op.dtype, np.complex64)
        return self.probed(as_map(op), op.shape, dtype)

    def probed(self, L: Map, shape: MatrixShape, dtype: DType) -> Sizes:
        """Measure a map by random products. On MPI, ``shape`` is that of this rank's pieces."""
        return Sizes(
            self._probed_side(L.forward, shape[1], dtype, L.space),
            self._probed_side(L.adjoint, shape[0], dtype, L.space),
        )

    def _probed_side(self, product: Function, length: int, dtype: DType, space: Space) -> Side:
        def probe(x: Array) -> Array:
            top = space.peak(x) or 1.0
            x = (x / top).astype(real_dtype(dtype))
            signs = (space.random(x.size, dtype, 20 + k).reshape(x.shape) for k in range(_PROBES))
            images = (absolute(product(x * sign)) for sign in signs)
            unit = max_entry(first := next(images)) or 1.0
            squares = total(_squares(image, unit) for image in itertools.chain([first], images))
            return top * unit * np.sqrt(12 / _PROBES * squares)  # the signs have the variance 1/12

        @cache
        def unweighted() -> Pair:
            found = probe(np.ones(length))
            return found, noise_mask(found, self._eps(dtype), space)

        def sizes(x: Array | None) -> Array:
            found, noise = unweighted()
            return self._raised(found if x is None else probe(x), noise, space)

        return sizes

    def _raised(self, sizes: Array, noise: Array, space: Space) -> Array:
        if not (self._guards_noise and space.largest(bool(noise.any()))):
            return sizes
        self.found_noise = True
        return np.where(noise, space.peak(sizes), sizes)
