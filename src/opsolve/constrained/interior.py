"""Large problems with linear constraints, by PIQP's interior-point method (Schwan et al., 2023).

Its tolerances are partly absolute, so it gets a balanced problem with data of a fixed size. Its
status is only a claim. We take its guess at the active set, and finish on that ourselves.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import piqp
import scipy.sparse

from .._arrays import EPS, Array
from .._memory import fits
from .._trace import during
from ..accuracy.answer import Answer, attempt
from ..forms import costs
from ..inverses.factorize import analyse
from ..inverses.saddle import pattern
from ..krylov.budget import Budget
from ..methods.candidates import Candidate
from .active_set_kkt import Products
from .assembled_qp import AssembledQP
from .block_pivoting import from_cold, may_start_cold, pivot
from .linear import Linear, QPSolution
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
#: Block pivoting from a cold start costs this share: its factorisations are fewer and smaller.
_COLD_SHARE = 0.1
#: The most active sets to try after it.
_ROUNDS = 30
#: LᵀL is formed if it has at most this many entries for each of L and G, in this many copies.
_GRAM_ENTRIES, _COPIES = 10, 5
#: Constraints that miss each other by this many roundings may be meant to touch.
_TOUCHING = 100


def match(qp: AssembledQP) -> Candidate | None:
    """Apply if there is room for all the copies as one problem."""
    if not qp.matrices.fits_joined():
        return None
    cost, memory, by_gram = _priced(qp)
    return Candidate(_NAME, cost, memory, partial(_answers, qp, by_gram))


def match_cold_start(qp: AssembledQP) -> Candidate | None:
    """Price block pivoting alone, which needs the same factorisations but fewer of them."""
    if not (may_start_cold(qp.copies.linear) and qp.matrices.fits_joined()):
        return None
    cost, memory, by_gram = 0.0, 0.0, True
    if not qp.copies.linear.is_separable:  # the active sets of a projection cost next to nothing
        cost, memory, by_gram = _priced(qp)
    solve = partial(from_cold, qp.products, qp.program.budget)
    answers = partial(qp.answers, "active-set", qp.whole, solve)
    return Candidate("active-set", _COLD_SHARE * cost, memory, answers) if by_gram else None


def _priced(qp: AssembledQP) -> tuple[float, float, bool]:
    shared = qp.products.shared
    shared["price"] = shared.get("price") or _price(qp.products)
    return shared["price"]


def _price(products: Products) -> tuple[float, float, bool]:
    """Return the cost, the memory, and whether LᵀL is cheaper than unknowns for the residual."""
    L, _, G, *_ = linear = products.linear
    n, p = G.shape[::-1]
    entries = min(n * n, float((np.diff(L.indptr) ** 2.0).sum()))
    by_gram = entries <= _GRAM_ENTRIES * (L.nnz + G.nnz)
    memory = _COPIES * (entries if by_gram else L.nnz)
    if not fits(8 * memory, 12 * (L.nnz + G.nnz)):  # not even for a closer look
        return math.inf, memory, by_gram
    if by_gram and not scipy.sparse.issparse(products.gram):
        return _ITERATIONS * n * n * (n / 3 + p + 10 * costs.PASS), _COPIES * (n + p) * n, True
    if not by_gram:
        L, _, G, *_ = _with_residuals(linear)
    K = pattern(products.gram if by_gram else L.T @ L, G, np.ones(sum(G.shape)))
    route = analyse(K, is_definite=True)
    return _ITERATIONS * _BESIDE_LU * route.cost, route.memory, by_gram


def _answers(qp: AssembledQP, by_gram: bool) -> Iterator[Answer]:
    """Solve. If that fails, seek a conflict, and then solve in the ways that are left."""
    products, budget, search = qp.products, qp.program.budget, qp.search
    linear, has_converged = products.linear, False
    by, method = partial(qp.answers, _NAME, qp.whole), solve if by_gram else solve_with_residuals
    if not qp.program.only_seeks_conflict:
        for answer in by(partial(method, products, budget)):
            has_converged = answer.has_converged
            yield answer
    if linear.G.shape[0] and not has_converged:
        closest = during("search for a conflict", nearest, linear, budget)
        search.found_no_conflict |= closest.is_finished
        if conflict := search.polisher.conflict(_NAME, qp.whole.iterate(closest)):
            yield attempt("search for a conflict", lambda: conflict)
        if qp.program.only_seeks_conflict:  # no other exact engine could prove one
            yield from filter(None, [search.conflict(_NAME)])
            return
        if wider := _widened(linear, closest):
            yield from by(partial(method, products := Products(wider), budget))
    if by_gram and not products.is_diagonal:
        yield from by(partial(solve_with_residuals, products, budget))


def solve(products: Products, budget: Budget) -> QPSolution:
    """Solve, and finish. If nothing seems feasible, the error is infinite."""
    weight = 1.0
    for iterations in (_FIRST_ITERATIONS, _MOST_ITERATIONS, _MOST_ITERATIONS):
        z, y, sides, status = _by_piqp(products, weight, iterations)
        if status == piqp.PIQP_PRIMAL_INFEASIBLE or not budget.has_time_for():
            break
        is_long = iterations == _MOST_ITERATIONS
        rounds = _ROUNDS if status == piqp.PIQP_SOLVED or is_long else 1
        if (found := pivot(products, z, y, sides, budget, rounds)).is_finished:
            return found
        # It does best if the multipliers are about as large as z, and the cost's weight sets that.
        wanted = abs(z).max() / (abs(y).max() or 1) / weight
        if is_long and 1 / _ALIKE < wanted < _ALIKE:
            break
        weight *= float(np.clip(wanted, 1 / _REWEIGHING, _REWEIGHING))
    return QPSolution(z, y, np.full(len(z), math.inf))


def _by_piqp(products: Products, weight: float, iterations: int) -> tuple[Array, Array, Array, Any]:
    """Return z, y, the side on which each value seems active, and the status."""
    (_, b, G, box, *_), N = products.linear, products.gram
    box, b = box.scaled(np.array(_SIZE)), _SIZE * b
    n, is_equality = G.shape[1], box.lower == box.upper
    # PIQP wants room between two bounds, and prints a warning for a row with none.
    equal = np.flatnonzero(is_equality)
    unequal = n + np.flatnonzero((~is_equality & ((box.lower > -1e30) | (box.upper < 1e30)))[n:])
    values = scipy.sparse.vstack([scipy.sparse.eye_array(n), G], "csr")
    is_dense = not scipy.sparse.issparse(N)
    solver = piqp.DenseSolver() if is_dense else piqp.SparseSolver()

    def stored(M: Any) -> Any:
        if not is_dense:
            return scipy.sparse.csc_matrix(M)
        return np.asfortranarray(M.toarray() if scipy.sparse.issparse(M) else M)

    for name in ("eps_abs", "eps_rel", "eps_duality_gap_abs", "eps_duality_gap_rel"):
        setattr(solver.settings, name, _TOLERANCE)
    solver.settings.max_iter = iterations
    solver.settings.eps_dual_inf = EPS**2  # a sum of squares is never unbounded below
    solver.setup(
        stored(weight * N),
        -weight * (products.LT @ b),
        stored(values[equal]),
        box.lower[equal],
        stored(values[unequal]),
        box.lower[unequal],
        box.upper[unequal],
        np.where(is_equality, -math.inf, box.lower)[:n],
        np.where(is_equality, math.inf, box.upper)[:n],
    )
    status, found = solver.solve(), solver.result
    y, sides = np.zeros(box.length), np.zeros(box.length, np.int8)
    for at, low, high, below, above in (
        (np.arange(n), found.z_bl, found.z_bu, found.s_bl, found.s_bu),
        (unequal, found.z_l, found.z_u, found.s_l, found.s_u),
    ):
        y[at] = high - low
        sides[at] = np.where(high > low, 1 * (high > above), -1 * (low > below))
    y[equal] = found.y
    z, y = (
        np.nan_to_num(found.x / _SIZE, posinf=0, neginf=0),
        np.nan_to_num(y / _SIZE / weight, posinf=0, neginf=0),
    )
    return z, y, sides, status


def _with_residuals(linear: Linear) -> Linear:
    """Make the residual further unknowns, so that LᵀL is never formed. They follow z."""
    L, b, G, box, *_ = linear
    (m, n), unit = L.shape, scipy.sparse.eye_array(L.shape[0])
    rows = scipy.sparse.block_array([[G, None], [L, -unit]], format="csr")
    box = Box(
        np.concatenate([box.lower[:n], np.full(m, -math.inf), box.lower[n:], b]),
        np.concatenate([box.upper[:n], np.full(m, math.inf), box.upper[n:], b]),
    )
    residuals = scipy.sparse.eye_array(m, n + m, k=n, format="csr")
    return linear._replace(L=residuals, b=0 * b, G=rows, box=box)


def solve_with_residuals(products: Products, budget: Budget) -> QPSolution:
    """Solve without squaring the condition of L."""
    linear = products.linear
    (m, n), p = linear.L.shape, linear.G.shape[0]
    z, y, error, _ = solve(Products(_with_residuals(linear)), budget)
    return QPSolution(z[:n], np.concatenate([y[:n], y[n + m :][:p]]), error[:n])


def nearest(linear: Linear, budget: Budget) -> QPSolution:
    """Minimise the distance of G z from its bounds. Then y is the excess, and shows a conflict."""
    _, _, G, box, eps, _ = linear
    (p, n), unit = G.shape, scipy.sparse.eye_array(G.shape[0])
    ends = (
        np.insert(box.lower, n, np.full(p, -math.inf)),
        np.insert(box.upper, n, np.full(p, math.inf)),
    )
    L = scipy.sparse.eye_array(p, n + p, k=n, format="csr")
    relaxed = Linear(L, np.zeros(p), scipy.sparse.hstack([G, -unit], "csr"), Box(*ends), eps)
    z, y, error, _ = solve(Products(relaxed), budget)
    return QPSolution(z[:n], np.delete(y, np.s_[n : n + p]), error[:n])


def _widened(linear: Linear, closest: QPSolution) -> Linear | None:
    """Move the bounds that the `nearest` point misses, if only by rounding errors of the data."""
    value = linear.value(closest.z)
    excess = linear.box.excess(value)
    if not 0 < abs(excess).max() <= _TOUCHING * linear.eps * max(abs(value).max(), 1):
        return None
    return linear._replace(box=Box(linear.box.lower + excess, linear.box.upper + excess))
