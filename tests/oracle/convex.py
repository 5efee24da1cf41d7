"""Inequalities and cones for the dense oracle, by Clarabel's interior-point method."""

from typing import NamedTuple

import clarabel
import numpy as np
import scipy.sparse as sp
from numpy.linalg import norm

from .graded import peaks


class Program(NamedTuple):
    """‖M z − b‖² with E z = e and G z ≤ h, and with S z + s semidefinite for each cone (S, s)."""

    M: np.ndarray
    b: np.ndarray
    E: np.ndarray
    e: np.ndarray
    G: np.ndarray
    h: np.ndarray
    cones: list


class Estimate(NamedTuple):
    z: np.ndarray
    #: The multipliers and the slacks of G's rows, in units in which both are about 1.
    y: np.ndarray
    slacks: np.ndarray


def triangle(S, s):
    """Return a cone's rows as Clarabel takes them, scaled by a congruence."""
    order = round(len(s) ** 0.5)
    d = np.sqrt(peaks(np.c_[S, s], 1).reshape(order, order).diagonal())
    i, j = np.tril_indices(order)
    weights = np.where(i == j, 1, 2**0.5) / d[i] / d[j]
    return -weights[:, None] * S[i * order + j], weights * s[i * order + j], order


def estimate(program, multiplier, radius, feasible):
    """Solve to about eight digits, or return None. A ``feasible`` z sets the scale."""
    M, b, E, e, G, h, cones = program
    columns = np.hypot(peaks(M, 0), np.sqrt(multiplier))
    size = norm(b) + norm(columns * feasible) or 1
    units = size / columns  # z = units · v
    M = np.vstack([M, np.sqrt(multiplier) * np.eye(len(units))]) * units / size
    b = np.pad(b, (0, len(units))) / size
    Q, R = np.linalg.qr(M)
    blocks = [
        (A * units / peaks(A * units, 1)[:, None], c / peaks(A * units, 1), kind(len(c)))
        for A, c, kind in ((E, e, clarabel.ZeroConeT), (G, h, clarabel.NonnegativeConeT))
    ]
    for S, s in cones:
        A, c, order = triangle(S * units, s)
        blocks.append((A, c, clarabel.PSDTriangleConeT(order)))
    if np.isfinite(radius):
        A = np.vstack([0 * units, np.diag(units / radius)])
        blocks.append((A, np.eye(len(A))[0], clarabel.SecondOrderConeT(len(A))))
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-12
    A, c, kinds = zip(*blocks, strict=True)
    found = clarabel.DefaultSolver(
        sp.csc_matrix(np.triu(R.T @ R)),
        -R.T @ (b @ Q),
        sp.csc_matrix(np.vstack(A)),
        np.concatenate(c),
        list(kinds),
        settings,
    ).solve()
    if str(found.status) not in ("Solved", "AlmostSolved"):
        return None
    rows = slice(len(e), len(e) + len(h))
    return Estimate(units * found.x, np.array(found.z)[rows], np.array(found.s)[rows])
