"""The diagonal entries of a semidefinite matrix that other constraints force to zero."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._arrays import Array, from_reals
from ..problems.problem import Problem
from .bounds import Bounds
from .rows import Rows


def marked(problem: Problem, rows: Sequence[Rows], bounds: Bounds) -> list[Rows]:
    """Return the same constraints, where each cone knows those entries."""
    if not any(each.set.admits_congruence for each in rows):
        return list(rows)
    lower, upper = bounds.lower.copy(), bounds.upper.copy()
    for each in rows:
        if each.set.is_equality and each.picked:
            entries, multiples = each.picked
            lower[entries] = upper[entries] = -each.constraint.constant.real / multiples
    return [
        _marked(problem, each, lower, upper) if each.set.admits_congruence else each
        for each in rows
    ]


def _marked(problem: Problem, rows: Rows, lower: Array, upper: Array) -> Rows:
    def diagonal(v: Array) -> Array:
        return np.diagonal(v.reshape(rows.shape), axis1=-2, axis2=-1)

    x, constant = problem.lift(problem.zeros()), rows.constraint.constant.real
    at_centre = from_reals(rows.forward(x), rows.is_complex).real + constant
    is_forced = (at_centre == 0) & (rows.sizes.rows(None) == 0)
    if rows.picked:
        entries, multiples = rows.picked
        is_forced |= (
            multiples * np.where(multiples > 0, upper[entries], lower[entries]) == -constant
        )
    if not (vanishing := diagonal(is_forced)).any():
        return rows
    return Rows(problem, rows.constraint._replace(vanishing=vanishing))
