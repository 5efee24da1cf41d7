"""One solve, from the user's arguments to a `Result`."""

from __future__ import annotations

import importlib
import inspect
import math
import sys
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from .._arrays import Array, frozen
from ..accuracy.answer import Accuracy, Answer
from ..accuracy.judge import Candidate
from ..krylov.loop import Loop
from ..krylov.step import CONVERGED, Status
from ..problems.damping import Discrepancy
from ..problems.inputs import Inputs, read_inputs
from ..problems.options import Options, Request, read_options
from ..problems.problem import Problem
from .balanced import iterate_balanced
from .iterative import RECURRENCES
from .plan import Plan
from .progress import Progress
from .result import AccuracyWarning, ConvergenceWarning, History, Result
from .standard_errors import Covariance, standard_errors


class Solver:
    """What `run` calls. A solve with constraints has a subclass."""

    def __init__(self, known: dict[Any, Any] | None = None) -> None:
        self._known = {} if known is None else known

    def solve(self, problem: Problem, loop: Loop) -> Answer:
        """Return the answer."""
        return best_answer(problem, loop, self._known)

    def variances(self, problem: Problem) -> tuple[Array, int]:
        """Return the variance of each entry for noise of size 1, and the rank of any equalities."""
        return Covariance(problem, self._known).of_entries(), 0


def run(
    request: Request,
    *,
    driver: str = "lstsq",
    known: dict[Any, Any] | None = None,
    solver: Solver | None = None,
) -> Result:
    """Solve. ``known`` holds the factorisations of earlier solves with the same operator."""
    solver = solver or Solver(known)
    # Overflow and the like are judged by their results, so NumPy need not warn of them.
    with np.errstate(all="ignore"):
        inputs, options = read(request, flat=driver == "lsqr")
        problem = Problem(inputs, options)
        wanted = options.progress if problem.space.rank == 0 else False
        with Progress("solving" if driver == "lstsq" else driver, wanted, options.maxiter) as bar:
            loop = Loop(
                problem.space, lambda z: inputs.present(problem.lift(z)), options.callback, bar
            )
            point, status, method, accuracy, culprits = answer = solver.solve(problem, loop)
            errors = None
            if options.standard_errors and status in CONVERGED:
                loop.phase("standard errors")
                errors = inputs.present(standard_errors(problem, answer, solver.variances))
        if not loop.misfits or method.startswith("direct"):
            loop.record(point.misfit, point.optimality)
        status = _with_noise_level(problem, point, status)
        result = Result(
            x=inputs.present(point.x),
            converged=status in CONVERGED,
            status=status,
            method=driver if driver != "lstsq" else method,
            iterations=loop.iterations,
            residual_norm=point.misfit,
            optimality=point.optimality,
            multiplier=point.multiplier,
            history=History(frozen(np.array(loop.misfits)), frozen(np.array(loop.gradients))),
            error_estimate=accuracy.error if status in CONVERGED else math.inf,
            unique=accuracy.unique,
            standard_errors=errors,
        )
    if culprits and inputs.subspace and len(culprits) == 1:
        culprits = [*culprits, "the structure"]
    warn_of(result, accuracy.warning(problem.eps), driver, culprits)
    return result


def warn_of(
    result: Result, doubt: str | None, driver: str = "solve", culprits: Sequence[str] = ()
) -> None:
    """Give the warning that a result deserves, if any."""
    if culprits:
        _warn(f"{result.status} These conflict: {'; '.join(culprits)}", ConvergenceWarning)
    elif not result.converged:
        name = driver if result.method == "none" else result.method
        details = f"{result.status} (residual_norm = {result.residual_norm:.6g})"
        _warn(f"{name} did not converge. {details}", ConvergenceWarning)
    elif doubt:
        _warn(doubt, AccuracyWarning)


def read(request: Request, *, flat: bool = False) -> tuple[Inputs, Options]:
    """Check the arguments. An MPI operator is read by `opsolve.mpi`, which is loaded only then."""
    if is_distributed(request.op):
        return importlib.import_module("opsolve.mpi.inputs").read(request, flat=flat)
    options = read_options(request)
    return read_inputs(request, flat=flat), options


def is_distributed(op: Any) -> bool:
    """Tell whether this is an operator of pylops-mpi, without importing it."""
    mpi = sys.modules.get("pylops_mpi")
    if mpi is None:
        return False
    return isinstance(op, (mpi.MPILinearOperator, mpi.MPIStackedLinearOperator))


def best_answer(problem: Problem, loop: Loop, known: dict[Any, Any] | None = None) -> Answer:
    """Solve. ``known`` holds the factorisations of earlier solves with the same operator."""
    return _trivial(problem) or first_final(_attempts(problem, loop, known))


def _trivial(problem: Problem) -> Answer | None:
    """Return the answer if no method need run: X has no room to move, or must not."""
    damping_rule, method = problem.options.damping_rule, problem.options.method
    method = "none" if method in ("auto", "direct") else method
    if problem.fault:
        return Answer(Candidate(problem, problem.zeros()), problem.fault, method)
    if not problem.radius:
        status = Status.MINIMISED
    elif isinstance(damping_rule, Discrepancy) and 0 < damping_rule._target >= problem.space.norm(
        problem.b
    ):
        status = Status.NOISE_TOO_LARGE
    else:
        return None
    return Answer(
        Candidate(problem, problem.zeros(), math.inf), status, method, Accuracy(problem.eps, True)
    )


def _attempts(
    problem: Problem, loop: Loop, known: dict[Any, Any] | None
) -> Iterable[Answer | None]:
    method, inputs = problem.options.method, problem.inputs
    if method == "direct" or (method == "auto" and inputs.explicit and not inputs.preconditioner):
        return Plan(problem, known).attempts(loop)
    method = problem.krylov_method if method == "auto" else method
    return [iterate_balanced(problem, method, loop)]


def first_final(attempts: Iterable[Answer | None]) -> Answer:
    """Return the first answer that ends the search, or else the best of them all."""
    best = None
    for answer in filter(None, attempts):
        broken = answer.status is Status.NOT_FINITE and answer.method in RECURRENCES
        if answer.is_final or broken:
            return answer
        best = answer.or_better(best)
    if best is None:
        raise ValueError(
            "method is 'direct', but no direct method applies: the operator is not one of the "
            "documented kinds, or it is singular or regularised in a way that its method cannot "
            "handle, and its matrix is beyond the memory budget; expected method='auto'"
        )
    return best


def _with_noise_level(problem: Problem, point: Candidate, status: Status) -> Status:
    damping_rule = problem.options.damping_rule
    undamped = status is Status.MINIMISED and not point.multiplier
    if (
        undamped
        and isinstance(damping_rule, Discrepancy)
        and point.misfit > damping_rule._target + point.noise
    ):
        return Status.NOISE_TOO_SMALL
    return status


def _warn(message: str, category: type[Warning]) -> None:
    """Warn at the first caller outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("opsolve."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
