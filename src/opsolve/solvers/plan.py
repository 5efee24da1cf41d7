"""The plan: take the methods' offers from the cheapest up, until an answer is final.

Before a costly offer, plain Krylov steps get the budget that it would cost. So a wrong guess
at most doubles the time.
"""

from __future__ import annotations

import contextlib
import logging
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._arrays import real_dtype
from .._memory import machine_bytes
from ..accuracy.answer import Answer
from ..forms import costs
from ..forms.form import Form, Whole, read_form
from ..forms.rewrites import rewrite
from ..inverses.base import Factorization, placed
from ..inverses.definite import Approximation, Gram
from ..krylov.loop import Loop
from ..krylov.step import Status
from ..methods import listing as methods
from ..methods import product
from ..methods.compression import Compression
from ..methods.offers import Goal, Method, Offer
from ..problems.inputs import Inputs
from ..problems.problem import Problem
from . import accelerated
from .balanced import iterate_balanced
from .factorized import solve_with
from .inverse import ExactInverse, NormalInverse, exact_inverse, normal_inverse
from .normal import kept_inverse, solve_normal

log = logging.getLogger("opsolve")

#: The bytes that a method may store, or, if the machine has room, 32 times the problem's data.
MEMORY = 2 * 2**30
#: An offer runs without a trial if it is exact and costs less than this, or than this many steps.
_CHEAP, _FEW_STEPS = 5e8, 100
#: One that costs less than this runs before the other methods are even asked.
_TRIVIAL = 2.5e7


@dataclass(eq=False)
class _Entry:
    """An offer, and what has come of it. `prepare` keeps these from solve to solve."""

    offer: Offer
    built: Any = None
    has_declined: bool = False

    @property
    def cost(self) -> float:
        if self.built is None:
            return self.offer.cost
        return 30 * self.offer.step


