"""Cholesky's method on the Gram matrix LᴴL, formed in the way that takes the fewest flops."""

from __future__ import annotations

from .._forcing import allows
from ..forms.assembly import is_stored
from ..forms.form import Form
from . import assembled, block_gram, entrywise_gram, toeplitz_gram
from .alternatives import cheapest
from .candidates import Candidate, Goal, Method

WAYS: dict[str, Method] = {
    "block_gram": block_gram.match,
    "entrywise_gram": entrywise_gram.match,
    "toeplitz_gram": toeplitz_gram.match,
    "assembled_gram": assembled.match_gram,
}


def match(form: Form, goal: Goal) -> Candidate | None:
    """Accept any form whose factors and structures are stored."""
    if not is_stored(form):
        return None
    return cheapest(way(form, goal) for name, way in WAYS.items() if allows(name, WAYS))
