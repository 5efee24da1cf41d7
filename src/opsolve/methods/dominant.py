"""The inverse of a square sum's largest term, or its two largest, by the method that suits them.

Unlike a nearest product, this keeps large sparse factors sparse.
"""

from __future__ import annotations

import math
from functools import partial

from ..forms import costs
from ..forms.form import Form
from ..forms.terms import Term
from ..inverses.definite import Approximation
from . import product, shifted
from .nearest import if_near
from .offers import Goal, Offer

#: The steps that it usually takes.
_STEPS = 25


def offer(form: Form, goal: Goal) -> Offer | None:
    """Accept a square sum of products on one free unknown, with no damping or bound."""
    terms = form.plain_terms
    if any(goal) or len(terms) < 2 or terms[0].dims != terms[0].dimsd or not form.is_free:
        return None
    if any(F.frobenius is None for term in terms for F in term.factors):
        return None
    terms = sorted(terms, key=_size, reverse=True)
    count = 1 if _size(terms[0]) > 2 * _size(terms[1]) else 2
    if count == len(terms):
        return None
    base = (product.offer if count == 1 else shifted.offer)(form.with_terms(terms[:count]), goal)
    if base is None:
        return None
    step = costs.step(form) / 2 + base.cost / 20
    return Offer(
        "dominant terms",
        base.cost + _STEPS * step,
        base.memory,
        partial(_build, form, base),
        "they are singular, or the other terms are too large",
        step,
    )


def _size(term: Term) -> float:
    return abs(term.scale) * math.prod(F.frobenius or 0 for F in term.factors)


def _build(form: Form, base: Offer) -> Approximation | None:
    inverse = base.carry_out()
    return if_near(form, inverse, on_left=True) if inverse and inverse.unique else None
