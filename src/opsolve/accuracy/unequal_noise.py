"""Telling from the residual that some equations, or some columns, have more noise than others."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy.special import chdtri, fdtrc

from .. import _shapes
from .._arrays import Array, Pair
from .point import TrialPoint

#: Two levels plainly differ beyond this factor, if chance would give such a pair, among all the
#: pairs, less often than this.
_FACTOR, _CHANCE = 2, 1e-3
#: A group with fewer degrees of freedom than this tells nothing.
_FREEDOM = 3
#: The fits to simulated noise that show how much of it each group keeps.
_SIMULATIONS = 16


def warning_of(point: TrialPoint, simulate: Callable[[int], Array]) -> str | None:
    """Return the text, if one is due. ``simulate`` gives the squared residual of unit noise."""
    problem = point.problem
    if point.misfit <= point.noise + problem.stopping.residual_bound:
        return None
    shapes, observed = _shapes.parts(problem.inputs.op.output_shape), problem.observed
    squares = abs(point.r / point.misfit).astype(float) ** 2
    per_datum, kept = problem.real_data / observed.sum(), None
    for by_columns in (False, True):
        labels, starts = _groups(shapes, by_columns)
        sums = np.bincount(labels, squares)
        if _unlike(sums, per_datum * np.bincount(labels, observed)) is None:
            continue
        # A group may have a small residual only because the fit follows it closely.
        if kept is None:
            kept = sum(map(simulate, range(_SIMULATIONS))) * observed / _SIMULATIONS
            kept = kept * per_datum / (1 + np.iscomplexobj(point.r))
        freedoms = np.bincount(labels, kept)
        if pair := _unlike(sums, freedoms):
            high, low = (point.misfit * math.sqrt(sums[k] / freedoms[k]) for k in pair)
            noisy, quiet = (_name(k, starts) for k in pair)
            return (
                f"The standard errors assume equal noise in all data, but it is about {high:.2g} "
                f"in {noisy} and {low:.2g} in {quiet}, counting from 0. To mend it, divide both "
                "sides by each one's noise level, as in A @ X / sigma == C / sigma. State any "
                "smoothing as penalty, not as an equation."
            )
    return None


def _groups(shapes: tuple[_shapes.Shape, ...], by_columns: bool) -> Pair:
    """Return the group of each datum, and the first group of each equation and of one more."""
    counts = [shape[-1] if by_columns and len(shape) > 1 else 1 for shape in shapes]
    starts = np.cumsum([0, *counts])
    labels = (
        start + np.arange(math.prod(shape)) % max(count, 1)
        for start, count, shape in zip(starts, counts, shapes, strict=False)
    )
    return np.concatenate(list(labels)), starts


def _name(group: int, starts: Array) -> str:
    k = int(np.searchsorted(starts, group, "right")) - 1
    column = [f"column {group - starts[k]}"] if starts[k + 1] - starts[k] > 1 else []
    return " of ".join(column + [f"equation {k}"] * (len(starts) > 2))


def _unlike(sums: Array, freedoms: Array) -> tuple[int, int] | None:
    """Return the most plainly noisy and quiet groups, if Fisher's test tells them apart."""
    groups = np.flatnonzero(freedoms >= _FREEDOM)
    if len(groups) < 2:
        return None
    sums, freedoms, chance = sums[groups], freedoms[groups], _CHANCE / len(groups)
    high = np.argmax(sums / chdtri(freedoms, chance))
    low = np.argmin(sums / chdtri(freedoms, 1 - chance))
    ratio = sums[high] / freedoms[high] / (sums[low] / freedoms[low])
    is_beyond_chance = fdtrc(freedoms[high], freedoms[low], ratio) < chance / (len(groups) - 1)
    return (groups[high], groups[low]) if ratio > _FACTOR**2 and is_beyond_chance else None
