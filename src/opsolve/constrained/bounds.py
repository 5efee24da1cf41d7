"""Bounds on the unknowns' own entries, which hold exactly."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from .. import _shapes
from .._arrays import Array, compact
from ..krylov.space import norm
from ..problems.inputs import entries_of
from ..problems.problem import Problem, cast
from ..solvers.workspace import Workspace
from ..structures.ties import Tied
from .rows import Constraint, Kind, Rows, input_shapes, places_of_parts

#: Numbers that are meant to be equal may differ by this many roundings.
CROSSING = 16


class Bounds:
    """The tightest bounds that some constraints put on each entry."""

    def __init__(self, problem: Problem, rows: Sequence[Rows], workspace: Workspace) -> None:
        self._problem, self._workspace = problem, workspace
        self.lower, self.upper = (np.full(problem.inputs.columns, v) for v in (-np.inf, np.inf))
        self._sources = [each for each in rows if each.set.is_inequality and each.picked]
        self._given = [each for each in rows if each.set.is_equality and each.picked]
        for each in self._sources:
            assert each.picked
            low, high = _on_entries(each)
            np.maximum.at(self.lower, each.picked[0], low)
            np.minimum.at(self.upper, each.picked[0], high)
        #: The bounds that `merged` has replaced, by the box that stands for them.
        self._merged: dict[Rows, tuple[list[Rows], slice]] = {}
        self.exist = bool(self._sources)
        if self.exist:
            if problem.inputs.subspace:
                self._share_among_ties()
            self._tightest = compact(self.lower.copy()), compact(self.upper.copy())
            # Bounds that are meant to be equal may cross by a rounding error.
            crossing = self.lower - self.upper
            is_slight = (crossing > 0) & (crossing < CROSSING * problem.rounding * abs(self.upper))
            self.lower[is_slight] = self.upper[is_slight]
            # A fixed entry is checked once, by `against_fixed_entries`, and never moved.
            self.lower[self._is_fixed], self.upper[self._is_fixed] = -np.inf, np.inf
        self.lower, self.upper = compact(self.lower), compact(self.upper)

    def against_fixed_entries(self) -> list[str]:
        """Name the bounds that an entry misses which the structure fixes."""
        problem, names = self._problem, []
        values = problem.lift(problem.zeros()).real
        for each in self._sources if self._is_fixed.any() else ():
            assert each.picked
            entries, multiples = each.picked
            terms = multiples * values[entries]
            slack = CROSSING * problem.rounding * (abs(terms) + abs(each.constant))
            is_missed = abs(each.set.excess(terms + each.constant)) > slack
            names += each.names(is_missed & self._is_fixed[entries])
        return names

    @cached_property
    def _is_fixed(self) -> Array:
        problem = self._problem
        if not (self._sources and problem.inputs.subspace):
            return np.zeros(len(self.lower), bool)
        return problem.expand(problem.random(9)).real == 0

    def _ties(self) -> tuple[Array, Array]:
        """Label each entry, so that tied ones have one label. Also return their relative signs."""
        assert self._problem.inputs.explicit
        bases, length = self._problem.inputs.explicit.bases, len(self.lower)
        labels, signs = np.arange(length), np.ones(length)
        for basis, at in zip(bases, places_of_parts(self._problem), strict=True):
            if isinstance(basis, Tied):
                B = basis.matrix.real.tocoo()
                B.eliminate_zeros()
                labels[B.row + at.start] = length + at.start + B.col
                signs[B.row + at.start] = np.sign(B.data)
        return labels, signs

    def _share_among_ties(self) -> None:
        """Give entries that a structure ties together the same bounds, up to their signs."""
        labels, signs = self._ties()
        low, high = (np.full(labels.max() + 1, v) for v in (-np.inf, np.inf))
        np.maximum.at(low, labels, np.where(signs > 0, self.lower, -self.upper))
        np.minimum.at(high, labels, np.where(signs > 0, self.upper, -self.lower))
        self.lower = np.where(signs > 0, low[labels], -high[labels])
        self.upper = np.where(signs > 0, high[labels], -low[labels])

    def merged(self, rows: Sequence[Rows]) -> list[Rows]:
        """Replace the bounds on an unknown by one box, if together they are on all its entries."""
        problem, kept, boxes = self._problem, list(rows), []
        for j, at in enumerate(places_of_parts(problem)):
            own = [s for s in self._sources if s.picked and at.start <= s.picked[0][0] < at.stop]
            is_bounded = np.zeros(at.stop, bool)
            for each in own:
                assert each.picked
                is_bounded[each.picked[0]] = True
            if own and is_bounded[at].all():
                kept = [each for each in kept if each not in own]
                box = Constraint(
                    " and ".join(each.name for each in own),
                    Kind.BETWEEN,
                    entries_of(input_shapes(problem), [j]),
                    _shapes.parts(input_shapes(problem))[j],
                    compact(np.zeros(at.stop - at.start)),
                    self.lower[at],
                    self.upper[at],
                    _names_by_entry(own, at),
                )
                boxes.append(
                    Rows(problem, box, self._workspace.cached(("box", j), problem.b.dtype, dict))
                )
                self._merged[boxes[-1]] = own, at
        return boxes + kept

    def unmerged(self, rows: Sequence[Rows], multipliers: Mapping[Rows, Array]) -> list[Array]:
        """Return the given constraints' multipliers. A box's goes to its tightest bound."""
        found = dict(multipliers)
        for box, (own, at) in self._merged.items():
            if len(own) == 1 and own[0].whole_parts and not self._problem.inputs.subspace:
                assert own[0].picked
                found[own[0]] = multipliers[box] / own[0].picked[1]
                continue
            duals = np.zeros(len(self.lower))
            duals[at] = multipliers[box]
            found.update(zip(own, self._shared_out(own, duals), strict=True))
        return [found[each] for each in rows]

    def _shared_out(self, sources: Sequence[Rows], duals: Array) -> list[Array]:
        """Tied entries share their bounds, so one's multiplier may be that of another's bound."""
        (labels, signs), (lower, upper) = self._ties(), self._tightest
        shares = [np.zeros(each.op.shape[0]) for each in sources]
        for side in (-1, 1):
            left = np.bincount(labels, np.maximum(side * signs * duals, 0))
            for each, y in zip(sources, shares, strict=True):
                assert each.picked
                (entries, multiples), (low, high) = each.picked, _on_entries(each)
                own, is_upper = labels[entries], side * signs[entries] > 0
                is_tight = np.where(is_upper, high <= upper[entries], low >= lower[entries])
                tight, owners = np.flatnonzero(is_tight & (left[own] > 0)), np.full(len(left), -1)
                owners[own[tight]] = tight
                k = owners[owners >= 0]
                y[k] += side * signs[entries[k]] * left[own[k]] / multiples[k]
                left[own[k]] = 0
        return shares

    def active(self, rows: Sequence[Rows], multipliers: Sequence[Array]) -> Array:
        """Return the mask of the entries whose bounds have a multiplier, with their ties."""
        problem, duals = self._problem, np.zeros(len(self.lower))
        for each, y in zip(rows, multipliers, strict=True):
            if each.set.is_inequality and each.picked:
                entries = each.picked[0][y != 0]
                duals[entries] = 1 + entries / len(duals)  # unequal, lest two signs cancel
        return problem.expand(problem.restrict(duals)) != 0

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

    def with_given_entries(self, x: Array) -> Array:
        """Remove the rounding errors from single entries whose values equalities give."""
        problem = self._problem
        for rows in self._given:
            assert rows.picked
            (entries, multiples), moved = rows.picked, x.copy()
            values = cast(-rows.constraint.constant / multiples, x.dtype)
            if (x[entries] == values).all() or self._are_tied(entries):
                continue
            moved[entries] = values
            moved = self.imposed(moved, 0.0)
            x = moved if norm(moved - x) <= problem.rounding * norm(x) else x
        return x

    def _are_tied(self, entries: Array) -> bool:
        """Tell whether the projection on the structure would spread some of them over a class."""
        if not self._problem.inputs.subspace:
            return False
        is_chosen = np.zeros(len(self.lower))
        is_chosen[entries] = 1
        return not np.allclose(self._problem.inputs.project(is_chosen), is_chosen)


def _on_entries(rows: Rows) -> tuple[Array, Array]:
    """Return the lower and the upper bound that each row puts on its entry."""
    assert rows.picked
    multiples, bounds = rows.picked[1], (rows.constraint.lower, rows.constraint.upper)
    low, high = ((bound - rows.constant) / multiples for bound in bounds)
    return np.where(multiples > 0, low, high), np.where(multiples > 0, high, low)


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
