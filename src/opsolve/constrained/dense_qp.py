"""The engine for small dense problems with linear constraints, one or many."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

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
    memory = _COPIES * ((m + heavy) * width).max(initial=0) + 3 * n @ (m + p)
    solve = partial(_solve, linear, partition, qp.program.budget)
    answers = partial(qp.answers, "active-set", qp.copies, solve, has_all_digits=True)
    return Candidate("active-set", 0 if has_no_rival else cost, memory, answers)


def _solve(linear: Linear, partition: Partition, budget: Budget) -> QPSolution:
    """Solve each stack, while there is time."""
    n = linear.G.shape[1]
    # The last row is the padding's.
    of_entries = Box(linear.box.lower[:, :n].ravel(), linear.box.upper[:, :n].ravel())
    of_rows = Box(
        np.append(linear.box.lower[:, n:], -math.inf), np.append(linear.box.upper[:, n:], math.inf)
    )
    z, errors = np.zeros(of_entries.length), np.full(of_entries.length, math.inf)
    on_entries, on_rows, is_unique = np.zeros(len(z)), np.zeros(of_rows.length), True
    for stack in partition.stacks():
        if not budget.has_time_for():
            break
        boxes = of_entries[stack.columns], of_rows[stack.rows]
        box = Box(np.hstack([own.lower for own in boxes]), np.hstack([own.upper for own in boxes]))
        found = exchange(stack, box, *guess(stack, box), linear.eps)
        z[stack.columns], errors[stack.columns] = found.z, found.error
        on_entries[stack.columns], on_rows[stack.rows] = np.split(found.y, [found.z.shape[1]], 1)
        is_unique &= bool((stack.condition < REGULAR).all())
    y = np.hstack([v.reshape(len(linear.b), -1) for v in (on_entries, on_rows[:-1])])
    return QPSolution(z, y, errors, is_unique)
