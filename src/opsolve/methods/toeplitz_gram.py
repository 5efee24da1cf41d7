"""The Gram matrix of a Toeplitz or Hankel unknown, by the fast Fourier transform.

For A X B, its entry for the diagonals p and q is Σ G[i, k] H[i + p, k + q], with G = AᴴA and
H = conj(B) Bᵀ. That is a correlation, which the fast Fourier transform gives for all p and q.
"""

from __future__ import annotations

import itertools
from functools import partial

import numpy as np
import scipy.fft

from .._arrays import Array
from ..forms import costs
from ..forms.form import Form, Variable
from ..inverses.base import Factorization
from .candidates import Candidate, Goal
from .entrywise_gram import on_coordinates


def match(form: Form, goal: Goal) -> Candidate | None:
    """Accept plain terms on one Toeplitz, circulant or Hankel matrix."""
    if len(form.unknowns) != 1 or not form.unknowns[0].outline.has_other_ties:
        return None
    variable = form.unknowns[0]
    if len(variable.shape) != 2 or len(variable.columns) > 2 * sum(variable.shape):
        return None
    if not all(term.is_plain and term.dims == variable.shape for term in form.terms):
        return None
    if any(len({term.dimsd for term in equation.terms}) > 1 for equation in form.equations):
        return None
    order, pairs = sum(variable.shape), sum(len(equation.terms) ** 2 for equation in form.equations)
    grams = sum(F.shape[0] * F.shape[1] ** 2 for F in form.terms[0].factors)
    cost = (
        pairs * (grams + 60 * costs.PASS * order**2) + 4 * costs.step(form) + 30 * costs.SPARSE_CALL
    )
    reason = "the unknown is not constant along its diagonals"
    return Candidate("Gram matrix by diagonals", cost, 10 * order**2, partial(_gram, form), reason)


def _by_diagonal(variable: Variable, step: int) -> Array | None:
    """Return one entry of each diagonal, from the lowest up, if the others on it are the same."""
    entries = np.arange(variable.size).reshape(variable.shape)[:, ::step]
    B = variable.filling
    if (B[entries[1:, 1:].ravel()] != B[entries[:-1, :-1].ravel()]).nnz:
        return None
    return np.r_[entries[:0:-1, 0], entries[0]]


def _gram(form: Form) -> Factorization | None:
    variable = form.unknowns[0]
    for step in (1, -1):
        if (entries := _by_diagonal(variable, step)) is not None:
            break
    else:
        return None
    order = len(entries)
    shape = (scipy.fft.next_fast_len(order, real=True),) * 2
    is_real = form.dtype.kind == "f"
    transform, back = (
        (scipy.fft.rfft2, scipy.fft.irfft2) if is_real else (scipy.fft.fft2, scipy.fft.ifft2)
    )
    spectrum: Array | int = 0
    for equation in form.equations:
        for s, t in itertools.product(equation.terms, repeat=2):
            G, H = (
                F.dense().conj().T @ K.dense() for F, K in zip(s.factors, t.factors, strict=True)
            )
            G = s.scale.conjugate() * t.scale * G
            spectrum = spectrum + transform(G[::-1, ::-1], shape) * transform(
                H[::step, ::step], shape
            )
    return on_coordinates(
        "direct-diagonals", form, back(spectrum, shape)[:order, :order], [entries]
    )
