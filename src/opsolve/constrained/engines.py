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
from ..accuracy.answer import Answer, attempt
from ..forms import costs
from ..inverses.base import BreakdownError
from ..krylov.space import norm
from ..methods.candidates import Candidate
from ..solvers.schedule import MODERATE_STEPS, Entry, Schedule
from . import dense_model, dense_qp, interior, isotonic
from .admm import admm, first_rho
from .admm_step import DampedSolver
from .assembled_qp import AssembledQP
from .bounds import Bounds
from .model import Model
from .newton import newton
from .polishing import Polisher
from .program import Program
from .qp_matrices import Assembler
from .search import LEAST_STEPS, Search

Row = Callable[[AssembledQP], Candidate | None]
#: The rows for linear constraints, and those for any others.
_POLYHEDRAL: dict[str, Row] = {
    "isotonic": isotonic.match,
    "small": dense_qp.match,
    "pivoting": interior.match_cold_start,
    "interior": interior.match,
}
_CURVED: dict[str, Row] = {"newton": dense_model.match}
ENGINES = ("short", *_POLYHEDRAL, *_CURVED, "splitting", "matrix-free")

#: A step is one product with L and G, and with their adjoints. Under bounds or cones an iteration
#: takes hundreds of them, and under other linear constraints often this many.
_MANY_STEPS = 10_000
#: A factorisation is sure to get there, which is worth this many steps.
_MOST_STEPS = 100_000
#: Pricing the engines usually costs this many times the assembly of their matrices.
_PRICING = 15
#: ADMM goes before an engine if its inverse costs at most this part of that engine.
_INVERSE_SHARE = 0.03
#: The steps that one damped solve takes, if it has only a preconditioner.
_INNER_STEPS = 20


class NoEngineError(LookupError):
    """None of the engines that `forcing` has left takes the problem."""


def assembles_quickly(program: Program) -> bool:
    """Tell whether the engines for linear constraints would go first."""
    assembler = Assembler(program)
    is_quick = assembler.cost <= MODERATE_STEPS * assembler.step
    return is_quick and any(allows(name, ENGINES) for name in _POLYHEDRAL)


def attempts(program: Program, bounds: Bounds) -> Iterator[Answer | None]:
    """Yield answers, until the caller takes one."""
    assembler, budget, answer = Assembler(program), program.budget, None
    if not budget.misfits:
        budget.record(norm(program.b), math.nan)
    for scaling in program.scalings():
        engines = _Engines(Search(Polisher(program, bounds, scaling)), assembler)
        for answer in engines.attempts():
            yield answer
            if budget.spent():
                return
        if engines.is_settled:
            return
    if answer is None and not budget.has_refused:
        raise NoEngineError


def _candidate(match: Row, qp: AssembledQP, most: float) -> Candidate | None:
    found = during("pricing the engines", match, qp)
    return found if found and found.cost < most else None


class _Engines:
    """The attempts in one choice of units."""

    def __init__(self, search: Search, assembler: Assembler) -> None:
        self._search, self._assembler = search, assembler
        self._program = program = search.polisher.program
        self._is_polyhedral = program.sets.is_polyhedral
        has_general_rows = self._is_polyhedral and not all(rows.picked for rows in program.rows)
        self._schedule = Schedule(
            [],
            assembler.step,
            assembler.data,
            program.b.itemsize,
            program.budget,
            _MANY_STEPS if has_general_rows else MODERATE_STEPS,
        )
        #: Whether an exact engine has done what was asked. Steps would not do better, nor know it.
        self.is_settled = False
        self._may_iterate = True

    def attempts(self) -> Iterator[Answer | None]:
        """Yield the answers. A row reads the matrices, so their assembly is the first cost."""
        schedule, assembly = self._schedule, self._assembler.cost
        least = dense_model.least_cost(self._program)
        has_time = self._program.budget.has_time_for(assembly / costs.SECOND)
        if has_time and max(assembly, least) < _MOST_STEPS * schedule.step:
            least = max(_PRICING * assembly, least)
            if max_steps := schedule.steps_left(least, least / schedule.step):
                yield from self._iterate(max_steps)
            qp = AssembledQP(self._search, self._assembler)
            schedule.rows = [
                partial(_candidate, match, qp, _MOST_STEPS * schedule.step)
                for name, match in (_POLYHEDRAL if self._is_polyhedral else _CURVED).items()
                if allows(name, ENGINES)
            ]
        yield from schedule.attempts(self._use, self._iterate)

    def _use(self, entry: Entry) -> Iterator[Answer | None]:
        is_check = self._program.only_seeks_conflict
        if is_check and self.is_settled:
            return
        with contextlib.suppress(BreakdownError, MemoryError, np.linalg.LinAlgError):
            for answer in entry.built:
                self.is_settled |= answer.has_converged
                yield answer
            self.is_settled |= is_check and self._search.found_no_conflict
            # Where Newton's method has failed with exact steps, it would with inexact ones.
            self._may_iterate = self._is_polyhedral and not self.is_settled

    def _iterate(self, steps: float) -> Iterator[Answer | None]:
        """Iterate for so many steps before an exact engine, or without a limit after the last."""
        program, search = self._program, self._search
        if not self._may_iterate:
            return
        self._schedule.shortlist.steps_taken += steps
        if answer := self._by_admm(steps):
            yield answer
        is_due = allows("matrix-free", ENGINES) and (not answer or steps == math.inf)
        if is_due and program.budget.has_time_for(
            _INNER_STEPS * self._schedule.step / costs.SECOND
        ):
            iterates = newton(Model(program, search.polisher.scaling), search.latest)
            yield attempt("Newton's method", search.follow, "active-set", iterates, steps)

    def _by_admm(self, steps: float) -> Answer | None:
        """Run ADMM, unless its damped solves are too costly beside so many steps."""
        program, search, scaling = self._program, self._search, self._search.polisher.scaling
        if not (allows("splitting", ENGINES) and program.budget.has_time_for()):
            return None
        solver = DampedSolver(program, scaling)
        rho, hysteresis = first_rho(program, scaling, solver)
        most = _INVERSE_SHARE * steps * self._assembler.step if self._is_polyhedral else math.inf
        is_long = steps > _INNER_STEPS * LEAST_STEPS
        if not (solver.factorize(rho, most) and (solver.is_exact or is_long)):
            return None
        iterates = admm(program, solver, search.latest, hysteresis)
        return attempt("splitting", search.follow, "splitting", iterates, steps)
