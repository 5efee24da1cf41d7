"""Weighing a constraint's rows, so that the planner can solve with them beside the equations."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._arrays import Array, Function, compact, from_reals, scaling_by, to_reals
from ..forms.balancing import WELL_SCALED, spread
from ..forms.form import Form
from ..forms.normal_operator import normal_operator
from ..inverses.definite import unit_scaling
from ..methods.fast_diagonalisation import common_eigenvectors
from ..operators.base import Operator
from ..operators.composite import Product
from ..operators.entrywise import Hadamard
from ..operators.factors import Identity, Scaling
from ..operators.kronecker import Sandwich
from .rows import Rows
from .sets import Set

#: Weights that differ by at most this factor are as good as equal.
ALIKE = 8


def simplified(rows: Rows, weights: Array) -> Array:
    """Return weights near these that hide no structure: one for each entry, as an outer product.

    They are powers of two, and constant along each axis where they can be.
    """
    weights = weights[:: 1 + rows.is_complex]
    logs = np.log2(weights).reshape(rows.shape or (1,))
    fitted = np.full(logs.shape, np.round(logs.mean()))
    for axis in range(logs.ndim):
        others = tuple(k for k in range(logs.ndim) if k != axis)
        line = logs.mean(axis=others, keepdims=True) - logs.mean()
        if np.ptp(line) > math.log2(ALIKE) / logs.ndim:
            fitted += np.round(line)
    fitted = np.exp2(fitted).ravel()
    return fitted if spread(fitted / weights) <= WELL_SCALED**2 else weights


def weighted(rows: Rows, weights: Array) -> Operator:
    """Return the constraint's operator, with a weight on each entry of its value."""
    op, shape = rows.op, rows.shape or (1,)
    members: list[Operator] = [op]
    if spread(weights) > 1:
        members.insert(0, Hadamard(weights.reshape(shape) / weights[0]))
    return Product(members, op.input_shape, op.shape[:1])._scaled(float(weights[0]))


class Weighting(NamedTuple):
    """An invertible W on a constraint's value, under which its set keeps its kind."""

    #: W G, and the set of its values.
    op: Operator
    set: Set
    forward: Function
    adjoint: Function
    #: Undoes `adjoint`.
    undo: Function


def by_entries(rows: Rows, weights: Array) -> Weighting:
    """Weigh each entry."""
    W = compact(rows.repeated(weights))
    return Weighting(
        weighted(rows, weights), rows.set.scaled(W), scaling_by(W), scaling_by(W), lambda v: v / W
    )


def by_congruence(rows: Rows, T: Array) -> Weighting:
    """Weigh a semidefinite matrix S as T S Tᴴ."""

    def sandwich(M: Array) -> Function:
        def apply(v: Array) -> Array:
            S = from_reals(v, rows.is_complex).reshape(rows.shape)
            return to_reals((M @ S @ M.conj().T).ravel(), rows.is_complex)

        return apply

    op = Product([Sandwich(T, T.conj().T), rows.op], rows.op.input_shape, rows.op.shape[:1])
    TH = T.conj().T
    return Weighting(op, rows.set, sandwich(T), sandwich(TH), sandwich(np.linalg.inv(TH)))


def congruence(form: Form, damp: float) -> Array | None:
    """Return a safely invertible T for which T X Tᴴ is about as large as A X B, for Hermitian X.

    The form must be that one product. Some basis makes both AᴴA and B Bᴴ diagonal, and their
    geometric mean there is TᴴT. A congruence keeps the semidefinite cone, so it can weigh X ⪰ 0.
    """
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
    is_one_sided = any(F.is_identity for F in term.factors)
    shift = (damp / size) ** (2 if is_one_sided else 1)
    G, H = (M / mean + shift * unit for M, mean in zip(grams, means, strict=True))
    W = common_eigenvectors(G, H)
    g, h = (np.maximum(np.sum(W.conj() * (M @ W), axis=0).real, 1e-7) for M in (G, H))
    T = math.sqrt(size) * (g * h)[:, None] ** 0.25 * np.linalg.inv(W)
    return T if np.linalg.cond(T * unit_scaling((G + H).diagonal().real)) < 1e4 else None
