"""Any operator whose matrix M can be assembled, by LU, by Cholesky or by the augmented system.

A square M is factorised itself. Otherwise, or if it is singular, the Gram matrix of its shorter
side is. Where that has lost too many digits, the augmented system follows.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import numpy as np
import scipy.sparse

from .._arrays import EPS, Array, Function, row_lengths
from ..forms import costs
from ..forms.assembly import Assembly, assembly_of
from ..forms.balancing import exact_reciprocals
from ..forms.form import Form
from ..forms.sizes import absolute, of_matrix
from ..inverses.augmented import Augmented
from ..inverses.base import Factorization, Shifted, of_gram
from ..inverses.deflation import deflated
from ..inverses.factorize import Elimination, analyse, factorize, if_regular, semidefinite
from ..inverses.matrices import dense_gram, gram_costs
from ..inverses.regularity import is_regular, recovers, unit_noise
from ..inverses.wrappers import placed, with_rows
from ..krylov.space import SERIAL, Map, norm
from ..operators.factors import Factor, Sparse
from .candidates import Candidate, Goal

_LU, _GRAM, _AUGMENTED = "sparse LU", "assembled Gram matrix", "augmented matrix"
_REASON = "the equations may depend on each other"
#: The solves that an answer usually takes.
_SOLVES = 5
#: One with at most this many entries in a row may be a band, and far cheaper than its first price.
_THIN = 100
#: A Gram matrix below this order is formed as a dense one.
_SMALL = 200
#: The roundings that are added to the diagonal of a matrix with a zero pivot.
_MOVED = 16


def match(form: Form, goal: Goal) -> Candidate | None:
    """Accept a square, undamped form whose factors and structures are stored."""
    if (assembly := form.once(assembly_of)) is None or not _takes_lu(assembly, goal):
        return None
    cost = assembly.cost + costs.LEAST_ELIMINATION * assembly.work
    build = partial(_square, assembly)
    return Candidate(_LU, cost, assembly.memory, build, _REASON, analysis_cost=assembly.cost)


def match_gram(form: Form, goal: Goal) -> Candidate | None:
    """Accept any other stored form. The LU falls back on its Gram matrix by itself."""
    if (assembly := form.once(assembly_of)) is None or _takes_lu(assembly, goal):
        return None
    (short, long), nonzeros = sorted(assembly.shape), assembly.work
    entries = short * min(short, 4 * nonzeros / long)
    as_sparse = 3 * costs.PASS * nonzeros**2 / long + costs.LEAST_ELIMINATION * entries
    as_dense = short * long * (short / 2 + costs.PASS)
    return Candidate(
        _GRAM,
        assembly.cost + min(as_sparse, as_dense) + 4 * costs.step(form),
        assembly.memory,
        partial(_gram, assembly, goal),
        analysis_cost=assembly.cost,
    )


def _takes_lu(assembly: Assembly, goal: Goal) -> bool:
    return assembly.shape[0] == assembly.shape[1] and not goal.is_damped


def _solving(route: Elimination, assembly: Assembly) -> float:
    return route.cost + _SOLVES * costs.PASS * route.fill * assembly.slice_count


def _row_sizes(assembly: Assembly, y: Array | None) -> Array:
    """Return the rows' sizes before the terms cancel each other."""
    form, coordinates = assembly.form, assembly.coordinates
    if y is not None:
        y = abs(form.basis._forward(abs(coordinates.back(y))))
    return np.tile(form.sizes.rows(y), 2 if coordinates.are_real else 1)


def _on_the_form(assembly: Assembly, inverse: Factorization) -> Factorization:
    """Turn an inverse of the matrix into one of the form, with all its slices."""
    inverse_norm = inverse.inverse_norm and inverse.inverse_norm * assembly.slice_count**0.5
    return placed(inverse._replace(inverse_norm=inverse_norm), assembly)


# A square matrix


def _by_lu(F: Factor) -> Factorization:
    return Factorization("direct-sparse", F.right, F.H.right)


def _square(assembly: Assembly) -> Candidate:
    route = analyse(assembly.matrix)

    def build() -> Factorization | None:
        M, form = assembly.matrix, assembly.form
        F = factorize(M, route)
        if found := if_regular(F, M, partial(_row_sizes, assembly), form.eps):
            return _on_the_form(
                assembly, _by_lu(found.factor)._replace(inverse_norm=found.inverse_norm)
            )
        sizes = of_matrix(absolute(M))
        moved = scipy.sparse.diags_array(_MOVED * EPS / exact_reciprocals(sizes.rows(None)))
        if form.has_noise or not (F := F or factorize(M + moved, route)):
            return None
        inverse = deflated(_by_lu(F), Map(M.dot, M.conj().T.dot, SERIAL), sizes, form.eps)
        return inverse and _on_the_form(assembly, inverse)

    fallback = partial(_gram, assembly, Goal())
    return Candidate(
        _LU, _solving(route, assembly), route.memory, build, _REASON, fallback=fallback
    )


# The Gram matrix


