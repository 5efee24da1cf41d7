"""Large problems with linear constraints, by PIQP's interior-point method.

Its tolerances are partly absolute, so it gets a balanced problem with data of a fixed size. Its
status is only a claim. We take its guess at the active set, and finish on that ourselves.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import piqp
import scipy.sparse
from scipy.sparse import issparse

from .._arrays import Array, max_norm, row_lengths
from .._memory import fits
from .._trace import during
from ..accuracy.answer import Answer, attempt
from ..forms import costs
from ..krylov.budget import Budget
from ..methods.candidates import Candidate
from .assembled_qp import AssembledQP
from .block_pivoting import pivot
from .linear import Linear, QPSolution
from .polishing import infeasible
from .quadratic_program import analysed, by_piqp
from .sets import Box

_NAME = "interior-point"
#: The factorisations that a solve usually takes, and the most in its first try and in a later one.
_ITERATIONS, _FIRST_ITERATIONS, _MOST_ITERATIONS = 25, 45, 250
#: The most by which a try changes the weight of the cost, and the least that is worth a third.
_REWEIGHING, _ALIKE = 1e4, 30
#: It keeps its ordering and needs no pivoting, so a factorisation costs this part of a sparse LU.
_BESIDE_LU = 0.2
#: Its tolerances, and the size of the data. Small entries then still exceed the absolute ones.
_TOLERANCE, _SIZE = 1e-10, 128.0
#: Block pivoting from a cold start costs this share, and needs this many unknowns to each equality.
_COLD_SHARE, _FEW = 0.1, 20
#: The most active sets to try after PIQP, from a cold start, and from the last solve's.
_ROUNDS, _COLD_ROUNDS, _WARM_ROUNDS = 30, 60, 4
#: LᵀL is formed if it has at most this many entries for each of L and G, in this many copies.
_GRAM_ENTRIES, _COPIES = 10, 5
#: Constraints that miss each other by this many roundings may be meant to touch.
_TOUCHING = 100


def match(qp: AssembledQP) -> Candidate | None:
    """Apply if there is room for all the copies as one problem."""
    if not qp.matrices.fits_joined():
        return None
    cost, memory, by_gram = _price(qp.linear)
    return Candidate(_NAME, cost, memory, partial(_answers, qp, by_gram))


def match_cold_start(qp: AssembledQP) -> Candidate | None:
    """Price block pivoting alone. It is likely to end under a few equalities, beside a tall L."""
    linear = qp.copies.linear
    (m, n), box = linear.L.shape, linear.box
    has_few_equalities = n >= _FEW * linear.G.shape[0] and (box.lower == box.upper)[:, n:].all()
    if not (m >= n and has_few_equalities and qp.matrices.fits_joined()):
        return None
    # The active sets of a projection cost next to nothing.
    cost, memory, by_gram = (0, 0, True) if linear.is_separable else _price(qp.linear)
    return _by_pivoting(qp, 0, _COLD_ROUNDS, _COLD_SHARE * cost, memory) if by_gram else None


def match_warm_start(qp: AssembledQP) -> Candidate | None:
    """Offer block pivoting from a prepared solver's last active set, beside a tall L."""
    m, n = qp.matrices.L.shape
    if len(qp.matrices.b) > 1 or m < n or (sides := qp.linear.sides) is None:
        return None
    box = qp.linear.box
    has_bound = np.isfinite(np.where(sides > 0, box.upper, box.lower))
    return _by_pivoting(qp, sides * has_bound, _WARM_ROUNDS, 0, 0)


def _by_pivoting(
    qp: AssembledQP, sides: Array | int, rounds: int, cost: float, memory: float
) -> Candidate:
    z, y = np.zeros(qp.matrices.columns.size), np.zeros(qp.linear.box.length)
    solve = partial(pivot, qp.linear, z, y, y + sides, qp.program.budget, rounds)
    return Candidate("active-set", cost, memory, partial(qp.answers, "active-set", qp.whole, solve))


def _price(linear: Linear) -> tuple[float, float, bool]:
    """Return the cost, the memory, and whether LᵀL is cheaper than unknowns for the residual."""
    L, G = linear.L, linear.G
    n, p = G.shape[::-1]
    entries = min(n * n, float((row_lengths(L) ** 2.0).sum()))
    by_gram = entries <= _GRAM_ENTRIES * (L.nnz + G.nnz)
    memory = _COPIES * (entries if by_gram else L.nnz)
    if not fits(8 * memory, 12 * (L.nnz + G.nnz)):  # not even for a closer look
        return math.inf, memory, by_gram
    if by_gram and not issparse(linear.gram):
        return _ITERATIONS * n * n * (n / 3 + p + 10 * costs.PASS), _COPIES * (n + p) * n, True
    if not by_gram:
        linear = _with_slacks(_with_equations_as_rows(linear), L.shape[0])
    route = analysed(linear.gram, linear.G)
    return _ITERATIONS * _BESIDE_LU * route.cost, route.memory, by_gram


