"""Coupled equations that are one generalised Sylvester equation in the stacked unknowns.

The regulator equations A X + B U = X S and C X = F are such.
"""

from __future__ import annotations

from functools import partial

from ..forms.form import Form
from ..forms.like_terms import as_one_pencil
from ..inverses.wrappers import placed
from . import shifted, sylvester
from .alternatives import cheapest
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
    found = cheapest([sylvester.match(joined, goal), shifted.match(joined, goal)])
    return found and found.then(
        partial(placed, change=joined),
        lambda base: base._replace(name=f"{base.name} of the joined equations"),
    )
