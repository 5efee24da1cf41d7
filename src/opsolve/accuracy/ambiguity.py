"""Answers that would be quite different under another reading of the data's smallest numbers.

A matrix can be singular in the norm, and yet regular if each entry is right to its own last digit.
Only the user knows which holds. The methods take one reading, and these tests look for the other.
"""

from __future__ import annotations

import numpy as np

from .._arrays import double_dtype
from ..forms.noise import LONG_COMPUTATION
from ..forms.sizes import Measure, absolute
from ..krylov.space import norm
from .answer import DOUBTFUL, Answer

#: The corrections that leave only the null part of a random vector.
_PROJECTIONS = 3
#: An image below this part of ‖L‖ is the error of those corrections.
_NULL = 1e-14


def with_ambiguity(answer: Answer) -> Answer:
    """Mark the rank as a close call, if the other reading would change the answer."""
    problem, accuracy = answer.point.problem, answer.accuracy
    if not (answer.has_converged and problem.inputs.on_one_machine) or accuracy.is_rank_ambiguous:
        return answer
    if not (_rests_on_noise(answer) or _has_cut_data(answer)):
        return answer
    return answer.doubted(1.0, is_rank_ambiguous=True)


def _rests_on_noise(answer: Answer) -> bool:
    """Tell whether the answer has divided by a row, column or pivot that may be rounding error."""
    point, problem = answer.point, answer.point.problem
    gain = point.size / (problem.stopping.reference or np.inf)
    if answer.inverse and not point.multiplier:
        gain = max(gain, answer.inverse.inverse_norm or 0)
    if gain * point.operator_size * problem.eps**LONG_COMPUTATION < DOUBTFUL:
        return False
    for side in (measure := Measure(is_wary=True))(problem.inputs.op):
        side(None)
    return measure.found_noise


def _has_cut_data(answer: Answer) -> bool:
    """Tell whether a singular value was taken for zero, though no rounding of entries explains it.

    Rounding the entries moves σ = uᴴ L v by about eps ‖u ∘ L ∘ v‖. Only data in single precision
    leave the digits to compare the two.
    """
    point, problem, inverse = answer.point, answer.point.problem, answer.inverse
    if answer.accuracy.unique or not (problem.is_single and inverse):
        return False
    L, v = problem.reduce(problem.inputs.L, rounded=False), problem.random(19)
    v = v.astype(double_dtype(v.dtype))
    for _ in range(_PROJECTIONS):
        v = v - inverse.normal(0.0)(L.adjoint(L.forward(v)))
    sigma = norm(image := L.forward(v))
    if not sigma > _NULL * point.operator_size * norm(v):
        return False
    return sigma > problem.eps**0.5 * norm(image / sigma * problem.scales.sizes.rows(absolute(v)))
