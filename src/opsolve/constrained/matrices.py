"""The matrices of a program, for the engines that need more than its products."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .._arrays import Array, Function
from .._memory import fits
from .._shapes import Shape
from ..forms import costs
from ..forms.assembly import Assembly, idle_axes, is_stored
from ..forms.form import Form
from ..krylov.space import Map
from .program import Program, Scaling
from .sets import Box, join

#: The bytes that an engine holds for each nonzero, in all its copies.
_BYTES = 60


class Matrices(NamedTuple):
    """L and G in compressed rows and balanced units, with the damping as further rows of L.

    Problems that share them, such as one for each pixel, are *copies*. The arrays have a row for
    each copy.
    """

    L: Any
    b: Array
    G: Any
    #: Where each copy's z and its constraints' rows lie in the program.
    columns: Array
    rows: Array
    scaling: Scaling

    def fits_joined(self) -> bool:
        """Tell whether there is room for the matrices of all the copies."""
        return len(self.b) == 1 or fits(_BYTES * len(self.b) * (self.L.nnz + self.G.nnz))

    def joined(self) -> Matrices:
        """Return all the copies as one problem."""
        if len(self.b) == 1:
            return self
        unit = scipy.sparse.eye_array(len(self.b))
        L, G = (scipy.sparse.kron(unit, M, "csr") for M in (self.L, self.G))
        b, columns, rows = (each.reshape(1, -1) for each in (self.b, self.columns, self.rows))
        return Matrices(L, b, G, columns, rows, self.scaling)


class _Placed(NamedTuple):
    """A real matrix, and where each copy's rows and columns lie."""

    matrix: Any
    #: Takes each copy's part from a vector with an entry for each row.
    rows: Function
    columns: Array


class _Source(NamedTuple):
    cost: float
    build: Callable[[], _Placed]


class Assembler:
    """The cheapest way to a program's matrices: from their factors, or column by column."""

    def __init__(self, program: Program) -> None:
        self._program = program
        of_rows = program.related("constraints").form(
            program.stacked([each.op for each in program.rows])
        )
        forms = program.known.form(program.problem.inputs), of_rows
        #: The cost of one product with both, and with their adjoints.
        self.step = sum(map(costs.step, forms))
        forms, axes = _sliced(*forms)
        if axes and not _keeps_cones_whole(program, axes, forms[0].terms[0].dims):
            axes = []
        self._sources = (
            self._source(forms[0], axes, program.L, len(program.b), None),
            self._source(forms[1], axes, program.G, len(program.offset), _real_rows(program)),
        )
        self.cost = sum(source.cost for source in self._sources)

    def _source(
        self, form: Form, axes: list[int], L: Map, height: int, places: Array | None
    ) -> _Source:
        program, n = self._program, self._program.length

        def probed() -> _Placed:
            matrix = _compressed(L.forward(np.eye(n)).T)
            return _Placed(matrix, np.atleast_2d, np.arange(n)[None])

        found = [_Source(math.inf, probed)]
        if not axes and fits(_BYTES * n * (height + program.problem.inputs.columns)):
            product = costs.step(form) / 2 - (5 + 2 * form.spelt_terms) * costs.CALL
            found.append(_Source(n * (product + 3 * costs.PASS * height), probed))
        if is_stored(form):
            assembly = Assembly(form, axes)
            if fits(_BYTES * assembly.work, 8 * (sum(form.shape) + form.sparse_entries)):
                found.append(_Source(assembly.cost, lambda: _real(assembly, form, program, places)))
        return min(found, key=lambda source: source.cost)

    def matrices(self, scaling: Scaling) -> Matrices:
        """Assemble them."""
        program = self._program
        L, M, G, at_rows, scaling = program.kept(
            ("matrices", scaling.columns.min()), lambda: self._balanced(scaling)
        )
        b = L.rows(program.b)
        return Matrices(
            M,
            np.pad(b, ((0, 0), (0, M.shape[0] - b.shape[1]))) if program.damp else b,
            G,
            L.columns,
            at_rows,
            scaling,
        )

    def _balanced(self, scaling: Scaling) -> tuple[_Placed, Any, Any, Array, Scaling]:
        program, (L, G) = self._program, (source.build() for source in self._sources)
        if not np.array_equal(L.columns, G.columns):
            L, G = (_in_order(each, program.length) for each in (L, G))
        of_rows, at_rows = _with_all_rows(G, len(program.offset))
        columns, rows = scaling.columns.copy(), scaling.rows.copy()
        columns[L.columns], rows[at_rows] = columns[L.columns[0]], rows[at_rows[0]]
        units = 1 / columns[L.columns[0]]
        M = scaled(L.matrix, None, units)
        if program.damp:
            M = scipy.sparse.vstack([M, scipy.sparse.diags_array(program.damp * units)], "csr")
        return L, M, scaled(of_rows, rows[at_rows[0]], units), at_rows, Scaling(columns, rows)


