"""Solving and judging each block of a batch against its own size.

Dividing one block's data by a number divides its answer by the same, and leaves the others alone.
So a batch of unlike blocks is solved as the batch in which they are all alike. A radius or a
damping rule joins the blocks by one multiplier, and then there is no batch.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from .. import _shapes
from .._arrays import Array, max_entry, real_dtype
from ..accuracy.answer import DOUBTFUL, Answer, is_poor
from ..accuracy.point import TrialPoint
from ..forms.balancing import WELL_SCALED, reciprocals, spread
from ..forms.independent_blocks import IndependentBlocks
from ..forms.sizes import absolute
from ..krylov.budget import Budget
from ..krylov.space import norm
from ..problems.problem import Problem
from .attempts import best_answer
from .planner import Planner
from .workspace import Workspace

#: At least one block in this many is taken to be among the slowest.
_SLOW_SHARE = 10
#: The relative error of a block that has no correct digit.
_FAR_OFF = 0.1


def may_be_a_batch(problem: Problem) -> bool:
    """Tell whether the blocks would be independent, and the tolerances ours to choose."""
    inputs = problem.inputs
    is_plain = inputs.on_one_machine is not None and not (inputs.preconditioner or problem.fault)
    return is_plain and problem.has_default_tolerances and not problem.seeks_multiplier


def solve(problem: Problem, budget: Budget, workspace: Workspace) -> Answer:
    """Solve a problem without constraints, which may have several blocks."""
    whole = partial(best_answer, budget=budget, workspace=workspace)
    # A named method first runs as it is. A factorisation may, since it is kept.
    is_named = problem.options.method not in ("auto", "direct")
    goes_first = is_named or Planner(problem, workspace, budget).exact_cost() < np.inf
    answer = whole(problem) if goes_first else None
    if answer and (ends_with(answer, budget) or (is_named and not answer.has_converged)):
        return answer
    if (blocks := workspace.blocks(problem.inputs)) is None:
        return answer or whole(problem)

    # The tolerance of double precision has digits to spare.
    units = units_of(blocks, problem.b, WELL_SCALED if problem.is_single else WELL_SCALED**2)
    if not units:
        return for_the_worst(blocks, answer or whole(problem))
    if not (answer and answer.has_converged and (is_named or answer.accuracy.inherent)):
        return in_units(problem, units, budget, whole)
    start = answer.point.z if is_named else problem.start
    again = in_units(problem.starting_from(start), units, budget, whole)
    # The first answer's doubts still hold. They are in the user's units, and steps from so close a
    # start meet few singular values.
    is_rough = is_named and is_poor(problem, answer.accuracy.error)
    doubts = for_the_worst(blocks, answer).accuracy if is_rough else answer.accuracy
    is_rank_ambiguous = again.accuracy.is_rank_ambiguous or (
        answer.accuracy.is_rank_ambiguous and not again.accuracy.unique
    )
    return again.doubted(doubts.error, is_rank_ambiguous=is_rank_ambiguous)


def for_the_worst(blocks: IndependentBlocks, answer: Answer, *, always: bool = False) -> Answer:
    """Give the error of the worst block, if that may be poor.

    Steps leave most of their error in a few blocks, which may be those with the least z. That is
    only a suspicion, so it brings a warning only if that block may be far off.
    """
    inverse = answer.inverse
    took_no_steps = inverse.solves if inverse else answer.accuracy.inherent
    if took_no_steps or not answer.has_converged:
        return answer
    labels, error = blocks.columns(), answer.accuracy.error
    sizes = _norms(labels, answer.point.z, blocks.number)
    # The balanced test proves a single entry, and a block below the error may well be zero.
    counts = (np.bincount(labels, minlength=blocks.number) > 1) & (sizes > error * norm(sizes))
    least = sizes.min(initial=np.inf, where=counts)
    worst = error * sizes.max() / least * min(blocks.number, _SLOW_SHARE) ** 0.5
    if not (always or is_poor(answer.point.problem, worst)):
        return answer
    return answer.doubted(worst if worst > _FAR_OFF else min(worst, DOUBTFUL))


def _norms(labels: Array, v: Array, number: int) -> Array:
    """Return each block's norm, over the largest entry of all."""
    squares = absolute(v)
    squares /= max_entry(squares) or 1
    squares *= squares
    return np.sqrt(np.bincount(labels, squares, number))


