"""A program whose constraints are linear, as the engines on matrices take it."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array, max_entry, row_lengths
from ..forms import costs
from ..forms.balancing import reciprocals
from ..inverses.matrices import dense_gram, gram_costs
from ..krylov.space import norm
from ..solvers.workspace import Workspace
from .bounds import CROSSING, EntryBounds
from .program import Iterate
from .qp_matrices import Matrices
from .sets import Box

#: A matrix with more than this share of nonzeros is stored dense.
_DENSE_SHARE = 0.15


@dataclass
class Linear:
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
    is_damped: bool
    #: The side on which each value was active, when block pivoting last came to an end.
    sides: Array | None = field(default=None, init=False)
    #: Keeps the factorisation for the latest active set.
    memo: Workspace = field(default_factory=partial(Workspace, is_persistent=True), init=False)

    @property
    def is_separable(self) -> bool:
        """Whether each equation has at most one entry, so that the cost is a weighted distance."""
        return bool(max_entry(row_lengths(self.L)) <= 1)

    @cached_property
    def stored(self) -> Any:
        """L, in the storage in which its products are quickest."""
        return _dense_if_full(self.L)

    @cached_property
    def transposed(self) -> Any:
        """Lᵀ, likewise. Transposing a small sparse matrix takes longer than its product."""
        return self.stored.T

    @cached_property
    def sizes(self) -> tuple[Any, Any]:
        """|L| and |G|."""
        return abs(self.stored), abs(self.G)

    @cached_property
    def gram(self) -> Any:
        """LᵀL, by a sparse product or by a dense one."""
        L, (by_pairs, as_dense) = self.L, gram_costs(self.L)
        if np.minimum(by_pairs, as_dense).sum() + costs.PASS * L.shape[1] ** 2 < by_pairs.sum():
            return dense_gram(L)
        return _dense_if_full((L.T @ L).tocsr())

    @cached_property
    def is_diagonal(self) -> bool:
        """Whether LᵀL is diagonal and regular."""
        return self.is_separable and bool(self.gram.diagonal().all())

    def value(self, z: Array) -> Array:
        """Return (z, G z)."""
        return np.concatenate([z, self.G @ z])


def _dense_if_full(M: Any) -> Any:
    return M.toarray() if M.nnz > _DENSE_SHARE * math.prod(M.shape) else M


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

    def __init__(self, matrices: Matrices) -> None:
        self._matrices, program, G = matrices, matrices.program, matrices.G
        box = program.balanced_sets.as_box()[matrices.rows]
        offset = (program.scaling.rows * program.offset)[matrices.rows]
        box = Box(box.lower - offset, box.upper - offset)
        demand, rounding = abs(box.excess(0 * offset)), CROSSING * program.problem.rounding
        size = max_entry(demand)
        if not program.only_seeks_conflict:
            size = abs(matrices.b).max(initial=size)
        self._unit = float(reciprocals(np.array(size)))
        box = box.scaled(np.array(self._unit))

        # The weights make each row's terms about 1, so a row below rounding has cancelled.
        is_constant = abs(G) @ np.ones(G.shape[1]) <= rounding / CROSSING
        is_met = (demand <= rounding * size).all(axis=0)
        is_unbounded = ((box.lower == -math.inf) & (box.upper == math.inf)).all(axis=0)
        is_idle = (is_constant & is_met) | is_unbounded
        self._singles = np.flatnonzero((row_lengths(G) == 1) & ~is_constant & ~is_idle)
        entries = self._on_entries(box)
        # Bounds that conflict stay rows, so that the search for a proof sees both.
        crossing = entries.lower - entries.upper
        if (conflicts := np.any(crossing > rounding * abs(entries.upper), axis=0)).any():
            self._singles = self._singles[~conflicts[self._entries]]
            entries = self._on_entries(box)
        is_general = ~is_idle
        is_general[self._singles] = False
        #: The rows of G that stay rows.
        self.general = np.flatnonzero(is_general)
        box = Box(
            np.hstack([np.minimum(entries.lower, entries.upper), box.lower[:, self.general]]),
            np.hstack([entries.upper, box.upper[:, self.general]]),
        )
        self.linear = Linear(
            matrices.L,
            self._unit * matrices.b,
            G[self.general],
            box,
            program.problem.eps,
            bool(program.damp),
        )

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
        *_, at_columns, at_rows, program = self._matrices
        columns, rows = program.scaling
        Y, n = solution.y.reshape(len(at_rows), -1), at_columns.shape[1]
        z, y = np.zeros(program.length), np.zeros(len(rows))
        z[at_columns] = solution.z.reshape(at_columns.shape)
        y[at_rows[:, self.general]] = Y[:, n:]
        y[at_rows[:, self._singles].ravel()] = self._bounds.multipliers(Y[:, :n].ravel())
        error = norm(solution.error / columns[at_columns.ravel()]) / self._unit
        z, y = z / columns / self._unit, y * rows / self._unit
        return Iterate(z, y, 0.0, 0.0, math.nan, error, solution.is_unique)
