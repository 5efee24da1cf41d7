"""Bounds on the unknowns' own entries, which hold exactly."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .. import _shapes
from .._arrays import Array, Pair, compact, join_fields
from ..krylov.space import norm
from ..problems.inputs import entries_of
from ..problems.problem import Problem, cast
from ..solvers.workspace import Workspace
from ..structures.ties import Tied
from .rows import Constraint, Kind, Rows, places_of_parts
from .sets import Box, Sets

#: Numbers that are meant to be equal may differ by this many roundings.
CROSSING = 16


class EntryBounds(NamedTuple):
    """Row k says that multiples[k] x[entries[k]] lies in entry k of the box."""

    entries: Array
    multiples: Array
    box: Box
    #: The length of x.
    length: int

    def _side(self, side: int) -> Pair:
        """Return each row's upper bound on side · x, and the least for each entry."""
        own = np.where(side * self.multiples > 0, self.box.upper, self.box.lower)
        own, least = side * own / self.multiples, np.full(self.length, np.inf)
        np.minimum.at(least, self.entries, own)
        return own, least

    def tightest(self) -> Box:
        """Return the bounds on x."""
        return Box(-self._side(-1)[1], self._side(1)[1])

    def multipliers(self, y: Array) -> Array:
        """Give the multiplier of each entry to one row that has its tightest bound."""
        owners, found = np.full(self.length, -1), np.zeros(len(self.entries))
        for side in (-1, 1):
            own, least = self._side(side)
            tight = np.flatnonzero((own == least[self.entries]) & (side * y[self.entries] > 0))
            owners[self.entries[tight]] = tight
        found[owners[owners >= 0]] = y[owners >= 0]
        return found / self.multiples


