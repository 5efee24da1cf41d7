"""Bounds on the unknowns' own entries, which hold exactly."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from .. import _shapes
from .._arrays import Array
from ..problems.problem import Problem
from ..structures.ties import Tied
from .rows import Constraint, Kind, Rows, entries_of, input_shapes, places_of_parts

#: Numbers that are meant to be equal may differ by this many roundings.
_CROSSING = 16


class Bounds:
    """The tightest bounds that some constraints put on each entry."""

    def __init__(self, problem: Problem, rows: Sequence[Rows]) -> None:
        self._problem = problem
        self.lower, self.upper = (np.full(problem.inputs.columns, v) for v in (-np.inf, np.inf))
        self._sources = [each for each in rows if each.kind is Kind.BETWEEN and each.picked]
        for each in self._sources:
            assert each.picked
            (entries, multiples), constraint = each.picked, each.constraint
            bounds = constraint.lower, constraint.upper
            low, high = ((bound - each.constant) / multiples for bound in bounds)
            np.maximum.at(self.lower, entries, np.where(multiples > 0, low, high))
            np.minimum.at(self.upper, entries, np.where(multiples > 0, high, low))
        if self._sources:
            self._share_among_ties()
            # Bounds that are meant to be equal may cross by a rounding error.
            crossing = self.lower - self.upper
            is_slight = (crossing > 0) & (crossing < _CROSSING * problem.rounding * abs(self.upper))
            self.lower[is_slight] = self.upper[is_slight]
            # A fixed entry is checked once, by `against_fixed_entries`, and never moved.
            self.lower[self._is_fixed], self.upper[self._is_fixed] = -np.inf, np.inf

    def against_fixed_entries(self) -> list[str]:
        """Name the bounds that an entry misses which the structure holds."""
        problem, names = self._problem, []
        values = problem.lift(problem.zeros()).real
        for each in self._sources if self._is_fixed.any() else ():
            assert each.picked
            entries, multiples = each.picked
            terms = multiples * values[entries]
            slack = _CROSSING * problem.rounding * (abs(terms) + abs(each.constant))
            is_missed = abs(each.set.excess(terms + each.constant)) > slack
            names += each.names(is_missed & self._is_fixed[entries])
        return names

    @cached_property
    def _is_fixed(self) -> Array:
        problem = self._problem
        if not (self._sources and problem.inputs.subspace):
            return np.zeros(len(self.lower), bool)
        return problem.expand(problem.random(9)).real == 0

    def _share_among_ties(self) -> None:
        """Give entries that a structure ties together the same bounds, up to their signs."""
        assert self._problem.inputs.explicit
        bases = self._problem.inputs.explicit.bases
        for basis, at in zip(bases, places_of_parts(self._problem), strict=True):
            if not isinstance(basis, Tied):
                continue
            B = basis.matrix.real.tocoo()
            B.eliminate_zeros()
            entries, is_plus = B.row + at.start, B.data > 0
            low, high = np.full(B.shape[1], -np.inf), np.full(B.shape[1], np.inf)
            np.maximum.at(low, B.col, np.where(is_plus, self.lower[entries], -self.upper[entries]))
            np.minimum.at(high, B.col, np.where(is_plus, self.upper[entries], -self.lower[entries]))
            self.lower[entries] = np.where(is_plus, low[B.col], -high[B.col])
            self.upper[entries] = np.where(is_plus, high[B.col], -low[B.col])

    def merged(self, rows: Sequence[Rows]) -> list[Rows]:
        """Replace the bounds on an unknown by one box, if any of them is on all its entries."""
        problem, kept, boxes = self._problem, list(rows), []
        for j, at in enumerate(places_of_parts(problem)):
            own = [s for s in self._sources if s.picked and at.start <= s.picked[0][0] < at.stop]
            if any(each.whole_parts for each in own):
                kept = [each for each in kept if each not in own]
                box = Constraint(
                    " and ".join(each.name for each in own),
                    Kind.BETWEEN,
                    entries_of(problem, [j]),
                    _shapes.parts(input_shapes(problem))[j],
                    np.zeros(at.stop - at.start),
                    self.lower[at],
                    self.upper[at],
                    _names_by_entry(own, at),
                )
                boxes.append(Rows(problem, box))
        return boxes + kept

    def active(self, rows: Sequence[Rows], multipliers: Sequence[Array]) -> Array:
        """Return the mask of the entries that a multiplier holds on a bound, with their ties."""
        problem, pushes = self._problem, np.zeros(len(self.lower))
        for each, y in zip(rows, multipliers, strict=True):
            if each.kind is Kind.BETWEEN and each.picked:
                entries = each.picked[0][y != 0]
                pushes[entries] = 1 + entries / len(pushes)  # unequal, lest two signs cancel
        return problem.expand(problem.restrict(pushes)) != 0

    def imposed(self, x: Array, reach: Array | float) -> Array:
        """Move the entries that lie outside, or within reach of a bound, on to that bound."""
        if not self._sources:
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


def _names_by_entry(sources: Sequence[Rows], at: slice) -> Sequence[str]:
    """Name the bounds on each entry of an unknown, if any of them names its rows."""
    if not any(each.constraint.row_names for each in sources):
        return ()
    shared = " and ".join(each.name for each in sources if not each.constraint.row_names)
    names = [shared] * (at.stop - at.start)
    for each in sources:
        assert each.picked
        for k, name in zip(each.picked[0] - at.start, each.constraint.row_names, strict=False):
            names[k] = f"{names[k]} and {name}" if names[k] else name
    return names
