"""L⁻¹ L⁻ᴴ, for a classical square equation whose unknown has a few fixed entries."""

from __future__ import annotations

from functools import partial

import numpy as np

from .._arrays import Array
from ..forms import costs
from ..forms.assembly import pinned
from ..forms.form import Form
from ..inverses import pins
from ..inverses.base import Inverse, of_gram
from . import square
from .offers import Goal, Offer
from .pencils import square_terms


def offer(form: Form, goal: Goal) -> Offer | None:
    """Accept it undamped, with at most a symmetry and fixed entries."""
    terms = square_terms(form)
    if any(goal) or not terms or form.unknowns[0].outline.has_other_ties:
        return None
    count, dims = len(pinned(form.unknowns[0])), terms[0].dims
    cost = square.cost(terms) + (8 * count + 40) * costs.rotation(dims) + count**3 / 3
    memory = sum(10 * n * n for n in dims) + 3 * count * form.unknowns[0].size
    return Offer(
        "squared inverse",
        cost,
        memory,
        partial(_gram, form),
        "the equation may be singular",
        squares=True,
    )


def _gram(form: Form) -> Inverse | None:
    part = form.unknowns[0]
    if (found := square.invert(form)) is None:
        return None

    def inverse(g: Array) -> Array:
        return found.solve(found.adjoint(g))

    fixed, like = pinned(part), np.zeros(part.size, np.promote_types(form.dtype, float))
    constrained = pins.by_solves(inverse, fixed, like) if fixed.size else inverse
    return of_gram(
        "direct-squared",
        lambda _: lambda g: part.restrict(constrained(part.expand(g))),
        shifts_exactly=False,
    )
