"""The Gram matrix of the assembled operator: sparse if it is sparse, and else dense."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

from .._arrays import Array, Function
from ..direct.offers import Goal, Offer
from ..forms import costs
from ..forms.assembly import Assembly, assembly_of
from ..forms.form import Form
from .base import Gram, definite_inverse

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
    pairs = float((lengths.astype(float) ** 2).sum())  # a single dense row fills the Gram matrix
    dense_cost = _product_costs(M.shape, M.nnz)[1] + n**3 / 3
    if 3 * costs.PASS * pairs > dense_cost or n < 200:
        build = partial(_gram, assembly, lambda: _dense_gram(tall), is_wide)
        return Offer(_NAME, dense_cost, 4 * n * n, build)

    def estimate() -> Offer:
        N = tall.conj().T @ tall
        cost, fill = costs.elimination(N) if N.nnz < n * n / 10 else (math.inf, n * n)
        if cost > n * n * (n / 3 + 10 * costs.PASS):
            return Offer(_NAME, n**3 / 3, 4 * n * n, partial(_gram, assembly, N.toarray, is_wide))
        cost += 6 * costs.PASS * fill * assembly.copies
        return Offer(_NAME, cost, 2 * fill, partial(_gram, assembly, lambda: N, is_wide))

    sample = tall[:, :: n // 100]
    entries = (sample.T @ tall).nnz * n / sample.shape[1]
    least_factorization = min(costs.LEAST_ELIMINATION * entries, n**3 / 3)
    return Offer(_NAME, 3 * costs.PASS * pairs + least_factorization, 3 * entries, estimate)


def _dense_gram(M: Any) -> Array:
    height = max(2**22 // M.shape[1], 1)
    blocks = (M[i : i + height].toarray() for i in range(0, M.shape[0], height))
    first = next(blocks)
    return sum((block.conj().T @ block for block in blocks), first.conj().T @ first)


def _gram(assembly: Assembly, form_matrix: Any, is_wide: bool) -> Gram:
    N, M, coordinates = form_matrix(), assembly.matrix, assembly.coordinates

    def invert(shift: float) -> Function:
        inverse = definite_inverse(N, shift)

        def solve(g: Array) -> Array:
            y = coordinates.of(g)
            if is_wide:  # Woodbury's identity. Such an operator is never inverted without a shift.
                return coordinates.back((y - (M.conj().T @ inverse((M @ y.T).T).T).T) / shift)
            return coordinates.back(inverse(y))

        return assembly.each_slice(solve, 1, 1)

    return Gram("assembled", invert)
