"""Equations that share no unknown, each by the method that suits it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from .._arrays import Array, Function
from ..forms.form import Form
from ..forms.rewrites import independent_parts
from ..inverses.base import Factorization, placed, spectral
from ..inverses.spectrum import Spectrum
from ..operators.composite import total
from .offers import Goal, Method, Offer

#: More parts than this are better assembled into one sparse matrix.
_MAX_PARTS = 64


def offer(methods: Sequence[Method], form: Form, goal: Goal) -> Offer | None:
    """Accept a form that splits, if each part has an offer."""
    parts = independent_parts(form, _MAX_PARTS)
    if len(parts) < 2:
        return None
    # The parts share one multiplier, so a bound needs all their spectra, as damping does.
    goal = goal._replace(damp=any(goal))
    offers = []
    for part in parts:
        if not (accepted := list(filter(None, (method(part, goal) for method in methods)))):
            return None
        offers.append(min(accepted, key=lambda each: each.cost))
    cost, memory = sum(each.cost for each in offers), sum(each.memory for each in offers)
    return Offer(
        "independent parts", cost, memory, partial(_factorize, parts, offers), "a part has declined"
    )


def _factorize(parts: Sequence[Form], offers: Sequence[Offer]) -> Factorization | None:
    found: list[Factorization] = []
    for part, cheapest in zip(parts, offers, strict=True):
        if (built := cheapest.carry_out()) is None:
            return None
        found.append(placed(built, part))
    unique, close_call = all(each.unique for each in found), any(each.close_call for each in found)
    spectra = [each.spectrum for each in found if each.spectrum]
    if len(spectra) == len(found):
        joined = spectral("direct-parts", _joined(spectra), unique=unique, close_call=close_call)
        return joined._replace(is_placed=True)
    return Factorization(
        "direct-parts",
        lambda b: total(each.solve(b) for each in found),
        lambda z: total(each.adjoint(z) for each in found),
        unique,
        close_call,
        least_squares=all(each.least_squares for each in found),
        is_placed=True,
    )


def _joined(spectra: Sequence[Spectrum]) -> Spectrum:
    cuts = np.cumsum([len(each.values) for each in spectra[:-1]])

    def added(functions: list[Function]) -> Callable[[Array], Array]:
        return lambda h: total(
            f(piece) for f, piece in zip(functions, np.split(h, cuts), strict=True)
        )

    return Spectrum(
        np.concatenate([each.values for each in spectra]),
        added([each.U for each in spectra]),
        lambda b: np.concatenate([each.UH(b) for each in spectra]),
        added([each.V for each in spectra]),
        lambda z: np.concatenate([each.VH(z) for each in spectra]),
        max(each.per_datum for each in spectra),
    )
