"""The one way to a `Result`, and the warning that it deserves."""

from __future__ import annotations

import inspect
import math
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

from .._arrays import frozen
from ..accuracy.answer import Accuracy
from ..krylov.budget import Budget
from ..krylov.step import CONVERGED, Status
from .result import AccuracyWarning, ConvergenceWarning, History, Result
from .uncertainty import Uncertainty


class Findings(NamedTuple):
    """An answer in the user's terms, whatever its storage."""

    x: Any
    status: Status
    method: str
    residual_norm: float
    optimality: float
    accuracy: Accuracy
    multiplier: float = 0.0
    standard_errors: Any = None
    uncertainty: Uncertainty | None = None
    #: The constraints that conflict, if the status says that some do.
    certificate_support: Sequence[str] = ()
    multipliers: Sequence[Any] = ()
    #: What else is known of a failure.
    details: str = ""
    #: The texts of further warnings about a converged answer, or None for each that is not due.
    doubts: Sequence[str | None] = ()


def report(findings: Findings, budget: Budget, eps: float, driver: str = "solve") -> Result:
    """Return the result, after any warning."""
    status, accuracy = findings.status, findings.accuracy
    if status in (Status.MAXITER, Status.STALLED) and budget.spent() is Status.TIME_LIMIT:
        status = Status.TIME_LIMIT  # an earlier attempt gave the best point
    warn_of(findings, status, eps, driver)
    return Result(
        x=findings.x,
        converged=status in CONVERGED,
        status=status,
        method=findings.method,
        iterations=budget.iterations,
        residual_norm=findings.residual_norm,
        optimality=findings.optimality,
        multiplier=findings.multiplier,
        history=History(frozen(budget.misfits), frozen(budget.gradients)),
        error_estimate=accuracy.error if status in CONVERGED else math.inf,
        unique=accuracy.unique,
        standard_errors=findings.standard_errors,
        _trace=budget.trace,
        _uncertainty=findings.uncertainty,
        _duals=dict(enumerate(findings.multipliers)),
    )


def warn_of(findings: Findings, status: Status, eps: float, driver: str = "solve") -> None:
    """Give the warning that an answer with this status deserves, if any."""
    if findings.certificate_support:
        warn(
            f"{status} These conflict: {'; '.join(findings.certificate_support)}",
            ConvergenceWarning,
        )
    elif status not in CONVERGED:
        name = driver if findings.method == "none" else findings.method
        details = findings.details or f"(residual_norm = {findings.residual_norm:.6g})"
        warn(f"{name} did not converge. {status} {details}", ConvergenceWarning)
    else:
        for text in filter(None, [findings.accuracy.warning(eps), *findings.doubts]):
            warn(text, AccuracyWarning)


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the first caller outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("opsolve."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
