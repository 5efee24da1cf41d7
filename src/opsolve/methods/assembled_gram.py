"""The Gram matrix of the assembled operator: sparse if it is sparse, and else dense."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

from .._arrays import Array, Function
from ..forms import costs
from ..forms.assembly import Assembly, assembly_of
from ..forms.form import Form
from ..inverses.base import Inverse, of_gram
from ..inverses.definite import definite_inverse
from ..inverses.wrappers import with_rows
from .offers import Goal, Offer

_NAME = "assembled Gram matrix"


def offer(form: Form, goal: Goal) -> Offer | None:
    """Accept any form whose factors and structures are stored."""
    if (assembly := assembly_of(form)) is None:
        return None
    cost = assembly.cost + min(_product_costs(assembly.shape, assembly.work)) + 4 * costs.step(form)
    return Offer(_NAME, cost, 6 * assembly.work, partial(_estimate, assembly))


def _product_costs(shape: tuple[int, int], nonzeros: float) -> tuple[float, float]:
    """Return the costs of the smaller Gram matrix, if it is sparse and if it is dense."""
    short, long = sorted(shape)
    entries = short * min(short, 4 * nonzeros / long)
    return 3 * costs.PASS * nonzeros**2 / long + costs.LEAST_ELIMINATION * entries, short * long * (
        short / 2 + costs.PASS
    )


def _estimate(assembly: Assembly) -> Offer:
    M = assembly.matrix
    is_wide = 2 * M.shape[0] < M.shape[1]
    tall = M.conj().T.tocsr() if is_wide else M
    n = tall.shape[1]
    lengths = tall.indptr[1:] - tall.indptr[:-1]
    is_long = costs.are_long(lengths, n)  # such a row would fill the Gram matrix, so it comes later
    pairs = float((lengths[~is_long].astype(float) ** 2).sum())

    def dense(cost: float, form_matrix: Callable[[], Array]) -> Offer:
        def build() -> Inverse:
            return _gram(assembly, partial(definite_inverse, form_matrix()), is_wide)

        return Offer(_NAME, cost, 4 * n * n, build)

    dense_cost = _product_costs(M.shape, M.nnz)[1] + n**3 / 3
    if 3 * costs.PASS * pairs > dense_cost or n < 200:
        return dense(dense_cost, lambda: _dense_gram(tall))
    count = int(is_long.sum())
    short = tall[~is_long] if count else tall

    def estimate() -> Offer:
        N = short.conj().T @ short
        cost, fill = costs.elimination(N) if N.nnz < n * n / 10 else (math.inf, n * n)
        if cost > n * n * (n / 3 + 10 * costs.PASS):
            return dense(n**3 / 3, lambda: N + _dense_gram(tall[is_long]) if count else N.toarray())

        def invert(shift: float) -> Function:
            inverse = definite_inverse(N, shift)
            return with_rows(inverse, tall[is_long].toarray()) if count else inverse

        cost += costs.PASS * fill * (6 * assembly.copies + count) + count * count * n
        memory = 2 * fill + 3 * count * n
        return Offer(_NAME, cost, memory, partial(_gram, assembly, invert, is_wide))

    sample = short[:, :: n // 100]
    entries = min((sample.T @ short).nnz * n / sample.shape[1], pairs)
    least_factorization = min(costs.LEAST_ELIMINATION * entries, n**3 / 3)
    return Offer(_NAME, 3 * costs.PASS * pairs + least_factorization, 3 * entries, estimate)


def _dense_gram(M: Any) -> Array:
    height = max(2**22 // M.shape[1], 1)
    blocks = (M[i : i + height].toarray() for i in range(0, M.shape[0], height))
    first = next(blocks)
    return sum((block.conj().T @ block for block in blocks), first.conj().T @ first)


def _gram(assembly: Assembly, invert_matrix: Callable[[float], Function], is_wide: bool) -> Inverse:
    M, coordinates = assembly.matrix, assembly.coordinates

    def invert(shift: float) -> Function:
        inverse = invert_matrix(shift)

        def solve(g: Array) -> Array:
            y = coordinates.of(g)
            if is_wide:  # Woodbury's identity. Such an operator is never inverted without a shift.
                return coordinates.back((y - (M.conj().T @ inverse((M @ y.T).T).T).T) / shift)
            return coordinates.back(inverse(y))

        return assembly.each_slice(solve, 1, 1)

    return of_gram("direct-assembled", invert)
