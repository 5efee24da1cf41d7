"""Choosing the damping on the projected problem, while the recurrence runs."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeAlias

from .._arrays import Array
from .lsqr import lsqr
from .projected import Projected
from .secular import Curve, within
from .space import Map
from .step import Recurrence, Step, Steps, Stopping
from .trust_region import lift, project

#: From a Tikhonov curve and λ ↦ trace(I − L (LᴴL + λ)⁻¹ Lᴴ) to a multiplier.
Choice: TypeAlias = Callable[[Curve, Callable[[float], float]], float]


#: A trace has converged once its relative error is below this.
_CONVERGED = 1e-4


class TraceEstimate:
    """An estimate of trace(I − L (LᴴL + λ)⁻¹ Lᴴ), for every λ at once.

    The projected problem's own trace is useless: it counts k dimensions, not the data's. But for
    a vector u of random signs the trace is the expectation of min ‖L x − u‖² + λ ‖x‖², which a
    bidiagonalisation from u gives for all λ (Golub and von Matt, 1997). No basis is kept.
    """

    def __init__(self, L: Map, u: Array, stopping: Stopping) -> None:
        self._steps = lsqr(L, u, 0.0)
        self._problem = Projected(next(self._steps))
        self._stopping = replace(stopping, rtol=0, atol=0, reference=self._problem.latest.residual)

    def advance(self, order: int) -> None:
        """Run to this many steps, or to the end of the Krylov space."""
        while self._problem.order < order and not self._finished():
            self._problem.extend(next(self._steps))

    def _finished(self) -> bool:
        return self._stopping.verdict(self._problem.latest) is not None

    def _bounds(self, multiplier: float) -> tuple[float, float]:
        """Return the cost that the steps have reached, and its most excess, ‖g‖²/λ."""
        if not self._problem.order:
            return self._problem.latest.residual**2, 0.0
        point = self._problem.at(multiplier)
        cost = point.residual**2
        if self._finished() or not multiplier:
            return cost, 0.0
        return cost, (self._problem.gradient_at(point) / math.sqrt(multiplier)) ** 2

    def __call__(self, multiplier: float) -> float:
        """Return a lower bound. Too large a trace would flatter the λ that the steps miss."""
        cost, excess = self._bounds(multiplier)
        return max(cost - excess, 0.0)

    def has_converged(self, multiplier: float) -> bool:
        """Tell whether that bound is close."""
        cost, excess = self._bounds(multiplier)
        return excess <= _CONVERGED * cost


def hybrid(
    recurrence: Recurrence,
    L: Map,
    b: Array,
    choose: Choice,
    radius: float,
    stopping: Stopping,
    traces: Sequence[TraceEstimate],
) -> Steps:
    """Solve with the multiplier that ``choose`` takes from the projected problem.

    The choice is made again whenever the space has grown by a fifth, and always before the run
    ends. So it ends only when x is optimal for the multiplier chosen in the final space; the
    projected curve then agrees with the full one around that multiplier, and so does the choice.
    """
    steps = project(recurrence, L, b, 0.0)
    problem, basis = next(steps)
    yield problem.latest

    def chosen(order: int) -> float:
        for trace in traces:
            trace.advance(order)
        return choose(problem, lambda multiplier: sum(trace(multiplier) for trace in traces))

    def step_at(multiplier: float) -> Step:
        point = within(problem, radius, least=multiplier)
        return problem.latest._replace(
            form=partial(lift, point, basis, L.space, radius, multiplier),
            misfit=point.misfit,
            residual=math.hypot(point.misfit, math.sqrt(multiplier) * point.size),
            gradient=problem.gradient_at(point),
        )

    # A caller may go on past the test. A choice that has passed stands until the next is due.
    due, multiplier, has_passed = 1, 0.0, False
    for _ in steps:
        order, was_complete = problem.order, problem.complete and problem.order > 1
        problem.complete = stopping.verdict(problem.latest) is not None
        if order >= due:
            due, multiplier, has_passed = order + 1 + order // 5, chosen(order), False
        step = step_at(multiplier)
        if not has_passed and (stopping.verdict(step) or (problem.complete and not was_complete)):
            multiplier = chosen(order)
            while order < 20 * problem.order + 1000 and not all(
                trace.has_converged(multiplier) for trace in traces
            ):
                order += 1 + order // 2
                multiplier = chosen(order)
            step = step_at(multiplier)
            has_passed = stopping.verdict(step) is not None
        yield step