class Bounds:
    """The tightest bounds that some constraints put on each entry."""

    def __init__(self, problem: Problem, rows: Sequence[Rows], workspace: Workspace) -> None:
        self._problem, self._workspace = problem, workspace
        self.lower, self.upper = (np.full(problem.inputs.columns, v) for v in (-np.inf, np.inf))
        #: The inequalities on single entries, and the equalities.
        self.sources = [each for each in rows if each.set.is_inequality and each.picked]
        self.given = [each for each in rows if each.set.is_equality and each.picked]
        if self.sources:
            (labels, signs), box = self._ties(), self._on_labels(self.sources).tightest()
            lower, upper = box.lower[labels], box.upper[labels]
            self.lower, self.upper = np.where(signs > 0, [lower, upper], [-upper, -lower])
            # Bounds that are meant to be equal may cross by a rounding error.
            crossing = self.lower - self.upper
            is_slight = (crossing > 0) & (crossing < CROSSING * problem.rounding * abs(self.upper))
            self.lower[is_slight] = self.upper[is_slight]
            # A fixed entry is checked once, by `against_fixed_entries`, and never moved.
            if problem.inputs.subspace:
                self.lower[self._is_fixed], self.upper[self._is_fixed] = -np.inf, np.inf
        self.lower, self.upper = compact(self.lower), compact(self.upper)

    def against_fixed_entries(self) -> list[str]:
        """Name the bounds that an entry misses which the structure fixes."""
        problem, names = self._problem, []
        values = problem.lift(problem.zeros()).real
        for each in self.sources if problem.inputs.subspace else ():
            entries, multiples = each.picked
            terms = multiples * values[entries]
            slack = CROSSING * problem.rounding * (abs(terms) + abs(each.constant))
            is_missed = abs(each.set.excess(terms + each.constant)) > slack
            names += each.names(is_missed & self._is_fixed[entries])
        return names

    @cached_property
    def _is_fixed(self) -> Array:
        return self._problem.expand(self._problem.random(9)).real == 0

    def _ties(self) -> Pair:
        """Label each entry, so that tied ones have one label. Also return their relative signs."""
        bases, length = self._problem.inputs.explicit.bases, len(self.lower)
        labels, signs = np.arange(length), np.ones(length)
        for basis, at in zip(bases, places_of_parts(self._problem), strict=True):
            if isinstance(basis, Tied):
                B = basis.matrix.real.tocoo()
                B.eliminate_zeros()
                labels[B.row + at.start] = length + at.start + B.col
                signs[B.row + at.start] = np.sign(B.data)
        return labels, signs

    def _on_labels(self, sources: Sequence[Rows]) -> EntryBounds:
        """Restate some constraints on the labels, so that tied entries share their bounds."""
        (labels, signs), parts = self._ties(), []
        for each in sources:
            ends = each.constraint.lower - each.constant, each.constraint.upper - each.constant
            parts.append(each.picked + ends)
        entries, multiples, lower, upper = join_fields(parts)
        box = Box(lower, upper)
        return EntryBounds(labels[entries], signs[entries] * multiples, box, labels.max() + 1)

    @cached_property
    def _boxes(self) -> dict[Rows, tuple[list[Rows], slice]]:
        """For each unknown whose entries are all bounded: one box, and the bounds behind it."""
        problem, boxes = self._problem, {}
        for j, at in enumerate(places_of_parts(problem)):
            own = [each for each in self.sources if at.start <= each.picked[0][0] < at.stop]
            is_bounded = np.zeros(at.stop, bool)
            for each in own:
                is_bounded[each.picked[0]] = True
            if own and is_bounded[at].all():
                box = Constraint(
                    " and ".join(each.name for each in own),
                    Kind.BETWEEN,
                    entries_of(problem.inputs.op.input_shape, [j]),
                    _shapes.parts(problem.inputs.op.input_shape)[j],
                    compact(np.zeros(at.stop - at.start)),
                    self.lower[at],
                    self.upper[at],
                    _names_by_entry(own, at),
                )
                facts = self._workspace.cached(("box", j), problem.b.dtype, dict[Any, Any])
                boxes[Rows(problem, box, facts)] = own, at
        return boxes

    def merged(self, rows: Sequence[Rows]) -> list[Rows]:
        """Replace the bounds on an unknown by one box, if together they are on all its entries."""
        replaced = {each for own, _ in self._boxes.values() for each in own}
        return [*self._boxes, *(each for each in rows if each not in replaced)]

    def unmerged(self, rows: Sequence[Rows], found: dict[Rows, Array]) -> list[Array]:
        """Return the given constraints' multipliers. A box's goes to its tightest bound."""
        for box, (own, at) in self._boxes.items():
            (labels, signs), bounds = self._ties(), self._on_labels(own)
            y = bounds.multipliers(np.bincount(labels[at], signs[at] * found[box], bounds.length))
            found.update(zip(own, Sets([each.set for each in own]).split(y), strict=True))
        return [found[each] for each in rows]

    def active(self, multipliers: Iterable[tuple[Rows, Array]]) -> Array:
        """Return the mask of the entries whose bounds have a multiplier, with their ties."""
        problem, duals = self._problem, np.zeros(len(self.lower))
        for each, y in multipliers:
            if each.set.is_inequality and each.picked:
                entries = each.picked[0][y != 0]
                duals[entries] = 1 + entries / len(duals)  # unequal, lest two signs cancel
        return problem.expand(problem.restrict(duals)) != 0

    def imposed(self, x: Array, reach: Array | float = 0.0) -> Array:
        """Move the entries that lie outside, or within reach of a bound, on to that bound."""
        if not self.sources:
            return x
        real = np.where(x.real <= self.lower + reach, self.lower, x.real)
        real = np.where(real >= self.upper - reach, self.upper, real)
        rounded = real.astype(x.real.dtype)
        # A bound in double precision may have been rounded outwards.
        for is_outside, inwards in (
            (rounded < self.lower, np.inf),
            (rounded > self.upper, -np.inf),
        ):
            rounded[is_outside] = np.nextafter(rounded[is_outside], inwards)
        return rounded + 1j * x.imag if x.dtype.kind == "c" else rounded

    def with_given_entries(self, x: Array) -> Array:
        """Remove the rounding errors from single entries whose values equalities give."""
        problem = self._problem
        for rows in self.given:
            (entries, multiples), moved = rows.picked, x.copy()
            values = cast(-rows.constraint.constant / multiples, x.dtype)
            if (x[entries] == values).all() or self._are_tied(entries):
                continue
            moved[entries] = values
            moved = self.imposed(moved)
            x = moved if norm(moved - x) <= problem.rounding * norm(x) else x
        return x

    def _are_tied(self, entries: Array) -> bool:
        """Tell whether the projection on the structure would spread some of them over a class."""
        if not self._problem.inputs.subspace:
            return False
        is_chosen = np.zeros(len(self.lower))
        is_chosen[entries] = 1
        return not np.allclose(self._problem.inputs.project(is_chosen), is_chosen)


def _names_by_entry(sources: Sequence[Rows], at: slice) -> Sequence[str]:
    """Name the bounds on each entry of an unknown, if any of them names its rows."""
    if not any(each.constraint.row_names for each in sources):
        return ()
    shared = " and ".join(each.name for each in sources if not each.constraint.row_names)
    names = [shared] * (at.stop - at.start)
    for each in sources:
        for k, name in zip(each.picked[0] - at.start, each.constraint.row_names, strict=False):
            names[k] = f"{names[k]} and {name}" if names[k] else name
    return names
