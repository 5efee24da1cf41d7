"""The one budget, and the one loop that spends it."""

from __future__ import annotations

import contextlib
import math
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from .._arrays import Array, Conversion, Function
from .._trace import Trace
from .projected import least_singular_value
from .space import NotFiniteError, Space
from .step import Status, Step, Steps, Stopping

#: A run that seems to be nearly done may take this many times the steps that it was given.
OVERRUN = 1.5


class CallbackError(BaseException):
    """Carries a callback's error past the methods, which would take some kinds for their own."""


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

    def __init__(self, most_steps: float) -> None:
        self._most_steps, self.steps = most_steps, 0.0
        self._distances: list[float] = []

    def is_hopeless(self, distance: float) -> bool:
        """Take the latest `Stopping.distance`, and tell whether far more steps are needed."""
        distances = self._distances
        distances.append(min([distance, *distances[-1:]]))
        taken = len(distances) - 1
        if taken < max(10, self._most_steps / 20):
            return False
        rate = (distances[taken // 2] - distances[-1]) / (taken - taken // 2)
        self.steps = taken + (distances[-1] / rate if rate > 0 else math.inf)
        return self.steps > OVERRUN * self._most_steps


class Budget:
    """The steps and the time of one solve, with its history, its callback and its trace.

    Every recurrence of the solve draws on it, one after another.
    """

    def __init__(
        self,
        space: Space,
        present: Conversion = np.asarray,
        callback: Callable[[State], object] | None = None,
        trace: Trace | None = None,
        maxiter: int | None = None,
        deadline: float = math.inf,
    ) -> None:
        """The ``deadline`` is a reading of `time.monotonic`."""
        self._space, self._present, self._callback, self.trace = space, present, callback, trace
        self.maxiter, self.deadline = maxiter, deadline
        self._calls_back = bool(space.largest(callback is not None))
        self.misfits: list[float] = []
        self.gradients: list[float] = []
        self._bidiagonal: list[float] = []
        #: The steps that the last run with ``most_steps`` seemed to need in all.
        self.forecast = 0.0
        #: Whether there was no time for some work.
        self.has_refused = False

    def unseen(self) -> Budget:
        """Return a budget for a few steps that are neither counted nor shown, by this deadline."""
        return Budget(self._space, deadline=self.deadline)

    @contextlib.contextmanager
    def through(self, function: Function) -> Iterator[None]:
        """Let an inner solve draw on it, whose iterates this function turns into the outer's."""
        outer = self._present
        self._present = lambda z: outer(function(z))
        try:
            yield
        finally:
            self._present = outer

    @property
    def iterations(self) -> int:
        """The steps taken so far."""
        return max(len(self.misfits) - 1, 0)

    def has_time_for(self, seconds: float = 0.0) -> bool:
        """Tell whether work of this length would end in time. All processes get one answer."""
        if self.deadline == math.inf:
            return True
        would_overrun = self._space.largest(time.monotonic() + seconds >= self.deadline)
        self.has_refused |= bool(would_overrun)
        return not would_overrun

    def timely(self, steps: Steps) -> Steps:
        """Pass on the start and the steps of an inner iteration, while there is time."""
        yield next(steps)
        while self.has_time_for() and (step := next(steps, None)):
            yield step

    def spent(self) -> Status | None:
        """Return which of the user's limits has been reached, if any."""
        if self.maxiter is not None and self.iterations >= self.maxiter:
            return Status.MAXITER
        return None if self.has_time_for() else Status.TIME_LIMIT

    def record(self, misfit: float, gradient: float) -> None:
        """Add an entry to the history."""
        self.misfits.append(misfit)
        self.gradients.append(gradient)

    def smallest_singular_value(self, since: int) -> float:
        """Return the least that the run has seen which began after this many steps."""
        return least_singular_value(self._bidiagonal[2 * since :])

    def run(
        self, steps: Steps, stopping: Stopping, last: float, most_steps: float = math.inf
    ) -> tuple[Step | None, Status]:
        """Take steps until one ends the run, and return the last good one with the reason.

        Step number ``last`` of the solve is the last of this run. With ``most_steps``, give up as
        soon as the progress so far shows that it will not do.
        """
        step = None
        forecast = Forecast(most_steps)
        try:
            if (step := next(steps, None)) is None:
                return None, Status.STALLED
            if not self.misfits:
                self.record(step.misfit, step.gradient)
            while (status := stopping.verdict(step)) is None:
                if (limit := self.spent()) or self.iterations >= last:
                    return step, limit or Status.MAXITER
                if most_steps < math.inf and forecast.is_hopeless(stopping.distance(step)):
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
        if self.trace:
            self.trace.current.steps += 1
            self.trace.misfit = misfit
        if not self._calls_back:
            return False
        state = State(self.iterations, misfit, lambda: self._present(form().copy()))
        try:
            self._space.together(partial(self._callback or id, state))
        except StopIteration:
            return True
        except Exception as error:
            raise CallbackError(error) from None
        finally:
            state._form = None
        return False


def _iterate_of(step: Step) -> Array:
    return step.form()[0]
