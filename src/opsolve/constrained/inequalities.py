"""The search under inequalities: splitting while it is quick, and then Newton's method."""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np

from .._arrays import EPS, Array
from ..accuracy.answer import Accuracy, Answer, is_poor, relative
from ..accuracy.judge import Constrained, judge_constrained
from ..inverses.base import BreakdownError
from ..krylov.budget import Budget, Forecast
from ..krylov.space import SERIAL, Map, NotFiniteError, norm
from ..krylov.step import CONVERGED, Status
from ..solvers.null_space_probe import least_singular_value_met
from ..solvers.plan import logged
from .bounds import Bounds
from .choice import Choice, choose
from .damped import DampedSolver, damped_inverse
from .iterative_model import IterativeModel
from .model import Model
from .newton import approach, newton, restore
from .program import Iterate, Program, Scaling
from .rows import Kind, from_reals, to_reals
from .splitting import first_rho, splitting
from .verdict import Inspector

#: Splitting gets at least this many steps, since its first ones go into finding ρ.
_LEAST_STEPS = 100
#: The products that one of its steps takes, if the damped solve needs an iteration.
_INNER_STEPS = 20
#: A point is moved towards the constraints until it misses by this part of what they allow.
_NEAR_ENOUGH = 0.25
#: The most steps of the probe for the least singular value on the active set.
_PROBING_STEPS = 300
#: Below this part of ‖L‖, a damping's multipliers drown in rounding, and so may the active set.
_FAINT = 1e-7


def attempts(program: Program, bounds: Bounds) -> Iterator[Answer | None]:
    """Yield answers, until the caller takes one."""
    choice, problem, budget = choose(program), program.problem, program.budget
    z = problem.zeros() if problem.start is None else problem.start
    start = Iterate(to_reals(z, program.is_complex), 0 * program.offset, math.inf, math.inf, 0.0)
    for scaling in program.scalings():
        search = _Search(program, bounds, budget, scaling, choice, start)
        rho, inertia = first_rho(program, scaling)
        if solver := _for_splitting(program, scaling, choice, rho):
            allowance = min(max(choice.cost, _LEAST_STEPS), problem.default_maxiter)
            steps = splitting(program, solver, start, inertia)
            answer = logged("splitting", search.follow("splitting", steps, 25, allowance))
            is_unfinished = answer and answer.status in CONVERGED and choice.is_dense
            if is_unfinished and program.sets.as_box() and search.may_hide_errors:
                steps = newton(search.model, search.latest)
                yield logged("Newton's method", search.follow("active-set", steps, 12, math.inf))
            yield answer
        if not budget.spent():
            steps = newton(search.model, search.latest)
            yield logged("Newton's method", search.follow("active-set", steps, 12, math.inf))
        if budget.spent():
            return


def _for_splitting(
    program: Program, scaling: Scaling, choice: Choice, rho: float
) -> DampedSolver | None:
    """Return the factorised solver, unless Newton's method is likely to be quicker."""
    if choice.is_quick:
        return None
    solver = DampedSolver(program, scaling)
    if not solver.factorize(rho):
        return None
    return solver if solver.is_exact or choice.cost > _INNER_STEPS * _LEAST_STEPS else None


def _may_hide_errors(program: Program, scaling: Scaling) -> bool:
    """Tell whether L may be so ill-conditioned that a small gradient proves little."""
    problem, columns = program.problem, scaling.columns
    # Below this singular value, the tolerance on the gradient leaves X fewer than three digits.
    faint = math.sqrt(1e3 * max(problem.stopping.rtol, problem.eps)) / 2 * columns.max()
    if program.damp > faint:
        return False
    found = damped_inverse(problem, program.known, program.budget)
    if not (found and found.is_exact_at(0.0) and problem.scales.is_even):
        return True
    shift = (faint / 10) ** 2 if found.shifts_exactly else 0.0
    inverse, z = found.for_many_steps(shift), problem.random(5)
    for _ in range(2):
        z = inverse(z / norm(z))
    return norm(z) * faint**2 > 1


