"""The error that steps cannot see: their rate says nothing of a direction that they hardly feel."""

from __future__ import annotations

import math

import numpy as np

from .._arrays import to_reals
from .._trace import phase
from ..accuracy.point import KKTPoint
from ..krylov.space import SERIAL, norm
from ..solvers.null_space_probe import least_singular_value_met
from .model import Model
from .program import Equilibration, Iterate, Program

#: The most steps of the probe for the least singular value on the active set. With fewer
#: unknowns than that, all the singular values come as cheaply.
_PROBING_STEPS = 300
#: A gradient is spread over the spectrum, so it overstates the error, by up to this factor.
_SPREADING = 30
#: A multiplier must be this many times the gradient, for its bound to count as active.
_FIRM = 10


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
