"""A Krylov solve in any units: the plain iteration first, and then with rows and columns scaled."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from .._arrays import Array, scaling_by
from ..accuracy.answer import Answer
from ..accuracy.residuals import needs_balancing
from ..forms.balancing import WELL_SCALED, balance, reciprocals, spread
from ..krylov.budget import Budget
from ..krylov.maps import self_adjoint
from ..krylov.space import Map
from ..krylov.step import Status
from ..problems.problem import Problem
from . import null_space_probe
from .iterative import iterate
from .systems import System, in_precision, plain_system

#: The plain steps to try on a problem that scaling would probably speed up.
_PATIENCE = 100
#: A shorter trial has no room for scaling, which takes a probe and up to two more runs.
_ROOM_FOR_SCALING = 100


def iterate_balanced(
    problem: Problem, method: str, budget: Budget, max_steps: float = math.inf
) -> Answer:
    """Solve by one of the named recurrences."""
    plain = plain_system(problem, method)
    if problem.seeks_multiplier or problem.inputs.preconditioner or not needs_balancing(problem):
        return iterate(plain, budget, max_steps=max_steps)
    began = budget.iterations
    latest = best = iterate(plain, budget, limit=_patience(problem), max_steps=max_steps)
    if latest.is_final or budget.spent() or max_steps < _ROOM_FOR_SCALING:
        return latest
    # Plain steps give z as Lᴴ times a vector as long as ‖z‖ / σ. The rounding errors of that
    # product also fall in any null space, from which no later step removes them.
    smallest = budget.smallest_singular_value(began) or math.inf
    null_space_error = problem.eps * latest.point.operator_size / smallest
    systems, is_rank_ambiguous = _scaled_systems(plain, budget, max_steps / 3)
    for system in systems:
        taken, earlier = budget.iterations, latest
        latest = iterate(system, budget, start=latest.point.z, max_steps=max_steps / 2)
        if budget.iterations == taken and earlier.has_converged:  # it has met no singular value
            latest = latest.doubted(earlier.accuracy.error)
        best = latest.or_better(best)
        if latest.is_final or budget.spent():
            break
    answer = latest if latest.status in (Status.STOPPED, Status.NOT_FINITE) else best
    is_rank_ambiguous |= answer.accuracy.is_rank_ambiguous
    return answer.doubted(
        0 if answer.accuracy.unique else null_space_error, is_rank_ambiguous=is_rank_ambiguous
    )


def _patience(problem: Problem) -> int | None:
    """Return when to interrupt the plain run. A few light rows or columns are no reason to."""
    scales = problem.scales
    spreads = [_typical_spread(problem, np.hypot(scales.columns, problem.damp))]
    if not problem.damp:
        spreads.append(_typical_spread(problem, scales.sizes.rows(None)))
    if max(spreads) <= WELL_SCALED / 4:
        return None
    if problem.options.method == "auto":
        return _PATIENCE
    # A method that was asked for by name runs unchanged for as long as that is reasonable.
    return problem.options.maxiter or max(_PATIENCE, 2 * min(problem.shape))


def _typical_spread(problem: Problem, sizes: Array) -> float:
    """Return the largest size over the geometric mean of those that are not zero."""
    space, logs = problem.space, np.log(sizes[sizes > 0])
    mean = space.total(float(logs.sum())) / max(space.total(len(logs)), 1)
    return math.exp(space.largest(float(logs.max(initial=-math.inf))) - mean)


def _scaled_systems(plain: System, budget: Budget, max_steps: float) -> tuple[list[System], bool]:
    """List the scalings that keep the answer, and tell whether the rank is a close call.

    Each goes on from where the last one ended. Scaled rows come first: if the equation cannot be
    met exactly they give the wrong minimiser, but still a good start.
    """
    problem = plain.problem
    scales, space = problem.scales, problem.space
    if problem.damp:  # the minimiser is unique, and the damped system cannot be met exactly
        return [_system(plain, None, reciprocals(np.hypot(scales.columns, problem.damp)))], False

    rows, columns = balance(scales.sizes, rows_first=False, space=space)
    both = _system(plain, rows, columns)
    recovery = null_space_probe.Recovery(False, 0.0)
    if not problem.is_wide:
        limit = int(min(problem.default_maxiter, max_steps))
        recovery = null_space_probe.recover(both, budget, limit, max_steps)
    if recovery.is_injective:
        by_columns = replace(_system(plain, None, reciprocals(scales.columns)), smallest=math.inf)
        if spread(rows, space) <= WELL_SCALED / 4:
            return [by_columns], False
        return [replace(both, smallest=recovery.smallest), by_columns], False

    # Scaling the columns could change which minimiser is the least.
    systems = [plain]
    if scales.row_spread > WELL_SCALED:
        systems.insert(0, _system(plain, reciprocals(scales.sizes.rows(None)), None))
    return systems, recovery.is_rank_ambiguous


def _system(plain: System, rows: Array | None, columns: Array | None) -> System:
    problem = plain.problem
    space, sizes = problem.space, problem.scales.sizes

    def scaling(d: Array | None) -> Map | None:
        return None if d is None else in_precision(self_adjoint(scaling_by(d), space))

    row_sizes = sizes.rows(columns) * (1 if rows is None else rows)
    column_sizes = np.hypot(sizes.columns(rows), problem.damp) * (1 if columns is None else columns)
    return System(
        problem,
        plain.name,
        scaling(rows),
        scaling(columns),
        magnitude=problem.scales.rms(column_sizes),
        spread=spread(row_sizes, space) * spread(column_sizes, space),
        smallest_column=space.smallest_above(column_sizes, 0),
    )
