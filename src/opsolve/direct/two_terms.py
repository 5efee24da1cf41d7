"""Two square terms on one unknown, A X B + C X D = E: Sylvester, Lyapunov, Stein and the rest.

An inverse is handed out only once the equation is known to be regular. The tests for that run from
the cheapest up, and the later ones are blind to units.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from .._arrays import Array, Function
from ..forms.sizes import Measure
from ..operators.composite import total
from ..operators.factors import Dense, Identity
from ..operators.kronecker import Stages
from . import schur, smith
from .base import Factorization
from .regularity import MOVE, is_regular, sensitivity, unit_noise
from .standard import standardize
from .terms import Term


def invert(first: Term, second: Term, eps: float) -> Factorization | None:
    """Return the inverse, unless the equation may be singular."""
    measure = Measure()
    sizes = [measure.product(term.scale, term.factors) for term in (first, second)]
    standard = standardize(first, second, eps)
    # The tests in the norm balance the matrices, which would turn rounding errors into data.
    norm_eps = eps * standard.condition * _cancellation(first, second)
    if found := smith.invert(standard.first, standard.second, norm_eps):
        return standard.undo(found)
    reduction = schur.Reduction(standard.first, standard.second)
    if not measure.found_noise and (found := reduction.clearly_regular(norm_eps)):
        return standard.undo(found)
    found = standard.undo(reduction.inverse)

    def rows(x: Array | None) -> Array:
        return sizes[0].rows(x) + sizes[1].rows(x)

    def forward(x: Array) -> Array:
        return total(Stages(term.factors, term.scale).run(x) for term in (first, second))

    G = rows(None)
    G = G * unit_noise(len(G), reduction.dtype, 0)
    if is_regular(found.solve, forward, rows, G, eps):
        return found
    change = sensitivity(found.solve, partial(_moved_inverse, first, second, eps), G)
    return None if change is None else found._replace(sensitivity=change)


def _cancellation(*terms: Term) -> float:
    """Return by how much the summands of a factor exceed it, at most."""
    sums = [F for term in terms for F in term.factors if F.is_sum]
    return max([1.0, *(F.summands.max() / abs(F.dense()).max() for F in sums)])


def _moved_inverse(first: Term, second: Term, eps: float, seed: int) -> Function:
    rng = np.random.default_rng(seed)

    def moved(term: Term) -> Term:
        factors = [
            F
            if isinstance(F, Identity)
            else Dense(F.dense() + MOVE * eps * Measure().dense(F) * rng.uniform(-1, 1, F.shape))
            for F in term.factors
        ]
        return term._replace(factors=tuple(factors))

    standard = standardize(moved(first), moved(second), eps)
    return standard.undo(schur.Reduction(standard.first, standard.second).inverse).solve
