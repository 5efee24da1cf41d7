"""A problem in real numbers, of which each complex one is two neighbours, and its matrices."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .._arrays import Array, Function, from_reals, row_lengths, to_reals
from .._memory import fits
from ..forms import costs
from ..forms.assembly import Assembly, is_stored
from ..forms.form import Form
from ..forms.sizes import Measure
from ..krylov.maps import as_map
from ..krylov.space import SERIAL, Map
from ..operators.base import Operator
from .problem import Problem

#: The bytes that an engine holds for each nonzero, in all its copies.
BYTES = 60
#: A row vanishes if its values at this many random points are within this many roundings of zero.
_PROBES, _ROUNDINGS = 3, 30


class Placed(NamedTuple):
    """A real matrix, and where each copy's rows and columns lie."""

    matrix: Any
    #: Takes each copy's part from a vector with an entry for each row.
    rows: Function
    columns: Array


class Source(NamedTuple):
    """A way to a matrix."""

    cost: float
    build: Callable[[], Placed]


class Reals:
    """A problem's coordinates as real numbers in double precision, and its operators on those."""

    def __init__(self, problem: Problem) -> None:
        self.problem, z = problem, problem.zeros()
        self.is_complex, self.has_complex_data = z.dtype.kind == "c", problem.b.dtype.kind == "c"
        self.length = len(z) * (1 + self.is_complex)

    def expand(self, z: Array) -> Array:
        """Return the change in the unknowns' entries."""
        return self.problem.expand(from_reals(z, self.is_complex))

    def restrict(self, x: Array) -> Array:
        """Apply the adjoint of `expand`."""
        x = x.real if self.problem.inputs.dtype.kind == "f" else x
        return to_reals(self.problem.restrict(x), self.is_complex)

    def map(self, L: Map, has_complex_values: bool) -> Map:
        """Turn a map on the entries into one on real numbers."""
        return Map(
            lambda z: to_reals(L.forward(self.expand(z)), has_complex_values),
            lambda r: self.restrict(L.adjoint(from_reals(r, has_complex_values))),
            SERIAL,
        )

    # This is not stored, since a cycle would keep the factors alive after the solve.
    @property
    def L(self) -> Map:
        """The equations."""
        return self.map(self.problem.inputs.L, self.has_complex_data)

    def idle_rows(self, op: Operator, has_complex_values: bool) -> Array:
        """Return the mask of the rows that vanish on the structure, but for rounding errors."""
        Z = SERIAL.random(_PROBES * self.length, float, 50).reshape(_PROBES, -1)
        values = abs(self.map(as_map(op), has_complex_values).forward(Z)).max(axis=0)
        sizes = Measure(guards_noise=False)(op).rows(abs(self.expand(Z)).max(axis=0).astype(float))
        return values <= _ROUNDINGS * self.problem.eps * np.repeat(sizes, 1 + has_complex_values)

    def source(
        self, form: Form, L: Map, height: int, axes: list[int], places: Array | None = None
    ) -> Source:
        """Return the cheapest way to a map's matrix: from its factors, or column by column.

        The slices along ``axes`` share it. If only some rows are wanted, ``places`` has theirs.
        """
        n = self.length

        def probed() -> Placed:
            return Placed(
                scipy.sparse.csr_array(L.forward(np.eye(n)).T), np.atleast_2d, np.arange(n)[None]
            )

        found = [Source(math.inf, probed)]
        if not axes and fits(BYTES * n * (height + self.problem.inputs.columns)):
            product = costs.step(form) / 2 - (5 + 2 * form.spelt_terms) * costs.CALL
            found.append(Source(n * (product + 3 * costs.PASS * height), probed))
        if is_stored(form):
            assembly = Assembly(form, axes)
            if fits(BYTES * assembly.work, 8 * (sum(form.shape) + form.sparse_entries)):
                found.append(Source(assembly.cost, lambda: _real(assembly, form, self, places)))
        return min(found, key=lambda source: source.cost)

    def matrix(self, source: Source, height: int) -> Any:
        """Build one that has no slices, with its rows and columns in their own order."""
        return with_all_rows(in_order(source.build(), self.length), height)[0]


def scaled(M: Any, rows: Array | None, columns: Array) -> Any:
    """Multiply the rows and the columns of a matrix in compressed rows."""
    data = M.data * columns[M.indices]
    if rows is not None:
        data *= np.repeat(rows, row_lengths(M))
    return scipy.sparse.csr_array((data, M.indices, M.indptr), M.shape)


def _real(assembly: Assembly, form: Form, reals: Reals, places: Array | None) -> Placed:
    """Return the matrix on real numbers, of which each complex one is two neighbours."""
    M, columns = assembly.matrix, assembly.positions(form, 1)
    if not reals.has_complex_data:
        return Placed(M, lambda v: assembly.slices(form.gather(v, 0), 0), columns)
    rows = assembly.positions(form, 0)
    if not assembly.coordinates.are_real:
        M = scipy.sparse.block_array([[M.real, -M.imag], [M.imag, M.real]], format="csr")
    if assembly.slice_count > 1 or not assembly.coordinates.are_real:
        columns = np.hstack([2 * columns, 2 * columns + 1])
    elif reals.is_complex:
        both = assembly.coordinates.of(2 * columns[0] * (1 + 1j) + 1j)
        columns = both.astype(np.intp)[None]
    if form.conjugated is not None:
        signs = np.concatenate([np.ones(rows.shape[1]), 1.0 - 2 * form.conjugated[rows[0]]])
        M = scaled(M, signs, np.ones(M.shape[1]))
    rows = np.hstack([2 * rows, 2 * rows + 1])
    if places is not None:
        is_kept = places[rows[0]] >= 0
        M, rows = M[is_kept], places[rows[:, is_kept]]
    M.eliminate_zeros()
    return in_order(Placed(M, lambda v: v[rows], columns), reals.length)


def in_order(placed: Placed, length: int) -> Placed:
    """Put the columns of a single problem in the program's order, with any that it lacks."""
    M, rows, columns = placed
    if len(columns) > 1:
        return placed
    M = scipy.sparse.csr_array((M.data, columns[0][M.indices], M.indptr), (M.shape[0], length))
    return Placed(M, rows, np.arange(length)[None])


def with_all_rows(placed: Placed, height: int) -> tuple[Any, Array]:
    """Sort the rows, and add those that the form has dropped since they are zero."""
    M, rows = placed.matrix, placed.rows(np.arange(height))
    if rows.size < height:
        rows = np.concatenate([rows[0], np.setdiff1d(np.arange(height), rows)])[None]
        M = scipy.sparse.vstack([M, scipy.sparse.csr_array((height - M.shape[0], M.shape[1]))])
    if (np.diff(rows[0]) < 0).any():
        order = np.argsort(rows[0])
        M, rows = M.tocsr()[order], rows[:, order]
    return M.tocsr(), rows
