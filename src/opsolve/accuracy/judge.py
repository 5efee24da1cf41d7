"""Earning ``converged``: every method's answer is judged here, from recomputed residuals."""

from __future__ import annotations

import math

from .._trace import phase
from ..krylov.step import CONVERGED, Status, Stopping
from ..problems.problem import relative_rounding
from .point import KKTPoint
from .residuals import Residuals, measure, normwise_residual


@phase("checking")
def judge(kkt: Residuals) -> Status:
    """Return the status that a point has earned."""
    point = kkt.point
    if kkt.claim not in (*CONVERGED, Status.STALLED):
        return kkt.claim
    if not math.isfinite(point.residual + point.size):
        return Status.NOT_FINITE
    if not kkt.primal <= 1:
        return Status.STALLED
    for _ in range(2):
        if kkt.residual <= 1:
            return Status.SOLVED
        if kkt.dual <= 1:
            return Status.MINIMISED
        # A sharper ‖L‖ costs products, so it is a second thought.
        point.norm_lower_bound = max(point.norm_lower_bound, point.problem.norm_lower_bound)
    is_finite = normwise_residual(point, point.noise) <= 1 or math.isfinite(point.optimality)
    return Status.STALLED if is_finite else Status.NOT_FINITE


def judge_constrained(point: KKTPoint) -> Status | None:
    """Return the status that a point has earned under constraints, if it has converged."""
    return status if (status := judge(measure(point))) in CONVERGED else None


def judge_factored(
    stopping: Stopping, residual: float, size: float, order: int, claim: Status
) -> Status:
    """Judge an X of low rank and this norm by ‖r‖ ≤ max(rtol ‖C‖, atol) + ν, as a dense one."""
    rounding = relative_rounding(order, stopping.eps)
    noise = min(
        rounding * (stopping.magnitude * size + stopping.reference), stopping.reference / 100
    )
    if residual <= stopping.residual_bound + (noise if claim is Status.SOLVED else 0):
        return Status.SOLVED
    return Status.STALLED if claim is Status.SOLVED else claim
