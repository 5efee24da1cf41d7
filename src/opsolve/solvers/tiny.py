"""The short path, for a problem so small that reading it would cost more than solving it.

Its answer stands only if every entry of z is accurate beside its own size. Then neither units nor
batches need a thought. Anything else goes the usual way.
"""

from __future__ import annotations

import math

import numpy as np

from .._arrays import EPS
from .._forcing import allows
from ..accuracy.answer import Accuracy, Answer, attempt, is_poor, relative
from ..accuracy.judge import judge
from ..accuracy.perturbation import from_inverse_norm
from ..accuracy.point import TrialPoint
from ..accuracy.residuals import measure
from ..krylov.space import norm
from ..krylov.step import CONVERGED
from ..methods.table import NAMES
from ..operators.kronecker import Kronecker
from ..problems.problem import Problem

#: The most columns, and the most entries, of a small matrix.
_COLUMNS, _ENTRIES = 50, 5000
#: The largest condition, beside the size of the terms before they cancel.
_CONDITION = 1e4
#: The most by which the method itself may miss any entry of z, relative to that entry.
_ENTRY_ERROR = 1e-10


def answer_if_small(problem: Problem) -> Answer | None:
    """Solve by one call of LAPACK, if the problem is small and clearly well-conditioned."""
    return attempt("small matrix", _by_lapack, problem) if _is_small_product(problem) else None


def _by_lapack(problem: Problem) -> Answer | None:
    (rows, columns), damp, b = problem.shape, problem.damp, problem.b
    M = problem.inputs.op._forward(np.eye(columns)).T
    if damp:
        M, b = np.vstack([M, damp * np.eye(columns)]), np.concatenate([b, np.zeros(columns)])
    if not math.isfinite(norm(M.ravel()) + problem.stopping.magnitude + problem.stopping.reference):
        return None
    z, _, _, values = np.linalg.lstsq(M, b)
    largest, smallest = max(float(values[0]), problem.stopping.magnitude), float(values[-1])
    if not largest < smallest * min(_CONDITION, 1e-4 / problem.eps):
        return None

    point = TrialPoint(
        problem, problem.rounded(z), norm_lower_bound=0 if damp else float(values[0])
    )
    own_error = EPS * largest / smallest * (point.size + point.residual / smallest)
    if not own_error <= _ENTRY_ERROR * abs(z).min():
        return None
    status = judge(measure(point, rank_known=True, entrywise=True))
    error = relative(point, from_inverse_norm(point, norm(1 / values)))
    if status not in CONVERGED or is_poor(problem, error):
        return None
    accuracy = Accuracy(error, unique=bool(damp) or rows >= columns, inherent=True)
    name = "direct-svd" if damp else "direct-product"
    return Answer(point, status, name, accuracy)


def _is_small_product(problem: Problem) -> bool:
    """Tell whether L is one small matrix, or one Kronecker product, and nothing else is asked."""
    inputs, options, (rows, columns) = problem.inputs, problem.options, problem.shape
    if not (0 < columns <= _COLUMNS and 0 < rows * columns <= _ENTRIES and inputs.explicit):
        return False
    op = inputs.explicit.op
    is_product = isinstance(op, Kronecker) or op.input_shape == (columns,)
    is_plain = inputs.trusted and op.clinear and not (inputs.subspace or inputs.preconditioner)
    is_free_to_choose = options.method in ("auto", "direct") and allows("tiny", NAMES)
    asks_more = problem.seeks_multiplier or options.standard_errors
    return is_product and is_plain and is_free_to_choose and not asks_more
