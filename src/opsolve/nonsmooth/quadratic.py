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

from .._arrays import Array, join_fields, row_lengths
from ..constrained.program import Iterate, Program
from ..constrained.qp_matrices import Assembler
from ..constrained.quadratic_program import analysed, by_piqp
from ..constrained.sets import Box, Set
from ..forms import costs
from ..methods.candidates import Candidate
from .magnitudes import median_size
from .terms import SumOfMagnitudes

NAME = "interior-point"
#: A solve costs about this many sparse LUs, and this much for each row and column.
_FACTORISATIONS, _PER_ROW = 10, 2e4
_TOLERANCE, _STEPS = 1e-11, 250


def least_cost(assembler: Assembler) -> float:
    """Return the cost before any factorisation, which is infinite unless it is a real QP."""
    program = assembler.program
    are_quadratic = (
        each.is_polyhedral or (isinstance(each, SumOfMagnitudes) and each.axes == ())
        for each in program.sets.members
    )
    if program.is_complex or program.has_complex_data or not all(are_quadratic):
        return math.inf
    return assembler.cost + _PER_ROW * (program.length + len(program.offset))


def match(assembler: Assembler, rho: float) -> Candidate:
    """Price the solve by a symbolic analysis. Both z and the rows are in ρ times their units."""
    L, (b,), G, (places,), _, program = assembler.matrices
    pairs = float((row_lengths(L) ** 2.0).sum())

    def priced() -> Candidate:
        route = analysed(N := L.T @ L / rho**2, G)
        solve = partial(_solve, program, N, b @ L / rho, G, places, rho)
        return Candidate(NAME, _FACTORISATIONS * route.cost, route.memory, solve)

    return Candidate(NAME, costs.PASS * pairs, 3 * min(pairs, program.length**2), priced)


def _pieces(own: Set) -> list[Array]:
    """Return for each entry its bounds, its least and greatest multiplier, and its softness."""
    if isinstance(own, Box):
        return [own.lower, own.upper, *np.outer([-math.inf, math.inf, 0], np.ones(own.length))]
    assert isinstance(own, SumOfMagnitudes)
    return [
        np.broadcast_to(each, own.shape).ravel() for each in (0.0, 0.0, *own.slopes, own.softness)
    ]


def _solve(program: Program, N: Any, Lb: Array, G: Any, places: Array, rho: float) -> Iterate:
    columns, rows = (rho * each for each in program.scaling)
    offset, n = rows * program.offset, len(places)
    lower, upper, least, greatest, softness = join_fields(
        map(_pieces, program.sets.scaled(rows).members)
    )
    # PIQP's tolerances are partly absolute, so the data get about the size 1.
    data = np.concatenate([Lb, offset, lower, upper])
    unit = median_size(data[np.isfinite(data)]) or 1.0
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
    return Iterate(
        unit * np.bincount(places, z[:n], len(columns)) / columns, unit * y[len(z) :] * rows
    )
