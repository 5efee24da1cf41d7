"""The error that steps cannot see: their rate says nothing of a direction that they hardly feel."""

from __future__ import annotations

import math

import numpy as np

from .._arrays import to_reals
from .._trace import phase
from ..accuracy.point import KKTPoint
from ..inverses.base import Factorization, OfNormal
from ..krylov.space import SERIAL, norm
from ..methods.candidates import Goal
from ..solvers.null_space_probe import least_singular_value_met
from ..solvers.planner import Planner
from ..solvers.schedule import LOOP_STEPS
from .admm_step import damped_inverse
from .model import Model
from .program import Equilibration, Iterate, Program

#: The most steps of the probe for the least singular value on the active set. With fewer
#: unknowns than that, all the singular values come as cheaply.
_PROBING_STEPS = 300
#: A gradient is spread over the spectrum, so it overstates the error, by up to this factor.
_SPREADING = 30
#: A multiplier must be this many times the gradient, for its bound to count as active.
_FIRM = 10


def may_hide_errors(program: Program, scaling: Equilibration, found: OfNormal | None) -> bool:
    """Tell whether L may be so ill-conditioned that a small gradient proves little.

    An inverse that has been ``found`` may include equalities, which fix z as firmly as L does.
    """
    problem, columns = program.problem, scaling.columns
    # Below this singular value, the tolerance on the gradient leaves X fewer than three digits.
    critical = math.sqrt(1e3 * max(problem.stopping.rtol, problem.eps)) / 2 * columns.max()
    if program.damp > critical:
        return False
    found = found or damped_inverse(problem, program.workspace, program.budget, is_close=True)
    if found and not isinstance(found, Factorization):  # without damping, it may be exact
        undamped = Planner(problem, program.workspace, program.budget, Goal()).factorizations(
            LOOP_STEPS
        )
        found = next((each for each, _ in undamped if each.least_squares), None)
    if not found or problem.scales.has_zero_column:
        return True
    if found.unique is False and not found.takes_damping:
        return True
    inverse, z = found.normal((critical / 10) ** 2 if found.takes_damping else 0), problem.random(5)
    for _ in range(2):
        z = inverse(z / norm(z))
    return norm(z) * critical**2 > 1


@phase("checking")
def error_from_gradient(
    program: Program, scaling: Equilibration, step: Iterate, point: KKTPoint
) -> float:
    """Return the error that a point's gradient allows, on the constraints that are active."""
    model, columns = Model(program, scaling), scaling.columns
    z, y = model.balanced(step)
    s = model.value(z)
    local = model.sets.linearise(s + y * norm(s) / (norm(y) or 1))
    gradient = norm(to_reals(point.gradient(), program.is_complex) / columns)
    # A bound whose multiplier is no larger than the gradient may not be active at the true answer.
    is_bound = program.sets.mask(lambda each: each.is_inequality)
    is_firm = ~is_bound | (abs(y) > _FIRM * gradient)
    K = model.above_rows(lambda d: is_firm * local.root(d))
    if len(columns) <= _PROBING_STEPS:
        values = np.linalg.svd([K.forward(unit) for unit in np.eye(len(columns))], compute_uv=False)
        sigma = values[values > program.problem.rounding * values[0]].min(initial=math.inf)
    else:  # the probe gets as many steps as the solve has taken
        limit = min(_PROBING_STEPS, program.budget.iterations)
        sigma = least_singular_value_met(K, SERIAL.random(len(columns), columns.dtype), limit)
    error = gradient / sigma**2 / min(max(sigma**-0.5, 1), _SPREADING)
    return min(error * norm(1 / columns) / math.sqrt(len(columns)), point.extent)
