"""Constraints that only just conflict, or only just leave room, beside a null space of L."""

import numpy as np
from oracle import matrix, random

from .cases import Case
from .constraints import Condition
from .source import Factors

#: The decades of the gap. The least is far above the tolerance, at a point of the data's size.
GAPS = {"double": (-5, -2), "single": (-1, 0)}


def draw(seed):
    """Some rows of whole numbers add up to 0 ≤ ∓gap, exactly. Nothing else holds the point."""
    s = Factors((seed, 5))
    precision, is_feasible = "single" if s.single else "double", s.chance(0.2)
    n, count = s.integer(6, 30 if is_feasible or s.single else 90), s.integer(2, 5)
    rank = s.pick(n // 2, n // 2, n - 1, n)
    A = s.given(n**0.5 * matrix(s.rng, s.pick(rank, n + 5), n, s.field(), rank=rank))
    inside, gap = np.round(2 * s.rng.normal(size=n)), s.decades(*GAPS[precision])

    G = np.round(2 * s.rng.normal(size=(count, n)))
    relation = s.pick("<=", "<=", "<=", "bounds", "==")
    if relation == "bounds":  # all but the last row pick one entry
        G = np.eye(n)[:count]
    G[-1] = -G[:-1].sum(axis=0)
    h = G @ inside
    h[-1] += gap if is_feasible else -gap
    G, h = s.given(G), s.given(h)
    first = "==" if relation == "==" else "<="
    conditions = [
        Condition(lambda Xs: G[:-1] @ Xs[0].real, first, h[:-1]),
        Condition(lambda Xs: G[-1:] @ Xs[0].real, "<=", h[-1:]),
    ]
    if s.chance(0.7):
        E = s.given(np.round(s.rng.normal(size=(n // 5, n))))
        conditions.append(Condition(lambda Xs: E @ Xs[0], "==", E @ inside))
    b = s.given(s.pick(1, 10) * random(s.rng, len(A), s.dtype))
    features = {precision, "complex" if s.complex else "real", "deficient" * (rank < n)}
    features |= {"inequalities", "slight room"} if is_feasible else {"conflict", "slight conflict"}
    return Case(
        family="slight_gap",
        dtype=s.dtype,
        shapes=[(n,)],
        sides=lambda Xs: [A @ Xs[0]],
        rhs=[b],
        structures=[(None, [])],
        conditions=conditions,
        inside=[inside.astype(s.dtype)] if is_feasible else None,
        features=frozenset(filter(None, features)),
        inputs=s.inputs,
    )
