"""Making tall factors short, once, so that every Krylov step is cheaper."""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from .._arrays import real_dtype
from ..forms import costs
from ..forms.form import Form
from ..operators.factors import Dense, Factor, Identity
from ..operators.kronecker import Stages
from .offers import Goal, Offer

#: The steps that a Krylov method usually takes.
_STEPS = 200


class Compression(NamedTuple):
    """The operator is Q times that of `short`, where Q has orthonormal columns."""

    Q: Stages
    short: Form


def offer(form: Form, goal: Goal) -> Offer | None:
    """Accept one sum of products, if QR on each axis's factors halves its rows."""
    terms = form.terms
    if goal.damping_rule or len(form.equations) != 1 or not all(term.is_plain for term in terms):
        return None
    if len({term.dimsd for term in terms}) > 1:
        return None
    widths = {
        axis: width
        for axis, height in enumerate(terms[0].dimsd)
        if all(isinstance(term.factors[axis], Dense) for term in terms)
        and (width := sum(term.dims[axis] for term in terms)) < height
    }
    shrink = math.prod(width / terms[0].dimsd[axis] for axis, width in widths.items())
    if shrink > 0.5:
        return None
    entries = [terms[0].dimsd[axis] * width for axis, width in widths.items()]
    step = max(shrink * costs.step(form), 20 * costs.CALL)
    cost = 4 * sum(entries) * max(widths.values()) + _STEPS * step
    return Offer(
        "short factors", cost, 3 * sum(entries), partial(_compress, form, list(widths)), step=step
    )


def _compress(form: Form, axes: list[int]) -> Compression:
    terms = list(form.terms)
    bases: list[Factor] = list(map(Identity, terms[0].dimsd))
    for axis in axes:
        Q, R = np.linalg.qr(np.hstack([term.factors[axis].dense() for term in terms]))
        precision = form.dtype if np.iscomplexobj(R) else real_dtype(form.dtype)
        bases[axis] = Dense(Q.astype(precision))
        parts = np.hsplit(R, np.cumsum([term.dims[axis] for term in terms[:-1]], dtype=int))
        terms = [
            t.with_factor(axis, Dense(M.astype(precision)))
            for t, M in zip(terms, parts, strict=True)
        ]
    return Compression(Stages(bases), form.with_terms(terms))
