"""Going real: A X + B conj(X) is one real product, on the real and imaginary parts of X.

    [Re (A + B)   Im (B − A)] [Re X]
    [Im (A + B)   Re (A − B)] [Im X]

It holds for any free unknowns, if the complex factors all act on the same axis.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ... import _shapes
from ..._arrays import Array, DType, real_dtype
from ...forms import costs
from ...forms.form import Form, Variable
from ...forms.rewrites import standalone
from ...forms.sizes import Measure
from ...forms.terms import Term
from ...inverses.base import Factorization
from ...operators.factors import Dense
from ..candidates import Candidate, Goal
from .rewriting import Rewritten


def rewrite(form: Form, goal: Goal) -> Candidate | None:
    """Accept terms in both X and conj(X), with a dense factor on their one complex axis."""
    terms = form.terms
    if not (form.is_real_linear and form.is_free and form.shapes(0) and form.shapes(1)):
        return None
    if len({len(t.factors) for t in terms}) > 1:
        return None
    axes = {k for t in terms for k, F in enumerate(t.factors) if F.dtype.kind == "c"}
    axes = axes or {k for t in terms for k, F in enumerate(t.factors) if isinstance(F, Dense)}
    if len(axes) != 1 or not any(isinstance(t.factors[min(axes)], Dense) for t in terms):
        return None
    axis, dtype = min(axes), real_dtype(form.dtype)

    def apply() -> Rewritten:
        equations = [[_real_term(t, axis, dtype) for t in each.terms] for each in form.equations]
        unknowns = [Variable.free(_doubled(shape, axis)) for shape in form.shapes(1)]
        return Rewritten(
            [standalone(equations, unknowns, form, dtype)], _Parts(form, axis), _counted
        )

    return Candidate("real and imaginary parts", costs.step(form), 0, apply)


class _Parts(NamedTuple):
    """Puts the imaginary parts after the real ones, along one axis."""

    form: Form
    axis: int

    def gather(self, v: Array, side: int) -> Array:
        arrays = _shapes.unflatten(v, self.form.shapes(side))
        return np.concatenate([np.concatenate([V.real, V.imag], self.axis) for V in arrays], None)

    def scatter(self, v: Array, side: int) -> Array:
        shapes = tuple(_doubled(shape, self.axis) for shape in self.form.shapes(side))
        halves = (np.split(V, 2, self.axis) for V in _shapes.unflatten(v, shapes))
        return np.concatenate([real + 1j * imaginary for real, imaginary in halves], None)


def _doubled(shape: _shapes.Shape, axis: int) -> _shapes.Shape:
    return tuple(n * (1 + (k == axis)) for k, n in enumerate(shape))


def _real_term(term: Term, axis: int, dtype: DType) -> Term:
    F, sign = term.factors[axis], -1 if term.conjugate else 1
    M = term.scale * F.dense()
    G = Dense(np.block([[M.real, -sign * M.imag], [M.imag, sign * M.real]]).astype(dtype))
    G.abs_sum = np.tile(abs(term.scale) * Measure().dense(F), (2, 2))
    return term.with_factor(axis, G)._replace(scale=1, conjugate=False)


def _counted(found: Factorization) -> Factorization:
    """Count each complex datum twice, as a damping rule must."""
    return found._replace(spectrum=found.spectrum and found.spectrum._replace(per_datum=2))
