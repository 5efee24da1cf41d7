"""The engine for small dense problems with linear constraints, one or many."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from .._arrays import max_entry
from ..forms import costs
from ..krylov.budget import Budget
from ..methods.candidates import Candidate
from .assembled_qp import AssembledQP
from .linear import Linear, QPSolution
from .nonnegative import guess
from .primal_active_set import exchange
from .sets import Box
from .stacks import Partition

#: More than this many problems, with at most this many unknowns each, have no rival.
_SMALL = 100
#: How many times a problem's matrix is stored at once.
_COPIES = 12
#: Below this condition, R has no null space.
REGULAR = 1e11


def match(qp: AssembledQP) -> Candidate:
    """Price ``nnls`` and two active sets for each problem."""
    linear = qp.copies.linear
    partition = Partition(linear.L, linear.b, linear.G)
    n, m, p = partition.sizes[:, partition.sizes[0] > 0].astype(float)
    is_two_sided = np.isfinite(linear.box.upper[0] - linear.box.lower[0])
    heavy = p + is_two_sided.mean() * (n + p)
    height, width = np.minimum(m, n) + heavy, n + heavy
    each = 2 * costs.CALL + 5 * height * width * np.minimum(height, width)
    reduction = m * n * (2 * n + 20 * costs.PASS)  # QR of a tall matrix is bound by memory
    cost = float(reduction.sum() + len(linear.b) * each.sum()) + costs.SOLVE
    has_no_rival = partition.sizes[0].max() <= _SMALL < partition.count
    memory = _COPIES * max_entry((m + heavy) * width) + 3 * n @ (m + p)
    solve = partial(_solve, linear, partition, qp.program.budget)
    answers = partial(qp.answers, "active-set", qp.copies, solve, has_all_digits=True)
    return Candidate("active-set", 0 if has_no_rival else cost, memory, answers)


def _solve(linear: Linear, partition: Partition, budget: Budget) -> QPSolution:
    """Solve each stack, while there is time."""
    (copies, width), n = linear.box.lower.shape, linear.G.shape[1]
    # Where each entry and each row lies among all the values. The last value is the padding's.
    places = np.arange(copies * width).reshape(copies, width)
    of_entries, of_rows = places[:, :n].ravel(), np.append(places[:, n:], -1)
    box = Box(np.append(linear.box.lower, -math.inf), np.append(linear.box.upper, math.inf))
    z, y, errors, is_unique = (
        np.zeros(copies * n),
        np.zeros(box.length),
        np.full(copies * n, math.inf),
        True,
    )
    for stack in partition.stacks():
        if not budget.has_time_for():
            break
        at = np.hstack([of_entries[stack.columns], of_rows[stack.rows]])
        own = box[at]
        found = exchange(stack, own, *guess(stack, own), linear.eps)
        z[stack.columns], y[at], errors[stack.columns], _ = found
        is_unique &= bool((stack.condition < REGULAR).all())
    return QPSolution(z, y[:-1], errors, is_unique)
