"""One solve, from the user's arguments to a `Result`."""

from __future__ import annotations

import contextlib
import importlib
import sys
from collections.abc import Iterator, Sequence
from typing import Any

from .._arrays import Conversion, quietly, real_dtype
from .._trace import Trace, phase
from ..accuracy.answer import Answer
from ..accuracy.point import TrialPoint
from ..krylov.budget import Budget, CallbackError
from ..krylov.space import Space
from ..krylov.step import CONVERGED, Status
from ..operators.base import Operator
from ..problems.damping import Discrepancy
from ..problems.inputs import Inputs, entries_of, read_inputs
from ..problems.options import Options, Request, read_options
from ..problems.problem import Problem
from . import batch, operator_probing
from .attempts import best_answer
from .covariance import Covariance, ExtraRows
from .progress import progress_bar
from .report import Findings, report
from .result import Result
from .uncertainty import Uncertainty
from .variances import BUDGET
from .workspace import Workspace

#: With more data or unknowns than this, a residual of rounding errors is not worth a product. Its
#: gradient would be all rounding error too, so only its likely size is reported.
_LARGE = 20_000


class Solver:
    """What `run` calls. A solve with constraints has a subclass."""

    def __init__(self, workspace: Workspace | None = None) -> None:
        self.workspace = workspace or Workspace()

    @property
    def operators(self) -> list[Operator]:
        """The operators of any constraints and penalty."""
        return []

    def on(self, operators: Sequence[Operator], workspace: Workspace) -> Solver:
        """Return a solver like it, for explicit forms of the problem's operator and of those."""
        return Solver(workspace)

    def solve(self, problem: Problem, budget: Budget) -> Answer:
        """Return the answer."""
        solve = batch.solve if batch.may_be_a_batch(problem) else best_answer
        answer = solve(problem, budget, self.workspace)
        if answer.has_converged and (inverse := answer.inverse) and inverse.is_pseudoinverse:
            self.workspace.last_used[problem.inputs.columns, problem.b.dtype] = inverse
        return answer

    def extra_rows(self, problem: Problem, multiplier: float, budget: Budget) -> ExtraRows:
        """Return what holds the answer at this λ, beside the equations."""
        return ExtraRows.of(entries_of(problem.inputs.op.input_shape), multiplier, ())


@contextlib.contextmanager
def spending(
    name: str, options: Options, space: Space, present: Conversion, trace: Trace
) -> Iterator[Budget]:
    """Open the budget of a solve, and show its bar."""
    wanted = options.progress if space.rank == 0 else False
    with progress_bar(name, wanted, options.maxiter, trace):
        deadline = trace.began + options.time_limit
        try:
            yield Budget(space, present, options.callback, trace, options.maxiter, deadline)
        except CallbackError as carrier:
            raise carrier.args[0] from carrier.args[0].__cause__


def run(request: Request, *, driver: str = "lstsq", solver: Solver | None = None) -> Result:
    """Solve."""
    solver = solver or Solver()
    with quietly(), Trace(request.began) as trace:
        inputs, options = read(request, flat=driver == "lsqr")
        problem, uncertainty = Problem(inputs, options, solver.workspace.known_scales), None
        trace.facts["Problem"] = _description(problem, solver)
        name = "solving" if driver == "lstsq" else driver
        with spending(
            name, options, problem.space, lambda z: inputs.present(problem.lift(z)), trace
        ) as budget:
            answer, solved, solver = operator_probing.solve(solver, problem, budget)
            if options.standard_errors and answer.status in CONVERGED:
                uncertainty = _uncertainty(answer, solved, solver, budget)
        point, certificate_support = answer.point, answer.certificate_support
        is_met_exactly = answer.is_direct and not point.multiplier and point.misfit <= point.noise
        if is_met_exactly and max(problem.shape) > _LARGE:
            point.optimality = point.operator_size * point.misfit
        if answer.is_direct or not budget.misfits:
            budget.record(point.misfit, point.optimality)
        findings = Findings(
            x=inputs.present(point.x),
            status=_with_noise_level(problem, point, answer.status),
            method=answer.method if driver == "lstsq" else driver,
            residual_norm=point.misfit,
            optimality=point.optimality,
            accuracy=answer.accuracy,
            multiplier=point.multiplier,
            details=problem.details,
            standard_errors=uncertainty and inputs.present(uncertainty.errors),
            uncertainty=uncertainty,
            doubts=[*trace.doubts.values(), uncertainty.warning if uncertainty else None],
            certificate_support=[*certificate_support, "the structure"]
            if inputs.subspace and len(certificate_support) == 1
            else certificate_support,
            multipliers=[
                y.astype(inputs.rhs.dtype if y.dtype.kind == "c" else real_dtype(inputs.dtype))
                for y in point.multipliers
            ],
        )
    return report(findings, budget, problem.eps, driver)


def _description(problem: Problem, solver: Solver) -> str:
    rows, columns = problem.shape
    extras = {
        ", with a structure": problem.inputs.subspace,
        ", damped": problem.regularized,
        ", with constraints or further terms": solver.operators,
    }
    sizes = f"{rows:,} data and {columns:,} unknown entries, in {problem.inputs.dtype}"
    return sizes + "".join(filter(extras.get, extras))


@phase("standard errors")
def _uncertainty(answer: Answer, problem: Problem, solver: Solver, budget: Budget) -> Uncertainty:
    rows = solver.extra_rows(problem, answer.point.multiplier, budget)
    return Uncertainty(answer.point, Covariance.of(answer, problem, rows, solver.workspace, BUDGET))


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


def _with_noise_level(problem: Problem, point: TrialPoint, status: Status) -> Status:
    damping_rule = problem.options.damping_rule
    undamped = status is Status.MINIMISED and not point.multiplier
    if (
        undamped
        and isinstance(damping_rule, Discrepancy)
        and point.misfit > damping_rule._target + point.noise
    ):
        return Status.NOISE_TOO_SMALL
    return status
