"""A Krylov solve in any units: the plain iteration first, and then with rows and columns scaled."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from .._arrays import Array
from ..accuracy.answer import Answer
from ..accuracy.judge import needs_balancing
from ..forms.balancing import EVEN, balance, reciprocals, spread
from ..krylov.loop import Loop
from ..krylov.space import Map
from ..krylov.step import Status
from ..problems.problem import Problem
from . import null_space_probe
from .iterative import iterate, plain_system
from .systems import System, in_precision

#: The plain steps to try on a problem that scaling would probably speed up.
_PATIENCE = 100


def iterate_balanced(
    problem: Problem,
    method: str,
    loop: Loop,
    first: System | None = None,
    *,
    budget: float = math.inf,
) -> Answer:
    """Solve by one method, starting with the system ``first``."""
    if problem.seeks_multiplier or problem.inputs.preconditioner or not needs_balancing(problem):
        return iterate(problem, method, loop, first, budget=budget)

    latest = best = iterate(problem, method, loop, first, limit=_patience(problem), budget=budget)
    if _is_over(problem, latest, loop):
        return latest
    systems, close_call = _scaled_systems(problem, int(min(problem.default_maxiter, budget / 3)))
    for system in systems:
        latest = iterate(problem, method, loop, system, start=latest.point.z, budget=budget / 2)
        best = latest.or_better(best)
        if _is_over(problem, latest, loop):
            break
    answer = latest if latest.status in (Status.STOPPED, Status.NOT_FINITE) else best
    return (
        answer._replace(accuracy=answer.accuracy._replace(close_call=True))
        if close_call
        else answer
    )


def _is_over(problem: Problem, answer: Answer, loop: Loop) -> bool:
    is_out_of_steps = loop.is_over(problem.options.maxiter)
    return answer.is_final or answer.status is Status.NOT_FINITE or is_out_of_steps


def _patience(problem: Problem) -> int | None:
    """Return when to interrupt the plain run. A few light rows or columns are no reason to."""
    scales = problem.scales
    spreads = [_typical_spread(problem, np.hypot(scales.columns, problem.damp))]
    if not problem.damp:
        spreads.append(_typical_spread(problem, scales.sizes.rows(None)))
    if max(spreads) <= EVEN / 4:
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


def _scaled_systems(problem: Problem, limit: int) -> tuple[list[System], bool]:
    """List the scalings that keep the answer, and tell whether the rank is a close call.

    Each goes on from where the last one ended. Scaled rows come first: if the equation cannot be
    met exactly they give the wrong minimiser, but still a good start.
    """
    scales, space = problem.scales, problem.space
    if problem.damp:  # the minimiser is unique, and the damped system cannot be met exactly
        return [_system(problem, None, reciprocals(np.hypot(scales.columns, problem.damp)))], False

    rows, columns = balance(scales.sizes, rows_first=False, space=space)
    both = _system(problem, rows, columns)
    recovery = null_space_probe.Recovery(False, 0.0)
    if not problem.is_wide:
        recovery = null_space_probe.recover(both, limit)
    if recovery.is_injective:
        by_columns = replace(_system(problem, None, reciprocals(scales.columns)), smallest=math.inf)
        if spread(rows, space) <= EVEN / 4:
            return [by_columns], False
        return [replace(both, smallest=recovery.smallest), by_columns], False

    # Scaling the columns could change which minimiser is the least.
    systems = [plain_system(problem)]
    if scales.row_spread > EVEN:
        systems.insert(0, _system(problem, reciprocals(scales.sizes.rows(None)), None))
    return systems, recovery.close_call


def _system(problem: Problem, rows: Array | None, columns: Array | None) -> System:
    space, sizes = problem.space, problem.scales.sizes

    def scaling(d: Array | None) -> Map | None:
        return None if d is None else in_precision(Map(d.__mul__, d.__mul__, space))

    row_sizes = sizes.rows(columns) * (1 if rows is None else rows)
    column_sizes = np.hypot(sizes.columns(rows), problem.damp) * (1 if columns is None else columns)
    return System(
        problem,
        problem.L,
        problem.b,
        scaling(rows),
        scaling(columns),
        magnitude=problem.scales.rms(column_sizes),
        spread=spread(row_sizes, space) * spread(column_sizes, space),
        smallest_column=space.smallest_above(column_sizes, 0),
    )
