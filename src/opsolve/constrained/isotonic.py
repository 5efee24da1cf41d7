"""Increasing and decreasing fits, by SciPy's pooling of adjacent violators."""

from __future__ import annotations

import itertools
import math
from functools import partial

import numpy as np
from scipy.optimize import isotonic_regression

from .._arrays import EPS, Array
from ..methods.candidates import Candidate
from .assembled_qp import AssembledQP
from .linear import Linear, QPSolution


def match(qp: AssembledQP) -> Candidate | None:
    """Apply if each equation has one entry, and each row of G two."""
    linear = qp.copies.linear
    if not (linear.is_separable and linear.G.nnz and (np.diff(linear.G.indptr) == 2).all()):
        return None
    solve = partial(_fit, qp.linear, qp.whole.columns)
    answers = partial(qp.answers, "isotonic", qp.whole, solve, has_all_digits=True)
    return Candidate("isotonic", 0, 0, answers)


def _fit(linear: Linear, units: Array) -> QPSolution | None:
    """Solve, if the cost is a weighted distance and z / units is only to rise or fall.

    The rows must be differences of entries that lie a fixed stride apart, as along one axis.
    """
    L, G, box, n = linear.L, linear.G.sorted_indices(), linear.box, len(units)
    rows = box[n:]
    first, second = G.indices.reshape(-1, 2).T
    left, right = (G.data * units[G.indices]).reshape(-1, 2).T
    stride, squares = second[0] - first[0], np.bincount(L.indices, L.data**2, n)
    is_below = (rows.lower == -math.inf) & (rows.upper == 0)
    has_sign_only = is_below | ((rows.lower == 0) & (rows.upper == math.inf))
    is_difference = (abs(left + right) <= 8 * EPS * abs(left)) & (second - first == stride)
    # In this order each row compares two neighbours, and a chain ends where there is no row.
    order = np.argsort(np.arange(n) % stride, kind="stable")
    places, signs = np.argsort(order, kind="stable")[first], np.zeros(n)
    signs[places] = np.where(is_below, -1, 1) * np.sign(right)
    are_chains = np.count_nonzero(signs) == len(places) and (signs[1:] * signs[:-1] >= 0).all()
    if not (are_chains and (has_sign_only & is_difference).all() and squares.all()):
        return None
    starts = np.append(0, np.flatnonzero(signs == 0) + 1)
    directions = np.repeat(np.where(signs[starts[:-1]] < 0, -1, 1), np.diff(starts))
    # On u = z / scale every chain rises, and the cost is Σ weights (u − data)².
    scale = units[order] * directions
    weights, data = squares[order] * scale**2, (linear.b @ L / squares)[order] / scale
    lower, upper = (
        f(box.lower[order] / scale, box.upper[order] / scale) for f in (np.minimum, np.maximum)
    )
    u, of_bounds, of_rows = np.empty(n), np.zeros(n), np.empty(n)
    for start, stop in itertools.pairwise(starts.tolist()):
        at = slice(start, stop)
        ends = (lower[at].max(), lower[start]), (upper[at].min(), upper[stop - 1])
        if not all(math.isclose(*pair, rel_tol=8 * EPS) for pair in ends) or ends[0] > ends[1]:
            return None  # only bounds on a chain's ends can be imposed by clipping
        free = isotonic_regression(data[at], weights=weights[at]).x
        u[at] = np.clip(free, lower[start], upper[stop - 1])
        gradient = weights[at] * (data[at] - u[at])
        of_bounds[start] += gradient[free < lower[start]].sum()
        of_bounds[stop - 1] += gradient[free > upper[stop - 1]].sum()
        of_rows[at] = np.cumsum(gradient - of_bounds[at])
    z, y = np.empty(n), np.empty(box.length)
    z[order], y[order] = u * scale, of_bounds / scale
    is_active = u[places] == u[places + 1]
    y[n:] = np.where(is_active, -of_rows[places] / (right * directions[places]), 0)
    return QPSolution(z, y, linear.eps * abs(z), is_unique=True)
