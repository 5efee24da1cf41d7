"""How a method says what it accepts, and what it would cost."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from ..forms.form import Form
from ..inverses.base import BreakdownError, Inverse


class Goal(NamedTuple):
    """What a solve asks for beside least squares."""

    damp: bool = False
    radius: bool = False
    damping_rule: bool = False

    @property
    def is_damped(self) -> bool:
        """Whether an undamped solve is of no use."""
        return self.damp or self.damping_rule


class Candidate(NamedTuple):
    """A method's answer to a form that it accepts."""

    name: str
    #: Of the whole solve, in the units of `forms.costs`.
    cost: float
    #: The numbers that it would store.
    memory: float
    #: Does the work. It may find that it has to decline after all, and return None; or that its
    #: cost is other than it thought, and return a new candidate.
    build: Callable[[], Inverse | Candidate | None]
    #: Why it would decline, for the log.
    reason: str = "its factorisation failed"
    #: The cost of one step, if it is only a preconditioner.
    step: float = 0.0
    #: Whether it inverts the normal operator only.
    squares: bool = False
    #: The cost of `build`, if that only takes a closer look and returns a new candidate.
    analysis_cost: float | None = None
    #: Prices another candidate, once this one has not given the answer.
    fallback: Callable[[], Candidate | None] | None = None

    def attempt(self) -> Inverse | Candidate | None:
        """Do the work. It has declined if a factorisation fails, or if memory runs out."""
        with contextlib.suppress(BreakdownError, np.linalg.LinAlgError, MemoryError):
            return self.build()
        return None

    def then(
        self, finish: Callable[[Inverse], Inverse | None], restate: Callable[[Candidate], Candidate]
    ) -> Candidate:
        """Return the candidate of a method that builds on this one's inverse.

        ``restate`` gives it its own name and price. A revised one goes back to the planner, so
        that no work begins which has not passed the gate for memory and time.
        """

        def build() -> Inverse | Candidate | None:
            found = self.build()
            if isinstance(found, Candidate):
                return found.then(finish, restate)
            return found and finish(found)

        return restate(self._replace(build=build, fallback=None))


Method: TypeAlias = Callable[[Form, Goal], Candidate | None]
