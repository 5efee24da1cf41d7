"""Constraints that a structure can state, since structures have the faster methods."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Sequence

import numpy as np

from .._arrays import DType
from ..forms.read_terms import picked_entries
from ..structures.base import Structure
from ..structures.fixed import Fixed
from ..structures.symmetries import Hermitian
from .joining import assemble
from .relations import Equation, Relation, Semidefinite
from .unknown import Unknown


@np.errstate(under="ignore")
def restate(
    unknowns: Sequence[Unknown], relations: Sequence[Relation], dtype: DType
) -> tuple[list[Structure | None], Sequence[Relation]]:
    """Return each unknown's structure, and the constraints that remain."""
    structures = {X: X._stored_structure for X in unknowns}
    are_equalities = all(isinstance(each, Equation) for each in relations)
    asked = (each for each in relations if are_equalities or isinstance(each, Semidefinite))
    added = [_implied(relation, dtype) for relation in asked]
    are_all_pins = are_equalities and all(found and isinstance(found[1], Fixed) for found in added)
    for X, structure in filter(None, added):
        if are_all_pins or isinstance(structure, Hermitian):
            own = structures[X]
            structures[X] = structure if own is None else own & structure
    # If they contradict each other, the general method will say which.
    with contextlib.suppress(ValueError):
        for X, joined in structures.items():
            if joined is not None and joined is not X._stored_structure:
                joined.parametrize(X._stored_shape, dtype)
        return list(structures.values()), [] if are_all_pins else relations
    return [X._stored_structure for X in unknowns], relations


def _implied(relation: Relation, dtype: DType) -> tuple[Unknown, Structure] | None:
    """Return `Fixed` for X[index] == values, and `Hermitian` for X >> a Hermitian constant."""
    expression = relation.difference
    if len(expression.unknowns) != 1 or not expression.unknowns[0]._stored_shape:
        return None
    X, picked = expression.unknowns[0], picked_entries(assemble([expression], expression.unknowns))
    if picked is None:
        return None
    entries, multiples = picked
    constant = np.broadcast_to(expression._constant, expression._stored_shape).astype(dtype)
    if isinstance(relation, Equation):
        return X, Fixed(
            np.unravel_index(entries, X._stored_shape), -constant.ravel() / multiples.astype(dtype)
        )
    is_whole = (
        len(X._stored_shape) == 2
        and np.array_equal(entries, np.arange(math.prod(X.shape)))
        and np.ptp(multiples) == 0
    )
    if not (isinstance(relation, Semidefinite) and is_whole):
        return None
    outline = X._stored_structure._outline if X._stored_structure else None
    has_it = outline and outline.sign > 0 and (outline.conjugate or dtype.kind == "f")
    return None if has_it or (constant != constant.conj().T).any() else (X, Hermitian())
