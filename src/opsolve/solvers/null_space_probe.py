"""Showing that an operator has no null space, from its products alone."""

from __future__ import annotations

import contextlib
import itertools
import math
from typing import NamedTuple

import numpy as np

from .._arrays import EPS, Array
from .._trace import phase
from ..krylov.budget import Budget, Forecast
from ..krylov.lsqr import lsqr
from ..krylov.projected import singular_value
from ..krylov.space import Map, NotFiniteError
from ..krylov.step import Stopping
from .systems import System

#: The chance of overlooking a null space.
RISK = 1e-5
#: These steps are not counted, but there are at most this many more than ``maxiter``.
_SPARE_STEPS = 20


class Recovery(NamedTuple):
    """What became of a manufactured solution."""

    is_injective: bool
    #: The smallest singular value that was seen.
    smallest: float
    #: Whether it was lost although no clear gap parts the singular values from zero.
    is_rank_ambiguous: bool = False


@phase("probing for a null space")
def recover(system: System, budget: Budget, limit: int, max_steps: float = math.inf) -> Recovery:
    """Manufacture a random solution, and let the system's recurrence recover it from its image.

    It cannot recover the part in a null space. That part is about 0.3 in size, and smaller than d
    with a chance of about 3 d. If rounding keeps d from getting small enough, more vectors follow.
    """
    risk, smallest, has_gap = 1.0, math.inf, True
    limit = limit if budget.maxiter is None else min(limit, budget.maxiter + _SPARE_STEPS)
    for seed in range(40, 44):
        distance, bidiagonal = _closest_approach(
            system, budget, seed, limit, Forecast(max_steps), RISK / risk / 3
        )
        if (entries := np.abs(bidiagonal[2:-1])).size:
            smallest = min(smallest, singular_value(entries, 0))
            has_gap = smallest > 4 * system.problem.eps ** (2 / 3) * entries.max()
        risk *= 3 * distance
        if risk <= RISK or not distance < 0.02:
            break
    is_injective = risk <= RISK
    return Recovery(is_injective, smallest, not (is_injective or has_gap))


def least_singular_value_met(L: Map, z: Array, limit: int) -> float:
    """Return the least that LSQR meets in this many steps, while it recovers z from its image."""
    budget, b = Budget(L.space), L.forward(z)
    budget.run(lsqr(L, b, 0.0), Stopping(0, 0, EPS, L.space.norm(b), 1.0), limit)
    return budget.smallest_singular_value(0)


def _closest_approach(
    system: System, budget: Budget, seed: int, limit: int, forecast: Forecast, goal: float
) -> tuple[float, list[float]]:
    manufactured, weights, steps = system.manufacture(seed)
    distance, stopping = math.inf, None
    bidiagonal: list[float] = []
    # If the operator fails, the solve itself will meet that and report it.
    with contextlib.suppress(NotFiniteError):
        for step in itertools.islice(steps, limit):
            stopping = stopping or Stopping(
                0, 0, system.problem.eps, step.residual, system.magnitude
            )
            bidiagonal += step.column[:2]
            if len(bidiagonal) > 2:
                distance = system.problem.norm(weights * (step.form()[0] - manufactured))
            remaining = math.log(max(step.residual / (1e-7 * stopping.reference or 1), 1.01))
            has_ended = distance <= goal or stopping.verdict(step)
            if has_ended or forecast.is_hopeless(remaining) or not budget.has_time_for():
                break
    return distance, bidiagonal
