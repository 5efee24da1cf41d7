"""The short path under linear constraints, for a problem that is small or is solved many times.

Its answer stands only if each of the optimality conditions holds to the rounding of its own
terms. Then neither units nor batches need a thought. Anything else goes the usual way.
"""

from __future__ import annotations

import contextlib
import math

import numpy as np

from .._arrays import EPS, Array, from_reals
from .._forcing import allows, is_forced
from ..accuracy.answer import Accuracy, Answer, attempt
from ..accuracy.point import TrialPoint
from ..accuracy.residuals import has_structure, normwise_residual
from ..inverses.base import BreakdownError
from ..inverses.regularity import unit_noise
from ..krylov.space import norm
from ..krylov.step import Status
from ..methods.table import NAMES
from .condensed import Condensed
from .engines import ENGINES
from .program import Program
from .sets import Box

#: The most real numbers in z: for one solve, and for a solver that keeps its factorisations.
_COLUMNS, _KEPT_COLUMNS = 60, 300
#: The most rows of the equations and the constraints together, for each of those numbers.
_ROWS = 10
#: A sum of zeros may be off by a rounding of this part of z. So no datum may be smaller than that.
_FLOOR = 1e-12
#: The likely error may be at most this part of x.
_ERROR = 1e-10


def answer_if_regular(program: Program) -> Answer | None:
    """Solve by `Condensed`, if the problem suits it and the answer is beyond doubt."""
    return attempt("short path", _answer, program) if _suits(program) else None


def _answer(program: Program) -> Answer | None:
    with contextlib.suppress(BreakdownError):
        if short := program.cached("short path", lambda: _built(program)):
            return short.answer(program, program.sets.as_box())
    return None


def _suits(program: Program) -> bool:
    problem, options = program.problem, program.problem.options
    if not program.sets.is_polyhedral:
        return False
    most = _KEPT_COLUMNS if program.workspace.is_persistent else _COLUMNS
    is_small = 0 < program.length <= most and len(program.b) + len(program.offset) <= _ROWS * most
    is_free_to_choose = (
        options.method == "auto" and allows("short", ENGINES) and not is_forced(NAMES)
    )
    asks_more = problem.seeks_multiplier or program.budget.spent()
    is_trusted = problem.inputs.trusted and all(each.op._ours for each in program.rows)
    return is_small and is_free_to_choose and is_trusted and not (asks_more or problem.is_single)


def _built(program: Program) -> _Short | None:
    with contextlib.suppress(BreakdownError, np.linalg.LinAlgError):
        return _Short(program)
    return None


class _Short:
    """The matrices in balanced units. The rows of G are the equalities, and then C."""

    def __init__(self, program: Program) -> None:
        self._columns, self._weights = program.scaling
        units = np.diag(1 / self._columns)
        M, G = program.L.forward(units).T, self._weights[:, None] * program.G.forward(units).T
        M = np.vstack([M, program.damp * units]) if program.damp else M
        is_equality = program.sets.repeated([each.is_equality for each in program.sets.members])
        # Which sides are there must not depend on the data, since a bound may be infinite today.
        has_lower, has_upper = (
            program.sets.repeated([r.has_side(side) for r in program.rows]) for side in (-1, 1)
        )
        parts = [np.flatnonzero(each) for each in (is_equality, has_upper, has_lower)]
        self._places, self._count = np.concatenate(parts), len(parts[0])
        self._signs = np.repeat([1.0, 1.0, -1.0], list(map(len, parts)))
        G = self._signs[:, None] * G[self._places]
        self._condensed = Condensed(M, G[: self._count], G[self._count :])
        self._matrices = M, G, abs(M), abs(G)
        self._noise = np.split(EPS * unit_noise(sum(G.shape), G.dtype, 0), [len(G)])

    def answer(self, program: Program, box: Box) -> Answer | None:
        """Solve for the program's data, or return None if a doubt remains."""
        places, q, condensed = self._places, self._count, self._condensed
        ends = np.where(self._signs > 0, box.upper[places], box.lower[places])
        h = self._signs * self._weights[places] * (ends - program.offset[places])
        b = np.concatenate([program.b, np.zeros(program.length)]) if program.damp else program.b
        M, G, M_sizes, G_sizes = self._matrices
        gradient = b @ M
        active = condensed.active(gradient, h[:q], h[q:])
        numbers, z, y, misses = q + active.numbers, np.zeros(len(gradient)), np.zeros(len(h)), h
        for _ in range(2):  # the second makes each error small beside its own entry
            dz, dv, dy = condensed.step(active, gradient, misses[:q], misses[numbers])
            z, y[:q], y[numbers] = z + dz, y[:q] + dv, np.maximum(y[numbers] + dy, 0)
            r, misses = b - M @ z, h - G @ z
            gradient = r @ M - y @ G

        floor = _FLOOR * (norm(z) + norm(b))
        entries, data = abs(z) + floor, abs(np.concatenate([b, h]))
        in_residual = M_sizes @ entries + data[: len(b)]
        in_values = G_sizes @ entries + data[len(b) :]
        in_gradient = in_residual @ M_sizes + abs(y) @ G_sizes
        rounding, excess = program.problem.rounding, -misses
        excess[:q], excess[numbers] = abs(misses[:q]), abs(misses[numbers])
        is_feasible = (excess <= rounding * in_values).all() and excess.max() < math.inf
        is_stationary = (abs(gradient) <= rounding * in_gradient).all()
        if not (is_feasible and is_stationary and floor <= data.min(initial=floor, where=data > 0)):
            return None
        in_values *= self._noise[0]
        error = condensed.step(
            active, in_gradient * self._noise[1], in_values[:q], in_values[numbers]
        )[0]

        is_met = not program.damp and (abs(r) <= rounding * in_residual).all()
        on_rows = np.bincount(places, self._signs * y, len(self._weights)) * self._weights
        point = _point(program, z / self._columns, floor / self._columns.max(), on_rows)
        point.optimality = norm(gradient * self._columns)
        relative_error = EPS + norm(error / self._columns) / (norm(point.x) or math.nan)
        if not (relative_error <= _ERROR and has_structure(point)):
            return None
        is_solved = is_met and normwise_residual(point, 0) <= 1
        program.budget.record(point.misfit, point.optimality)
        if len(h) > q:  # like any engine for inequalities, it shows its answer as one step
            program.budget.tick(point.misfit, point.optimality, lambda: point.z)
        return Answer(
            point,
            Status.SOLVED if is_solved else Status.MINIMISED,
            "active-set" if len(h) > q else "direct-dense",
            Accuracy(relative_error, unique=True, inherent=True),
        )


def _point(program: Program, z: Array, floor: float, y: Array) -> TrialPoint:
    """Return the user's point, exactly on the bounds that it touches and on any given entries."""
    problem, bounds = program.problem, program.bounds
    x = problem.lift(from_reals(z, program.is_complex))
    extent = abs(x) if problem.centre is None else abs(x) + abs(problem.centre)
    x = bounds.imposed(x, problem.rounding * (extent + floor))
    x = bounds.with_given_entries(x)
    point = TrialPoint(problem, problem.coordinates(x), x=x)
    point.multipliers = program.multipliers(y)
    return point