class Plan:
    """The attempts on one problem. ``known`` keeps the form from solve to solve."""

    def __init__(
        self, problem: Problem, known: dict[Any, Any] | None, goal: Goal | None = None
    ) -> None:
        self._problem, self._form = problem, form_of(problem.inputs, {} if known is None else known)
        if self._form.is_free and 0 < 4 * len(self._form.terms) < len(problem.inputs.equations):
            problem.short_form = self._form
        options = problem.options
        self._goal = goal or Goal(
            bool(problem.damp), math.isfinite(problem.radius), bool(options.damping_rule)
        )
        #: The offers so far, and the methods that have not been asked.
        self._offers: tuple[list[_Entry], list[Method]] = self._form.known.setdefault(
            self._goal, ([], list(methods.METHODS))
        )
        self._tried: set[_Entry] = set()
        #: The plain steps that seem to be needed, or None once they have had their full run.
        self._forecast: float | None = 0.0
        self._is_hermitian = True  # until conjugate gradients have had their chance

    def attempts(self, loop: Loop) -> Iterator[Answer | None]:
        """Yield the answers of ``method="auto"`` or ``"direct"``, until the caller takes one."""
        problem, is_automatic = self._problem, self._problem.options.method == "auto"
        while entry := self._cheapest():
            if entry.offer.step and not is_automatic:
                self._tried.add(entry)
                continue
            if is_automatic and self._is_costly(entry):
                if problem.options.maxiter is not None:
                    log.info(
                        "%s: left out, since it is costly and maxiter is given", entry.offer.name
                    )
                    break
                yield from self._krylov(loop, self._steps(entry))
            loop.phase(entry.offer.name)
            if self._build(entry):
                self._tried.add(entry)
                rivals = (each.cost for each in self._waiting() if not each.offer.step)
                allowance = min(rivals, default=math.inf)
                if entry.offer.step and isinstance(entry.built, Gram):  # it squares the condition
                    yield from self._definite(loop, allowance / self._step)
                budget = allowance / entry.offer.step if entry.offer.step else 0
                yield logged(entry.offer.name, self._solve(entry.built, loop, budget))
        if is_automatic:
            yield from self._krylov(loop, math.inf)

    def prepare(self) -> None:
        """Do the work of the first offer that a solve would take up and not see declined."""
        while entry := self._cheapest():
            if entry.cost > _CHEAP and self._steps(entry) > 10 * _FEW_STEPS:
                return  # plain steps may well suffice
            if self._build(entry):
                break
        if entry and isinstance(entry.built, Gram) and not self._problem.is_wide:
            with contextlib.suppress(np.linalg.LinAlgError):
                kept_inverse(self._form, entry.built, 0.0)
        # One product has a method of its own for damping and a bound.
        for_damping = product.offer(self._form, Goal(damp=True))
        if entry and for_damping and for_damping.cost < 10 * max(entry.offer.cost, _CHEAP):
            self._build(_Entry(for_damping))

    def normal_inverse(self) -> NormalInverse | None:
        """Return the cheapest inverse of LᴴL + λ that is worth its cost, for a caller's loop."""
        while (entry := self._cheapest()) and self._steps(entry) < max(3000, _CHEAP / self._step):
            if self._build(entry):
                self._tried.add(entry)
                if found := normal_inverse(entry.built, self._form):
                    log.info("%s: gives the damped solves", entry.offer.name)
                    return found
        return None

    def exact_inverses(self) -> Iterator[tuple[ExactInverse, float]]:
        """Yield what the direct methods take for (LᴴL)⁻¹, each with the cost of one product."""
        while entry := self._cheapest():
            if entry.offer.step:
                self._tried.add(entry)
            elif self._build(entry):
                self._tried.add(entry)
                if inverse := exact_inverse(entry.built, self._form):
                    yield inverse, 2 * self._step + entry.offer.cost / 1000

    def _cheapest(self) -> _Entry | None:
        """Ask for more offers, unless one at hand costs less than the asking would."""
        entries, unasked = self._offers
        while unasked and not any(entry.cost < _TRIVIAL for entry in self._waiting()):
            if offer := unasked.pop(0)(self._form, self._goal):
                entries.append(
                    _Entry(offer, self._form.known.get(offer.name), not self._fits(offer))
                )
        return min(self._waiting(), key=lambda entry: entry.cost, default=None)

    def _waiting(self) -> Iterator[_Entry]:
        return (each for each in self._offers[0] if not (each.has_declined or each in self._tried))

    def _is_costly(self, entry: _Entry) -> bool:
        is_long = entry.cost > _CHEAP or entry.offer.step > 0
        return is_long and self._steps(entry) > _FEW_STEPS

    def _steps(self, entry: _Entry) -> float:
        return entry.cost / self._step

    @cached_property
    def _step(self) -> float:
        return costs.step(self._form)

    def _fits(self, offer: Offer) -> bool:
        size = 16 if self._form.dtype.kind == "c" else 8
        if (needed := offer.memory * size) <= MEMORY:
            return True
        data = sum(self._problem.shape) + self._form.sparse_entries
        if offer.memory <= 32 * data and needed <= machine_bytes() / 2:
            return True
        log.info("%s: left out, since it needs %.1f GiB", offer.name, needed / 2**30)
        return False

    def _build(self, entry: _Entry) -> bool:
        """Do an offer's work. Return False if it has declined, or only revised the offer."""
        if entry.built is not None:
            return True
        try:
            built = entry.offer.build()
        except np.linalg.LinAlgError:
            built = None
        if isinstance(built, Offer):
            entry.offer, entry.has_declined = built, not self._fits(built)
            return False
        if built is None:
            log.info("%s: gave way, since %s", entry.offer.name, entry.offer.proviso)
        entry.built, entry.has_declined = built, built is None
        if isinstance(built, Gram) or (isinstance(built, Factorization) and built.spectrum):
            self._form.known[entry.offer.name] = built  # it serves every goal
        return built is not None

    def _solve(self, built: Any, loop: Loop, budget: float) -> Answer | None:
        problem, form = self._problem, self._form
        if isinstance(built, Factorization):
            return solve_with(problem, placed(built, form))
        if isinstance(built, Gram):
            return solve_normal(problem, form, built, loop, budget)
        if isinstance(built, Approximation):
            return accelerated.preconditioned(problem, form, built, loop, budget)
        assert isinstance(built, Compression)
        return accelerated.compressed(problem, form, built, loop, budget)

    def _definite(self, loop: Loop, budget: float) -> Iterator[Answer | None]:
        """Try conjugate gradients on L itself, at half the cost of a plain step, if L = Lᴴ."""
        self._is_hermitian = self._is_hermitian and accelerated.is_hermitian(self._problem)
        if self._is_hermitian and (self._forecast or 0) <= budget:
            answer = accelerated.definite(self._problem, loop, 2 * budget)
            self._is_hermitian = answer.status is Status.MAXITER and math.isfinite(budget)
            self._forecast = max(loop.forecast / 2, 2 * budget) if self._is_hermitian else 0.0
            yield logged("conjugate gradients", answer)

    def _krylov(self, loop: Loop, budget: float) -> Iterator[Answer | None]:
        """Try plain steps, unless an earlier trial has shown that the budget will not do."""
        problem = self._problem
        if self._forecast is None or self._forecast > budget:
            return
        yield from self._definite(loop, budget)
        if self._is_hermitian or (loop.iterations and loop.is_over(problem.options.maxiter)):
            return
        answer = iterate_balanced(problem, problem.krylov_method, loop, budget=budget)
        was_cut_short = answer.status is Status.MAXITER and budget < math.inf
        self._forecast = max(loop.forecast, 2 * budget) if was_cut_short else None
        yield logged("plain steps", answer)


def form_of(inputs: Inputs, known: dict[Any, Any]) -> Form:
    """Read a problem's form and rewrite it, unless it is known."""
    assert inputs.explicit
    op, structures, basis, bases = inputs.explicit
    dtype = inputs.rhs.dtype
    if op.dtype.kind == "f" and op.clinear and basis is None:  # real and complex data can share it
        dtype = real_dtype(dtype)
    key = op.input_shape, dtype
    if key not in known:
        form = read_form(Whole(op, basis), structures, bases, dtype)
        known[key] = rewrite(
            replace(form, noise=inputs.noise, of_factors=known.setdefault("factors", {}))
        )
    return known[key]


def logged(name: str, answer: Answer | None) -> Answer | None:
    """Tell the logger what came of an attempt."""
    if answer is None:
        log.info("%s: gave way, since it could not assure the least norm or impose the bound", name)
    elif answer.is_final:
        log.info("%s: gave the answer, as %s", name, answer.method)
    else:
        status, error = answer.status.name, answer.accuracy.error
        log.info("%s: gave way, with the status %s and a likely error of %.0e", name, status, error)
    return answer
