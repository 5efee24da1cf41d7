"""Piecewise linear and quadratic terms under linear constraints, as one problem for PIQP.

Each entry of a term becomes s = u⁺ − u⁻ + w, with u⁺, u⁻ ≥ 0 at the cost of its two slopes, and
with w² / κ for its rounded part. The multiplier of that equation is the term's.
"""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from .._arrays import Array
from ..constrained.program import Iterate, Program
from ..constrained.qp_matrices import Assembler
from ..constrained.quadratic_program import by_piqp
from ..constrained.sets import Box, Set, join
from ..forms import costs
from ..inverses.factorize import analyse
from ..inverses.saddle import pattern
from ..methods.candidates import Candidate
from ..problems.reals import scaled
from .terms import Sum

NAME = "interior-point"
#: A solve costs about this many sparse LUs, and this much for each row and column.
_FACTORISATIONS, _PER_ROW = 10, 2e4
_TOLERANCE, _STEPS = 1e-11, 250


def takes(program: Program) -> bool:
    """Tell whether the problem is a quadratic program in real numbers."""
    is_real = not (program.is_complex or program.has_complex_data)
    return is_real and all(
        each.is_polyhedral or (isinstance(each, Sum) and each.axes == ())
        for each in program.sets.members
    )


class Assembled(Assembler):
    """The cheapest ways to the whole matrices of the equations and of the rows."""

    def __init__(self, program: Program) -> None:
        super().__init__(program, may_slice=False)
        self.cost += _PER_ROW * (program.length + len(program.offset))

    def match(self, columns: Array, rows: Array) -> Candidate:
        """Price the solve in these units, by a symbolic analysis."""
        program = self._program
        L, G = map(program.matrix, self._sources, (len(program.b), len(rows)))
        L, G = scaled(L, None, 1 / columns), scaled(G, rows, 1 / columns)
        pairs = float((np.diff(L.indptr) ** 2.0).sum())

        def analysed() -> Candidate:
            N = L.T @ L + scipy.sparse.diags_array((program.damp / columns) ** 2)
            route = analyse(pattern(N, G, np.ones(sum(G.shape))), is_definite=True)
            solve = partial(_solve, program, N, L.T @ program.b, G, columns, rows)
            return Candidate(NAME, _FACTORISATIONS * route.cost, route.memory, solve)

        return Candidate(NAME, costs.PASS * pairs, 3 * min(pairs, program.length**2), analysed)


def _pieces(own: Set) -> list[Array]:
    """Return for each entry its bounds, its least and greatest multiplier, and its softness."""
    if isinstance(own, Box):
        return [own.lower, own.upper, *np.outer([-math.inf, math.inf, 0], np.ones(own.length))]
    assert isinstance(own, Sum)
    return [
        np.broadcast_to(each, own.shape).ravel() for each in (0.0, 0.0, *own.slopes, own.softness)
    ]


def _solve(program: Program, N: Any, Lb: Array, G: Any, columns: Array, rows: Array) -> Iterate:
    offset, n = rows * program.offset, len(columns)
    lower, upper, least, greatest, softness = map(
        join, zip(*map(_pieces, program.sets.scaled(rows).members), strict=True)
    )
    # PIQP's tolerances are partly absolute, so the data get about the size 1.
    data = abs(np.concatenate([Lb, offset, *(each[np.isfinite(each)] for each in (lower, upper))]))
    unit = float(np.median(data[data > 0])) if data.any() else 1.0
    unit_matrix = scipy.sparse.eye_array(len(offset), format="csc")
    up, down, soft = np.isfinite(greatest), np.isfinite(least), softness > 0
    E = scipy.sparse.hstack(
        [G, -unit_matrix[:, up], unit_matrix[:, down], -unit_matrix[:, soft]], "csr"
    )
    kinks, lower, upper = up.sum() + down.sum(), (lower - offset) / unit, (upper - offset) / unit
    curvature = scipy.sparse.diags_array(np.concatenate([np.zeros(kinks), 1 / softness[soft]]))
    lowest = np.repeat([-math.inf, 0, -math.inf], [n, kinks, soft.sum()])
    box = Box(np.append(lowest, lower), np.append(np.full(len(lowest), math.inf), upper))
    c = np.concatenate([-Lb, greatest[up], -least[down], np.zeros(soft.sum())]) / unit
    z, y, *_ = by_piqp(scipy.sparse.block_diag([N, curvature]), c, E, box, _TOLERANCE, _STEPS)
    z, y = z[:n], y[len(z) :]
    return Iterate(unit * z / columns, unit * y * rows, math.inf, math.inf, math.nan)
