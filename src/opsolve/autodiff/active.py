"""What each constraint does near the answer: the rows that it holds, and its curvature."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._arrays import Array
from ..equations.relations import Inequality, Relation, Semidefinite
from ..equations.unknown import Unknown
from ..krylov.space import norm
from ..operators.base import Operator

#: An eigenvalue below this part of the largest is no part of a cone's range or of its multiplier's.
_ZERO = 1e-9


class Active(NamedTuple):
    """Maps on a change in the constraint's value."""

    #: These must give zero.
    held: list[Operator]
    #: The squares of these join the cost, since the boundary of a cone bends.
    bent: list[Operator]


def active(relation: Relation, value: Array, size: float, y: Array) -> Active:
    """Linearise a constraint, given its value, the size of its summands, and its multiplier."""
    change = Unknown(value.shape)
    if isinstance(relation, Inequality):
        rows = change.ravel()[np.flatnonzero(y)].real
        return Active([rows.operator()] if y.any() else [], [])
    if not isinstance(relation, Semidefinite):
        return Active([change.operator()], [])
    held, push = [(change - change.mT.conj()).operator()], -(y + y.conj().mT) / 2
    if norm(push.ravel()) <= _ZERO * norm(y.ravel()):
        return Active(held, [])
    # The value and the multiplier share their eigenvectors, and one of the two is zero on each.
    ratio = max(size, norm(value.ravel())) / norm(push.ravel()) or 1.0
    values, V = np.linalg.eigh(value - ratio * push)
    is_null = values < -_ZERO * abs(values).max()
    rotated = V.conj().mT @ change @ V
    pushes = np.where(is_null, -values / ratio, 0)
    room = np.where(is_null, np.inf, np.maximum(values, _ZERO * abs(values).max()))
    weights = np.sqrt(
        pushes[..., None] / room[..., None, :] + pushes[..., None, :] / room[..., None]
    )
    corner = is_null[..., None] & is_null[..., None, :]
    return Active([*held, (rotated * corner).operator()], [(rotated * weights).operator()])
