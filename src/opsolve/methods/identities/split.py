"""Splitting: equations that share no unknown, or slices along a batch axis, are many problems."""

from __future__ import annotations

import contextlib
from dataclasses import replace

from ...forms import costs
from ...forms.form import Form
from ...forms.read_terms import OpaqueError
from ...forms.rewrites import standalone
from ...forms.slices import batch_of
from ...forms.splitting import independent_forms
from ...operators.factors import Dense
from ..candidates import Candidate, Goal
from .rewriting import Rewritten

#: Reading a problem and choosing its method cost about this much, and so many passes over its data.
_OVERHEAD, _PASSES = 200 * costs.CALL, 10


def by_unknowns(form: Form, goal: Goal) -> Candidate | None:
    """Accept groups of equations that share no unknown."""
    if len(parts := independent_forms(form)) < 2:
        return None

    def apply() -> Rewritten:
        forms = [
            standalone([e.terms for e in part.equations], part.unknowns, form) for part in parts
        ]
        equations = sum((part.equations for part in parts), ())
        unknowns = sum((part.unknowns for part in parts), ())
        return Rewritten(forms, replace(form, equations=equations, unknowns=unknowns))

    return Candidate("independent parts", len(parts) * _OVERHEAD, 0, apply)


def by_slices(form: Form, goal: Goal) -> Candidate | None:
    """Accept free unknowns with an axis along which the problems differ, but do not meet."""
    if (batch := form.once(batch_of)) is None:
        return None
    factors = (F for terms in batch.equations(0) for term in terms for F in term.factors)
    # Without a dense matrix, one factorisation takes them all at once. A single column is none.
    if not (entries := sum(F.cost for F in factors if isinstance(F, Dense) and F.shape[1] > 1)):
        return None

    def apply() -> Rewritten | None:
        with contextlib.suppress(OpaqueError):
            problems = map(batch.equations, range(batch.length))
            return Rewritten([standalone(each, batch.unknowns, form) for each in problems], batch)
        return None

    return Candidate(
        "split along the batch axis",
        batch.length * (_OVERHEAD + _PASSES * costs.PASS * entries),
        0,
        apply,
    )
