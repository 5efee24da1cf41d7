"""How far a direct answer would move if each entry of the data moved by a rounding.

With r the residual, the change in z has three parts (Wedin, 1973):

    L⁺ (δb − δL z)  +  (LᴴL)⁺ δLᴴ r  +  (1 − L⁺L) δLᴴ (L⁺)ᴴ z.

Norms bound them at no cost. If that leaves a doubt, each is computed for a random δL and δb.
"""

from __future__ import annotations

import math

import numpy as np

from .._arrays import Array, Function, double_dtype
from .._trace import phase
from ..inverses.base import Factorization
from ..inverses.regularity import unit_noise
from ..krylov.space import norm
from .answer import DOUBTFUL, Accuracy, is_poor, relative
from .point import TrialPoint


@phase("checking")
def accuracy_of(point: TrialPoint, found: Factorization, unsettled: float) -> Accuracy:
    """Assess a direct answer. ``unsettled`` is what refinement has left of the method's error."""
    problem = point.problem
    error = relative(point, _from_norms(point, found)) if point.norms_will_do else math.inf
    if not error < DOUBTFUL / 100:
        error = relative(point, _from_trials(point, found))
    own_error = relative(point, unsettled)

    damping_decides = math.sqrt(point.multiplier) > 1e3 * problem.eps * point.operator_size
    is_rank_ambiguous = not damping_decides and (
        found.is_rank_ambiguous or (problem.scales.found_noise and not found.unique)
    )
    return Accuracy(
        max(error, own_error, 1.0 if is_rank_ambiguous and not found.unique else 0.0),
        unique=bool(found.unique) or point.multiplier > 0,
        is_rank_ambiguous=is_rank_ambiguous,
        inherent=own_error <= 100 * error or not is_poor(problem, own_error),
    )


def _from_norms(point: TrialPoint, found: Factorization) -> float:
    """Return the likely error if all rows and columns are alike, from ‖L⁺‖_F and ‖(LᴴL)⁺‖_F."""
    problem = point.problem
    if (spectrum := found.spectrum) and point.multiplier:
        divisors = abs(spectrum.divisors(point.multiplier))
        inverse_norm, squared = norm(1 / divisors), norm(1 / divisors / abs(spectrum.values))
        squared += math.sqrt(max(len(point.z) - len(divisors), 0)) / point.multiplier
    else:
        inverse_norm = found.inverse_norm or norm(
            found.solve(unit_noise(len(point.r), point.r.dtype, 0))
        )
        squared = inverse_norm * (inverse_norm / max(len(point.z), 1) ** 0.25)
    magnitude, (rows, _) = problem.stopping.magnitude, problem.shape
    abs_sums = magnitude * point.extent + problem.stopping.reference
    if point.misfit <= point.noise:  # then it is the method's own backward error
        abs_sums = max(abs_sums, point.misfit / (4 * problem.eps))
    change = inverse_norm * abs_sums + squared * magnitude * point.misfit
    return problem.eps * change / math.sqrt(max(rows, 1))


def _from_trials(point: TrialPoint, found: Factorization) -> float:
    problem, multiplier = point.problem, point.multiplier
    columns = problem.scales.sizes.columns
    solve = found.solve

    def response(function: Function, sizes: Array, like: Array) -> float:
        """Return the typical norm of the function's value, for roundings of these sizes."""
        dtype = double_dtype(like.dtype)
        norms: list[float] = []
        for seed in range(3):
            norms.append(
                norm(function(problem.eps / 2 * sizes * unit_noise(len(like), dtype, seed)))
            )
            if norms[0] < 1e-4 * DOUBTFUL * point.extent:  # no second trial could raise a doubt
                break
        return math.hypot(*norms) / math.sqrt(len(norms))

    error = response(solve, point.abs_sums, point.r)
    r = np.where(abs(point.r) > problem.rounding * point.row_sizes, abs(point.r), 0)
    has_residual = found.least_squares and point.balanced(r) > 10 * problem.rounding
    if has_residual or multiplier:
        error += response(found.normal(multiplier), columns(r), point.z)
    if not (found.unique or multiplier):
        sizes = columns(abs(found.adjoint(point.z)))
        error += response(lambda g: g - solve(problem.L.forward(g)), sizes, point.z)
    if not (has_residual or multiplier):
        error = max(error, norm(solve(point.r)) / 2)
    # Rounding a coefficient turns a null space, which only the damping holds against the residual.
    if found.sensitivity is None or (multiplier and not found.unique):
        return error
    if error <= 10 * found.sensitivity * point.extent:
        return error
    from_rhs = response(solve, abs(problem.inputs.rhs), point.r)
    # Moving a coefficient also tilts the range of L, and so lets some of the residual into X.
    from_residual = response(solve, r, point.r) / (problem.eps / 2) if has_residual else 0
    return min(error, found.sensitivity * (point.extent + from_residual) + from_rhs)
