"""A few extra equations on top of any method for the others: a border on its inverse."""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from functools import partial

import numpy as np

from .._arrays import Array, Function
from ..forms import costs
from ..forms.form import Form
from ..forms.splitting import subform
from ..inverses.base import Inverse, Preconditioner, RightPreconditioner, of_gram, of_undamped_gram
from ..inverses.wrappers import with_rows
from ..krylov.space import norm
from .alternatives import cheapest
from .candidates import Candidate, Goal, Method

#: The extra rows are at most this part of all.
_SHARE = 0.1


def match(methods: Iterable[Method], form: Form, goal: Goal) -> Candidate | None:
    """Accept equations of which some have far fewer rows than the others."""
    lengths = list(map(len, form.positions(0)))
    is_short = [length <= _SHARE * max(lengths) for length in lengths]
    count = sum(itertools.compress(lengths, is_short))
    if not 0 < count <= _SHARE * form.shape[0]:
        return None
    main, extra = (
        subform(form, [i for i, short in enumerate(is_short) if short == kind])
        for kind in (False, True)
    )
    if len(main.unknowns) < len(form.unknowns):
        return None
    # If the main equations alone are singular, the cheapest method may decline.
    base = cheapest(method(main, goal) for method in methods)
    return base and base.then(partial(_bordered, main, extra), partial(_priced, main, extra))


def _priced(main: Form, extra: Form, base: Candidate) -> Candidate:
    count, size = extra.shape[0], main.shape[1]
    solves = count * 2 * max(base.step, costs.step(main)) + count * count * size
    return base._replace(
        name=f"{base.name} with extra rows",
        cost=base.cost + solves,
        memory=base.memory + 4 * count * size,
    )


def _bordered(main: Form, extra: Form, base: Inverse) -> Inverse | None:
    over_reals = main.is_real_linear or extra.is_real_linear
    rows = _rows(extra, over_reals)
    if isinstance(base, RightPreconditioner):
        return _folded(base, main, extra, rows, over_reals)

    def normal(shift: float) -> Function:
        return with_rows(base.normal(shift), rows.conj(), over_reals=over_reals)

    if isinstance(base, Preconditioner):
        return Preconditioner(normal)
    if base.solves and not (base.unique and base.least_squares):  # L⁺ hides the null space
        return None
    if base.takes_damping:
        return of_gram(base.name, normal)
    return of_undamped_gram(base.name, normal(0.0))


def _rows(extra: Form, over_reals: bool) -> Array:
    """Return the columns of Cᴴ as rows. Under real inner products, complex ones come twice."""
    units = [p * unit for unit in np.eye(extra.shape[0]) for p in ((1, 1j) if over_reals else (1,))]
    return np.array(
        [extra.scatter(extra.basis._backward(extra.operator._backward(u)), 1) for u in units]
    )


def _folded(
    base: RightPreconditioner, main: Form, extra: Form, rows: Array, over_reals: bool
) -> Inverse:
    """Add the rows C z = e to a square equation L z = b, as (L + U C) z = b + U e.

    With U along Cᴴ that is regular for a steady state with its sum, whose L is singular. A solution
    of both meets it, so an inverse that is near L's preconditions GMRES.
    """
    U = np.array([main.scatter(main.basis._forward(main.gather(row, 1)), 0) for row in rows])
    for u, row in zip(U, rows, strict=True):  # the preconditioned update has about the size 1
        u /= norm(base.solve(u)) * norm(row) or 1

    def fold(b: Array) -> Array:
        e = extra.gather(b, 0)
        e = np.column_stack([e.real, e.imag]).ravel() if over_reals else e
        return base.project(b) + e @ U

    return base._replace(
        project=lambda b: base.project(b) + extra.scatter(extra.gather(b, 0), 0),
        fold=fold,
    )
