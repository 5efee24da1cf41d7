"""A constrained problem as its methods see it, in real numbers and in double precision:

    minimise ‖L z − b‖² + damp² ‖z‖²  subject to  G z + offset ∈ sets.

At the answer, Lᵀ (b − L z) − damp² z = Gᵀ y, where the multiplier y is an excess over the sets.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import cached_property, reduce
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._arrays import Array, compact, double_dtype, from_reals, join, quotients, to_reals
from ..accuracy.answer import Answer
from ..accuracy.point import TrialPoint
from ..krylov.budget import Budget
from ..krylov.space import SERIAL, Map, norm
from ..krylov.step import Status
from ..operators.base import Operator
from ..operators.composite import total
from ..problems.inputs import Inputs
from ..problems.problem import Problem
from ..problems.reals import Reals
from ..solvers.workspace import Workspace
from .bounds import Bounds
from .rows import Rows, ball
from .sets import Sets, with_typical

T = TypeVar("T")


class Iterate(NamedTuple):
    """What a method reports after each step."""

    z: Array
    y: Array
    #: Its estimate of the least ``rtol`` that the point would pass.
    distance: float = math.inf
    #: How far the value lies outside the sets, in the method's own units.
    violation: float = math.inf
    #: Its estimate of ‖L z − b‖.
    misfit: float = math.nan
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
        super().__init__(problem)
        self.rows, self.damp = rows, problem.damp
        #: What has been computed from the equations, and what the solve may spend.
        self.workspace, self.budget = workspace, budget
        self.op = problem.inputs.op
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

    @cached_property
    def bounds(self) -> Bounds:
        """What the constraints ask of single entries."""
        return Bounds(self.problem, self.rows, self.workspace)

    def on(self, problem: Problem, rows: Sequence[Rows]) -> Program:
        """Return a program with these constraints restated or another damping."""
        other = Program(problem, rows, self.workspace, self.budget)
        other.only_seeks_conflict, other.bounds = self.only_seeks_conflict, self.bounds
        return other

    def with_radius(self, rows: Sequence[Rows]) -> Program:
        """Return the program with these constraints, and with any radius as one more."""
        problem = self.problem
        return self.on(problem, [*rows, ball(problem)] if problem.radius < math.inf else rows)

    @cached_property
    def _key(self) -> Hashable:
        """What must be the same, beside the coefficients, for an earlier solve's work to serve."""
        if not self.workspace.is_persistent or any(each.is_constant for each in self.rows):
            return object()
        return self.damp, self.problem.b.dtype, *((r.constraint.kind, r.shape) for r in self.rows)

    def cached(self, name: Any, make: Callable[[], T], key: Any = None) -> T:
        """Return what depends only on the operators and the key, perhaps from an earlier solve."""
        # The same solve may have these constraints merged, or beside a ball.
        return self.workspace.cached((name, len(self.rows)), (self._key, key), make)

    def related(self, name: Any, key: Any = None) -> Workspace:
        """Return the store of an operator that is made of these."""
        return self.workspace.related(name, (self._key, key))

    def start(self) -> Iterate:
        """Return the user's first guess or zero, with no multiplier."""
        z = self.problem.zeros() if self.problem.start is None else self.problem.start
        return Iterate(
            compact(to_reals(z, self.is_complex)), np.broadcast_to(0.0, len(self.offset))
        )

    def unsolved(self, status: Status, conflict: Sequence[str] = ()) -> Answer:
        """Return the answer of a solve in which no method has run."""
        point = TrialPoint(self.problem, self.problem.zeros())
        return Answer(point, status, "none", certificate_support=conflict)

    def as_one_step(self, step: Iterate, answer: Answer) -> Answer:
        """Count and show what an exact engine has found. A callback may stop the solve there."""
        must_stop = self.tick(step._replace(misfit=answer.point.misfit, distance=0))
        return (
            answer._replace(status=Status.STOPPED)
            if must_stop and not answer.has_converged
            else answer
        )

    def tick(self, step: Iterate) -> bool:
        """Count a step and show it. Return True if the callback asks to stop."""
        return self.budget.tick(
            step.misfit,
            step.distance * step.misfit,
            lambda: self.problem.rounded(from_reals(step.z, self.is_complex)),
        )

    def value(self, x: Array) -> Array:
        """Return the constraints' values at these entries."""
        return self._linear(x.astype(double_dtype(x.dtype))) + self._constant

    def parts(self, v: Array) -> Iterator[tuple[Rows, Array]]:
        """Yield each constraint, with its part of a value or of a multiplier."""
        return zip(self.rows, self.sets.split(v), strict=True)

    def multipliers(self, y: Array) -> list[Array]:
        """Return each constraint's multiplier, in its own dtype."""
        return [from_reals(own, rows.is_complex) for rows, own in self.parts(y)]

    def magnitudes(self, x: Array) -> Array:
        """Return the size of what each real number of the value adds up, given |x|."""
        return join([each.repeated(each.magnitudes(x)) for each in self.rows])

    def dual_sizes(self, y: Array) -> Array:
        """Return the size of what each coordinate of Gᵀ y adds up."""
        return reduce(
            np.hypot, (rows.sizes.columns(rows.joined(own)) for rows, own in self.parts(y))
        )

    def _linear(self, x: Array) -> Array:
        return join([each.forward(x) for each in self.rows])

    def _adjoint(self, y: Array) -> Array:
        self.products += 1
        return self.restrict(total(each.adjoint(own) for each, own in self.parts(y)))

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
        return with_typical(columns)

    @cached_property
    def suggested(self) -> Array:
        """The size that its own data suggest for each coordinate: |Lᴴ b| over column size²."""
        return abs(self.problem.L.adjoint(self.problem.b)) / self.columns / self.columns

    @cached_property
    def demands(self) -> Array:
        """How far z = 0 is from each set, and from the zero of each term, with unit rows."""
        pairs = self.balanced_sets.parts(self.scaling.rows * self.offset)
        return compact(join([own if each.is_finite else each.excess(own) for each, own in pairs]))

    @cached_property
    def scaling(self) -> Equilibration:
        """The units in which its methods work. They are those of the equations, unless given."""
        return self.cached("scaling", lambda: self.equilibration(self.columns))

    @cached_property
    def balanced_sets(self) -> Sets:
        """The sets of the values in those units."""
        return self.sets.scaled(self.scaling.rows)

    def in_units(self, scaling: Equilibration) -> Program:
        """Return the same program, whose methods work in other units."""
        other = self.on(self.problem, self.rows)
        other.scaling, other.columns, other.demands = scaling, self.columns, self.demands
        return other

    def equilibration(self, columns: Array) -> Equilibration:
        """Return the units that go with these sizes of the columns."""
        rows = []
        for each, offset in self.parts(self.offset):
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
    sizes = rows.sizes.rows(quotients(1, columns))
    return quotients(1, sizes)
