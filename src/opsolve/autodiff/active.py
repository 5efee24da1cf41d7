"""What each constraint does near the answer: the entries that it holds, and its curvature."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._arrays import Array
from ..equations.joining import assemble
from ..equations.relations import Inequality, Relation, Semidefinite
from ..forms.balancing import exact_reciprocals
from ..forms.sizes import Measure
from ..krylov.space import norm
from ..operators.base import Operator
from ..parameters.statement import Solution

#: An eigenvalue below this part of the largest is no part of a cone's range or of its multiplier's.
_ZERO = 1e-9
#: A bound pushes if its multiplier is above this many roundings of the gradient.
_ROUNDINGS = 10


class Contact(NamedTuple):
    """That of one constraint. A cone's value must stay Hermitian, and is seen as Vᴴ value V."""

    relation: Relation
    #: From a change in the unknowns to that in the value.
    G: Operator
    #: The entries that must not change.
    is_held: Array
    V: Array | None = None
    #: The other entries join the cost with these weights, since the boundary of a cone bends.
    weights: Array | float = 0.0


def contacts(solution: Solution, columns: Array) -> list[Contact]:
    """Linearise the constraints, given the sizes of the equations' columns."""
    problem, result, found = solution.problem, solution.result, []
    extent = abs(np.concatenate([result[X] for X in problem.unknowns], None))
    noise = np.finfo(problem.dtype).eps * (result.residual_norm + norm(extent * columns))
    for relation in problem.relations:
        G, shape = assemble([relation.difference], problem.unknowns), relation.difference.shape
        y = result._duals[relation, "y"].reshape(shape)
        if isinstance(relation, Inequality):
            sizes = Measure(lift=False)(G).rows(exact_reciprocals(columns)).reshape(shape)
            found.append(Contact(relation, G, abs(y) * sizes > _ROUNDINGS * noise))
        elif isinstance(relation, Semidefinite):
            value = np.asarray(relation.difference._value(result._values))
            found.append(Contact(relation, G, *_of_cone(value, norm(Measure()(G).rows(extent)), y)))
        else:
            found.append(Contact(relation, G, np.ones(shape, bool)))
    return found


def _of_cone(value: Array, size: float, y: Array) -> tuple[Array, Array | None, Array | float]:
    """Take the value, the size of its summands, and the multiplier."""
    push = -(y + y.conj().mT) / 2
    if norm(push.ravel()) <= _ZERO * norm(y.ravel()):
        return np.zeros(value.shape, bool), None, 0.0
    # The value and the multiplier share their eigenvectors, and one of the two is zero on each.
    ratio = max(size, norm(value.ravel())) / norm(push.ravel()) or 1.0
    values, V = np.linalg.eigh(value - ratio * push)
    is_null = values < -_ZERO * abs(values).max()
    pushes = np.where(is_null, -values / ratio, 0)
    room = np.where(is_null, np.inf, np.maximum(values, _ZERO * abs(values).max()))
    bends = pushes[..., None] / room[..., None, :]
    return is_null[..., None] & is_null[..., None, :], V, np.sqrt(bends + bends.mT)
