"""What a recurrence reports after each step, and the test that stops it."""

from __future__ import annotations

import enum
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeAlias

from .._arrays import Array
from .space import Map


class Status(enum.Enum):
    """Why a solve ended. Printing a status gives a sentence that says what to do next.

    `SOLVED` and `MINIMISED` are the two that count as converged.

    Examples
    --------
    >>> from opsolve import Status, lstsq
    >>> result = lstsq([[1.0], [1.0]], [0.0, 2.0])
    >>> result.status is Status.MINIMISED
    True
    >>> print(result.status)
    The optimality conditions hold within the tolerance; residual_norm is the misfit that remains.
    """

    SOLVED = "The equation holds within the tolerance."
    MINIMISED = (
        "The optimality conditions hold within the tolerance; "
        "residual_norm is the misfit that remains."
    )
    MAXITER = (
        "The step limit was reached. Raise maxiter or rtol, or improve the conditioning by "
        "rescaling, damping or a preconditioner."
    )
    TIME_LIMIT = (
        "The time limit was reached, so x is the best point so far. Raise time_limit or rtol, or "
        "improve the conditioning by rescaling or damping."
    )
    STOPPED = "The callback stopped the solve. Let it run longer for a converged answer."
    STALLED = (
        "The solve stalled: the recomputed residual and optimality miss the tolerance, and more "
        "steps do not help. Rescale or damp the problem, raise rtol, or use double precision."
    )
    NOT_FINITE = (
        "The operator returned NaN or infinity, so x is the last good iterate. "
        "Check the operator, and the scale of the data."
    )
    BAD_ADJOINT = (
        "The operator's adjoint does not match its forward map, so nothing was solved. "
        "Run opsolve.testing.check_operator on it."
    )
    NOISE_TOO_SMALL = (
        "The noise level cannot be reached: even the undamped solution, which is x, leaves a "
        "larger residual. Raise noise_norm above residual_norm, or check the model."
    )
    NOISE_TOO_LARGE = (
        "The noise level cannot be reached: the data are no larger than the noise, so x is the "
        "infinitely damped solution. Lower noise_norm below residual_norm / safety."
    )
    INFEASIBLE = (
        "Nothing meets all the constraints, so x is no answer; result[constraint] shows by how "
        "much it misses each. Loosen one, or move an equality to the equations, where it holds "
        "as nearly as it can."
    )
    NO_LOW_RANK = (
        "No solution of low rank was found: the equation is singular or unstable, or its solution "
        "has too high a rank. Check that the system is stable, raise rtol, or use dense storage."
    )

    def __str__(self) -> str:
        return self.value

    def __repr__(self) -> str:
        return f"Status.{self.name}"


CONVERGED = (Status.SOLVED, Status.MINIMISED)


class Column(NamedTuple):
    """What step k adds to the projected problem, min ‖R h − f‖ with x = V h.

    R is upper bidiagonal, and RᵀR is the Lanczos matrix of LᴴL + damp² I.
    """

    rho: float  # R[k, k]
    theta: float  # R[k, k + 1]
    phi: float  # f[k]
    v: Array  # V[:, k + 1], until the next step overwrites it


#: An iterate, and the multiplier that a bound or a rule has added.
Formed: TypeAlias = tuple[Array, float]


class Step(NamedTuple):
    """An iterate, and a recurrence's estimates for it."""

    #: Returns x and the multiplier beyond ``damp``². Valid until the next step.
    form: Callable[[], Formed]
    #: ‖L x − b‖.
    misfit: float
    #: The same with the damping term.
    residual: float
    #: The norm of the gradient of the Lagrangian.
    gradient: float
    #: A lower bound on ‖L‖.
    norm_lower_bound: float
    column: Column
    #: The gradient has sunk into its own rounding error.
    exhausted: bool = False


Steps: TypeAlias = Iterator[Step]
#: From L, b and damp to the steps. The first is the starting point, x = 0.
Recurrence: TypeAlias = Callable[[Map, Array, float], Steps]


def leg(hypotenuse: float, other: float) -> float:
    """Return √(hypotenuse² − other²), or zero, without overflow."""
    return math.sqrt(max(hypotenuse - other, 0)) * math.sqrt(hypotenuse + other)


@dataclass(frozen=True)
class Stopping:
    """‖r‖ ≤ max(rtol ‖C‖, atol) or ‖g‖ ≤ max(rtol ‖L‖ ‖r‖, atol), but never below rounding.

    The floors matter: a recurrence that runs on past them mistakes rounding errors for tiny
    singular values, and loses the least norm.
    """

    rtol: float
    atol: float
    eps: float
    #: ‖C‖, or the starting residual if that is larger.
    reference: float
    #: The size of L before any cancellation in it, to which its rounding errors are relative.
    magnitude: float
    #: If the residual is that of a reweighted system, the true one must also come down to this.
    misfit_bound: float = math.inf

    @cached_property
    def residual_bound(self) -> float:
        """The largest ‖r‖ that passes."""
        return max(max(self.rtol, self.eps) * self.reference, self.atol)

    def gradient_bound(self, norm_lower_bound: float, residual: float) -> float:
        """Return the largest ‖g‖ that passes."""
        size, floor = norm_lower_bound * residual, 4 * self.eps
        return max(self.rtol * size, floor * size, floor * self.magnitude * residual, self.atol)

    def distance(self, step: Step) -> float:
        """Return the logarithm of the factor by which the estimates still miss the nearer test."""
        gradient_bound = self.gradient_bound(step.norm_lower_bound, step.residual)
        ratios = step.residual / (self.residual_bound or 1), step.gradient / (gradient_bound or 1)
        return math.log(max(min(ratios), 1))

    def verdict(self, step: Step) -> Status | None:
        """Return the test that the estimates pass, if any."""
        if step.residual <= self.residual_bound and (
            step.misfit <= self.misfit_bound or step.residual <= self.eps * self.reference
        ):
            return Status.SOLVED
        if step.exhausted or step.gradient <= self.gradient_bound(
            step.norm_lower_bound, step.residual
        ):
            return Status.MINIMISED
        return None
