"""A congruence T X Tᴴ that is about as large as A X B, for every Hermitian X.

Some basis makes both AᴴA and B Bᴴ diagonal. Their geometric mean there is TᴴT. A congruence keeps
the semidefinite cone, so a constraint X ⪰ 0 can be weighed by it.
"""

from __future__ import annotations

import math

import numpy as np

from .._arrays import Array
from ..forms.form import Form
from ..forms.normal_operator import normal_operator
from ..inverses.definite import unit_scaling
from ..methods.fast_diagonalisation import common_eigenvectors
from ..operators.factors import Identity, Scaling


def congruence(form: Form, damp: float) -> Array | None:
    """Return T, if the form is one product on such an unknown, and T is safely invertible."""
    normal = normal_operator(form, 0) if len(form.unknowns) == len(form.terms) == 1 else None
    if not (normal and normal.is_exact and normal.is_mirrored):
        return None
    term = normal.groups[0][0]
    if all(isinstance(F, Identity | Scaling) for F in term.factors):
        return None
    grams = [F.H.left(F.dense()) for F in (term.factors[0], term.factors[1].conj())]
    unit, means = np.eye(len(grams[0])), [G.diagonal().real.mean() for G in grams]
    if not (size := abs(term.scale) * math.sqrt(math.prod(means))):
        return None
    # Damping adds to the product of the two, so each gets its root unless the other is constant.
    is_one_sided = any(isinstance(F, Identity) for F in term.factors)
    shift = (damp / size) ** (2 if is_one_sided else 1)
    G, H = (M / mean + shift * unit for M, mean in zip(grams, means, strict=True))
    W = common_eigenvectors(G, H)
    g, h = (np.maximum(np.sum(W.conj() * (M @ W), axis=0).real, 1e-7) for M in (G, H))
    T = math.sqrt(size) * (g * h)[:, None] ** 0.25 * np.linalg.inv(W)
    return T if np.linalg.cond(T * unit_scaling((G + H).diagonal().real)) < 1e4 else None