def ends_with(answer: Answer, budget: Budget) -> bool:
    """Tell whether the blocks need not be sought, after this answer for the whole.

    They need not if even the smallest entry of z would be accurate with all the error in it.
    """
    if not answer.has_converged:
        return answer.is_final or bool(budget.spent())
    point = answer.point
    error = answer.accuracy.error * point.extent / abs(point.z).min(initial=np.inf)
    return answer.is_direct and error < np.inf and not is_poor(point.problem, error)


class Units(NamedTuple):
    """Powers of two, by which each row and each coordinate is multiplied."""

    rows: Array
    columns: Array
    blocks: IndependentBlocks


def units_of(blocks: IndependentBlocks, data: Array, alike: float) -> Units | None:
    """Return the units that equilibrate these data, unless they differ by at most ``alike``."""
    sizes = _norms(blocks.rows, data, blocks.number)
    if spread(sizes) <= alike:
        return None
    # The whole keeps its norm, and so the history its scale.
    factors = reciprocals(sizes * np.sqrt(np.count_nonzero(sizes)) / norm(sizes))
    columns = factors[labels := blocks.columns()]
    # Rows that no unknown reaches may hold nothing but rounding errors, which must not grow.
    is_constant = np.bincount(labels, minlength=blocks.number) == 0
    factors[is_constant] = np.minimum(factors[is_constant], columns.min())
    return Units(factors[blocks.rows], columns, blocks)


def in_units(
    problem: Problem, units: Units, budget: Budget, solve: Callable[[Problem], Answer]
) -> Answer:
    """Solve the batch of like blocks, and return the answer of the given one."""
    inputs, dtype = problem.inputs, real_dtype(problem.inputs.dtype)
    rows, columns = units.rows[: len(problem.b)].astype(dtype), units.columns.astype(dtype)
    offset = inputs.subspace.offset if inputs.subspace else None

    def scaled(x: Array | None) -> Array | None:
        return None if x is None else problem.expand(columns * problem.restrict(x))

    rhs = rows * (inputs.rhs if offset is None else problem.residual(offset))
    alike = replace(inputs.linear(rhs), near=scaled(inputs.near), x0=scaled(inputs.x0))
    inner = Problem(alike, problem.options, problem.known_scales)
    if problem.start is not None:
        inner = inner.starting_from(columns * problem.start)
    with budget.through(lambda z: z / columns):
        # The error may move to any block, once these are back in their own units.
        answer = for_the_worst(units.blocks, solve(inner), always=True)
    found = answer.point
    # Entry by entry, a power of two moves nothing off a bound.
    x = found.x / _on_entries(problem, columns)
    x = x if offset is None else x + offset
    point = TrialPoint(problem, found.z / columns, found.extra, found.norm_lower_bound, x)
    if np.isfinite(point.multiplier):
        point.optimality = norm(found.gradient() / columns)
    places = _shapes.slices([len(problem.b), *map(len, found.multipliers)])[1:]
    point.multipliers = [
        y / units.rows[at] for y, at in zip(found.multipliers, places, strict=True)
    ]
    return answer._replace(point=point)


def _on_entries(problem: Problem, columns: Array) -> Array:
    """Return the factor of each entry of the unknown, and 1 for one that is fixed."""
    if problem.inputs.subspace is None:
        return columns
    z = problem.random(14)
    plain = abs(problem.expand(z))
    ratios = np.where(plain > 0, plain / abs(problem.expand(columns * z)), 1)
    return reciprocals(ratios).astype(columns.dtype)
