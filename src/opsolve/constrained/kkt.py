"""The KKT residuals of a constrained point, and Farkas's certificate of infeasibility."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .._arrays import Array, from_reals, join, join_fields, max_norm
from ..accuracy.point import DualTerm, KKTPoint, TrialPoint
from ..forms.sizes import absolute
from ..krylov.space import norm
from .program import Program
from .sets import Set

#: A point this many times larger than the constraints demand may hide a conflict of as many
#: tolerances.
_HUGE = 100


def level(program: Program, x: Array) -> Array:
    """Return the size that each coordinate has if it is like its neighbours."""
    return program.problem.scales.level(program.problem.coordinates(x), program.columns)


def _row_sizes(program: Program, x: Array) -> Array:
    """Return what each row's excess is measured against, in balanced units.

    A small entry counts as large as its neighbours, or a row that says 0 = 0 could never pass.
    But a constraint all of whose entries have small data is judged at their size.
    """
    problem, typical, suggested = program.problem, level(program, x), program.suggested
    extent = absolute(x) if problem.centre is None else absolute(x) + absolute(problem.centre)

    def summed(sizes: Array) -> Array:
        entries = np.maximum(abs(problem.expand(sizes)), sizes.min() if sizes.size else 0)
        return program.scaling.rows * program.magnitudes(np.maximum(extent, entries))

    strict = summed(np.where(suggested > 0, np.minimum(typical, 1e3 * suggested), typical))
    strict = join([np.maximum(own, problem.scales.rms(own)) for own in program.sets.split(strict)])
    return np.minimum(summed(typical), strict)


def _measured(program: Program, x: Array) -> Iterator[tuple[Set, Array, Array, float]]:
    """Yield each balanced set, its value, the sizes, and its excess over what it is allowed."""
    problem, rounding = program.problem, 4 * program.problem.rounding
    parts = program.balanced_sets.parts(
        program.scaling.rows * program.value(x), _row_sizes(program, x)
    )
    for rows, (own, s, sizes) in zip(program.rows, parts, strict=True):
        is_exact = own.is_equality or rows.whole_parts
        allowed = rounding if is_exact else max(problem.rtol, rounding)
        yield own, s, sizes, own.violation(s, sizes) / allowed


def violation(program: Program, x: Array) -> float:
    """Return the largest excess of a constraint, over what it is allowed."""
    return max(ratio for *_, ratio in _measured(program, x))


def violated(program: Program, x: Array) -> list[str]:
    """Name the constraints that x misses by more than they allow."""
    names = []
    for rows, (own, s, _, ratio) in zip(program.rows, _measured(program, x), strict=True):
        if ratio > 1:  # then some row exceeds its share of what is allowed
            excess = abs(own.excess(s))
            names += rows.names(excess >= norm(excess) / ratio / np.sqrt(len(excess)))
    return names


def point(program: Program, x: Array, y: Array) -> KKTPoint:
    """Return the point, with the valid multipliers that are nearest to y."""
    problem, multipliers, ratios, extra, gain = program.problem, [], [], 0.0, 0.0
    tolerance = max(problem.rtol, 4 * problem.rounding)
    guesses = program.sets.parts(y, program.scaling.rows)
    for (own, s, sizes, ratio), (_, guess, w) in zip(_measured(program, x), guesses, strict=True):
        multiplier = own.valid_multiplier(s, guess / w, sizes, tolerance)
        if damping := own.damping(s, multiplier):  # the judge knows it as such
            extra, multiplier = w[0] ** 2 * damping, 0 * multiplier
        gain += own.gap(s, multiplier)
        multipliers.append(w * multiplier)
        ratios.append(ratio)
    del s, sizes, multiplier  # each is as large as the constraints
    y = join(multipliers)
    dual_term = DualTerm(
        from_reals(program.G.adjoint(y), program.is_complex),
        program.dual_sizes(y),
        program.columns,
        program.suggested,
        max(ratios),
        norm(program.demands),
        gain,
    )
    found = KKTPoint(problem, x, extra, dual_term)
    found.multipliers = program.multipliers(y)
    return found


def conflict(program: Program, x: Array, y: Array) -> list[str]:
    """Return the constraints that y proves to conflict, by Farkas's lemma, or none.

    It does if Gᵀ y = 0, so that ⟨y, value⟩ is the same at every z, and yet that exceeds what
    any value in the sets gives. Each sum is judged against its own terms, so units play no
    part, and constraints that are only nearly parallel are not taken for parallel.
    """
    problem, sets, weights = program.problem, program.balanced_sets, program.scaling.rows
    supports = (own.support(part) for own, part in sets.parts(y / weights))
    bounded, corner = join_fields(supports)
    # On the edge of a cone, such a y is only approached.
    cancellation = max(1e-11 if sets.is_polyhedral else 1e-9, 30 * problem.eps)
    for negligible in (1e-14, 1e-9):
        y = weights * np.where(abs(bounded) > negligible * max_norm(bounded), bounded, 0)
        dual = abs(from_reals(program.G.adjoint(y), program.is_complex))
        noise = 4 * problem.rounding * abs(y / weights) @ (_row_sizes(program, x) + abs(corner))
        # What has not cancelled could make up for some of the surplus, at another z.
        noise += 1e3 * dual @ np.maximum(abs(problem.coordinates(x)), level(program, x))
        cancels = (dual <= cancellation * program.dual_sizes(y)).all()
        if cancels and y @ (program.value(x) - corner / weights) > noise:
            return [name for each, own in program.parts(y) for name in each.names(own)]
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
    excess = norm(program.balanced_sets.excess(program.scaling.rows * program.value(point.x)))
    return excess + problem.eps * size > _HUGE * max(problem.rtol, problem.eps) * demand