def _answers(qp: AssembledQP, by_gram: bool) -> Iterator[Answer]:
    """Solve. If that fails, seek a conflict, and then solve in the ways that are left."""
    linear, program, search, has_converged = qp.linear, qp.program, qp.search, False
    budget = program.budget
    by, method = partial(qp.answers, _NAME, qp.whole), solve if by_gram else solve_with_residuals
    if not program.only_seeks_conflict:
        for answer in by(partial(method, linear, budget)):
            has_converged = answer.has_converged
            yield answer
    if linear.G.shape[0] and not has_converged:
        closest = during("search for a conflict", nearest, linear, budget)
        search.found_no_conflict |= closest.is_finished
        if conflict := infeasible(program, _NAME, qp.whole.iterate(closest)):
            yield attempt("search for a conflict", lambda: conflict)
        if program.only_seeks_conflict:  # no other exact engine could prove one
            yield from filter(None, [search.conflict(_NAME)])
            return
        if wider := _widened(linear, closest):
            yield from by(partial(method, linear := wider, budget))
    if by_gram and not linear.is_diagonal:
        yield from by(partial(solve_with_residuals, linear, budget))


def solve(linear: Linear, budget: Budget) -> QPSolution:
    """Solve, and finish. If nothing seems feasible, the error is infinite."""
    c, box, weight = -_SIZE * linear.b @ linear.stored, linear.box.scaled(np.array(_SIZE)), 1.0
    for iterations in (_FIRST_ITERATIONS, _MOST_ITERATIONS, _MOST_ITERATIONS):
        P = weight * linear.gram
        z, y, sides, status = by_piqp(P, weight * c, linear.G, box, _TOLERANCE, iterations)
        z, y = z / _SIZE, y / _SIZE / weight
        if status == piqp.PIQP_PRIMAL_INFEASIBLE or not budget.has_time_for():
            break
        is_long = iterations == _MOST_ITERATIONS
        rounds = _ROUNDS if status == piqp.PIQP_SOLVED or is_long else 1
        if (found := pivot(linear, z, y, sides, budget, rounds)).is_finished:
            return found
        # It does best if the multipliers are about as large as z, and the cost's weight sets that.
        wanted = max_norm(z) / (max_norm(y) or 1) / weight
        if is_long and 1 / _ALIKE < wanted < _ALIKE:
            break
        weight *= float(np.clip(wanted, 1 / _REWEIGHING, _REWEIGHING))
    return QPSolution(z, y, np.full(len(z), math.inf))


def _with_slacks(linear: Linear, count: int) -> Linear:
    """Minimise the distance of G's last rows from their bounds. The slack unknowns follow z."""
    (p, n), box = linear.G.shape, linear.box
    G = scipy.sparse.hstack([linear.G, -scipy.sparse.eye_array(p, count, k=count - p)], "csr")
    free = np.full(count, math.inf)
    box = Box(np.insert(box.lower, n, -free), np.insert(box.upper, n, free))
    L = scipy.sparse.eye_array(count, n + count, k=n, format="csr")
    return replace(linear, L=L, b=np.zeros(count), G=G, box=box)


def _with_equations_as_rows(linear: Linear) -> Linear:
    b, box = linear.b, linear.box
    box = Box(np.append(box.lower, b), np.append(box.upper, b))
    return replace(linear, G=scipy.sparse.vstack([linear.G, linear.L], "csr"), box=box)


def _solve_with_slacks(linear: Linear, count: int, budget: Budget) -> QPSolution:
    z, y, error, _ = solve(_with_slacks(linear, count), budget)
    n = len(z) - count
    return QPSolution(z[:n], np.delete(y, np.s_[n : n + count]), error[:n])


def solve_with_residuals(linear: Linear, budget: Budget) -> QPSolution:
    """Solve with the residual as further unknowns, which does not square the condition of L."""
    found = _solve_with_slacks(_with_equations_as_rows(linear), len(linear.b), budget)
    return found._replace(y=found.y[: linear.box.length])


def nearest(linear: Linear, budget: Budget) -> QPSolution:
    """Minimise the distance of G z from its bounds. Then y is the excess, and shows a conflict."""
    return _solve_with_slacks(replace(linear, is_damped=False), linear.G.shape[0], budget)


def _widened(linear: Linear, closest: QPSolution) -> Linear | None:
    """Move the bounds that the `nearest` point misses, if only by rounding errors of the data."""
    value = linear.value(closest.z)
    excess = linear.box.excess(value)
    if not 0 < max_norm(excess) <= _TOUCHING * linear.eps * max(max_norm(value), 1):
        return None
    return replace(linear, box=Box(linear.box.lower + excess, linear.box.upper + excess))
