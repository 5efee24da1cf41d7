"""Equations that share no unknown, each by the method that suits it."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import partial

from ..forms.form import Form
from ..forms.rewrites import independent_parts
from ..inverses.base import Inverse
from ..inverses.wrappers import in_parts, placed
from .offers import Goal, Method, Offer

#: More parts than this are better assembled into one sparse matrix.
_MAX_PARTS = 64


def offer(methods: Iterable[Method], form: Form, goal: Goal) -> Offer | None:
    """Accept a form that splits, if each part has an offer."""
    parts = independent_parts(form, _MAX_PARTS)
    if len(parts) < 2:
        return None
    # The parts share one multiplier, so a bound needs all their spectra, as damping does.
    goal = goal._replace(damp=any(goal))
    offers = []
    for part in parts:
        found = filter(None, (method(part, goal) for method in methods))
        if not (accepted := [each for each in found if not (each.squares or each.step)]):
            return None
        offers.append(min(accepted, key=lambda each: each.cost))
    cost, memory = sum(each.cost for each in offers), sum(each.memory for each in offers)
    return Offer(
        "independent parts", cost, memory, partial(_factorize, parts, offers), "a part has declined"
    )


def _factorize(parts: Sequence[Form], offers: Sequence[Offer]) -> Inverse | None:
    found: list[Inverse] = []
    for part, cheapest in zip(parts, offers, strict=True):
        if (built := cheapest.carry_out()) is None or not built.solves:
            return None
        found.append(placed(built, part))
    return in_parts("direct-parts", found)