class _Search:
    """The attempts in one choice of units."""

    def __init__(
        self,
        program: Program,
        bounds: Bounds,
        budget: Budget,
        scaling: Scaling,
        choice: Choice,
        start: Iterate,
    ) -> None:
        self._program, self._problem, self._bounds = program, program.problem, bounds
        self._budget, self._scaling, self._choice, self.latest = budget, scaling, choice, start
        self._start, self._inspector = start, Inspector(program, scaling)
        self._has_sought_conflict = False

    @cached_property
    def model(self) -> Model:
        return self._choice.build(self._scaling)

    def follow(self, name: str, steps: Iterable[Iterate], window: int, allowance: float) -> Answer:
        """Step until converged. A violation that lasts for a window may show a conflict."""
        problem, budget, forecast = self._problem, self._budget, Forecast(allowance)
        target = max(problem.stopping.rtol, problem.eps) / 2
        first_pass, is_splitting = math.inf, math.isfinite(allowance)
        if not is_splitting and problem.has_default_tolerances and not problem.inputs.noise:
            target = min(target, EPS ** (2 / 3) / 2)  # its steps are in double precision
        trail, violations, status, best = _Trail(), [], Status.STALLED, None
        if not budget.misfits:
            budget.record(norm(problem.b), math.nan)
        for count, step in enumerate(_while_finite(steps)):
            if step is None:
                return self._answer(name, Status.NOT_FINITE)
            self.latest = step
            trail.add(step)
            violations.append(step.violation)
            if budget.tick(step.misfit, step.distance * step.misfit, self._coordinates):
                return self._answer(name, Status.STOPPED)
            if step.distance <= target:
                # A few more steps often remove a violation sooner than other means would.
                first_pass = min(first_pass, count)
                insist = count > 1.5 * first_pass or step.distance < 1e-15 or not is_splitting
                answer = self._answer(name, Status.STALLED, trail.error(), insist=insist)
                best = answer.or_better(best)
                has_digits = not is_poor(problem, answer.accuracy.error) or step.distance < 1e-15
                if answer.status in CONVERGED and has_digits:
                    return answer
                is_feasible = max(self._inspector.violations(answer.point.x)) <= 1
                target = max(step.distance / (2 if is_feasible else 20), 1e-20)
            is_stuck = count > window and violations[-1] > violations[-window] / 2
            if is_stuck and (conflict := self._conflict(name)):
                return conflict
            remaining = math.log(max(step.distance / target, 1))
            is_hopeless = count > _LEAST_STEPS / 2 and forecast.is_hopeless(remaining)
            is_spent = count > allowance or (is_hopeless and count > _LEAST_STEPS)
            if is_spent or budget.spent():
                is_limit = budget.spent() or count > problem.default_maxiter
                status = (budget.spent() or Status.MAXITER) if is_limit else Status.STALLED
                break
        is_near = status is Status.STALLED and (not is_splitting or self.latest.distance < 1e-9)
        answer = self._answer(name, status, trail.error(), insist=is_near)
        if best and best.status in CONVERGED:  # a later step never replaces a better point
            return answer.or_better(best)
        if answer.status is Status.STALLED and not is_splitting:
            return self._conflict(name) or answer
        return answer

    def _coordinates(self) -> Array:
        return self._problem.rounded(from_reals(self.latest.z, self._program.is_complex))

    def _answer(
        self, name: str, otherwise: Status, error: float = math.inf, *, insist: bool = False
    ) -> Answer:
        """Judge the latest step."""
        step = self.latest
        point = self._inspector.point(self._feasible(step, insist), step.y)
        if otherwise is Status.NOT_FINITE or not (status := judge_constrained(point)):
            return Answer(point, otherwise, name)
        is_exact = step.error is not None
        is_unique = bool(point.multiplier) or (is_exact and self.model.is_definite)
        if step.error is not None:
            error = step.error
        elif self.may_hide_errors:
            error = max(error, self._from_gradient(point))
        error += self._problem.eps * point.extent
        if self._problem.is_wide and 0 < self._program.damp < _FAINT * point.operator_size:
            error = max(error, EPS * (point.operator_size / self._program.damp) ** 2 * point.size)
        accuracy = Accuracy(
            relative(point, error), is_unique or None, False, not is_exact, is_exact
        )
        return Answer(point, status, name, accuracy)

    @cached_property
    def may_hide_errors(self) -> bool:
        return _may_hide_errors(self._program, self._scaling)

    def _from_gradient(self, point: Constrained) -> float:
        """Return the error that a point's gradient allows, on the constraints that are active.

        The rate at which the steps converge says nothing of a direction that they hardly feel.
        """
        program, (columns, _) = self._program, self._scaling
        model = IterativeModel(program, self._scaling)
        Z, Y = model.gather(self.latest)
        S = model.G(Z) + model.offset
        face, cut = model.sets.face(S + Y * norm(S[0]) / (norm(Y[0]) or 1)), model.b.shape[1]
        K = Map(
            lambda z: np.concatenate([model.L(z[None])[0], face.root(model.G(z[None]))[0]]),
            lambda u: model.adjoint(u[None, :cut], face.root(u[None, cut:]))[0],
            SERIAL,
        )
        limit = min(_PROBING_STEPS, max(self._budget.iterations, 10 * len(columns)))
        sigma = least_singular_value_met(K, SERIAL.random(len(columns), columns.dtype), limit)
        gradient = norm(to_reals(point.gradient(), program.is_complex) / columns)
        # As for plain steps, the gradient is spread over the spectrum.
        gain = min(max(sigma**-0.5, 1), 30)
        return min(
            gradient / sigma**2 / gain * norm(1 / columns) / math.sqrt(len(columns)), point.extent
        )

    def _feasible(self, step: Iterate, insist: bool) -> Array:
        """Return the entries, moved a little so that what must hold exactly does."""
        problem, inspector, program = self._problem, self._inspector, self._program
        z, tolerance = from_reals(step.z, program.is_complex), problem.stopping.rtol
        sizes = np.where(program.suggested > 0, program.suggested, norm(program.suggested))
        if (abs(z) <= min(1e3 * tolerance, 1e-4) * sizes).all():
            # Nothing is small beside zero, so an answer of zero has to be exact.
            x = self._on_bounds(step._replace(z=0 * step.z), 0.0)
            if judge_constrained(inspector.point(x, step.y)):
                return x
        x = self._on_bounds(step, max(min(4 * step.distance, 1e-10), problem.rounding))
        if step.error is None:
            x = self._on_cones(x)
        if not insist or (least := max(inspector.violations(x))) <= _NEAR_ENOUGH:
            return x
        is_quick = self._choice.is_quick or "model" in vars(self)
        model = self.model if is_quick else IterativeModel(self._program, self._scaling)
        step = step._replace(z=to_reals(problem.coordinates(x), self._program.is_complex))
        for nearer in itertools.islice(restore(model, step), 4):
            moved = self._on_bounds(nearer, problem.rounding / 4)
            if (violation := max(inspector.violations(moved))) < least:
                x, least = moved, violation
            if least <= _NEAR_ENOUGH:
                break
        return x

    def _on_cones(self, x: Array) -> Array:
        """Project an unknown that is itself to be semidefinite, or within the radius."""
        program, problem = self._program, self._problem
        for rows, w in zip(program.rows, program.sets.split(self._scaling.rows), strict=True):
            if rows.whole_parts and rows.kind in (Kind.SEMIDEFINITE, Kind.WITHIN_RADIUS):
                excess = rows.set.scaled(w).excess(w * (rows.forward(x) + rows.constant)) / w
                z = problem.coordinates(x - rows.adjoint(excess))
                x = self._bounds.imposed(problem.lift(z), 0.0)
        return x

    def _on_bounds(self, step: Iterate, reach: float) -> Array:
        """Return the entries within their bounds, and on those that they are held at and near."""
        program = self._program
        x = self._problem.lift(from_reals(step.z, program.is_complex))
        is_held = self._bounds.active(program.rows, program.sets.split(step.y))
        return self._bounds.imposed(x, reach * is_held * self._inspector.reach(x))

    def _conflict(self, name: str) -> Answer | None:
        """Look, once, for a proof that nothing meets the constraints."""
        if self._has_sought_conflict:
            return None
        self._has_sought_conflict = True
        is_cheap = self._choice.cost < 3000 or "model" in vars(self)
        model = self.model if is_cheap else IterativeModel(self._program, self._scaling)
        for step in itertools.islice(approach(model, self._start), 200):
            x = self._on_bounds(step, 0.0)
            if step.violation < 1e-9 and max(self._inspector.violations(x)) <= 1:
                break
            if names := self._inspector.conflict(x, step.y):
                point = self._inspector.point(x, 0 * step.y)
                return Answer(point, Status.INFEASIBLE, name, culprits=names)
        return None


def _while_finite(steps: Iterable[Iterate]) -> Iterator[Iterate | None]:
    """Pass the steps on, and end with None if they break down."""
    with contextlib.suppress(NotFiniteError, BreakdownError, np.linalg.LinAlgError):
        for step in steps:
            if not math.isfinite(norm(step.z) + norm(step.y)):
                break
            yield step
        else:
            return
    yield None


class _Trail:
    """A few earlier steps, from which the distance that z has still to go is extrapolated."""

    def __init__(self) -> None:
        self._marks: list[Iterate] = []

    def add(self, step: Iterate) -> None:
        self._last = step
        if step.distance < (self._marks[-1].distance / 10 if self._marks else math.inf):
            self._marks = [*self._marks[-2:], step]

    def error(self) -> float:
        if not self._marks:
            return math.inf
        first, last = self._marks[0], self._last
        if not first.distance:
            return 0.0
        from_rate = 3 * norm(last.z - first.z) * min(last.distance / first.distance, 1)
        return from_rate if first is not last else min(last.distance, 1) * norm(last.z)