def _gram(assembly: Assembly, goal: Goal) -> Candidate:
    """Price it by counting, before it is formed: one long row would fill it."""
    M = assembly.matrix
    tall = M.conj().T.tocsr() if M.shape[0] < M.shape[1] else M
    n, lengths = tall.shape[1], row_lengths(tall)
    is_long = costs.are_long(lengths, n)
    pairs, count = float((lengths[~is_long].astype(float) ** 2).sum()), int(is_long.sum())

    def priced(cost: float, memory: float, shifted: Callable[[], Any]) -> Candidate:
        def build() -> Factorization:
            return _on_the_form(assembly, _of_gram(assembly, goal, shifted()))

        # The augmented matrix is larger, and is analysed only once its turn has come.
        augmented = Candidate(_AUGMENTED, cost, 0, partial(_augmented, assembly, goal, tall))
        return Candidate(_GRAM, cost, memory, build, fallback=lambda: augmented)

    dense_cost = np.minimum(*gram_costs(tall)).sum() + n * n * (5 * n / 6 + costs.PASS)
    if 3 * costs.PASS * pairs > dense_cost or (n < _SMALL and dense_cost < 1e8):
        return priced(dense_cost, 4 * n * n, lambda: semidefinite(dense_gram(tall)))
    short = tall[~is_long] if count else tall

    def analysed() -> Candidate:
        N = short.conj().T @ short
        route = analyse(N, is_definite=True)

        def bordered() -> Shifted:
            if count and route.is_dense:
                return semidefinite(N + dense_gram(tall[is_long]))
            shifted = semidefinite(N, route)
            return (lambda s: with_rows(shifted(s), tall[is_long].toarray())) if count else shifted

        cost = _solving(route, assembly) + count * (costs.PASS * route.fill + count * n)
        return priced(cost, route.memory + 3 * count * n, bordered)

    entries = pairs
    if pairs > _SOLVES * tall.nnz * 2:  # many of the pairs may fall on one entry
        sample = short[:, :: max(n // 100, 1)]
        entries = min((sample.T @ short).nnz * n / sample.shape[1], pairs)
    least = min(costs.LEAST_ELIMINATION * min(entries, 2 * tall.nnz + entries / 4), n**3 / 3)
    product = 3 * costs.PASS * pairs
    analysis_cost = product if entries <= _THIN * n else None
    return Candidate(_GRAM, product + least, 3 * entries, analysed, analysis_cost=analysis_cost)


def _of_gram(assembly: Assembly, goal: Goal, shifted: Shifted) -> Factorization:
    """Take λ ↦ (G + λ)⁻¹, where G is MᴴM, or M Mᴴ if M is wide."""
    M, eps = assembly.matrix, assembly.form.eps
    if M.shape[0] >= M.shape[1]:
        return of_gram("direct-assembled", shifted)
    F = Sparse(M)

    def by_woodbury(shift: float) -> Function:
        inverse = shifted(shift)
        return lambda g: (g - F.H.right(inverse(F.right(g)))) / shift

    damped = of_gram("direct-assembled", by_woodbury)
    if goal.is_damped:
        return damped
    inverse, sizes = shifted(0.0), partial(_row_sizes, assembly)

    def solve(b: Array) -> Array:
        return F.H.right(inverse(b))

    # Neither the rounding of the Gram matrix nor that of the data may decide the rank.
    G, (rows, columns) = unit_noise(M.shape[0], M.dtype), of_matrix(absolute(M))
    R = 1 / np.where((lengths := rows(None)) > 0, lengths, math.inf)
    is_onto = is_regular(
        lambda g: inverse(g * lengths) * lengths,
        lambda y: R * F.right(F.H.right(R * y)),
        lambda y: R * rows(columns(R if y is None else R * y)),
        G,
        100 * EPS,
    ) and is_regular(solve, M.dot, sizes, G * sizes(None), 10 * eps)
    if not is_onto and (eps > EPS or assembly.form.has_noise):  # it would divide by rounding errors
        return damped
    # Whatever its rank, Mᴴ y has the least norm if it meets the equation to rounding.
    return damped._replace(
        name="direct-sparse",
        solve=solve,
        adjoint=lambda z: inverse(F.right(z)),
        unique=False,
        least_squares=is_onto,
        inverse_norm=norm(solve(G)),
        squares_condition=not is_onto,
    )


# The augmented matrix


def _augmented(assembly: Assembly, goal: Goal, tall: Any) -> Candidate | None:
    if tall.nnz > tall.shape[0] * tall.shape[1] / 10:  # the dense method is the better
        return None
    system, M = Augmented(tall), assembly.matrix
    at, is_wide = lru_cache(1)(system.at), tall is not M

    def normal(shift: float) -> Function:
        solves = at(shift)
        if is_wide:
            return lambda g: (g - solves.adjoint((M @ g.T).T)) / shift
        return solves.normal

    def build() -> Factorization | None:
        damped = of_gram("direct-augmented", normal)._replace(squares_condition=is_wide)
        if goal.is_damped:
            return _on_the_form(assembly, damped)
        if assembly.form.has_noise:  # the test below would scale such a row up, and pass it
            return None
        solves, (rows, columns) = at(0.0), of_matrix(absolute(tall))
        if not recovers(solves.solve, tall.dot, rows, columns(None), assembly.form.eps):
            return None
        solve, adjoint = solves[1::-1] if is_wide else solves[:2]
        return _on_the_form(
            assembly,
            damped._replace(
                solve=solve, adjoint=adjoint, unique=not is_wide, squares_condition=False
            ),
        )

    return Candidate(
        _AUGMENTED, _solving(system.route, assembly), system.route.memory, build, _REASON
    )
