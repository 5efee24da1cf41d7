"""A constrained problem as its methods see it, in real numbers and in double precision:

    minimise ‖L z − b‖² + damp² ‖z‖²  subject to  G z + offset ∈ sets.

At the answer, Lᵀ (b − L z) − damp² z = Gᵀ y, where the multiplier y is an excess over the sets.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import cached_property, reduce
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._arrays import Array, compact, from_reals, to_reals
from ..forms.balancing import WELL_SCALED, spread
from ..krylov.budget import Budget
from ..krylov.space import SERIAL, Map, norm
from ..operators.base import Operator
from ..operators.composite import total
from ..problems.inputs import Inputs
from ..problems.problem import Problem
from ..problems.reals import Reals
from ..solvers.workspace import Workspace
from .rows import Rows
from .sets import Sets, geometric_mean, join

T = TypeVar("T")


class Iterate(NamedTuple):
    """What a method reports after each step."""

    z: Array
    y: Array
    #: Its estimate of the least ``rtol`` that the point would pass.
    distance: float
    #: How far the value lies outside the sets, in the method's own units.
    violation: float
    #: Its estimate of ‖L z − b‖.
    misfit: float
    #: The likely error in z, if the method has gone as far as rounding allows.
    error: float | None = None
    is_unique: bool = False


class Equilibration(NamedTuple):
    """Units in which the columns of L, and then the rows of G, have about the size 1."""

    #: One for each real number of z, which is multiplied by it. So are the rows, by theirs.
    columns: Array
    rows: Array


class Program(Reals):
    """The maps, the right side and the sets."""

    #: Whether the caller only asks if the constraints conflict, and needs no minimiser.
    only_seeks_conflict = False

    def __init__(
        self, problem: Problem, rows: Sequence[Rows], workspace: Workspace, budget: Budget
    ) -> None:
        assert problem.inputs.explicit
        super().__init__(problem)
        self.rows, self.damp = rows, problem.damp
        #: What has been computed from the equations, and what the solve may spend.
        self.workspace, self.budget = workspace, budget
        self.op = problem.inputs.explicit.op
        self.b = to_reals(problem.b, self.has_complex_data)
        self.sets = Sets([each.set for each in rows])
        self.has_terms = any(each.constraint.term for each in rows)
        #: How often Gᵀ has been applied, which each step of any iteration does once.
        self.products = 0
        self._constant = join([each.constant for each in rows])
        self.offset = self._constant if problem.centre is None else self.value(problem.centre)

    @property
    def has_equations(self) -> bool:
        """Whether L has an entry. Beside a cost, the equations may have been left out."""
        return bool(self.problem.scales.largest_column)

    @property
    def G(self) -> Map:
        """The linear part of the constraints."""
        return Map(lambda z: self._linear(self.expand(z)), self._adjoint, SERIAL)

    def on(self, problem: Problem, rows: Sequence[Rows]) -> Program:
        """Return a program with other constraints or another radius, on the same equations."""
        other = Program(problem, rows, self.workspace, self.budget)
        other.only_seeks_conflict = self.only_seeks_conflict
        return other

    @cached_property
    def key(self) -> Hashable:
        """What must be the same, beside the coefficients, for an earlier solve's work to serve."""
        has_constant_rows = any(each.is_constant for each in self.rows)
        shapes = tuple((each.constraint.kind, each.shape) for each in self.rows)
        return object() if has_constant_rows else (self.damp, self.problem.b.dtype, shapes)

    def cached(self, name: Any, make: Callable[[], T], *more: Hashable) -> T:
        """Return what depends only on the operators and ``more``, perhaps from an earlier solve."""
        return self.workspace.cached(name, self.workspace.is_persistent and (self.key, more), make)

    def related(self, name: Any, key: Any = None) -> Workspace:
        """Return the store of an operator that is made of these."""
        return self.workspace.related(name, self.workspace.is_persistent and (self.key, key))

    def tick(self, step: Iterate) -> bool:
        """Count a step and show it. Return True if the callback asks to stop."""
        return self.budget.tick(
            step.misfit,
            step.distance * step.misfit,
            lambda: self.problem.rounded(from_reals(step.z, self.is_complex)),
        )

    def value(self, x: Array) -> Array:
        """Return the constraints' values at these entries."""
        return self._linear(x.astype(np.promote_types(x.dtype, float))) + self._constant

    def holds_row_by_row(self, x: Array) -> bool:
        """Tell whether each value is zero to the rounding of its own terms."""
        sizes = join([each.repeated(each.magnitudes(abs(x))) for each in self.rows])
        return bool((abs(self.value(x)) <= 4 * self.problem.rounding * sizes).all())

    def _linear(self, x: Array) -> Array:
        return join([each.forward(x) for each in self.rows])

    def _adjoint(self, y: Array) -> Array:
        self.products += 1
        pairs = zip(self.rows, self.sets.split(y), strict=True)
        return self.restrict(total(each.adjoint(part) for each, part in pairs))

    @cached_property
    def columns(self) -> Array:
        """The size of each column. It is that in the equations, where they have one."""
        return self.cached("columns", self._columns)

    def _columns(self) -> Array:
        columns = np.hypot(self.problem.scales.columns, self.damp)
        if self.has_terms and not columns.any():  # the widest term stands in for the equations
            terms = (each.sizes.columns(None) for each in self.rows if each.constraint.term)
            columns = max(terms, key=np.count_nonzero)
        for _ in range(3):
            if not columns.all():
                found = (each.sizes.columns(_weights(each, columns)) for each in self.rows)
                columns = np.where(columns > 0, columns, reduce(np.hypot, found))
        return np.where(columns > 0, columns, geometric_mean(columns))

    @cached_property
    def suggested(self) -> Array:
        """The size that its own data suggest for each coordinate: |Lᴴ b| over column size²."""
        return abs(self.problem.L.adjoint(self.problem.b)) / self.columns / self.columns

    @cached_property
    def demands(self) -> Array:
        """How far z = 0 is from each set, and from the zero of each term, with unit rows."""
        weights = next(self.scalings()).rows
        sets = self.sets.scaled(weights)
        pairs = zip(sets.members, sets.split(weights * self.offset), strict=True)
        return compact(join([own if each.is_finite else each.excess(own) for each, own in pairs]))

    def scalings(self) -> Iterator[Equilibration]:
        """Yield the units of the equations, and then the user's own if those are others."""
        yield self.cached("scaling", lambda: self._scaling(self.columns))
        if spread(self.columns) > WELL_SCALED:
            yield self._scaling(np.full(len(self.columns), self.columns.max()))

    def _scaling(self, columns: Array) -> Equilibration:
        rows = []
        for each, offset in zip(self.rows, self.sets.split(self.offset), strict=True):
            weights = each.repeated(_weights(each, columns))
            if offset.any() and not weights.any():  # the structure leaves it constant
                weights += (norm(self.b) or 1) / norm(offset)
            rows.append(each.set.admit(weights))
        return Equilibration(
            np.repeat(columns, 2) if self.is_complex else columns, compact(join(rows))
        )

    def stacked(self, operators: Sequence[Operator]) -> Inputs:
        """Return the inputs of another problem on the same z, with zeros on the right."""
        return self.problem.inputs.stacked(operators)


def _weights(rows: Rows, columns: Array) -> Array:
    """Return what brings each row to the size 1, or zero if it has no size."""
    sizes = rows.sizes.rows(np.where(columns > 0, 1 / columns, 0))
    return np.where(sizes > 0, 1 / sizes, 0)
