"""Least squares without constraints, on the one schedule: its table, and its way to iterate."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import NamedTuple

from .._arrays import double_dtype
from .._forcing import allows, is_forced
from .._trace import advise, conclude, recognise
from ..accuracy.answer import Answer, Answers, attempt
from ..forms import costs
from ..forms.form import Form
from ..inverses.base import BreakdownError, Factorization, Inverse, OfNormal, Preconditioner
from ..inverses.wrappers import keeping
from ..krylov.budget import Budget
from ..krylov.step import Status
from ..methods import sylvester
from ..methods.candidates import Candidate, Goal, Method
from ..methods.table import METHODS, NAMES
from ..problems.problem import Problem
from .balanced import iterate_balanced
from .driver import drive
from .hermitian_cg import by_conjugate_gradients, is_hermitian
from .schedule import FEW_STEPS, LOOP_STEPS, MODERATE_STEPS, Entry, Schedule, Shortlist
from .workspace import Workspace

#: The methods that decide a rank on the coefficients themselves.
_BY_FACTORS = ("direct-eigh", "direct-product", "direct-svd")


class _Recurrence(NamedTuple):
    """An iteration without a preconditioner."""

    name: str
    #: Takes the budget and the most steps.
    run: Callable[[Budget, float], Answer]
    #: How many of its steps cost as much as one of LSQR.
    speed: int


def _ask(
    match: Method, form: Form, goal: Goal, kept: dict[tuple[Form, str], Inverse]
) -> Candidate | None:
    """Return a method's candidate. What it builds for any λ is kept, and serves every goal."""
    if (candidate := match(form, goal)) is None:
        return None
    if known := kept.get(key := (form, candidate.name)):
        return candidate._replace(cost=0, build=lambda: known, analysis_cost=None)

    def keep(inverse: Inverse) -> Inverse:
        inverse = keeping(inverse)
        if isinstance(inverse, OfNormal) and inverse.takes_damping:
            kept.setdefault(key, inverse)
        return inverse

    return candidate.then(keep)


