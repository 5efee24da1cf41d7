"""How a method says what it accepts, and what it would cost."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .._arrays import Conversion
from ..forms.form import Form
from ..inverses.base import BreakdownError
from ..inverses.wrappers import placed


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
    """A method's answer to a problem that it accepts."""

    name: str
    #: In the units of `forms.costs`: of an exact method's whole solve, or a preconditioner's setup.
    cost: float
    #: The numbers that it would store.
    memory: float
    #: Does the work, and returns an `Inverse`, or for an engine its answers. It may find that it
    #: has to decline after all, and return None; or that its cost is other than it thought, and
    #: return a new candidate.
    build: Callable[[], Any]
    #: Why it would decline, for the trace.
    reason: str = "its factorisation failed"
    #: The cost of one step, if it is only a preconditioner.
    step: float = 0.0
    #: The cost of `build`, if that is only a symbolic analysis, which returns a new candidate.
    analysis_cost: float | None = None
    #: Prices another candidate, once this one has not given the answer.
    fallback: Callable[[], Candidate | None] | None = None

    def attempt(self) -> Any:
        """Do the work. It has declined if a factorisation fails, or if memory runs out."""
        with contextlib.suppress(BreakdownError, np.linalg.LinAlgError, MemoryError):
            return self.build()
        return None

    def then(
        self,
        finish: Conversion,
        restate: Callable[[Candidate], Candidate] = lambda same: same,
    ) -> Candidate:
        """Return the candidate of a method that builds on this one's inverse.

        ``restate`` gives it its own name and price. A revised one goes back to the planner, so
        that no work begins which has not passed the gate for memory and time.
        """

        def continued(work: Callable[[], Any]) -> Any:
            found = work()
            if isinstance(found, Candidate):
                return found.then(finish, restate)
            return found and finish(found)

        fallback = self.fallback and partial(continued, self.fallback)
        return restate(self._replace(build=partial(continued, self.build), fallback=fallback))


Method: TypeAlias = Callable[[Form, Goal], Candidate | None]


def in_problem_order(match: Method) -> Method:
    """Adapt a method that works on the entries in the order of the form."""

    def adapted(form: Form, goal: Goal) -> Candidate | None:
        found = match(form, goal)
        return found.then(partial(placed, change=form)) if found and not form.is_in_order else found

    return adapted
