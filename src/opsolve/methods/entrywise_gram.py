"""The dense Gram matrix on a few entries, from those of the factors.

For A X B, its entry for X[i, j] and X[k, l] is (AᴴA)[i, k] · (B Bᴴ)[l, j]. So its cost does not
depend on how many data there are.
"""

from __future__ import annotations

import itertools
import math
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from .. import _shapes
from .._arrays import Array, Function
from ..forms import costs
from ..forms.assembly import Coordinates, support
from ..forms.form import Form
from ..forms.terms import Term
from ..inverses.base import Factorization, of_gram
from ..inverses.definite import definite_inverse
from ..operators.factors import Factor
from .candidates import Candidate, Goal


def match(form: Form, goal: Goal) -> Candidate | None:
    """Accept sums of products and their transposes, without weights, on any structures."""
    terms = form.terms
    if any(t.conjugate or t.has_weights for t in terms):
        return None
    if any(len({t.result_shape for t in e.terms}) > 1 for e in form.equations):
        return None
    counts = [variable.nonzeros for variable in form.unknowns]
    cost = form.shape[1] ** 3 / 3 + 30 * costs.SPARSE_CALL + 4 * costs.step(form)
    for equation in form.equations:  # symmetry halves the products of all pairs of terms
        for term in equation.terms:
            gathering = 6 * costs.PASS * counts[term.unknown] ** 2
            own = sum(F.shape[0] * F.shape[1] ** 2 + gathering for F in term.factors)
            cost += (own + 40 * costs.CALL) * len(equation.terms) / 2
    memory = 5 * sum(counts) ** 2 + 2 * max(
        max(F.shape) * F.shape[1] for t in terms for F in t.factors
    )
    return Candidate("Gram matrix by entries", cost, memory, partial(_gram, form))


def _gram(form: Form) -> Factorization:
    supports = [support(variable) for variable in form.unknowns]
    places = _shapes.slices(map(len, supports))
    N = np.zeros((places[-1].stop,) * 2, form.double_dtype)

    def by_axis(term: Term) -> list[tuple[Factor, Array]]:
        """Return the factor behind each axis of the result, and its columns that are used."""
        indices = np.unravel_index(supports[term.unknown], term.dims)
        return [(term.factors[k], indices[k]) for k in term.order]

    for equation in form.equations:
        for (a, s), (b, t) in itertools.combinations_with_replacement(enumerate(equation.terms), 2):
            block: Any = (
                s.scale.conjugate()
                * t.scale
                * math.prod(
                    F.H.left(G.dense())[i][:, j]
                    for (F, i), (G, j) in zip(by_axis(s), by_axis(t), strict=True)
                )
            )
            rows, columns = places[s.unknown], places[t.unknown]
            N[rows, columns] += block
            if a != b:
                N[columns, rows] += block.conj().T
    return on_coordinates("direct-entrywise", form, N, supports)


def on_coordinates(name: str, form: Form, N: Array, supports: list[Array]) -> Factorization:
    """Invert a Gram matrix that is given on these entries of each unknown."""
    coordinates = Coordinates(form)
    if not form.is_free:
        fillings = (coordinates.filling(variable) for variable in form.unknowns)
        B = scipy.sparse.block_diag(
            [
                scipy.sparse.eye_array(len(used)) if filling is None else filling[used]
                for filling, used in zip(fillings, supports, strict=True)
            ],
            "csr",
        )
        N = B.conj().T @ (B.conj().T @ N).conj().T
        N = N.real if coordinates.are_real else N

    def invert(shift: float) -> Function:
        inverse = definite_inverse(N, shift)
        return lambda g: coordinates.back(inverse(coordinates.of(g)))

    return of_gram(name, invert)
