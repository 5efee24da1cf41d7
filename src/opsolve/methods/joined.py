"""Coupled equations that are one generalised Sylvester equation in the stacked unknowns.

The regulator equations A X + B U = X S and C X = F are such.
"""

from __future__ import annotations

from functools import partial

from ..forms.form import Form
from ..forms.like_terms import as_one_pencil
from ..inverses.wrappers import placed
from . import shifted, sylvester
from .candidates import Candidate, Goal

#: More blocks than this are better assembled into one sparse matrix.
_MAX_BLOCKS = 100


def match(form: Form, goal: Goal) -> Candidate | None:
    """Accept a square system of several equations in several unknowns."""
    blocks, (m, n) = len(form.equations) * len(form.unknowns), form.shape
    if goal.is_damped or m != n or not 1 < blocks <= _MAX_BLOCKS:
        return None
    if (joined := as_one_pencil(form, 0) or as_one_pencil(form, 1)) is None:
        return None
    # Only the first prices decide. Comparing revised ones can pick the far slower Schur forms.
    candidates = filter(None, (method(joined, goal) for method in (sylvester.match, shifted.match)))
    if (cheapest := min(candidates, key=lambda each: each.cost, default=None)) is None:
        return None
    return cheapest.then(
        partial(placed, change=joined),
        lambda base: base._replace(name=f"{base.name} of the joined equations"),
    )
