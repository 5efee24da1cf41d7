"""The planner: try the methods of a table in turn, until an answer is final.

Work is counted in steps of LSQR on the problem at hand, never against the clock or a fixed figure.
The first method in the table that needs only a few steps' work runs at once. Otherwise the cheapest
is next, and an iteration first gets as much work as that method would take. This is the rule for
renting skis: the waste is bounded by the price, as far as the price is right.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from .._forcing import allows, is_forced
from .._memory import fits
from .._trace import conclude, during, recognise
from ..accuracy.answer import Answer, attempt
from ..forms import costs
from ..inverses.base import BreakdownError, Inverse
from ..inverses.wrappers import keeping, placed
from ..krylov.budget import Budget
from ..krylov.step import Status
from ..methods import product, sylvester
from ..methods.candidates import Candidate, Goal, Method
from ..methods.table import METHODS, NAMES
from ..problems.problem import Problem
from .balanced import iterate_balanced
from .driver import drive
from .hermitian_cg import by_conjugate_gradients, is_hermitian
from .workspace import Candidates, Entry, Workspace

#: A method runs at once if it costs at most this many steps.
_FEW_STEPS = 30
#: Up to this many, it also does for a solver that will be used again, and follows steps that have
#: reached ``maxiter``.
_MODERATE_STEPS = 500
#: The steps that a preconditioner usually takes, which is all that it costs once it is built.
_PRECONDITIONED_STEPS = 30
#: A caller's own loop is worth an inverse that costs this many plain steps.
_LOOP_STEPS = 3000
#: The methods that decide a rank on the coefficients themselves.
_BY_FACTORS = ("direct-eigh", "direct-product", "direct-svd")


class Planner:
    """The attempts on one problem."""

    def __init__(
        self, problem: Problem, workspace: Workspace, budget: Budget, goal: Goal | None = None
    ) -> None:
        self._problem, self._workspace, self._budget = problem, workspace, budget
        self._form, self._may_iterate = workspace.form(problem.inputs), allows("lsqr", NAMES)
        recognise("Read as", self._form.describe)
        self._goal = goal or Goal(
            bool(problem.damp), math.isfinite(problem.radius), bool(problem.options.damping_rule)
        )
        self._candidates = workspace.candidates.setdefault((self._form, self._goal), Candidates())
        self._tried: set[Entry] = set()
        #: The plain steps that seem to be needed, or None once they have had their full run.
        self._forecast: float | None = 0.0
        #: The further steps that a caller's loop would take with an inverse that is not exact.
        self._uses = 0.0
        self._is_hermitian = True  # until conjugate gradients have had their chance

    def attempts(self, most: float = math.inf) -> Iterator[Answer | None]:
        """Yield the answers of ``method="auto"`` or ``"direct"``, until the caller takes one.

        A caller that has another way gives the ``most`` plain steps that any attempt may cost.
        """
        is_automatic = self._problem.options.method == "auto"
        while (entry := self._cheapest()) and self._steps(entry) <= most:
            name, is_iterative = entry.candidate.name, entry.candidate.step > 0
            if is_iterative and not is_automatic:
                self._tried.add(entry)
                continue
            if is_automatic and (allowance := self._allowance(entry)):
                yield from self._unpreconditioned(allowance)
            if self._budget.iterations and self._budget.spent() and self._is_costly(entry):
                conclude(name, "left out, since it is costly and a limit has been reached")
                break
            if (inverse := self._build(entry)) is None:
                continue
            rivals = (self._cost(each) for each in self._waiting() if not each.candidate.step)
            next_cost = min([*rivals, most * self._step])
            if is_iterative and not inverse.solves:  # it squares the condition, and these do not
                yield from self._definite(next_cost / self._step)
            allowance = next_cost / entry.candidate.step if is_iterative else 0
            yield self._doubted(
                attempt(name, drive, self._problem, inverse, self._budget, allowance)
            )
        if is_automatic and self._may_iterate:
            yield from self._unpreconditioned(most)

    def _doubted(self, answer: Answer | None) -> Answer | None:
        """Doubt a rank from the whole matrix, until a classical square equation's method agrees.

        Rounding each entry can make singular what rounding the coefficients cannot.
        """
        is_cut = answer and answer.accuracy.unique is False and self._problem.is_single
        if not (answer and is_cut and answer.is_direct and answer.method not in _BY_FACTORS):
            return answer
        candidate = sylvester.match(self._form, self._goal)
        if candidate is None or any(
            entry.candidate.name == candidate.name and (entry.has_declined or entry in self._tried)
            for entry in self._candidates.entries
        ):
            return answer
        return answer._replace(
            accuracy=answer.accuracy._replace(is_rank_ambiguous=True, inherent=False)
        )

    def inverses(
        self, *, exact: bool = False, is_close: bool = False
    ) -> Iterator[tuple[Inverse, float]]:
        """Yield the inverses from the cheapest up, each with the cost of applying it.

        Unless they must be ``exact``, those that plain steps would beat in a loop are left out.
        If the caller knows that an approximate one ``is_close``, its further steps do not count.
        """
        self._uses = 0 if exact or is_close else _LOOP_STEPS / 2
        while entry := self._cheapest():
            if (exact and entry.candidate.step) or (not exact and self._steps(entry) > _LOOP_STEPS):
                self._tried.add(entry)
            elif inverse := self._build(entry):
                conclude(entry.candidate.name, "gives the inverse")
                yield inverse, 2 * self._step + entry.candidate.cost / 1000

    def exact_cost(self) -> float:
        """Return the cost of the cheapest candidate, if that is exact and worth it to a loop."""
        entry = self._cheapest()
        if entry is None or entry.candidate.step or self._steps(entry) > _LOOP_STEPS:
            return math.inf
        return self._cost(entry)

    def prepare(self) -> None:
        """Do the work of the first candidate that a solve would take up and not see declined."""
        inverse = None
        while not inverse and (entry := self._cheapest()):
            if self._steps(entry) > 2 * _MODERATE_STEPS:
                return  # plain steps may well suffice
            inverse = self._build(entry)
        if not (inverse and entry):
            return
        if not (inverse.solves or self._problem.is_wide):
            with contextlib.suppress(BreakdownError):
                inverse.normal(0.0)
        # One product has a method of its own for damping and a bound.
        for_damping = product.match(self._form, Goal(damp=True))
        if for_damping and for_damping.cost < 10 * max(
            entry.candidate.cost, _MODERATE_STEPS * self._step
        ):
            self._build(Entry(for_damping))

    def _cheapest(self) -> Entry | None:
        """Go down the table until a method needs only a few steps' work, and take the cheapest."""
        candidates, methods = self._candidates, self._methods
        for entry in list(candidates.entries):
            if entry.candidate.fallback and (entry.has_declined or entry in self._tried):
                self._add(entry.candidate.fallback())
                entry.candidate = entry.candidate._replace(fallback=None)
        while candidates.asked < len(methods):
            if any(self._steps(each) <= _FEW_STEPS for each in self._waiting()):
                break
            self._add(methods[candidates.asked](self._form, self._goal))
            candidates.asked += 1
        return min(self._waiting(), key=self._rank, default=None)

    @cached_property
    def _methods(self) -> list[Method]:
        """The rows of the table that may run."""
        is_whole = not is_forced(NAMES)
        return [match for name, match in METHODS.items() if is_whole or allows(name, NAMES)]

    def _rank(self, entry: Entry) -> float:
        return self._cost(entry) + self._uses * entry.candidate.step

    def _add(self, candidate: Candidate | None) -> None:
        if candidate:
            inverse = self._workspace.inverses.get((self._form, candidate.name))
            self._candidates.entries.append(Entry(candidate, inverse, not self._admits(candidate)))

    def _waiting(self) -> Iterator[Entry]:
        entries = self._candidates.entries
        return (each for each in entries if not (each.has_declined or each in self._tried))

    def _cost(self, entry: Entry) -> float:
        return (
            _PRECONDITIONED_STEPS * entry.candidate.step if entry.inverse else entry.candidate.cost
        )

    def _is_costly(self, entry: Entry) -> bool:
        return self._steps(entry) > _MODERATE_STEPS

    def _allowance(self, entry: Entry) -> float:
        """Return the steps that an iteration may still take before a method, over all solves."""
        least = _MODERATE_STEPS if self._workspace.is_persistent else _FEW_STEPS
        cost = entry.candidate.analysis_cost or self._cost(entry)
        if is_forced(NAMES) or cost <= least * self._step + costs.SOLVE:
            return 0.0
        return max(self._steps(entry) - self._candidates.steps_taken, 0.0)

    def _steps(self, entry: Entry) -> float:
        return self._cost(entry) / self._step

    @cached_property
    def _step(self) -> float:
        return costs.step(self._form)

    def _admits(self, candidate: Candidate) -> bool:
        """Tell whether a method is within the memory budget."""
        itemsize = np.promote_types(self._form.dtype, float).itemsize
        data = sum(self._problem.shape) + self._form.sparse_entries
        if fits(needed := candidate.memory * itemsize, data * itemsize):
            return True
        if candidate.cost < _LOOP_STEPS * self._step:  # a far costlier one is no loss to speak of
            conclude(candidate.name, f"left out, since it needs {needed / 2**30:,.1f} GiB")
        return False

    def _build(self, entry: Entry) -> Inverse | None:
        """Do a candidate's work. Return None if it has declined, or has only revised its price."""
        candidate = entry.candidate
        if entry.inverse is None and not self._budget.has_time_for(candidate.cost / costs.SECOND):
            conclude(candidate.name, "left out, since it would overrun time_limit")
        elif entry.inverse is None:
            built = during(candidate.name, candidate.attempt)
            if isinstance(built, Candidate):
                entry.candidate = built._replace(fallback=built.fallback or candidate.fallback)
                entry.has_declined = not self._admits(built)
                return None
            if built is None:
                conclude(candidate.name, f"gave way, since {candidate.reason}")
            entry.inverse = built and keeping(placed(built, self._form))
            entry.has_declined = built is None
            if entry.inverse and entry.inverse.takes_damping:
                self._workspace.inverses[self._form, candidate.name] = entry.inverse
        self._tried.add(entry)
        return entry.inverse

    def _definite(self, allowance: float) -> Iterator[Answer | None]:
        """Try conjugate gradients on L itself, at half the cost of a plain step, if L = Lᴴ."""
        may_try = self._may_iterate and self._is_hermitian
        self._is_hermitian = may_try and is_hermitian(self._problem)
        if self._is_hermitian and (self._forecast or 0) <= allowance:
            answer = attempt(
                "conjugate gradients",
                by_conjugate_gradients,
                self._problem,
                self._budget,
                2 * allowance,
            )
            self._is_hermitian = answer.status is Status.MAXITER and math.isfinite(allowance)
            forecast = max(self._budget.forecast / 2, 2 * allowance)
            self._forecast = forecast if self._is_hermitian else 0.0
            yield answer

    def _unpreconditioned(self, allowance: float) -> Iterator[Answer | None]:
        """Iterate without a preconditioner, unless a trial has found the allowance too small."""
        budget = self._budget
        if self._forecast is None or self._forecast > allowance:
            return
        began = budget.iterations
        for answer in self._iterations(allowance):
            self._candidates.steps_taken += budget.iterations - began
            began = budget.iterations
            yield answer

    def _iterations(self, allowance: float) -> Iterator[Answer | None]:
        problem, budget = self._problem, self._budget
        yield from self._definite(allowance)
        if self._is_hermitian or (budget.iterations and budget.spent()):
            return
        answer = attempt(
            "plain steps", iterate_balanced, problem, problem.krylov_method, budget, allowance
        )
        was_cut_short = answer.status is Status.MAXITER and allowance < math.inf
        self._forecast = max(budget.forecast, 2 * allowance) if was_cut_short else None
        yield answer
