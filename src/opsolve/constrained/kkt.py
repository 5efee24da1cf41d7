"""The KKT residuals of a constrained point, and Farkas's certificate of infeasibility."""

from __future__ import annotations

from functools import reduce

import numpy as np

from .._arrays import Array, from_reals
from ..accuracy.point import DualTerm, KKTPoint, TrialPoint
from ..forms.sizes import absolute
from ..krylov.space import norm
from .program import Equilibration, Program
from .sets import join

#: A point this many times larger than the constraints demand may hide a conflict of as many
#: tolerances.
_HUGE = 100


class Inspector:
    """Measures points of one program."""

    def __init__(self, program: Program, scaling: Equilibration) -> None:
        self._program, self._problem, self._scaling = program, program.problem, scaling
        self._columns = program.columns
        self._weights = program.sets.split(scaling.rows)
        self._sets = program.sets.scaled(scaling.rows)

    def _level(self, x: Array) -> Array:
        """Return the size that each coordinate has if it is like its neighbours."""
        return self._problem.scales.level(self._problem.coordinates(x), self._columns)

    def _on_entries(self, sizes: Array, x: Array) -> Array:
        """Turn sizes of the coordinates into those of the entries, which are at least |x|."""
        centre, least = self._problem.centre, sizes.min() if sizes.size else 0
        extent = absolute(x) if centre is None else absolute(x) + absolute(centre)
        return np.maximum(extent, np.maximum(abs(self._problem.expand(sizes)), least))

    def reach(self, x: Array) -> Array:
        """Return the size to which a method's error in each entry is relative."""
        return abs(self._problem.expand(np.maximum(self._level(x), self._program.suggested)))

    def _row_sizes(self, x: Array) -> list[Array]:
        """Return what each row's excess is measured against, in weighted units.

        A small entry counts as large as its neighbours, or a row that says 0 = 0 could never pass.
        But a constraint all of whose entries have small data is judged at their size.
        """
        level, suggested = self._level(x), self._program.suggested
        own = np.where(suggested > 0, np.minimum(level, 1e3 * suggested), level)
        lenient, strict = (self._on_entries(sizes, x) for sizes in (level, own))
        found = []
        for rows, w in zip(self._program.rows, self._weights, strict=True):
            upper, lower = (w * rows.repeated(rows.magnitudes(v)) for v in (lenient, strict))
            found.append(np.minimum(upper, np.maximum(lower, self._problem.scales.rms(lower))))
        return found

    def _values(self, x: Array) -> list[Array]:
        return self._sets.split(self._scaling.rows * self._program.value(x))

    def _violations(self, values: list[Array], sizes: list[Array]) -> list[float]:
        rounding, found = 4 * self._problem.rounding, []
        for k, rows in enumerate(self._program.rows):
            is_exact = rows.set.is_equality or bool(rows.whole_parts)
            allowed = rounding if is_exact else max(self._problem.stopping.rtol, rounding)
            found.append(self._sets.members[k].violation(values[k], sizes[k]) / allowed)
        return found

    def violations(self, x: Array) -> list[float]:
        """Return each constraint's excess, over what it is allowed."""
        return self._violations(self._values(x), self._row_sizes(x))

    def violated(self, x: Array) -> list[str]:
        """Name the constraints that x misses by more than they allow."""
        names, values, sizes = [], self._values(x), self._row_sizes(x)
        for k, violation in enumerate(self._violations(values, sizes)):
            if violation > 1:  # then some row exceeds its share of what is allowed
                excess = abs(self._sets.members[k].excess(values[k]))
                share = norm(excess) / violation / np.sqrt(len(excess))
                names += self._program.rows[k].names(excess >= share)
        return names

    def point(self, x: Array, y: Array) -> KKTPoint:
        """Return the point, with the valid multipliers that are nearest to y."""
        program, problem = self._program, self._problem
        values, sizes = self._values(x), self._row_sizes(x)
        guesses, tolerance = self._sets.split(y / self._scaling.rows), problem.stopping.rtol
        tolerance, multipliers, extra, gain = max(tolerance, 4 * problem.rounding), [], 0.0, 0.0
        for k, (own, w) in enumerate(zip(self._sets.members, self._weights, strict=True)):
            multiplier = own.valid_multiplier(values[k], guesses[k], sizes[k], tolerance)
            if damping := own.damping(values[k], multiplier):  # the judge knows it as such
                extra, multiplier = w[0] ** 2 * damping, 0 * multiplier
            gain += own.gap(values[k], multiplier)
            multipliers.append(w * multiplier)
        violation = max(self._violations(values, sizes))
        del values, sizes, guesses, multiplier  # each is as large as the constraints
        dual = from_reals(program.G.adjoint(join(multipliers)), program.is_complex)
        dual_sizes = self._dual_sizes(multipliers)
        dual_term = DualTerm(
            dual,
            dual_sizes,
            self._columns,
            program.suggested,
            violation,
            norm(program.demands),
            gain,
        )
        point = KKTPoint(problem, x, extra, dual_term)
        pairs = zip(program.rows, multipliers, strict=True)
        point.multipliers = [from_reals(y, rows.is_complex) for rows, y in pairs]
        return point

    def _dual_sizes(self, multipliers: list[Array]) -> Array:
        pairs = zip(self._program.rows, multipliers, strict=True)
        return reduce(np.hypot, (rows.sizes.columns(rows.joined(y)) for rows, y in pairs))

    def conflict(self, x: Array, y: Array) -> list[str]:
        """Return the constraints that y proves to conflict, by Farkas's lemma, or none.

        It does if Gᵀ y = 0, so that ⟨y, value⟩ is the same at every z, and yet that exceeds what
        any value in the sets gives. Each sum is judged against its own terms, so units play no
        part, and constraints that are only nearly parallel are not taken for parallel.
        """
        program, eps, weights = self._program, self._problem.eps, self._scaling.rows
        pairs = zip(self._sets.members, self._sets.split(y / weights), strict=True)
        bounded, corner = map(join, zip(*(own.support(part) for own, part in pairs), strict=True))
        # On the edge of a cone, such a y is only approached.
        cancellation = 1e-11 if self._sets.is_polyhedral else 1e-9
        for negligible in (1e-14, 1e-9):
            y = weights * np.where(abs(bounded) > negligible * abs(bounded).max(), bounded, 0)
            parts = self._sets.split(y)
            dual = abs(from_reals(program.G.adjoint(y), program.is_complex))
            cancels = (dual <= max(cancellation, 30 * eps) * self._dual_sizes(parts)).all()
            surplus = y @ (program.value(x) - corner / weights)
            noise = (
                4
                * self._problem.rounding
                * abs(y / weights)
                @ (join(self._row_sizes(x)) + abs(corner))
            )
            # What has not cancelled could make up for some of it, at another z.
            noise += 1e3 * dual @ np.maximum(abs(self._problem.coordinates(x)), self._level(x))
            if cancels and surplus > noise:
                named = zip(program.rows, parts, strict=True)
                return [name for each, part in named for name in each.names(part)]
        return []


def may_hide_conflict(program: Program, point: TrialPoint) -> bool:
    """Tell whether a point is feasible only beside its own size, and not beside the data's.

    Constraints that conflict are met to rounding by a point that has run far enough off. Those that
    z = 0 meets cannot conflict, and bounds on single entries are compared exactly.
    """
    if not isinstance(point, KKTPoint) or all(rows.picked for rows in program.rows):
        return False
    problem, demand, size = program.problem, point.dual_term.demand, norm(program.columns * point.z)
    if problem.options.is_feasible or not 0 < _HUGE * demand < size:
        return False
    weights = next(program.scalings()).rows
    excess = norm(program.sets.scaled(weights).excess(weights * program.value(point.x)))
    return excess + problem.eps * size > _HUGE * max(problem.stopping.rtol, problem.eps) * demand
