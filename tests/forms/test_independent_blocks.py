"""The independent problems of a batch are told apart, and nothing else is."""

import numpy as np
import pytest
from oracle import random
from scipy.sparse.csgraph import connected_components

import opsolve as ops
from opsolve import Unknown
from opsolve.forms.form import Whole, read_form
from opsolve.forms.independent_blocks import blocks_of
from opsolve.forms.rewrites import rewrite

rng = np.random.default_rng(0)
A, B, W, STACK = (
    random(rng, (6, 4)),
    random(rng, (3, 3)),
    random(rng, (6, 3)),
    random(rng, (4, 5, 3)),
)
SIDES = {
    "columns": (lambda X, Y: [A @ X], 3),
    "rows": (lambda X, Y: [X @ B], 4),
    "weights": (lambda X, Y: [W * (A @ X), np.diff(X, axis=0)], 3),
    "a stack": (lambda X, Y: [STACK @ X[..., None], X.sum(axis=1)], 4),
    "parts": (lambda X, Y: [A @ X @ B, A @ Y], 4),
    "one product": (lambda X, Y: [A @ X @ B], 1),
    "joined by a sum": (lambda X, Y: [A @ X, X.sum()], 1),
}


@pytest.mark.parametrize("name", SIDES)
def test_members_are_the_components_of_the_matrix(name):
    sides, number = SIDES[name]
    sides = sides(Unknown((4, 3)), Unknown((4, 3)))
    unknowns = sorted({X for side in sides for X in side.unknowns}, key=lambda X: X.name)
    rows = [
        [side.operator() if X in set(side.unknowns) else None for X in unknowns] for side in sides
    ]
    op = ops.block(rows)
    nothing = [None] * len(unknowns)
    members = blocks_of(rewrite(read_form(Whole(op, None), nothing, nothing, op.dtype)))
    links = op.todense() != 0
    assert connected_components(links.T @ links)[0] == number
    assert (members.number if members else 1) == number
    if members:
        i, j = links.nonzero()
        assert (members.rows[i] == members.columns()[j]).all()
