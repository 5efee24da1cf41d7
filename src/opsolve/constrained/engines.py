"""The engines for inequalities, from the cheapest up. Each only proposes, and the judge decides.

ADMM needs no matrices, and gets its damped solves from the planner. So if the planner has a cheap
inverse, ADMM gets the allowance that a costly engine would take, before that engine.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Generator, Iterable, Iterator
from functools import cache, partial

import numpy as np

from .._arrays import compact, to_reals
from .._forcing import allows
from .._trace import during
from ..accuracy.answer import Answer, attempt
from ..forms import costs
from ..inverses.base import BreakdownError
from ..krylov.space import norm
from . import dense_model
from .admm import admm, first_rho
from .admm_step import DampedSolver
from .bounds import Bounds
from .iterative_model import IterativeModel
from .linear_engines import CHEAP, Engine, LinearEngines
from .model import Model
from .newton import newton
from .polishing import Polisher
from .program import Iterate, Program
from .qp_matrices import Assembler, Matrices
from .search import LEAST_STEPS, Search

_LINEAR = ("isotonic", "small", "pivoting", "interior")
ENGINES = ("short", *_LINEAR, "splitting", "newton", "matrix-free")
#: Under other linear constraints than bounds, ADMM often takes thousands of steps. So there it
#: goes first only beside an engine that costs this much.
_COSTLY = 3e10
#: A factorisation is sure to get there, which is worth this many products, or else this cost.
_MOST_PRODUCTS, _MOST_COST = 30_000, 3e11
#: An engine usually costs at least this many times the assembly of its matrices.
_PER_ASSEMBLY = 30
#: ADMM goes first if its inverse costs at most this part of the engine.
_INVERSE_SHARE = 0.03
#: The products that one step of ADMM takes, if the damped solve needs an iteration.
_INNER_STEPS = 20


class NoEngineError(LookupError):
    """None of those that `forcing` has left takes the problem."""


def assembles_quickly(program: Program) -> bool:
    """Tell whether the engines on matrices would go first."""
    return any(allows(name, ENGINES) for name in _LINEAR) and Assembler(program).cost <= CHEAP


def attempts(program: Program, bounds: Bounds) -> Iterator[Answer | None]:
    """Yield answers, until the caller takes one."""
    assembler, budget, answer = Assembler(program), program.budget, None
    if not budget.misfits:
        budget.record(norm(program.b), math.nan)
    for scaling in program.scalings():
        engines = _Engines(Polisher(program, bounds, scaling), assembler)
        for answer in engines.attempts():
            yield answer
            if budget.spent():
                return
        if engines.has_exact_answer:
            return
    if answer is None and not budget.has_refused:
        raise NoEngineError


class _Engines:
    """The attempts in one choice of units."""

    def __init__(self, polisher: Polisher, assembler: Assembler) -> None:
        self._polisher, self._assembler, self._program = polisher, assembler, polisher.program
        problem = polisher.program.problem
        self._allowed = [name for name in ENGINES if allows(name, ENGINES)]
        z = problem.zeros() if problem.start is None else problem.start
        y = np.broadcast_to(0.0, len(self._program.offset))
        start = Iterate(compact(to_reals(z, self._program.is_complex)), y, math.inf, math.inf, 0.0)
        self._search, self._may_split = Search(polisher, start), "splitting" in self._allowed
        self._is_linear = self._program.sets.as_box() is not None
        #: Whether an engine on matrices has converged. Steps would not do better, nor know it.
        self.has_exact_answer = False

    def attempts(self) -> Iterator[Answer | None]:
        """Yield the answers of the engines on matrices, and then of those that need none."""
        budget, assembler, has_run = self._program.budget, self._assembler, False
        most = max(_MOST_PRODUCTS * assembler.step, _MOST_COST)
        least = max(assembler.cost, dense_model.least_cost(self._program))
        if least < most and budget.has_time_for(assembler.cost / costs.SECOND):
            if least > CHEAP:
                yield from self._trial(max(_PER_ASSEMBLY * assembler.cost, least))
            engines = iter(self._engines(assembler.matrices(self._polisher.scaling)))
            while engine := during("pricing the engines", partial(next, engines, None)):
                if engine.name in self._allowed and engine.cost < most:
                    yield from self._trial(engine.cost)
                    has_run |= yield from self._run(engine)
        if self.has_exact_answer or (has_run and not self._is_linear):
            return
        # A trial may have been cut short for an engine that then proved too costly.
        self._may_split |= "splitting" in self._allowed and not has_run
        yield from self._by_splitting(math.inf)
        first_step = _INNER_STEPS * assembler.step / costs.SECOND
        if "matrix-free" in self._allowed and budget.has_time_for(first_step):
            yield self._by_newton(IterativeModel(self._program, self._polisher.scaling))

    def _run(self, engine: Engine) -> Generator[Answer | None, None, bool]:
        if not self._program.budget.has_time_for(engine.cost / costs.SECOND):
            return False
        with contextlib.suppress(BreakdownError, MemoryError, np.linalg.LinAlgError):
            for answer in engine.attempts():
                self.has_exact_answer |= bool(answer and answer.has_converged)
                yield answer
            return True
        return False

    def _engines(self, matrices: Matrices) -> Iterable[Engine]:
        if self._is_linear:
            yield from (engines := LinearEngines(self._polisher, matrices))
            self._search.may_seek_conflict &= not engines.found_no_conflict
            return
        cost, build = dense_model.match(self._program, matrices)
        model = cache(build)

        def attempts() -> Iterator[Answer | None]:
            self._search.model = model
            yield self._by_newton(model())

        if cost < 10 * CHEAP:  # then it also serves splitting, to find a conflict
            self._search.model = model
        yield Engine("newton", cost, attempts)

    def _by_newton(self, model: Model) -> Answer | None:
        steps = newton(model, self._search.latest)
        return attempt("Newton's method", self._search.follow, "active-set", steps)

    def _trial(self, cost: float) -> Iterator[Answer | None]:
        suits = not self._is_linear or all(rows.picked for rows in self._program.rows)
        if cost > (CHEAP if suits else _COSTLY) and not self.has_exact_answer:
            yield from self._by_splitting(cost)

    def _by_splitting(self, rival: float) -> Iterator[Answer | None]:
        """Run ADMM once, unless its damped solves are too costly beside the rival."""
        program, scaling, search = self._program, self._polisher.scaling, self._search
        if not (self._may_split and program.budget.has_time_for()):
            return
        solver = DampedSolver(program, scaling)
        rho, hysteresis = first_rho(program, scaling, solver)
        allowance = rival / self._assembler.step
        if self._is_linear and rival < math.inf and solver.cost(rho) > _INVERSE_SHARE * rival:
            return
        self._may_split = False
        if solver.factorize(rho) and (solver.is_exact or allowance > _INNER_STEPS * LEAST_STEPS):
            allowance = min(max(allowance, LEAST_STEPS), program.problem.default_maxiter)
            search.inverse = solver.of_equalities
            steps = admm(program, solver, search.latest, hysteresis)
            yield attempt("splitting", search.follow, "splitting", steps, allowance)
