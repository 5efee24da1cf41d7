"""Fits with a penalty, a radius and equalities, which can all be met together."""

import numpy as np
import scipy.linalg as la
from numpy.linalg import norm

from . import cases, constraints, fitting
from .source import Factors

#: A direction counts as free if it changes the penalty by this much, relative to the others.
RESOLVED = 1e-4
#: The features of a drawn case that go with its keywords, and its batch, which a radius joins.
DROPPED = {"damp", "preconditioner", "rtol", "x0", "near", "batch", *cases.RULES}


def deblurring(s):
    """A smooth curve behind a blur that is singular to rounding, with differences as penalty."""
    t, order = np.linspace(0, 1, s.integer(20, 80)), s.integer(1, 3)
    A = s.given(np.exp(-(((t[:, None] - t) * s.pick(5, 10, 20)) ** 2)))
    inside = (np.sin(5 * t) + s.pick(0, 1)).astype(s.dtype)
    return cases.Case(
        family="deblurring",
        dtype=s.dtype,
        shapes=[t.shape],
        sides=lambda Xs: [A @ Xs[0]],
        rhs=[s.given(A @ inside + s.pick(0, 0, 1e-3, 0.3) * s.array(len(t)))],
        structures=[(None, [])],
        inside=[inside],
        features=frozenset(
            {"blur", "single" if s.single else "double", "complex" if s.complex else "real"}
        ),
        inputs=s.inputs,
        penalty=lambda Xs: [np.diff(Xs[0], order)],
    )


def feasible_radius(s, case):
    """Draw one from just above the least penalty up to beyond that of the point inside."""
    dense = fitting.Dense(case)
    terms, moves = dense.P @ dense.plain.coordinates.real(case.inside) + dense.p, dense.P @ dense.B
    free = la.orth(moves, RESOLVED) if abs(moves).max(initial=0) > RESOLVED else 0 * terms[:, None]
    least = norm(terms - free @ (terms @ free)) * (1 + 1e3 * dense.plain.eps)
    room = max(1.001 * norm(terms) - least, 0)
    return least + s.pick(3, 1, 0.1, 10 ** -s.digits(6)) * room or 1.0


def draw(seed):
    """Take the seed's own case, unless that has constraints or cannot take them."""
    case, s = cases.draw(seed), Factors((seed, 6))
    if case.conditions or case.storage == "lowrank" or not case.shapes[0]:
        case = deblurring(s)
    else:
        s.dtype, s.complex = case.dtype, case.dtype.kind == "c"
        case = case._replace(penalty=fitting.draw_penalty(s.rng, case))
    case = case._replace(
        conditions=constraints.draw(s, "equalities", 0, case.inside, by_rows=False),
        keywords={},
        members=None,
        features=case.features - DROPPED | {"fit", "penalty", "radius", "equalities", "feasible"},
    )
    return case._replace(keywords={"radius": feasible_radius(s, case)})
