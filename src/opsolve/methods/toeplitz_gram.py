"""The Gram matrix of a Toeplitz or Hankel unknown, by the fast Fourier transform.

For A X B, its entry for the diagonals p and q is Σ G[i, k] H[i + p, k + q], with G = AᴴA and
H = conj(B) Bᵀ. That is a correlation, which the fast Fourier transform gives for all p and q.
"""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy.signal import fftconvolve

from .._arrays import Array
from ..forms import costs
from ..forms.form import Form
from ..forms.terms import Term
from ..inverses.base import Factorization
from ..operators.composite import total
from .candidates import Candidate, Goal
from .entrywise_gram import on_coordinates


def match(form: Form, goal: Goal) -> Candidate | None:
    """Accept plain terms on one Toeplitz, circulant or Hankel matrix."""
    if len(form.unknowns) != 1 or not form.unknowns[0].outline.has_other_ties:
        return None
    variable = form.unknowns[0]
    if len(variable.shape) != 2 or len(variable.columns) > 2 * sum(variable.shape):
        return None
    if (
        form.shapes(1) != (variable.shape,)
        or not form.shapes(0)
        or any(t.conjugate for t in form.terms)
    ):
        return None
    order, pairs = sum(variable.shape), sum(len(equation.terms) ** 2 for equation in form.equations)
    grams = sum(F.shape[0] * F.shape[1] ** 2 for F in form.terms[0].factors)
    cost = (
        pairs * (grams + 60 * costs.PASS * order**2) + 4 * costs.step(form) + 30 * costs.SPARSE_CALL
    )
    reason = "the unknown is not constant along its diagonals"
    return Candidate("Gram matrix by diagonals", cost, 10 * order**2, partial(_gram, form), reason)


def _gram(form: Form) -> Factorization | None:
    variable = form.unknowns[0]
    entries = np.arange(variable.size).reshape(variable.shape)
    for step in (1, -1):  # the diagonals, or the antidiagonals
        at, B = entries[:, ::step], variable.filling
        if not (B[at[1:, 1:].ravel()] != B[at[:-1, :-1].ravel()]).nnz:
            break
    else:
        return None

    def correlation(s: Term, t: Term) -> Array:
        G, H = (F.H.left(K.dense()) for F, K in zip(s.factors, t.factors, strict=True))
        return s.scale.conjugate() * t.scale * fftconvolve(G[::-1, ::-1], H[::step, ::step])

    N = total(correlation(s, t) for e in form.equations for s in e.terms for t in e.terms)
    # The first column and the first row have one entry of each diagonal.
    return on_coordinates("direct-diagonals", form, N, [np.r_[at[:0:-1, 0], at[0]]])
