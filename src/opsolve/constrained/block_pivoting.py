"""Block pivoting on a large problem, which also finishes what an interior point has begun.

One factorisation gives the minimiser on an active set. Then the values that have left their bounds
are added, and those whose multipliers have the wrong sign are dropped (Júdice and Pires, 1994).
"""

from __future__ import annotations

import math

import numpy as np

from .._arrays import Array
from ..inverses.saddle import SAFE, Regularisation
from ..krylov.budget import Budget
from .active_set_kkt import ActiveSetKKT, Minimiser
from .linear import Linear, QPSolution

#: A regularisation that slows the refinement is lowered by this factor, down to the second figure.
_LOWER, _LEAST_REGULARISATION = 2.0**-15, SAFE**2.5
#: After this many rounds without fewer faults, only the worst is exchanged.
_PATIENCE = 3


def pivot(
    linear: Linear, z: Array, y: Array, sides: Array, budget: Budget, rounds: int
) -> QPSolution:
    """Exchange constraints. Where the minimiser is not unique, stay near z and y.

    A cold start, which has no multipliers, gives up as soon as it ceases to gain.
    """
    regularisation, fewest, idle = Regularisation(), math.inf, 0
    is_equality = linear.box.lower == linear.box.upper
    sides = np.where(is_equality, 1, sides)
    for _ in range(rounds):
        kkt, found = _minimised(linear, sides, regularisation, z, y)
        regularisation, excess = kkt.regularisation, linear.box.excess(linear.value(found.z))
        # These two are in units of their rounding errors.
        outside = np.where(sides == 0, abs(excess) / found.in_values, 0)
        inward = np.where(
            is_equality | (sides == 0), -math.inf, -sides * found.y / found.in_multipliers
        )
        faults = int((outside > 1).sum() + (inward > 1).sum())
        if not faults and found.is_feasible and found.is_stationary:
            is_doubtful = inward > -1  # such a value may belong off its bound
            if is_doubtful.any() and not linear.is_diagonal:
                kkt = ActiveSetKKT(linear, np.where(is_doubtful, 0, sides), regularisation)
            error, is_hidden = kkt.error(found)
            if not is_hidden or _LOWER * regularisation.primal < _LEAST_REGULARISATION:
                linear.sides = sides
                return QPSolution(found.z, found.y, error, linear.is_damped or linear.is_diagonal)
            regularisation = regularisation._replace(primal=_LOWER * regularisation.primal)
            continue
        fewest, idle = min(fewest, faults), 0 if faults < fewest else idle + 1
        if not (faults and budget.has_time_for()) or (idle > _PATIENCE and not y.any()):
            break
        if idle >= _PATIENCE:
            inward = np.where((inward == inward.max()) & (outside.max() <= 1), inward, 0)
            outside = np.where(outside == outside.max(), outside, 0)
        sides = np.where(outside > 1, np.sign(excess), np.where(inward > 1, 0, sides))
    return QPSolution(found.z, found.y, np.full(len(z), math.inf))


def _minimised(
    linear: Linear, sides: Array, regularisation: Regularisation, z: Array, y: Array
) -> tuple[ActiveSetKKT, Minimiser]:
    """Minimise on an active set, with less regularisation while that is in the way."""
    first = None
    while True:
        kkt = ActiveSetKKT(linear, sides, regularisation)
        found = kkt.minimiser(z, y)
        first = first or (kkt, found)
        if found.is_feasible and found.is_stationary:
            return kkt, found
        if found.is_feasible:
            regularisation = regularisation._replace(primal=_LOWER * regularisation.primal)
        else:
            regularisation = regularisation._replace(dual=_LOWER * regularisation.dual)
        if min(regularisation) < _LEAST_REGULARISATION:
            return first  # the active rows conflict, or nothing stops the descent
