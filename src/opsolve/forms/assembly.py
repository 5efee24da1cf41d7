"""The matrix of a form on its structures' coordinates, straight from the factors."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from .. import _shapes
from .._arrays import Array, double_dtype, from_reals, row_lengths, to_reals
from .._shapes import MatrixShape
from . import costs
from .form import Form, TermSum, Variable, scattered
from .noise import added_up
from .splitting import idle_axes
from .terms import Term, kron_columns, sparse_product, unscaled_matrix


class Coordinates:
    """The numbers y on which a form has a matrix: real, if it is linear over the reals only."""

    def __init__(self, form: Form) -> None:
        self._form, self.are_real = form, form.is_real_linear

    def filling(self, variable: Variable) -> Any:
        """Return the sparse matrix from an unknown's y to its entries. None is the identity."""
        B = variable.filling
        if self._is_doubled(variable):
            B = scipy.sparse.eye_array(variable.size) if B is None else B
            return scipy.sparse.hstack([B, 1j * B], "csr")
        return B

    def _is_doubled(self, variable: Variable) -> bool:
        return self.are_real and not variable.is_real_linear

    @cached_property
    def _places(self) -> Array:
        """Where y lies among the real and imaginary parts of z, which alternate."""
        form = self._form
        pairs = zip(form.unknowns, form.split(2 * np.arange(form.shape[1]), 1), strict=True)
        return np.concatenate(
            [(at, at + 1) if self._is_doubled(X) else at for X, at in pairs], None
        )

    def of(self, z: Array) -> Array:
        """Return y."""
        return to_reals(z, True)[self._places] if self.are_real else z

    def back(self, y: Array) -> Array:
        """Return z."""
        return (
            from_reals(scattered(y, self._places, 2 * self._form.shape[1]), True)
            if self.are_real
            else y
        )


def support(variable: Variable) -> Array:
    """Return the entries that the structure lets vary."""
    B = variable.filling
    return np.arange(variable.size) if B is None else np.flatnonzero(row_lengths(B))


def pinned(variable: Variable) -> Array:
    """Return the entries that are fixed, other than by a skew symmetry."""
    if variable.filling is None:
        return np.zeros(0, np.intp)
    is_pinned = row_lengths(variable.filling) == 0
    if variable.outline.sign < 0 and not variable.is_real_linear:
        is_pinned[:: variable.shape[0] + 1] = False
    return np.flatnonzero(is_pinned)


def is_stored(form: Form) -> bool:
    """Tell whether all the factors and the structures are stored matrices."""
    has_matrices = not any(F.is_implicit for term in form.terms for F in term.factors)
    has_fillings = all(
        variable.basis is None or variable.filling is not None for variable in form.unknowns
    )
    return bool(form.equations) and has_matrices and has_fillings


def assembly_of(form: Form) -> Assembly | None:
    """Return a form's `Assembly`, if it is stored. The methods share one, by `Form.once`."""
    return Assembly(form) if is_stored(form) else None