def scaled(M: Any, rows: Array | None, columns: Array) -> Any:
    """Multiply the rows and the columns of a matrix in compressed rows."""
    data = M.data * columns[M.indices]
    if rows is not None:
        data *= np.repeat(rows, np.diff(M.indptr))
    return scipy.sparse.csr_array((data, M.indices, M.indptr), M.shape)


def _compressed(M: Array) -> Any:
    """Convert a dense matrix, in a third of the time that SciPy takes."""
    is_stored = M != 0
    pointers = np.concatenate([[0], np.cumsum(is_stored.sum(axis=1))])
    columns = np.broadcast_to(np.arange(M.shape[1]), M.shape)[is_stored]
    return scipy.sparse.csr_array((M[is_stored], columns, pointers), M.shape)


def _sliced(form: Form, of_rows: Form) -> tuple[tuple[Form, Form], list[int]]:
    """Return the forms, and any axes on which neither acts."""
    forms = form, of_rows
    if all(is_stored(each) and len(each.unknowns) == 1 and each.is_free for each in forms):
        dims = form.terms[0].dims
        alike = tuple(
            each._replace(terms=tuple(term.on(dims) for term in each.terms))
            for each in of_rows.equations
        )
        of_rows = replace(of_rows, equations=alike)
        is_whole = all(each.shape == each.lengths for each in forms)
        if is_whole and of_rows.terms[0].dims == dims:
            axes = sorted(set(idle_axes(form)) & set(idle_axes(of_rows)))
            return (form, of_rows), axes[: len(dims) - 1]
    return forms, []


def _keeps_cones_whole(program: Program, axes: list[int], dims: Shape) -> bool:
    """Tell whether each matrix in a cone, and any ball, would lie within one copy."""
    curved = [each for each in program.sets.members if not isinstance(each, Box)]
    copies, are_leading = math.prod(dims[axis] for axis in axes), axes == list(range(len(axes)))
    return all(are_leading and each.length % (copies * each.piece) == 0 for each in curved)


def _real_rows(program: Program) -> Array | None:
    """Return where each real number of the complex values lies in the program's, or −1."""
    if program.problem.b.dtype.kind == "f":
        return None
    is_kept = join([np.tile([True, each.is_complex], each.op.shape[0]) for each in program.rows])
    return np.where(is_kept, np.cumsum(is_kept) - 1, -1)


def _real(assembly: Assembly, form: Form, program: Program, places: Array | None) -> _Placed:
    """Return the matrix on real numbers, of which each complex one is two neighbours."""
    M, columns = assembly.matrix, assembly.positions(form, 1)
    if program.problem.b.dtype.kind == "f":
        return _Placed(M, lambda v: assembly.slices(form.gather(v, 0), 0), columns)
    rows = assembly.positions(form, 0)
    if not assembly.coordinates.are_real:
        M = scipy.sparse.block_array([[M.real, -M.imag], [M.imag, M.real]], format="csr")
    if assembly.copies > 1 or not assembly.coordinates.are_real:
        columns = np.hstack([2 * columns, 2 * columns + 1])
    elif program.is_complex:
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
    return _in_order(_Placed(M, lambda v: v[rows], columns), program.length)


def _in_order(placed: _Placed, length: int) -> _Placed:
    """Put the columns of a single problem in the program's order, with any that it lacks."""
    M, rows, columns = placed
    if len(columns) > 1:
        return placed
    M = scipy.sparse.csr_array((M.data, columns[0][M.indices], M.indptr), (M.shape[0], length))
    return _Placed(M, rows, np.arange(length)[None])


def _with_all_rows(placed: _Placed, height: int) -> tuple[Any, Array]:
    """Sort the rows, and add those that the form has dropped since they are zero."""
    M, rows = placed.matrix, placed.rows(np.arange(height))
    if rows.size < height:
        rows = np.concatenate([rows[0], np.setdiff1d(np.arange(height), rows)])[None]
        M = scipy.sparse.vstack([M, scipy.sparse.csr_array((height - M.shape[0], M.shape[1]))])
    if (np.diff(rows[0]) < 0).any():
        order = np.argsort(rows[0])
        M, rows = M.tocsr()[order], rows[:, order]
    return M.tocsr(), rows
