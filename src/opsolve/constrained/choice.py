"""Which model a Newton step should use, and what the step would cost."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .._memory import fits
from ..forms import costs
from ..forms.assembly import Assembly, assembly_of, idle_axes, is_stored
from ..forms.form import Form
from ..inverses.factorize import analyse
from ..solvers.known import Known
from .dense_model import DenseModel
from .iterative_model import LONG_ROW, IterativeModel
from .model import Model
from .program import Program, Scaling

#: The Newton steps that a solve usually takes.
_STEPS = 30
#: Factorisations must cost less than this many products, or else less than this.
_MOST_PRODUCTS, _MOST_COST = 30_000, 3e11


class Choice(NamedTuple):
    """A way to take Newton steps."""

    #: Of a whole solve, in products with the equations and the constraints, if that is known.
    cost: float
    build: Callable[[Scaling], Model]
    #: Whether it is so quick that nothing else need be tried first.
    is_quick: bool = False
    is_dense: bool = False


def choose(program: Program) -> Choice:
    """Return the cheapest factorisation, or else matrix-free steps."""
    problem, operators = program.problem, [each.op for each in program.rows]
    form = program.known.form(problem.inputs)
    of_rows = Known().form(program.stacked(operators))
    step, is_real = costs.step(form) + costs.step(of_rows), problem.b.dtype.kind == "f"
    if is_real and (found := _by_slices(program, form, of_rows, step)):
        return found
    m, n, p = len(program.b), program.length, len(program.offset)
    choices = []
    if fits(40 * n * (m + p + n + problem.inputs.columns)):
        cost = n * (step - 20 * costs.CALL + 4 * m * n) + _STEPS * n * (n + p) * (2 * n + 100)
        choices.append(Choice(cost / step, partial(_dense, program), cost < 3e8, True))
    if is_real and not any(each.is_quick for each in choices):
        choices += _sparse(program, Known().form(program.stacked([program.op, *operators])), step)
    # A factorisation is sure to get there, which is worth some time.
    affordable = [each for each in choices if each.cost < max(_MOST_PRODUCTS, _MOST_COST / step)]
    matrix_free = Choice(math.inf, partial(IterativeModel, program))
    return min(affordable, key=lambda each: each.cost, default=matrix_free)


def _dense(program: Program, scaling: Scaling) -> Model:
    unit, (columns, rows) = np.eye(program.length), (np.arange(len(s))[None] for s in scaling)
    matrices = program.L.forward(unit).T, program.G.forward(unit).T
    return DenseModel(program, scaling, (columns, rows), matrices, program.b[None])


def _by_slices(program: Program, form: Form, of_rows: Form, step: float) -> Choice | None:
    """Accept many small problems with one matrix, such as one for each pixel."""
    if not (is_stored(form) and is_stored(of_rows) and program.sets.as_box()):
        return None
    dims, axes = form.terms[0].dims, sorted(set(idle_axes(form)) & set(idle_axes(of_rows)))
    if not axes or of_rows.terms[0].dims != dims:
        return None
    L, G = (Assembly(each, axes[: len(dims) - 1]) for each in (form, of_rows))
    count, (p, n) = G.copies, G.shape
    if count == 1 or n > 200 or not fits(32 * n * (n + p) * count, 64 * count * n):
        return None

    def build(scaling: Scaling) -> Model:
        positions = G.positions(of_rows, 1), G.positions(of_rows, 0)
        B = L.slices(form.gather(program.b, 0), 0)
        return DenseModel(program, scaling, positions, (L.matrix.toarray(), G.matrix.toarray()), B)

    return Choice(_STEPS * count * n * n * (n + 10 * costs.PASS) / step, build, n <= 40, True)


def _sparse(program: Program, form: Form, step: float) -> list[Choice]:
    assembly = assembly_of(form)
    if assembly is None or assembly.work > 30 * sum(assembly.shape):
        return []
    rows, columns = (assembly.positions(form, side) for side in (0, 1))
    M = scipy.sparse.kron(scipy.sparse.eye_array(assembly.copies), assembly.matrix, "coo")
    M = scipy.sparse.csr_array((M.data, (rows.flat[M.row], columns.flat[M.col])), form.lengths)
    # A few very long rows are left out of the factorisation. The iteration makes up for that.
    is_kept = np.diff(M.indptr) <= max(100, 4 * math.sqrt(M.shape[1]))
    M = scipy.sparse.diags_array(1.0 * is_kept) @ M
    lengths = np.diff(M.indptr)
    is_border = (lengths > LONG_ROW) & (np.arange(len(lengths)) >= len(program.b))
    if (lengths[~is_border].astype(float) ** 2).sum() > 30 * M.nnz:
        return []
    cost, fill = _bordered(M[~is_border].T @ M[~is_border], M[is_border])
    if not fits(24 * fill):
        return []
    matrices: tuple[Any, Any] = M[: len(program.b)], M[len(program.b) :]
    cost = _STEPS * (cost + 30 * costs.SPARSE_CALL) / step
    return [Choice(cost, partial(IterativeModel, program, matrices=matrices))]


def _bordered(gram: Any, border: Any) -> tuple[float, float]:
    """Estimate the factorisation of a Gram matrix that has long rows below and beside it."""
    (cost, fill, *_), (p, n) = analyse(gram, is_definite=True), border.shape
    spread_to = border.nnz if gram.nnz <= n else p * n
    return (cost + 500 * spread_to + p * (spread_to + p * p), fill + 2 * spread_to + p * p)