class Assembly:
    """The sparse matrix of a form. If the form has idle axes, it is that of one slice."""

    def __init__(self, form: Form, axes: list[int] | None = None) -> None:
        """Slice along these idle axes, or else along all that leave the slices an axis."""
        self._axes = idle_axes(form)[: len(form.terms[0].dims) - 1] if axes is None else axes
        self._shapes = [e.terms[0].dimsd for e in form.equations], [form.terms[0].dims]
        self.slice_count = math.prod(form.terms[0].dims[axis] for axis in self._axes)
        # Even without slices it takes a copy, lest the form and this refer to each other.
        form = _slice(form, self._axes) if self._axes else replace(form)
        self.form, self.coordinates = form, Coordinates(form)

    def slices(self, v: Array, side: int) -> Array:
        """Return the form's b (side 0) or z (side 1) with one row for each slice."""
        if not self._axes:
            return v[None]
        front, parts = range(len(self._axes)), _shapes.unflatten(v, tuple(self._shapes[side]))
        stacks = [np.moveaxis(V, self._axes, front).reshape(self.slice_count, -1) for V in parts]
        return stacks[0] if len(stacks) == 1 else np.hstack(stacks)

    def positions(self, form: Form, side: int) -> Array:
        """Return where each slice's rows or columns lie in the problem of the whole form."""
        return self.slices(form.gather(np.arange(form.lengths[side]), side), side)

    def gather(self, v: Array, side: int) -> Array:
        """Return the form's b (side 0) or z (side 1) as the matrix has it, or a stack of slices."""
        if self._axes:
            return self.slices(v, side)
        if side:
            return self.coordinates.of(v)
        return np.concatenate([v.real, v.imag]) if self.coordinates.are_real else v

    def scatter(self, v: Array, side: int) -> Array:
        """Undo `gather`."""
        if self._axes:
            return scattered(v, self.slices(np.arange(v.size), side), v.size)
        if side:
            return self.coordinates.back(v)
        return v[: len(v) // 2] + 1j * v[len(v) // 2 :] if self.coordinates.are_real else v

    @property
    def shape(self) -> MatrixShape:
        """The shape of the matrix."""
        rows, columns = self.form.shape
        if not self.coordinates.are_real:
            return rows, columns
        return 2 * rows, len(self.coordinates.of(np.zeros(columns)))

    @property
    def cost(self) -> float:
        """The cost of assembling, in the units of `costs`."""
        return 20 * costs.PASS * self.work + costs.SPARSE_CALL * (15 + 8 * len(self.form.terms))

    @property
    def memory(self) -> float:
        """The numbers that assembling stores. They are complex if L has any that are."""
        return (3 if self.coordinates.are_real else 6) * self.work

    @cached_property
    def work(self) -> float:
        """Estimate the nonzeros that assembling has to go through."""
        count = 0.0
        for term in self.form.terms:
            entries = self.form.unknowns[term.unknown].nonzeros
            entries = entries if term.inner is None else term.inner.nnz
            if _keeps_few_rows(term):
                entries = term.width * term.outer.nnz / term.outer.shape[1]
            elif term.outer is not None and not term.is_bare:  # it may repeat rows
                entries *= max(term.outer.nnz / term.outer.shape[1], 1)
            count += entries * math.prod(F.nonzeros / F.shape[1] for F in term.factors)
        return count * (4 if self.coordinates.are_real else 1)

    @cached_property
    def matrix(self) -> Any:
        """The matrix, in compressed rows and in double precision."""
        form = self.form
        fillings = [self.coordinates.filling(variable) for variable in form.unknowns]
        grid: list[list[Any]] = [[None] * len(fillings) for _ in form.equations]
        for row, equation in zip(grid, form.equations, strict=True):
            for j in {term.unknown for term in equation.terms}:
                parts = [term_matrix(t, fillings[j]) for t in equation.terms if t.unknown == j]
                row[j] = added_up(parts, form.eps)
        M = grid[0][0] if len(grid) == len(fillings) == 1 else scipy.sparse.block_array(grid)
        if self.coordinates.are_real:
            M = scipy.sparse.vstack([M.real, M.imag])
        M = scipy.sparse.csr_array(M, dtype=double_dtype(M.dtype))
        M.eliminate_zeros()
        return M


def _slice(form: Form, axes: list[int]) -> Form:
    def cut(term: Term) -> Term:
        return Term(term.scale, tuple(F for k, F in enumerate(term.factors) if k not in axes))

    sums = [tuple(map(cut, equation.terms)) for equation in form.equations]
    equations = tuple(TermSum(terms, range(math.prod(terms[0].dimsd))) for terms in sums)
    return replace(form, equations=equations, unknowns=(Variable.free(sums[0][0].dims),))


def term_matrix(term: Term, filling: Any = None) -> Any:
    """Return the matrix of one term, without forming the columns that the structure leaves out."""
    inner = sparse_product(
        term.inner, filling.conj() if term.conjugate and filling is not None else filling
    )
    if _keeps_few_rows(term):
        used = np.unique(term.outer.indices)
        places = np.unravel_index(used, term.dimsd)
        rows = kron_columns([F.sparse().T for F in term.factors], places)
        return term.scale * sparse_product(term.outer[:, used] @ rows.T, inner)
    if (M := unscaled_matrix(term._replace(inner=inner))) is None:
        M = scipy.sparse.eye_array(term.width, format="csr")
    return term.scale * M.astype(double_dtype(M.dtype), copy=False)


def _keeps_few_rows(term: Term) -> bool:
    """Tell whether a term uses few entries of its product, as a trace does."""
    if term.outer is None or term.axes or term.is_bare:
        return False
    return 4 * term.outer.nnz < term.outer.shape[1]
