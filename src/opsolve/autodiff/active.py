"""What each constraint does near the answer: its active entries, and its curvature."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .._arrays import Array, Function, max_norm, or_one, to_reals
from ..equations.costs import Applied
from ..equations.joining import assemble
from ..equations.relations import Equation, Relation, Semidefinite
from ..forms.balancing import exact_reciprocals
from ..forms.sizes import Measure
from ..nonsmooth.terms import Largest, SumBall
from ..operators.base import Operator
from ..parameters.statement import Solution

#: An eigenvalue below this part of its matrix is no part of a cone's range or of its multiplier's.
_ZERO = 1e-9
#: A constraint is active if its multiplier is above this many roundings of the gradient.
_ROUNDINGS = 10
#: The most real numbers that a term may couple, since its derivative on them is a dense matrix.
_MOST_COUPLED = 2000


class LinearisedConstraint(NamedTuple):
    """A constraint, linearised at the answer.

    A cone's value is seen as Vᴴ value V, and a term's as the sparse V times its real numbers.
    """

    relation: Relation
    #: From a change in the unknowns to that in the value.
    G: Operator
    #: The entries that must not change.
    is_active: Array
    V: Any
    #: The other entries join the cost with these weights, since the boundary of a cone is curved.
    weights: Any


def linearise(
    solution: Solution, columns: Array, gradient_sizes: Function
) -> list[LinearisedConstraint]:
    """Linearise the constraints, given the sizes of the equations' columns.

    ``gradient_sizes`` takes |x| to the size of what each entry of the cost's gradient adds up. A
    multiplier counts if it exceeds the rounding of the entries that its own constraint touches.
    """
    problem, result, found = solution.problem, solution.result, []
    extent = abs(solution.x)
    scaling = exact_reciprocals(columns)
    noise = _ROUNDINGS * np.finfo(problem.dtype).eps * (scaling * gradient_sizes(extent)) * scaling
    for relation in problem.relations:
        G, shape = assemble([relation.difference], problem.unknowns), relation.difference.shape
        y, rows = result._duals[relation, "y"].reshape(shape), Measure(guards_noise=False)(G).rows
        if isinstance(relation, Semidefinite):  # the skew part only keeps the value Hermitian
            y = -(y + y.conj().mT) / 2
        # How far the multiplier moves the value, and how far the gradient's rounding may.
        shift, floor = abs(y) * rows(scaling).reshape(shape) ** 2, rows(noise).reshape(shape)
        is_active = (shift > floor) | isinstance(relation, Equation)
        value, V, weights = np.asarray(result[relation.difference]), None, 0.0
        if isinstance(relation, Applied):
            # The step of the proximal map makes the multiplier as large as x's share of the value.
            reach = extent.max() * rows(None).max() or 1
            is_active, V, weights = _of_term(relation, value, y, reach)
        elif isinstance(relation, Semidefinite):
            # Complementarity: a matrix that is inside its cone has only an error for a multiplier.
            slack = np.linalg.eigvalsh(value)[..., :1, None]
            sizes = Measure()(G).rows(extent).reshape(shape) + abs(value) + shift
            is_active, V, weights = _of_cone(value, sizes, y, _largest(shift > floor + slack))
        found.append(LinearisedConstraint(relation, G, is_active, V, weights))
    return found


def _of_term(relation: Applied, s: Array, y: Array, reach: float) -> tuple[Array, Any, Any]:
    """Diagonalise the derivative D of what the proximal map removes, one group at a time.

    With dy = D (ds + dy), an eigenvalue 1 fixes the value. Any other is a curvature D / (1 − D).
    """
    term, scaling = relation.term(y.dtype.kind == "c"), np.sqrt((max_norm(y) or 1) / reach)
    places = np.arange(term.length).reshape(*term.shape, -1)
    if term.axes is None or isinstance(term, Largest | SumBall):
        groups = places.reshape(1, -1)
    else:
        groups = np.moveaxis(places, term.axes, range(-1 - len(term.axes), -1))
        groups = groups.reshape(places[..., 0].sum(term.axes).size, -1)
    if groups.shape[1] > _MOST_COUPLED:
        raise ValueError(
            f"{relation._text} couples {groups.shape[1]:,} numbers; expected at most "
            f"{_MOST_COUPLED:,} for a gradient"
        )
    v = to_reals(np.ravel(scaling * s + y / scaling), term.is_complex)
    root = term.scaled(np.full(term.length, scaling)).linearise(v).root
    columns = [root(1.0 * np.isin(places.ravel(), each))[groups] for each in groups.T]
    roots, Q = np.linalg.eigh(np.stack(columns, -1))
    D, count = roots.ravel() ** 2, np.arange(len(Q) + 1)
    V = scipy.sparse.bsr_array((Q.mT, count[:-1], count)).tocsr()[:, np.argsort(groups, None)]
    is_active = D > 1 - _ZERO
    return is_active, V, scaling * np.sqrt(D / np.where(is_active, np.inf, 1 - D))


def _largest(M: Array) -> Array:
    """Return the largest absolute entry of each matrix in a stack."""
    return abs(M).max((-2, -1), keepdims=True)


def _of_cone(value: Array, sizes: Array, y: Array, is_active: Array) -> tuple[Array, Any, Any]:
    """Take the value, the sizes of its terms and the multiplier. Each matrix has its own scale."""
    if not is_active.any():
        return np.zeros(value.shape, bool), None, 0.0
    # The value and the multiplier share their eigenvectors, and one of the two is zero on each.
    size, dual_size = (or_one(M) for M in map(_largest, (sizes, y)))
    values, V = np.linalg.eigh(value / size - is_active * y / dual_size)
    is_null = is_active[..., 0] & (values < -_ZERO)
    duals = np.where(is_null, -values, 0)
    slacks = np.where(is_null, np.inf, np.maximum(values, _ZERO))
    curvature = dual_size / size * duals[..., None] / slacks[..., None, :]
    return is_null[..., None] & is_null[..., None, :], V, np.sqrt(curvature + curvature.mT)
