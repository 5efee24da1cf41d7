"""What an answer is worth: its likely error, whether it is unique, and the warning if in doubt."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, ParamSpec, TypeAlias, TypeVar

from .._trace import conclude, during
from ..inverses.base import Factorization
from ..krylov.step import CONVERGED, Status
from ..problems.problem import Problem
from .point import TrialPoint

#: A converged answer whose likely relative error is above this comes with a warning.
DOUBTFUL = 0.01

P = ParamSpec("P")
A = TypeVar("A", bound="Answer | None")


class Accuracy(NamedTuple):
    """What is known of an answer beyond its backward error."""

    #: The likely relative error in x.
    error: float = math.inf
    unique: bool | None = None
    is_rank_ambiguous: bool = False
    #: Whether most of the error comes from stopping early, not from rounding.
    from_tolerance: bool = False
    #: Whether it comes from the data's own rounding, so that no other method could do better.
    inherent: bool = False

    def warning(self, eps: float) -> str | None:
        """Return the text of the `AccuracyWarning`, if one is due."""
        remedies = ["use double precision"] if eps > 1e-10 else []
        if self.is_rank_ambiguous:
            cause = (
                "The rank was too close to call: the equations determine some part of x no "
                "better than rounding errors would, so x may lack that part or be swamped by it."
            )
            remedies.append("set any entries that are only rounding errors to zero")
        elif self.error <= DOUBTFUL:
            return None
        elif self.from_tolerance:
            cause = (
                f"x may be off by {self.error:.0e} of its size: the problem is too ill-conditioned "
                "for the tolerance at which the iteration stopped."
            )
            remedies.insert(0, "lower rtol")
        else:
            cause = (
                f"x may be off by {self.error:.0e} of its size: the problem is so ill-conditioned "
                "that rounding its data changes the answer that much."
            )
        remedies.append("choose units or origins that make rows and columns alike in size")
        return f"{cause} To mend it, {', '.join(remedies)}, or raise damp."


def relative(point: TrialPoint, error: float) -> float:
    """Relate an error to ‖x‖; or, if x may well be zero, to the size that the data suggest."""
    problem = point.problem
    size = point.size if problem.centre is None else problem.norm(point.x)
    if size <= 30 * error:
        from_data = problem.stopping.reference / (point.operator_size or math.inf)
        size = max(size, from_data, point.size)
    if not error:
        return problem.eps
    return max(error / size, problem.eps) if size and math.isfinite(error) else math.inf


def is_poor(problem: Problem, error: float) -> bool:
    """Tell whether a relative error is worth more work: 1e-6, or 1e-3 in single precision."""
    return problem.has_default_tolerances and error > math.sqrt(problem.rtol) / 5


class Answer(NamedTuple):
    """What one method made of a problem."""

    point: TrialPoint
    status: Status
    method: str
    accuracy: Accuracy = Accuracy()
    #: The constraints that conflict, if the status says that some do.
    certificate_support: Sequence[str] = ()
    #: The factorisation that gave it, at its multiplier. An iteration has none.
    inverse: Factorization | None = None

    @property
    def has_converged(self) -> bool:
        """Whether the judge has passed it."""
        return self.status in CONVERGED

    @property
    def is_direct(self) -> bool:
        """Whether a factorisation gave it, with no step that counts."""
        return self.inverse is not None

    @property
    def is_final(self) -> bool:
        """Whether there is no reason to try another method."""
        if self.status not in CONVERGED:
            is_operator_broken = self.status is Status.NOT_FINITE and self.inverse is None
            return is_operator_broken or self.status in (Status.STOPPED, Status.INFEASIBLE)
        is_doubtful = self.accuracy.is_rank_ambiguous or is_poor(
            self.point.problem, self.accuracy.error
        )
        return self.accuracy.inherent or not is_doubtful

    def doubted(self, error: float = 0.0, **facts: Any) -> Answer:
        """Return the answer with a likely error of at least this, and these facts changed."""
        error = max(self.accuracy.error, error)
        return self._replace(accuracy=self.accuracy._replace(error=error, **facts))

    def or_better(self, other: Answer | None) -> Answer:
        """Return whichever is the better: the converged, the more accurate, or the closer fit."""

        def faults(answer: Answer) -> tuple[int, float]:
            if answer.status in CONVERGED:
                is_blind = answer.accuracy.is_rank_ambiguous and not answer.accuracy.inherent
                return 0, math.inf if is_blind else answer.accuracy.error
            return (2, 0) if answer.status is Status.NOT_FINITE else (1, answer.point.residual)

        return self if other is None or faults(self) <= faults(other) else other


#: The answers of one attempt after another, and None for each that has given none.
Answers: TypeAlias = Iterable[Answer | None]


def attempt(name: str, run: Callable[P, A], *args: P.args, **keywords: P.kwargs) -> A:
    """Run a method as a phase of the trace, and record what has come of it."""
    answer = during(name, run, *args, **keywords)
    if answer is None:
        conclude(name, "gave way, since it could not vouch for its answer")
    elif answer.is_final and answer.has_converged:
        conclude(name, f"gave the answer, as {answer.method}")
    elif answer.status is Status.MAXITER:
        conclude(name, "stopped, since it would take more steps than it was allowed")
    else:
        error = f" and a likely error of {answer.accuracy.error:.0e}" * answer.has_converged
        conclude(name, f"ended with the status {answer.status.name}{error}")
    return answer
