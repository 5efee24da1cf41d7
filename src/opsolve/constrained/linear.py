"""A program whose constraints are linear, as the engines on matrices take it."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array
from ..forms.balancing import reciprocals
from ..krylov.space import norm
from .bounds import CROSSING
from .program import Iterate, Program
from .qp_matrices import Matrices
from .sets import Box
from .tightest import EntryBounds


class Linear(NamedTuple):
    """Minimise ‖L z − b‖², where the *value* (z, G z) lies in the box.

    A multiplier y has the shape of the value. It is positive at an upper bound, and
    Lᵀ (b − L z) = (1, Gᵀ) y. Of several copies, b and the box have a row for each.
    """

    L: Any
    b: Array
    G: Any
    box: Box
    #: The precision of the data.
    eps: float
    #: Whether damping is among the rows of L, so that it has no null space.
    is_damped: bool = False

    @property
    def is_separable(self) -> bool:
        """Whether each equation has at most one entry, so that the cost is a weighted distance."""
        return bool(np.diff(self.L.indptr).max(initial=0) <= 1)

    def single(self) -> Linear:
        """Return the only copy, with vectors."""
        return self._replace(b=self.b[0], box=self.box[0])

    def value(self, z: Array) -> Array:
        """Return (z, G z)."""
        return np.concatenate([z, self.G @ z])


class QPSolution(NamedTuple):
    """Where an engine has ended."""

    z: Array
    y: Array
    #: The likely error in each entry of z. It is infinite where the engine has not finished.
    error: Array
    is_unique: bool = False

    @property
    def is_finished(self) -> bool:
        """Whether the engine takes it for the answer."""
        return bool(np.isfinite(self.error).all())


class Presolve:
    """From matrices to a `Linear` with data of about the size 1, and back.

    A row with one entry becomes a bound on z, and one that can never be active is left out.
    """

    def __init__(self, program: Program, matrices: Matrices) -> None:
        box = program.sets.scaled(matrices.scaling.rows).as_box()
        self._program, self._matrices, G = program, matrices, matrices.G
        offset = (matrices.scaling.rows * program.offset)[matrices.rows]
        box = Box(box.lower[matrices.rows] - offset, box.upper[matrices.rows] - offset)
        demand, rounding = abs(box.excess(0 * offset)), CROSSING * program.problem.rounding
        size = demand.max(initial=0)
        if not program.only_seeks_conflict:
            size = abs(matrices.b).max(initial=size)
        self._unit = float(reciprocals(np.array(size)))
        box = box.scaled(np.array(self._unit))

        # The weights make each row's terms about 1, so a row below rounding has cancelled.
        is_constant = abs(G) @ np.ones(G.shape[1]) <= rounding / CROSSING
        is_met = (demand <= rounding * size).all(axis=0)
        is_unbounded = ((box.lower == -math.inf) & (box.upper == math.inf)).all(axis=0)
        is_idle = (is_constant & is_met) | is_unbounded
        self._singles = np.flatnonzero((np.diff(G.indptr) == 1) & ~is_constant & ~is_idle)
        entries = self._on_entries(box)
        # Bounds that conflict stay rows, so that the search for a proof sees both.
        crossing = entries.lower - entries.upper
        if (conflicts := np.any(crossing > rounding * abs(entries.upper), axis=0)).any():
            self._singles = self._singles[~conflicts[self._entries]]
            entries = self._on_entries(box)
        is_general = ~is_idle
        is_general[self._singles] = False
        self._general = np.flatnonzero(is_general)
        box = Box(
            np.hstack([np.minimum(entries.lower, entries.upper), box.lower[:, self._general]]),
            np.hstack([entries.upper, box.upper[:, self._general]]),
        )
        self.linear = Linear(
            matrices.L,
            self._unit * matrices.b,
            G[self._general],
            box,
            program.problem.eps,
            bool(program.damp),
        )
        #: What each entry of z has been multiplied by, apart from a common factor.
        self.columns = matrices.scaling.columns[matrices.columns[0]]

    def _on_entries(self, box: Box) -> Box:
        """Return the tightest bounds on z, and note the rows that they come from."""
        G, singles, copies = self._matrices.G, self._singles, len(box.lower)
        self._entries, n = G.indices[G.indptr[singles]], G.shape[1]
        self._bounds = EntryBounds(
            np.add.outer(n * np.arange(copies), self._entries).ravel(),
            np.tile(G.data[G.indptr[singles]], copies),
            Box(box.lower[:, singles].ravel(), box.upper[:, singles].ravel()),
            copies * n,
        )
        return self._bounds.tightest()[np.arange(copies * n).reshape(copies, n)]

    def iterate(self, solution: QPSolution) -> Iterate:
        """Return a point in the program's order and units."""
        program, (*_, at_columns, at_rows, (columns, rows)) = self._program, self._matrices
        Y, n = solution.y.reshape(len(at_rows), -1), at_columns.shape[1]
        z, y = np.zeros(program.length), np.zeros(len(rows))
        z[at_columns] = solution.z.reshape(at_columns.shape)
        y[at_rows[:, self._general]] = Y[:, n:]
        y[at_rows[:, self._singles].ravel()] = self._bounds.multipliers(Y[:, :n].ravel())
        error = norm((solution.error.reshape(at_columns.shape) / self.columns).ravel()) / self._unit
        z, y = z / columns / self._unit, y * rows / self._unit
        return Iterate(z, y, 0.0, 0.0, math.nan, error, solution.is_unique)
