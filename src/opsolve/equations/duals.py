"""The multipliers of the user's own constraints, in the convention of CVXPY."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .. import _shapes
from .._arrays import Array, DType, quietly
from ..fitting.family import Penalty
from ..fitting.solve import distance
from ..forms.sizes import Measure
from ..operators.base import Operator
from ..operators.block import Block
from ..problems.options import Request
from ..problems.problem import cast
from ..solvers.result import Result
from .costs import Applied
from .joining import assemble
from .relations import Inequality, Relation, Semidefinite
from .unknown import Unknown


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


@quietly()
def cost_gradient(
    request: Request, penalty: Penalty | None, result: Result, unknowns: Sequence[Unknown]
) -> Array:
    """Return Lᴴ r − λ Pᴴ (P x − p), on the unknowns' stored entries."""
    op, values = request.op, result.x if len(unknowns) > 1 else (result.x,)
    x = np.concatenate([X._store(v, "x")[0] for X, v in zip(unknowns, values, strict=True)])
    gradient = op._backward(request.rhs - op._forward(x))
    if 0 < result.multiplier < math.inf:
        P, target, *_ = penalty or distance(request)
        gradient = gradient - result.multiplier * P._backward(P._forward(x) - target)
    return cast(gradient, x.dtype)


@quietly()
def of_fixed_entries(
    relations: Sequence[Relation], unknowns: Sequence[Unknown], gradient: Array
) -> list[Array]:
    """Return the least y for equalities that a structure has stated, given the cost's gradient.

    Each row of G picks one entry, and each entry has one coordinate in the structures' basis B.
    So C = G B has orthogonal columns, and Cᴴ y = Bᴴ gradient is solved by a division.
    """
    G = assemble([each.difference for each in relations], unknowns)
    bases = {(j, j): _basis(X, gradient.dtype) for j, X in enumerate(unknowns)}
    B = Block(bases, (sum(each.shape[1] for each in bases.values()),), G.input_shape)
    multiples, C = Measure(guards_noise=False)(G).rows(None), G @ B
    squares = C._backward(C._forward(np.ones(C.shape[1])) / multiples / multiples)
    y = C._forward(np.where(squares, B._backward(gradient) / squares, 0)) / multiples / multiples
    return [cast(y[at], gradient.dtype) for at in _shapes.slices(_shapes.sizes(G.output_shape))]


def _basis(X: Unknown, dtype: DType) -> Operator:
    structure = X._stored_structure
    return structure.parametrize(X._stored_shape, dtype)[0] if structure else X._identity_map
