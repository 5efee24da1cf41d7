"""The one schedule: take the methods of a table in turn, until an answer is final.

Work is counted in Krylov steps on the problem at hand, never against the clock or a fixed figure.
The table is read until an exact method needs only a few steps' work, and the cheapest so far is
next. If that is costly, an iteration first gets as much work as it would take. This is the rule for
renting skis: the waste is bounded by the price, as far as the price is right.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from .._memory import fits
from .._trace import advise, conclude, during
from ..accuracy.answer import Answers
from ..forms import costs
from ..krylov.budget import Budget
from ..methods.candidates import Candidate

#: A method runs at once if it costs at most this many steps.
FEW_STEPS = 30
#: Up to this many, it also does for a solver that will be used again, and follows steps that have
#: reached ``maxiter``.
MODERATE_STEPS = 500
#: A caller's own loop is worth an inverse that costs this many steps.
LOOP_STEPS = 3000
#: A preconditioner is built only if the iteration budget has room for this many of its steps.
_TRIAL_STEPS = 20


@dataclass(eq=False)
class Entry:
    """A candidate, and what has come of it."""

    candidate: Candidate
    built: Any = None
    has_declined: bool = False


@dataclass
class Shortlist:
    """The candidates from the first `asked` rows of a table. Later solves may go on with it."""

    entries: list[Entry] = field(default_factory=list)
    asked: int = 0
    #: The work that all the solves so far have spent on iterating in their place, in steps.
    steps_taken: float = 0
    #: The preconditioners that have ever failed to give an answer.
    failed: set[Entry] = field(default_factory=set)


@dataclass
class Schedule:
    """The order of a table's methods, in one solve."""

    #: Each row returns its candidate, or None if it does not apply.
    rows: Sequence[Callable[[], Candidate | None]]
    #: The cost of one step.
    step: float
    #: How many numbers the problem's data are, and the bytes of each.
    data: float
    itemsize: int
    budget: Budget
    #: An exact method of at most this many steps does not wait for an iteration.
    at_once: float = FEW_STEPS
    shortlist: Shortlist = field(default_factory=Shortlist)
    #: The candidates that have had their turn.
    tried: set[Entry] = field(default_factory=set)

    def attempts(
        self,
        use: Callable[[Entry], Answers],
        iterate: Callable[[float], Answers],
        most: float = math.inf,
    ) -> Answers:
        """Yield answers, until the caller takes one. No attempt may cost over ``most`` steps.

        ``use`` solves with what an exact method has built. ``iterate`` takes a number of steps,
        and adds those that it has spent to the shortlist.
        """
        while (entry := self.next_exact()) and (steps := self.steps(entry)) <= most:
            # A symbolic analysis that is cheap goes first, unless a preconditioner may spare it.
            first = not self.next_preconditioner(steps) and entry.candidate.analysis_cost
            if max_steps := self.steps_left(first or self.cost(entry), steps):
                yield from iterate(max_steps)
            if steps > MODERATE_STEPS and self.budget.iterations and self.budget.spent():
                conclude(
                    entry.candidate.name,
                    "left out, since it is costly and a limit has been reached",
                )
                break
            if self.build(entry):
                yield from use(entry)
        yield from iterate(most)

    def next_exact(self) -> Entry | None:
        """Read the table until an exact method needs few steps' work, and return the cheapest."""
        shortlist = self.shortlist
        for entry in list(shortlist.entries):
            if entry.candidate.fallback and not self._is_waiting(entry):
                self._add(entry.candidate.fallback())
                entry.candidate = entry.candidate._replace(fallback=None)
        while True:
            best = self._cheapest(is_exact=True)
            if shortlist.asked == len(self.rows) or (best and self.steps(best) <= FEW_STEPS):
                return best
            self._add(self.rows[shortlist.asked]())
            shortlist.asked += 1

    def next_preconditioner(self, most: float = math.inf) -> Entry | None:
        """Return the one with the cheapest setup, if ``most`` steps leave room for its trial."""
        self.next_exact()
        entry = self._cheapest(is_exact=False)
        return entry if entry and self.trial_steps(entry) <= most else None

    def trial_steps(self, entry: Entry) -> float:
        """Return the work in which a preconditioner shows what it can do."""
        return self.steps(entry) + _TRIAL_STEPS * entry.candidate.step / self.step

    def steps_left(self, cost: float, steps: float) -> float:
        """Return what is left of so many steps over all solves, unless the next cost is slight."""
        if cost <= self.at_once * self.step + costs.SOLVE:
            return 0.0
        return max(steps - self.shortlist.steps_taken, 0.0)

    def cost(self, entry: Entry) -> float:
        """Return the cost of the work that a candidate still has to do."""
        return 0.0 if entry.built else entry.candidate.cost

    def steps(self, entry: Entry) -> float:
        """Return the same in steps."""
        return self.cost(entry) / self.step

    def build(self, entry: Entry) -> Any:
        """Do a candidate's work, if there is time. Return None if it declines or revises its price.

        Every factorisation passes this gate, and that of `_add` for memory.
        """
        candidate = entry.candidate
        if not (entry.built or self.budget.has_time_for(candidate.cost / costs.SECOND)):
            conclude(candidate.name, "left out, since it would overrun time_limit")
            advise("Raise time_limit, so that a factorisation may begin.")
        elif not entry.built:
            built = during(candidate.name, candidate.attempt)
            if isinstance(built, Candidate):
                entry.candidate = built._replace(fallback=built.fallback or candidate.fallback)
                entry.has_declined = not self._fits(built)
                return None
            if built is None:
                conclude(candidate.name, f"gave way, since {candidate.reason}")
            entry.built, entry.has_declined = built, built is None
        self.tried.add(entry)
        return entry.built

    def has_ruled_out(self, name: str) -> bool:
        """Tell whether a candidate of this name has declined, or has had its turn."""
        named = (each for each in self.shortlist.entries if each.candidate.name == name)
        return not all(map(self._is_waiting, named))

    def _is_waiting(self, entry: Entry) -> bool:
        return not (entry.has_declined or entry in self.tried)

    def _cheapest(self, *, is_exact: bool) -> Entry | None:
        waiting = filter(self._is_waiting, self.shortlist.entries)
        alike = (each for each in waiting if bool(each.candidate.step) != is_exact)
        return min(alike, key=self.cost, default=None)

    def _add(self, candidate: Candidate | None) -> None:
        if candidate:
            self.shortlist.entries.append(Entry(candidate, has_declined=not self._fits(candidate)))

    def _fits(self, candidate: Candidate) -> bool:
        if fits(needed := candidate.memory * self.itemsize, self.data * self.itemsize):
            return True
        if candidate.cost < LOOP_STEPS * self.step:  # a far costlier one is no loss to speak of
            conclude(candidate.name, f"left out, since it needs {needed / 2**30:,.1f} GiB")
        return False
