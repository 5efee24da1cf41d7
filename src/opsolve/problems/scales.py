"""The size of each row and each column of a problem, which the norm does not see."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array
from .._shapes import slices
from ..forms.balancing import WELL_SCALED, spread
from ..forms.sizes import Measure, Sizes, absolute
from ..krylov.space import Map
from .inputs import Inputs


class _Measured(NamedTuple):
    #: On the user's unknown, and on the structure's coordinates.
    whole: Sizes
    reduced: Sizes
    measure: Measure


@dataclass
class OperatorScales:
    """What the sizes say of the operator alone. Solves with other data may share it."""

    column_spread: float
    smallest_column: float
    largest_column: float
    has_zero_column: bool
    row_spread: float
    smallest_row: float
    #: Whether some row or column of the data is as small as a rounding error.
    found_noise: bool
    #: The sizes take as much memory as the operator, so they are kept only if they differ much.
    kept: _Measured | None


class Scales(OperatorScales):
    """How badly scaled a problem is. Most are not, and then only a few numbers are kept."""

    def __init__(self, inputs: Inputs, L: Map, b: Array, cache: dict[Any, OperatorScales]) -> None:
        """Take the reduced problem's L and b, and what earlier solves have measured."""
        self._inputs, self._L, self._space = inputs, L, L.space
        if (key := (inputs.columns, inputs.dtype)) not in cache:
            cache[key] = self._of_operator()
        super().__init__(**vars(cache[key]))
        self.equation_spread = spread(self._by_equation(b)) if len(inputs.equations) > 1 else 1.0
        self.is_well_scaled = (
            max(self.row_spread, self.column_spread, self.equation_spread) <= WELL_SCALED
        )

    def _of_operator(self) -> OperatorScales:
        inputs, space = self._inputs, self._space
        _, sizes, measure = measured = self._measure()

        def ends(norms: Array) -> tuple[float, float, float, bool]:
            smallest = space.smallest_above(norms, 0)
            largest = space.peak(norms)
            ratio = largest / smallest if 0 < largest < math.inf else 1.0
            return ratio, smallest, largest, bool(space.largest(not norms.all()))

        column_spread, smallest_column, largest_column, has_zero = ends(sizes.columns(None))
        row_spread, smallest_row, *_ = ends(sizes.rows(None))
        return OperatorScales(
            column_spread,
            smallest_column,
            largest_column,
            has_zero and not inputs.has_redundant_coordinates,
            row_spread,
            smallest_row,
            measure.found_noise,
            measured if max(row_spread, column_spread) > WELL_SCALED else None,
        )

    def _measure(self) -> _Measured:
        inputs, measure = self._inputs, Measure()
        if inputs.on_one_machine is None:  # on MPI the coordinates are the entries themselves
            shape = len(inputs.rhs), inputs.columns
            sizes = measure.probed(self._L, shape, inputs.dtype)
            return _Measured(sizes, sizes, measure)
        op, basis = inputs.op, inputs.explicit.basis
        whole = measure(op)
        if basis is None:
            return _Measured(whole, whole, measure)
        filling = Measure(guards_noise=False)(basis)

        def rows(z: Array | None) -> Array:
            x = filling.rows(z)
            is_level = z is None and x.size and 2 * x.min() >= x.max()  # then no product is needed
            return x.min() * whole.rows(None) if is_level else whole.rows(x)

        reduced = Sizes(rows, lambda y: filling.columns(whole.columns(y)))
        return _Measured(whole, reduced, measure)

    @cached_property
    def _measured(self) -> _Measured:
        return self.kept or self._measure()

    @property
    def sizes(self) -> Sizes:
        """The sizes of the reduced operator's rows and columns."""
        return self._measured.reduced

    @cached_property
    def columns(self) -> Array:
        """The size of each of its columns."""
        return self.sizes.columns(None)

    def abs_sums(self, x: Array) -> Array:
        """Return the size of what each row of C − L(X) adds up. Its rounding is relative to it."""
        return self._measured.whole.rows(absolute(x)) + abs(self._inputs.rhs)

    def row_sizes(self, z: Array, abs_sums: Array) -> Array:
        """Return the size against which each row's residual is judged.

        That is |L| |x| + |b|, except that a small entry of z counts as large as its neighbours: a
        row that only says 0 = 0 could never pass otherwise. An equation with a right side of its
        own sets its own level.
        """
        sizes = np.maximum(abs_sums, self.sizes.rows(self.level(z, self.columns)))
        lengths = self._inputs.equations
        if len(lengths) <= 1:
            return sizes
        is_driven = self._by_equation(self._inputs.rhs) > 0
        shrink = np.where(is_driven, self._by_equation(abs_sums) / self._by_equation(sizes), 1)
        return np.maximum(abs_sums, sizes * np.repeat(shrink, lengths))

    def level(self, v: Array, weights: Array) -> Array:
        """Return, for each entry, the root mean square of v: as it is or weighted, if less."""
        return np.fmin(self.rms(v), self.rms(weights * v) / weights)

    def rms(self, v: Array) -> float:
        """Return the root mean square."""
        return self._space.norm(v) / math.sqrt(max(self._space.total(len(v)), 1))

    def _by_equation(self, v: Array) -> Array:
        """Return the root mean square of each equation's part."""
        return np.array([self.rms(v[at]) for at in slices(self._inputs.equations)])
