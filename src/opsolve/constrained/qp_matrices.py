"""The matrices of a program, for the engines that need more than its products."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .._arrays import Array, join
from .._memory import fits
from .._shapes import Shape
from .._trace import phase, recognise
from ..forms import costs
from ..forms.assembly import is_stored
from ..forms.form import Form
from ..forms.splitting import idle_axes
from ..problems.reals import BYTES, Placed, in_order, scaled, with_all_rows
from .program import Equilibration, Program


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
    #: The program, in their units. The copies share those.
    program: Program

    def fits_joined(self) -> bool:
        """Tell whether there is room for the matrices of all the copies."""
        return len(self.b) == 1 or fits(BYTES * len(self.b) * (self.L.nnz + self.G.nnz))

    def joined(self) -> Matrices:
        """Return all the copies as one problem."""
        unit = scipy.sparse.eye_array(len(self.b))
        L, G = (scipy.sparse.kron(unit, M, "csr") for M in (self.L, self.G))
        b, columns, rows = (each.reshape(1, -1) for each in (self.b, self.columns, self.rows))
        return Matrices(L, b, G, columns, rows, self.program)


class Assembler:
    """The cheapest way to a program's matrices: from their factors, or column by column."""

    def __init__(self, program: Program) -> None:
        self.program = program
        of_rows = program.related("constraints").form(
            program.stacked([each.op for each in program.rows])
        )
        forms = program.workspace.form(program.problem.inputs), of_rows
        recognise("Read as", forms[0].describe)
        #: The cost of one product with both, and with their adjoints.
        self.step = sum(map(costs.step, forms))
        #: How many numbers the data are.
        self.data = sum(sum(form.shape) + form.sparse_entries for form in forms)
        forms, axes = (forms, []) if program.has_terms else _sliced(*forms)
        if axes and not _keeps_cones_whole(program, axes, forms[0].terms[0].dims):
            axes = []
        self._sources = (
            program.source(forms[0], program.L, len(program.b), axes),
            program.source(forms[1], program.G, len(program.offset), axes, _real_rows(program)),
        )
        self.cost = sum(source.cost for source in self._sources)

    @cached_property
    def matrices(self) -> Matrices:
        """L and G, which are assembled when an engine first asks."""
        program = self.program
        L, M, G, at_rows, scaling = program.cached(
            "matrices", self._balanced, program.scaling.columns.min()
        )
        b = L.rows(program.b)
        b = np.pad(b, ((0, 0), (0, M.shape[0] - b.shape[1]))) if program.damp else b
        return Matrices(
            M, b, G, L.columns, at_rows, program.in_units(scaling) if len(b) > 1 else program
        )

    @phase("assembling the matrices")
    def _balanced(self) -> tuple[Placed, Any, Any, Array, Equilibration]:
        program, (L, G) = self.program, (source.build() for source in self._sources)
        if not np.array_equal(L.columns, G.columns):
            L, G = (in_order(each, program.length) for each in (L, G))
        of_rows, at_rows = with_all_rows(G, len(program.offset))
        columns, rows = map(np.copy, program.scaling)
        columns[L.columns], rows[at_rows] = columns[L.columns[0]], rows[at_rows[0]]
        units = 1 / columns[L.columns[0]]
        M = scaled(L.matrix, None, units)
        if program.damp:
            M = scipy.sparse.vstack([M, scipy.sparse.diags_array(program.damp * units)], "csr")
        return L, M, scaled(of_rows, rows[at_rows[0]], units), at_rows, Equilibration(columns, rows)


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
    curved = [each for each in program.sets.members if not each.is_polyhedral]
    copies, are_leading = math.prod(dims[axis] for axis in axes), axes == list(range(len(axes)))
    return all(are_leading and each.length % (copies * each.piece) == 0 for each in curved)


def _real_rows(program: Program) -> Array | None:
    """Return where each real number of the complex values lies in the program's, or −1."""
    if program.problem.b.dtype.kind == "f":
        return None
    is_kept = join([np.tile([True, each.is_complex], each.op.shape[0]) for each in program.rows])
    return np.where(is_kept, np.cumsum(is_kept) - 1, -1)
