"""The multipliers of the user's own constraints, in the convention of CVXPY."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .. import _shapes
from .._arrays import Array
from ..fitting.family import Penalty
from ..fitting.solve import distance
from ..forms.sizes import Measure
from ..krylov.normal import normal_cg, roughly
from ..krylov.space import SERIAL, Map
from ..operators.convert import reshaped
from ..operators.entrywise import Hadamard
from ..problems.options import Request
from ..problems.problem import cast
from ..solvers.result import Result
from .costs import Applied
from .joining import assemble
from .relations import Inequality, Relation, Semidefinite
from .unknown import Unknown

#: The most steps, and the gain, with which the multipliers of fixed entries are found.
_STEPS, _GAIN = 100, 1e-13


def by_relation(relations: Sequence[Relation], multipliers: Sequence[Array]) -> dict[Any, Any]:
    """Take each flat y with Lᴴ r − λ z = Σ Gᴴ y, and split those of merged constraints."""
    found: dict[Any, Any] = {}
    for relation, y in zip(relations, multipliers, strict=True):
        originals = relation.originals or [relation]
        places = _shapes.slices(math.prod(each.difference._stored_shape) for each in originals)
        for each, at in zip(originals, places, strict=True):
            found[each, "y"] = y[at]  # for gradients
            # The cost is the sum of squares, and not half of it.
            dual = 2 * y[at].reshape(each.difference._stored_shape)
            if isinstance(each, Applied):
                found[each] = each.dual(dual)
                continue
            if isinstance(each, Semidefinite):
                dual = -(dual + dual.conj().mT) / 2
            found[each] = each.difference._present(
                abs(dual) if isinstance(each, Inequality) else dual
            )
    return found


def of_fixed_entries(
    relations: Sequence[Relation], gradients: Mapping[Unknown, Array]
) -> list[Array]:
    """Return the y of equalities that a structure has stated, given Lᴴ r − λ z on the entries."""
    found: dict[Relation, Array] = {}
    for X, gradient in gradients.items():
        if own := [each for each in relations if X in each.difference._linear]:
            sides = [each.difference for each in own]
            G, structure = assemble(sides, [X]), X._stored_structure
            dtype, gradient = (
                gradient.dtype,
                gradient.astype(np.promote_types(gradient.dtype, float)),
            )
            multiples = Measure(guards_noise=False)(G).rows(None)  # each row picks one entry
            G = Hadamard(1 / multiples) @ reshaped(G, G.input_shape, multiples.shape)
            if structure:
                basis = structure.parametrize(X._stored_shape, gradient.dtype)[0]
                G, gradient = G @ basis, basis._backward(gradient)
            steps = normal_cg(Map(G._backward, G._forward, SERIAL), gradient, 0.0, np.asarray, None)
            y = (roughly(steps, _GAIN, _STEPS) / multiples).astype(dtype)
            places = _shapes.slices(math.prod(side._stored_shape) for side in sides)
            found.update((each, y[at]) for each, at in zip(own, places, strict=True))
    return [found[each] for each in relations]


@np.errstate(all="ignore")
def cost_gradients(
    request: Request, penalty: Penalty | None, result: Result, unknowns: Sequence[Unknown]
) -> dict[Unknown, Array]:
    """Return Lᴴ r − λ Pᴴ (P x − p) on each unknown's stored entries."""
    op, shapes = request.op, request.op.input_shape
    values = result.x if len(unknowns) > 1 else (result.x,)
    x = np.concatenate([X._store(v, "x")[0] for X, v in zip(unknowns, values, strict=True)])
    gradient = cast(op._backward(request.rhs - op._forward(x)), x.dtype)
    if 0 < result.multiplier < math.inf:
        P, target, *_ = penalty or distance(request)
        gradient = gradient - result.multiplier * cast(P._backward(P._forward(x) - target), x.dtype)
    return dict(
        zip(unknowns, (gradient[at] for at in _shapes.slices(_shapes.sizes(shapes))), strict=True)
    )
