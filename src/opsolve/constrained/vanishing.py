"""The diagonal entries of a semidefinite matrix that other constraints force to zero."""

from __future__ import annotations

import numpy as np

from .._arrays import from_reals
from .program import Program
from .rows import Rows


def marked(program: Program) -> Program:
    """Return the same program, where each cone knows those entries."""
    problem, rows = program.problem, list(program.rows)
    if not (cones := [k for k, each in enumerate(rows) if each.set.admits_congruence]):
        return program
    lower, upper = program.bounds.lower.copy(), program.bounds.upper.copy()
    for each in program.bounds.given:
        entries, multiples = each.picked
        lower[entries] = upper[entries] = -each.constraint.constant.real / multiples
    for k in cones:
        cone = rows[k]
        at_centre = from_reals(cone.value(problem.lift(problem.zeros())), cone.is_complex).real
        is_forced = (at_centre == 0) & (cone.sizes.rows(None) == 0)
        if cone.picked:
            entries, multiples = cone.picked
            largest = multiples * np.where(multiples > 0, upper[entries], lower[entries])
            is_forced |= largest == -cone.constraint.constant.real
        if (vanishing := is_forced.reshape(cone.shape).diagonal(0, -2, -1)).any():
            rows[k] = Rows(problem, cone.constraint._replace(vanishing=vanishing), {})
    return program.on(problem, rows)