class Planner:
    """The attempts on one problem."""

    def __init__(
        self, problem: Problem, workspace: Workspace, budget: Budget, goal: Goal | None = None
    ) -> None:
        self._problem, self._workspace, self._budget = problem, workspace, budget
        self._form = form = workspace.form(problem.inputs)
        recognise("Read as", form.describe)
        if not (form.equations or problem.inputs.trusted):
            advise("Pass matrices, dense or sparse, for the operator. That opens more methods.")
        self._goal = goal = goal or Goal(
            bool(problem.damp), math.isfinite(problem.radius), bool(problem.options.damping_rule)
        )
        is_free = not is_forced(NAMES)
        at_once = MODERATE_STEPS if workspace.is_persistent else FEW_STEPS
        self._schedule = Schedule(
            [
                partial(_ask, match, form, goal, workspace.inverses)
                for name, match in METHODS.items()
                if is_free or allows(name, NAMES)
            ],
            costs.step(form),
            sum(problem.shape) + form.sparse_entries,
            double_dtype(form.dtype).itemsize,
            budget,
            at_once if is_free else math.inf,
            workspace.shortlists.setdefault((form, goal), Shortlist()),
        )
        if problem.start is not None:  # it goes on from an earlier solve, which has tried those
            self._schedule.tried |= self._schedule.shortlist.failed
        #: The plain steps that seem to be needed.
        self._forecast = 0.0

    def attempts(self, most: float = math.inf) -> Answers:
        """Yield the answers of ``method="auto"`` or ``"direct"``, until the caller takes one.

        A caller that has another way gives the ``most`` plain steps that any attempt may cost.
        """
        return self._schedule.attempts(
            lambda entry: [self._doubted(self._solve(entry, 0))], self._iterate, most
        )

    def _solve(self, entry: Entry, max_steps: float) -> Answer | None:
        name = entry.candidate.name
        return attempt(name, drive, self._problem, entry.built, self._budget, max_steps)

    def _doubted(self, answer: Answer | None) -> Answer | None:
        """Doubt a rank from the whole matrix, until a classical square equation's method agrees.

        Rounding each entry can make singular what rounding the coefficients cannot.
        """
        is_cut = answer and answer.accuracy.unique is False and self._problem.is_single
        if not (answer and is_cut and answer.is_direct and answer.method not in _BY_FACTORS):
            return answer
        candidate = sylvester.match(self._form, self._goal)
        if candidate is None or self._schedule.has_ruled_out(candidate.name):
            return answer
        return answer.doubted(is_rank_ambiguous=True, inherent=False)

    def _iterate(self, max_steps: float) -> Answers:
        """Spend this many steps in all, on each preconditioner in turn and on plain steps.

        Plain steps go first, for as long as a preconditioner would take to show what it can do.
        """
        if self._problem.options.method != "auto":
            return
        schedule, shortlist = self._schedule, self._schedule.shortlist
        last = shortlist.steps_taken + max_steps
        while entry := schedule.next_preconditioner(last - shortlist.steps_taken):
            setup, trial = schedule.steps(entry), schedule.trial_steps(entry)
            if first := schedule.steps_left(trial * schedule.step, trial):
                yield from self._unpreconditioned(first)
            if self._has_reached_limit():
                break
            if schedule.build(entry):
                left = max(last - shortlist.steps_taken, trial) - setup
                ratio = entry.candidate.step / schedule.step
                if isinstance(entry.built, Preconditioner):  # it squares the condition
                    yield from self._unpreconditioned(left, only_definite=True)
                began = self._budget.iterations
                answer = self._solve(entry, left / ratio)
                shortlist.steps_taken += setup + ratio * (self._budget.iterations - began)
                yield answer
                shortlist.failed.add(entry)
        if (left := last - shortlist.steps_taken) > 0:
            yield from self._unpreconditioned(left)

    def _has_reached_limit(self) -> bool:
        return bool(self._budget.iterations and self._budget.spent())

    @cached_property
    def _recurrences(self) -> list[_Recurrence]:
        """Those that have not yet had their full run, in their order."""
        problem = self._problem
        if not allows("lsqr", NAMES):
            return []
        plain = _Recurrence(
            "plain steps", partial(iterate_balanced, problem, problem.krylov_method), 1
        )
        definite = _Recurrence("conjugate gradients", partial(by_conjugate_gradients, problem), 2)
        return [definite, plain] if is_hermitian(problem) else [plain]

    def _unpreconditioned(self, max_steps: float, *, only_definite: bool = False) -> Answers:
        """Iterate without a preconditioner, unless a trial has found the budget too small."""
        budget, spared = self._budget, 1 if only_definite else 0  # the last is LSQR
        while len(self._recurrences) > spared and self._forecast <= max_steps:
            (name, run, speed), began = self._recurrences[0], budget.iterations
            answer = attempt(name, run, budget, speed * max_steps)
            self._schedule.shortlist.steps_taken += budget.iterations - began
            if answer.status is Status.MAXITER and max_steps < math.inf:
                self._forecast = max(budget.forecast / speed, 2 * max_steps)
            else:
                self._forecast = 0.0
                del self._recurrences[0]
            yield answer
            if self._has_reached_limit():
                break

    def factorizations(self, most: float = math.inf) -> Iterator[tuple[Factorization, float]]:
        """Yield those of at most so many steps from the cheapest up, and the cost of a solve."""
        schedule = self._schedule
        while (entry := schedule.next_exact()) and schedule.steps(entry) <= most:
            if built := schedule.build(entry):
                conclude(entry.candidate.name, "gives the inverse")
                yield built, 2 * schedule.step + entry.candidate.cost / 1000

    def inverses(self, most: float = LOOP_STEPS, *, is_close: bool = False) -> Iterator[OfNormal]:
        """Yield the factorisations that a caller's loop would repay, and then the preconditioners.

        If the caller knows that a preconditioner ``is_close``, it goes before any costlier work.
        """
        schedule = self._schedule
        while True:
            entry = schedule.next_preconditioner()
            setup = schedule.steps(entry) if entry else math.inf
            yield from (
                each for each, _ in self.factorizations(min(setup, most) if is_close else most)
            )
            if not entry or setup > most:
                return
            if isinstance(built := schedule.build(entry), Preconditioner):
                conclude(entry.candidate.name, "gives the inverse")
                yield built

    def exact_cost(self) -> float:
        """Return the cost of the cheapest exact method, if a loop would repay it."""
        entry = self._schedule.next_exact()
        is_repaid = entry and self._schedule.steps(entry) <= LOOP_STEPS
        return self._schedule.cost(entry) if entry and is_repaid else math.inf

    def prepare(self) -> None:
        """Build the inverse that later solves will take, unless plain steps may well suffice."""
        if (inverse := next(self.inverses(2 * MODERATE_STEPS), None)) is None:
            return
        if (
            not (isinstance(inverse, Factorization) and inverse.solves)
            and not self._problem.is_wide
        ):
            with contextlib.suppress(BreakdownError):
                inverse.normal(0.0)
        # One product has a method of its own for damping and a bound.
        by_svd = _ask(METHODS["product"], self._form, Goal(damp=True), self._workspace.inverses)
        if by_svd and by_svd.cost < 10 * MODERATE_STEPS * self._schedule.step:
            self._schedule.build(Entry(by_svd))
