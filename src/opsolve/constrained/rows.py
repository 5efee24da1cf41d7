"""The constraints of a solve, and each one's rows as real numbers."""

from __future__ import annotations

import enum
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .. import _shapes
from .._arrays import Array, Pair, compact, from_reals, to_reals
from .._shapes import Shape
from ..forms.form import Memo
from ..forms.read_terms import picked_entries
from ..forms.sizes import Measure, Sizes, absolute
from ..krylov.space import norm
from ..operators.base import Operator
from ..problems.inputs import entries_of
from ..problems.problem import Problem
from .sets import Ball, Box, Cone, Set, Zero


class Kind(enum.Enum):
    """What a constraint asks of its value."""

    ZERO = enum.auto()
    BETWEEN = enum.auto()
    SEMIDEFINITE = enum.auto()
    WITHIN_RADIUS = enum.auto()
    #: A term of the cost or a ball of its norm, and one whose value must be real.
    TERM = enum.auto()
    REAL_TERM = enum.auto()


class Constraint(NamedTuple):
    """A condition on op(x) + constant, where x holds all the unknowns."""

    name: str
    kind: Kind
    op: Operator
    shape: Shape
    #: These are flat.
    constant: Array
    lower: Array | float = 0.0
    upper: Array | float = 0.0
    #: If it stands for several of the user's constraints, the one behind each entry of the value.
    row_names: Sequence[str] = ()
    #: If the constant is a sum, the size of what each of its entries adds up.
    constant_sizes: Array | None = None
    #: For a cone, the mask of the diagonal entries that other constraints force to zero.
    vanishing: Array | None = None
    #: For a term, its function on values that are complex or not.
    term: Callable[..., Set] | None = None


def _fact(find: Callable[[Rows], Any]) -> Any:
    """Make a property of what depends on the operator alone, and keep it among the facts."""

    def cached(rows: Rows) -> Any:
        if find not in rows._facts:
            rows._facts[find] = find(rows)
        return rows._facts[find]

    return property(cached)


class Rows:
    """One constraint of a problem: its value, its sizes and its set."""

    def __init__(self, problem: Problem, constraint: Constraint, facts: Memo) -> None:
        """An earlier solve may have left ``facts`` about the operator."""
        self._facts = facts
        self._problem, self.constraint = problem, constraint
        self.name, kind, self.op, self.shape = constraint[:4]
        is_complex, is_ordered = problem.b.dtype.kind == "c", kind in (Kind.BETWEEN, Kind.REAL_TERM)
        if is_complex and is_ordered:
            self._check_that_it_is_real()
        self.is_complex = is_complex and not is_ordered
        self.constant = compact(to_reals(constraint.constant, self.is_complex))
        self.set = self._set(kind, len(self.constant))

    def _check_that_it_is_real(self) -> None:
        problem, x = self._problem, self._problem.lift(self._problem.random(9))
        imaginary = (self.op._forward(x) + self.constraint.constant).imag
        if norm(imaginary) > 10 * problem.rounding * norm(self.magnitudes(absolute(x))):
            raise TypeError(
                f"{self.name} compares complex values, which have no order; expected real ones. "
                "Compare the .real or the .imag part, or give the unknown the structure Real()"
            )

    def _set(self, kind: Kind, length: int) -> Set:
        if self.constraint.term:
            return self.constraint.term(is_complex=self.is_complex)
        if kind is Kind.SEMIDEFINITE:
            return Cone(self.shape, self.constraint.vanishing, is_complex=self.is_complex)
        if kind is Kind.WITHIN_RADIUS:
            return Ball(length, self._problem.radius)
        bounds = self.constraint.lower, self.constraint.upper
        return (Zero if kind is Kind.ZERO else Box)(
            *(np.broadcast_to(np.asarray(bound, float), length) for bound in bounds)
        )

    def names(self, involved: Array) -> list[str]:
        """Name the user's constraints behind those of its real numbers that are not zero."""
        if not (row_names := self.constraint.row_names):
            return [self.name] if involved.any() else []
        entries = np.flatnonzero(involved) // (1 + self.is_complex)
        return list(dict.fromkeys(row_names[k] for k in entries.tolist()))

    def forward(self, x: Array) -> Array:
        """Apply the linear part to the unknowns' entries."""
        return to_reals(self.op._forward(x), self.is_complex)

    def value(self, x: Array) -> Array:
        """Return its value at the unknowns' entries."""
        return self.forward(x) + self.constant

    def adjoint(self, y: Array) -> Array:
        """Apply its adjoint."""
        return self.op._backward(from_reals(y, self.is_complex))

    def repeated(self, sizes: Array) -> Array:
        """Return one size for each real number, given one for each entry."""
        return np.repeat(sizes, 2) if self.is_complex else sizes

    def joined(self, v: Array) -> Array:
        """Return the absolute value of each entry, given its real numbers."""
        return abs(from_reals(v, self.is_complex))

    def magnitudes(self, x: Array) -> Array:
        """Return the size of what each entry of the value adds up, given |x|."""
        sizes = self.constraint.constant_sizes
        return self._whole.rows(x) + (abs(self.constraint.constant) if sizes is None else sizes)

    @_fact
    def _whole(self) -> Sizes:
        return Measure(guards_noise=False)(self.op)

    @_fact
    def sizes(self) -> Sizes:
        """The sizes of the linear part's rows and columns, on the structures' coordinates."""
        if basis := self._problem.inputs.explicit.basis:
            return Measure.linked([self._whole, Measure(guards_noise=False)(basis)])
        return self._whole

    @_fact
    def picked(self) -> Pair | None:
        """If each row is a multiple of one entry: where those lie, and the multiples."""
        found = picked_entries(self.op)
        return found and (found[0], compact(found[1]))

    @_fact
    def is_constant(self) -> bool:
        """Whether the structure leaves the value nothing to depend on."""
        return not self.sizes.rows(None).any()

    @cached_property
    def whole_parts(self) -> list[int]:
        """The unknowns, if the value is nothing but all their entries, plus a constant."""
        places = places_of_parts(self._problem)
        if self.constraint.kind is Kind.WITHIN_RADIUS:
            return list(range(len(places)))
        if self.picked is None or not (abs(self.picked[1]) == 1).all():
            return []
        entries = self.picked[0]
        return [
            j
            for j, at in enumerate(places)
            if np.array_equal(entries, np.arange(at.start, at.stop))
        ]


def places_of_parts(problem: Problem) -> list[slice]:
    """Return where each unknown's entries lie."""
    return _shapes.slices(_shapes.sizes(problem.inputs.op.input_shape))


def ball(problem: Problem) -> Rows:
    """Return the radius as a constraint."""
    op = entries_of(problem.inputs.op.input_shape)
    constant = -problem.lift(problem.zeros())
    return Rows(
        problem, Constraint("the radius", Kind.WITHIN_RADIUS, op, op.shape[:1], constant), {}
    )
