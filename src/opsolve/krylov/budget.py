"""The one loop: stopping, history, callback and progress."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .._arrays import Array
from .projected import least_singular_value
from .space import NotFiniteError, Space
from .step import Status, Step, Steps, Stopping


class State:
    """What a callback sees: ``iteration``, ``residual_norm`` and, on demand, ``x``."""

    def __init__(self, iteration: int, residual_norm: float, form: Callable[[], Any]) -> None:
        self.iteration = iteration
        self.residual_norm = residual_norm
        self._form: Callable[[], Any] | None = form
        self._x: Any = None

    @property
    def x(self) -> Any:
        """The iterate, in an array of its own."""
        if self._x is None:
            if self._form is None:
                raise RuntimeError("state.x is formed on demand; read it inside the callback")
            self._x = self._form()
        return self._x

    def __repr__(self) -> str:
        return f"State(iteration={self.iteration}, residual_norm={self.residual_norm:.6g})"


class Forecast:
    """How many steps a run will need, if it goes on as in its second half so far."""

    def __init__(self, budget: float) -> None:
        self._budget, self.steps = budget, 0.0
        self._distances: list[float] = []

    def is_hopeless(self, distance: float) -> bool:
        """Take the latest `Stopping.distance`, and tell whether the budget is far too small."""
        distances = self._distances
        distances.append(min([distance, *distances[-1:]]))
        taken = len(distances) - 1
        if taken < max(10, self._budget / 20):
            return False
        rate = (distances[taken // 2] - distances[-1]) / (taken - taken // 2)
        self.steps = taken + (distances[-1] / rate if rate > 0 else math.inf)
        return self.steps > 2 * self._budget


class Loop:
    """The record of one solve, which may run several recurrences one after another."""

    def __init__(
        self,
        space: Space,
        present: Callable[[Array], Any],
        callback: Callable[[State], object] | None,
        bar: Any,
    ) -> None:
        self._space, self._present, self._callback, self._bar = space, present, callback, bar
        self._calls_back = bool(space.largest(callback is not None))
        self.misfits: list[float] = []
        self.gradients: list[float] = []
        self._bidiagonal: list[float] = []
        #: The steps that the last run with a budget seemed to need in all.
        self.forecast = 0.0

    @classmethod
    def silent(cls, space: Space) -> Loop:
        """Return a loop for steps that are neither counted nor shown."""
        return cls(space, np.asarray, None, None)

    @property
    def iterations(self) -> int:
        """The steps taken so far."""
        return max(len(self.misfits) - 1, 0)

    def is_over(self, maxiter: int | None) -> bool:
        """Tell whether the user's limit has been reached."""
        return maxiter is not None and self.iterations >= maxiter

    def phase(self, name: str) -> None:
        """Tell the progress bar what is being done."""
        if self._bar is not None:
            self._bar.phase(name)

    def record(self, misfit: float, gradient: float) -> None:
        """Add an entry to the history."""
        self.misfits.append(misfit)
        self.gradients.append(gradient)

    def smallest_singular_value(self, since: int) -> float:
        """Return the least that the run has seen which began after this many steps."""
        return least_singular_value(self._bidiagonal[2 * since :])

    def run(
        self, steps: Steps, stopping: Stopping, maxiter: int, budget: float = math.inf
    ) -> tuple[Step | None, Status]:
        """Take steps until one ends the run, and return the last good one with the reason.

        With a ``budget``, give up as soon as the progress so far shows that it will not do.
        """
        step = None
        forecast = Forecast(budget)
        try:
            if (step := next(steps, None)) is None:
                return None, Status.STALLED
            if not self.misfits:
                self.record(step.misfit, step.gradient)
            while (status := stopping.verdict(step)) is None:
                if len(self.misfits) > maxiter:
                    return step, Status.MAXITER
                if budget < math.inf and forecast.is_hopeless(stopping.distance(step)):
                    self.forecast = forecast.steps
                    return step, Status.MAXITER
                if (following := next(steps, None)) is None:
                    return step, Status.STALLED
                step = following
                self._bidiagonal += step.column[:2]
                if self.tick(step.misfit, step.gradient, partial(_iterate_of, step)):
                    return step, stopping.verdict(step) or Status.STOPPED
        except NotFiniteError:
            return step, Status.NOT_FINITE
        return step, status

    def tick(self, misfit: float, gradient: float, form: Callable[[], Array]) -> bool:
        """Record a step and show it. Return True if the callback asks to stop."""
        self.record(misfit, gradient)
        if self._bar is not None:
            self._bar.step(misfit)
        if not self._calls_back:
            return False
        state = State(self.iterations, misfit, lambda: self._present(form().copy()))
        try:
            self._space.together(partial(self._callback or id, state))
        except StopIteration:
            return True
        finally:
            state._form = None
        return False


def _iterate_of(step: Step) -> Array:
    return step.form()[0]
