"""The table of engines for inequalities, under the planner's schedule.

The rows are the exact engines, which work on matrices. The iteration that goes before a costly one
is ADMM if the planner has a cheap inverse for it, and else Newton's method with conjugate
gradients. An engine only proposes a point. The judge decides, and the next goes on from there.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from .._forcing import allows
from .._trace import during
from ..accuracy.answer import Answer, Answers, attempt
from ..forms import costs
from ..forms.balancing import WELL_SCALED, spread
from ..inverses.base import BreakdownError
from ..krylov.space import norm
from ..methods.candidates import Candidate
from ..solvers.schedule import MODERATE_STEPS, Entry, Schedule
from . import dense_model, dense_qp, interior
from .admm import admm
from .admm_step import DampedSolver
from .assembled_qp import AssembledQP
from .model import Model
from .newton import newton
from .program import Program
from .qp_matrices import Assembler
from .search import LEAST_STEPS, Search

Row = Callable[[AssembledQP], Candidate | None]
#: The rows for linear constraints, and those for any others.
_POLYHEDRAL: dict[str, Row] = {
    "warm": interior.match_warm_start,
    "small": dense_qp.match,
    "pivoting": interior.match_cold_start,
    "interior": interior.match,
}
_CURVED: dict[str, Row] = {"newton": dense_model.match}
ENGINES = (*_POLYHEDRAL, *_CURVED, "splitting", "matrix-free")

#: A step is one product with L and G, and with their adjoints. Under bounds or cones an iteration
#: takes hundreds of them, and under other linear constraints often this many.
_MANY_STEPS = 10_000
#: A factorisation is sure to get there, which is worth this many steps.
_MOST_STEPS = 100_000
#: Pricing the engines usually costs this many times the assembly of their matrices.
_PRICING = 15
#: ADMM goes before an engine if its inverse costs at most this part of that engine.
_INVERSE_SHARE = 0.03
#: An inverse that costs more steps than this waits for a trial of Newton's method.
_CHEAP_INVERSE = 100
#: The steps that one damped solve takes, if it has only a preconditioner.
_INNER_STEPS = 20


class NoEngineError(LookupError):
    """None of the engines that `forcing` has left takes the problem."""


def assembles_quickly(program: Program) -> bool:
    """Tell whether the engines for linear constraints would go first."""
    assembler = Assembler(program)
    is_quick = assembler.cost <= MODERATE_STEPS * assembler.step
    return is_quick and any(allows(name, ENGINES) for name in _POLYHEDRAL)


def attempts(program: Program) -> Answers:
    """Yield answers, until the caller takes one."""
    budget, answer = program.budget, None
    for engines in map(_Engines, _in_all_units(program)):
        for answer in filter(None, engines.attempts()):
            yield answer
            if budget.spent():
                return
        if engines.is_settled:
            return
    if answer is None and not budget.has_refused:
        raise NoEngineError


def _in_all_units(program: Program) -> Iterator[Program]:
    """Yield it in the units of the equations, and then in the user's own if those are others."""
    yield program
    if spread(columns := program.columns) > WELL_SCALED:
        yield program.in_units(program.equilibration(np.full(len(columns), columns.max())))


def schedule_for(assembler: Assembler, at_once: float) -> Schedule:
    """Begin the history of the misfits, and return a schedule that has no rows yet."""
    program = assembler.program
    if not program.budget.misfits:
        program.budget.record(norm(program.b), math.nan)
    return Schedule([], assembler.step, assembler.data, program.b.itemsize, program.budget, at_once)


class _Engines:
    """The attempts in one choice of units."""

    def __init__(self, program: Program) -> None:
        self._program, self._search = program, Search(program)
        self._qp = AssembledQP(self._search)
        has_general_rows = program.sets.is_polyhedral and not all(
            rows.picked for rows in program.rows
        )
        self._schedule = schedule_for(self._qp, _MANY_STEPS if has_general_rows else MODERATE_STEPS)
        #: Whether an exact engine has done what was asked. Steps would not do better, nor know it.
        self.is_settled = False
        self._may_iterate = True

    def attempts(self) -> Answers:
        """Yield the answers. A row reads the matrices, so their assembly is the first cost."""
        program, schedule, qp = self._program, self._schedule, self._qp
        least, most = dense_model.least_cost(program), _MOST_STEPS * qp.step

        def priced(match: Row) -> Candidate | None:
            found = during("pricing the engines", match, qp)
            return found if found and found.cost < most else None

        if program.budget.has_time_for(qp.cost / costs.SECOND) and max(qp.cost, least) < most:
            least = max(_PRICING * qp.cost, least)
            if max_steps := schedule.steps_left(least, least / qp.step):
                yield from self._iterate(max_steps)
            table = _POLYHEDRAL if program.sets.is_polyhedral else _CURVED
            schedule.rows = [
                partial(priced, table[name]) for name in table if allows(name, ENGINES)
            ]
        yield from schedule.attempts(self._use, self._iterate)

    def _use(self, entry: Entry) -> Answers:
        is_check = self._program.only_seeks_conflict
        if is_check and self.is_settled:
            return
        with contextlib.suppress(BreakdownError, MemoryError, np.linalg.LinAlgError):
            for answer in entry.built:
                self.is_settled |= answer.has_converged
                yield answer
            self.is_settled |= is_check and self._search.found_no_conflict
            # Where Newton's method has failed with exact steps, it would with inexact ones.
            self._may_iterate = self._program.sets.is_polyhedral and not self.is_settled

    def _iterate(self, steps: float) -> Answers:
        """Iterate for so many steps before an exact engine, or without a limit after the last."""
        if not self._may_iterate:
            return
        self._schedule.shortlist.steps_taken += steps
        answer = self._by_admm(steps, min(_INVERSE_SHARE * steps, _CHEAP_INVERSE))
        if not answer and _INVERSE_SHARE * steps > _CHEAP_INVERSE:
            yield self._by_newton(MODERATE_STEPS)  # an easy problem needs no costly inverse
            answer = self._by_admm(steps, _INVERSE_SHARE * steps)
        if answer:
            yield answer
        if not answer or steps == math.inf:
            yield self._by_newton(steps)

    def _by_newton(self, steps: float) -> Answer | None:
        """Run Newton's method with conjugate gradients, if there is time for one of its steps."""
        program, search = self._program, self._search
        seconds = _INNER_STEPS * self._schedule.step / costs.SECOND
        if not (allows("matrix-free", ENGINES) and program.budget.has_time_for(seconds)):
            return None
        iterates = newton(Model(program), search.latest)
        return attempt("Newton's method", search.follow, "active-set", iterates, steps)

    def _by_admm(self, steps: float, setup: float) -> Answer | None:
        """Run ADMM for so many steps. Under linear constraints its inverse may cost ``setup``."""
        program, search = self._program, self._search
        if not (allows("splitting", ENGINES) and program.budget.has_time_for()):
            return None
        solver = DampedSolver(program)
        # The best ρ² is about the largest singular value times the least (Giselsson and Boyd,
        # 2017). A congruence has made them all about 1.
        rho = 1.4 if solver.shares_a_basis else 0.3
        most = setup * self._qp.step if program.sets.is_polyhedral else math.inf
        is_long = steps > _INNER_STEPS * LEAST_STEPS
        if not (solver.factorize(rho, most) and (solver.is_exact or is_long)):
            return None
        iterates = admm(program, solver, search.latest)
        return attempt("splitting", search.follow, "splitting", iterates, steps)
