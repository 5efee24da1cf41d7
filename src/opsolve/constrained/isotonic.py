"""Increasing and decreasing fits, by SciPy's pooling of adjacent violators."""

from __future__ import annotations

import itertools
import math
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import isotonic_regression

from .._arrays import EPS, Array
from ..methods.candidates import Candidate
from .assembled_qp import AssembledQP
from .linear import Linear, QPSolution


class Chains(NamedTuple):
    """Entries in an order in which each row of G compares two neighbours."""

    order: Array
    #: For each row: its first entry's place in that order, and the second one's coefficient.
    places: Array
    slopes: Array
    #: Where each chain starts, and where the last one ends.
    starts: Array
    #: For each place: 1 if its chain rises, and −1 if it falls.
    directions: Array


def match(qp: AssembledQP) -> Candidate | None:
    """Apply if each equation has one entry, and each row of G two."""
    linear = qp.copies.linear
    if not (linear.is_separable and linear.G.nnz and (np.diff(linear.G.indptr) == 2).all()):
        return None
    solve = partial(_fit, qp.whole.linear.single(), qp.whole.columns)
    answers = partial(qp.answers, "isotonic", qp.whole, solve, has_all_digits=True)
    return Candidate("isotonic", 0, 0, answers)


def _fit(linear: Linear, units: Array) -> QPSolution | None:
    """Solve, if the cost is a weighted distance and z / units is only to rise or fall."""
    L, b, G, box, eps, _ = linear
    n = L.shape[1]
    if not (chains := _chains(linear, units)):
        return None
    squares, (order, places, slopes, starts, directions) = (
        np.bincount(L.indices, L.data**2, n),
        chains,
    )
    if not squares.all():
        return None
    # On u = z / scale every chain rises, and the cost is Σ weights (u − data)².
    scale = units[order] * directions
    weights, data = squares[order] * scale**2, (b @ L / squares)[order] / scale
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
    z, y = np.empty(n), np.empty(n + G.shape[0])
    z[order], y[order] = u * scale, of_bounds / scale
    is_active = u[places] == u[places + 1]
    y[n:] = np.where(is_active, -of_rows[places] / (slopes * scale[places + 1]), 0)
    return QPSolution(z, y, eps * abs(z), is_unique=True)


def _chains(linear: Linear, units: Array) -> Chains | None:
    """Accept differences of entries that lie a fixed stride apart, as along one axis."""
    G, n = linear.G.sorted_indices(), len(units)
    lower, upper = linear.box.lower[n:], linear.box.upper[n:]
    is_below = (lower == -math.inf) & (upper == 0)
    has_signs_only = (is_below | ((lower == 0) & (upper == math.inf))).all()
    if not has_signs_only:
        return None
    (first, second), (left, right) = (v.reshape(-1, 2).T for v in (G.indices, G.data))
    stride = int(second[0] - first[0])
    are_differences = abs(left * units[first] + right * units[second]) <= 8 * EPS * abs(
        left * units[first]
    )
    if not (are_differences.all() and (second - first == stride).all()):
        return None
    order = np.argsort(np.arange(n) % stride, kind="stable") if stride > 1 else np.arange(n)
    place_of = np.empty(n, np.intp)
    place_of[order] = np.arange(n)
    places, signs = place_of[first], np.zeros(n)
    signs[places] = np.where(is_below, -1, 1) * np.sign(right)
    is_repeated = np.count_nonzero(signs) < len(places)
    if is_repeated or (signs[1:] * signs[:-1] < 0).any():
        return None
    starts = np.concatenate([[0], np.flatnonzero(signs == 0) + 1])
    directions = np.repeat(np.where(signs[starts[:-1]] < 0, -1.0, 1.0), np.diff(starts))
    return Chains(order, places, right, starts, directions)
