"""A few extra equations on top of any inverse of the normal operator."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from .._arrays import Array, Function
from ..forms import costs
from ..forms.form import Form
from ..forms.rewrites import subform
from ..inverses.base import Inverse
from ..inverses.wrappers import with_rows
from . import assembled_gram as assembled
from . import blocks, pencil, squared
from .offers import Goal, Method, Offer

_BASES: Sequence[Method] = (pencil.offer, blocks.offer, squared.offer, assembled.offer)
#: The extra rows are at most this part of all.
_SHARE = 0.1


def offer(form: Form, goal: Goal) -> Offer | None:
    """Accept equations of which some have far fewer rows than the others."""
    lengths = [len(equation.rows) for equation in form.equations]
    is_short = [length <= _SHARE * max(lengths) for length in lengths]
    count = sum(length for length, short in zip(lengths, is_short, strict=True) if short)
    if not 0 < count <= _SHARE * form.shape[0]:
        return None
    main, extra = (
        subform(form, [i for i, short in enumerate(is_short) if short == kind])
        for kind in (False, True)
    )
    if len(main.unknowns) < len(form.unknowns):
        return None
    bases = [found for method in _BASES if (found := method(main, goal))]
    if not bases:
        return None
    return _on_top(min(bases, key=lambda base: base.cost), main, extra)


def _on_top(base: Offer, main: Form, extra: Form) -> Offer:
    count, size = extra.shape[0], main.shape[1]

    def build() -> Inverse | Offer | None:
        found = base.build()
        if isinstance(found, Offer):
            return _on_top(found, main, extra)
        return found and found._replace(
            shifted=partial(_invert, found, _rows(main, extra), _is_real_linear(main, extra))
        )

    solves = count * 2 * max(base.step, costs.step(main)) + count * count * size
    return base._replace(
        name=f"{base.name} with extra rows",
        cost=base.cost + solves,
        memory=base.memory + 4 * count * size,
        build=build,
    )


def _rows(main: Form, extra: Form) -> Array:
    """Return the columns of Cᴴ as rows. Under real inner products, complex ones come twice."""
    phases = (1, 1j) if _is_real_linear(main, extra) else (1,)

    def row(unit: Array) -> Array:
        return main.gather(extra.scatter(extra.restrict(extra.apply_adjoint(unit)), 1), 1)

    return np.array([row(phase * unit) for unit in np.eye(extra.shape[0]) for phase in phases])


def _is_real_linear(*forms: Form) -> bool:
    return any(form.is_real_linear for form in forms)


def _invert(base: Inverse, rows: Array, over_reals: bool, shift: float) -> Function:
    return with_rows(base.normal(shift), rows.conj(), over_reals=over_reals)
