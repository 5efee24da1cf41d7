"""The answers at all weights, from one decomposition.

Let the columns of W give L W and P W orthogonal columns, whose lengths are the *cosines* and the
*sines*. In those coordinates the penalty is plain damping, with the singular values cos / sin
(Van Loan, 1976). A direction without a sine is fitted whatever the weight.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._arrays import EPS, Array, to_reals
from .._trace import phase
from ..forms import costs
from ..forms.balancing import exact_reciprocals
from ..forms.noise import LONG_COMPUTATION, NOISE
from ..inverses.matrices import triangle
from ..inverses.rank import full_rank_qr
from ..inverses.spectrum import Filter
from ..krylov.maps import as_map
from ..krylov.space import frobenius, norm
from ..krylov.step import leg
from ..methods import separable
from ..operators.kronecker import Stages
from ..problems.damping import DampingRule
from ..problems.reals import Reals
from ..solvers.workspace import Workspace
from .family import Family, Trial

#: A decomposition may cost this much, or as much as this many steps of LSQR.
_CHEAP, _STEPS = 1e9, 3000
#: A cosine or a sine within this many roundings is zero. A weight at which that matters is not
#: trusted, unless it keeps clear by the second factor.
_ROUNDINGS, _CLEAR = 30, 30
#: A Gram matrix's eigenvectors resolve them only down to this.
_RESOLUTION = 3e-7
#: So a weight further than this factor from that of the decomposition is not trusted.
_TRUSTED = 1e10


class PenaltyCurve(NamedTuple):
    """The misfit and the penalty, as functions of λ."""

    filter: Filter
    #: The part of ‖P x − p‖ that no weight removes.
    floor: float
    #: The number of data, less the directions that are always fitted.
    rows: int
    #: The weights between which it is right.
    trusted: tuple[float, float] = (0.0, math.inf)

    def chosen_by(self, rule: DampingRule) -> float | None:
        """Return a rule's λ, unless the curve cannot tell."""
        if not self.filter.gradient:
            return None
        multiplier = rule._choose(self.filter, lambda m: self.filter.unfitted(m, self.rows))
        return multiplier if self.trusted[0] <= multiplier <= self.trusted[1] else None

    def within(self, radius: float) -> float | None:
        """Return about the least λ whose penalty is within a radius, unless it cannot tell."""
        if not (self.filter.gradient and radius > self.floor):
            return None
        return self.filter.within(leg(radius, self.floor))


class _Side(NamedTuple):
    """The cosines or the sines, and the coordinates of a residual along the same columns."""

    lengths: Array
    coordinates: Array
    #: The norm of the rest of that residual.
    outside: float


def _curve(data: _Side, penalty: _Side, count: int) -> PenaltyCurve:
    """Join the two sides, for ``count`` data."""
    is_reached, is_penalised = data.lengths > 0, penalty.lengths > 0
    kept = is_reached & is_penalised
    values = data.lengths[kept] / penalty.lengths[kept]
    # The origin moves to the point of least penalty.
    coordinates = data.coordinates[kept] - values * penalty.coordinates[kept]
    always_fitted = int((is_reached & ~is_penalised).sum())
    found = Filter(values, coordinates, data.outside)
    return PenaltyCurve(found, penalty.outside, count - always_fitted)


def of_matrices(A: Array, B: Array, r: Array, q: Array, eps: float, count: int) -> PenaltyCurve:
    """Return the curve of ‖A y − r‖² + λ ‖B y − q‖², for real and dense matrices."""
    n, weight = A.shape[1], (frobenius(A) or 1) / (frobenius(B) or 1)
    A, B = (triangle(np.column_stack(each)) for each in ((A, r), (weight * B, weight * q)))
    both = np.vstack([A[:, :n], B[:, :n]])
    Q, condition = _range_of(both, eps)
    top, bottom = np.vsplit(Q, 2)
    # Each side's own decomposition resolves the directions in which that side is the smaller.
    U, cosines, VT = np.linalg.svd(top, full_matrices=False)
    is_large = cosines > math.sqrt(0.5)
    left, sines, turn = np.linalg.svd(bottom @ VT[is_large].T, full_matrices=False)
    tops = np.hstack([top @ (turn @ VT[is_large]).T, U[:, ~is_large]])
    bottoms = np.hstack([left, bottom @ VT[~is_large].T])
    cosines = cosines[~is_large]
    noise = min(_ROUNDINGS * eps * condition, math.sqrt(eps))

    def side(columns: Array, lengths: Array, residual: Array, scale: float) -> _Side:
        basis = columns / np.linalg.norm(columns, axis=0) * (lengths > noise)
        coordinates = residual @ basis
        outside = norm(residual - basis @ coordinates)
        return _Side(lengths * (lengths > noise) / scale, coordinates / scale, outside / scale)

    curve = _curve(
        side(tops, np.r_[np.sqrt(1 - sines**2), cosines], A[:, n], 1.0),
        side(bottoms, np.r_[sines, np.sqrt(1 - cosines**2)], B[:, n], weight),
        count,
    )
    smallest = _CLEAR * noise
    return curve._replace(trusted=((weight * smallest) ** 2, (weight / smallest) ** 2))


def _range_of(R: Array, eps: float) -> tuple[Array, float]:
    """Return an orthonormal basis of the range of our own triangles, and their condition.

    Their errors are relative to each column, so no small row or pivot may be scaled up.
    """
    if found := full_rank_qr(R, eps):
        return found[0], found[2]
    U, s, _ = np.linalg.svd(R * exact_reciprocals(np.linalg.norm(R, axis=0)), full_matrices=False)
    kept = s > max(NOISE * eps, EPS**LONG_COMPUTATION) * s[0]
    return U[:, kept], norm(1 / s[kept]) / math.sqrt(R.shape[1])


@phase("decomposing for the weight")
def decomposed(family: Family, trial: Trial) -> PenaltyCurve | None:
    """Return the whole curve through a trial under equalities, if a decomposition is cheap."""
    curve = _along_axes(family, trial) or _dense(family, trial)
    return curve and curve._replace(floor=math.hypot(curve.floor, family.penalty.gap))


def _dense(family: Family, trial: Trial) -> PenaltyCurve | None:
    problem, reals = family.problem, Reals(family.problem)
    n, is_complex = reals.length, reals.has_complex_data
    operators = [family.op, family.penalty.op, *(each.op for each in family.constraints)]
    height = (1 + is_complex) * sum(op.shape[0] for op in operators) + problem.inputs.columns
    if not 0 < n * (height * (n + 10 * costs.PASS) + 2 * costs.SVD * n * n) <= _CHEAP:
        return None
    A, B, *equalities = (reals.map(as_map(op), is_complex).forward(np.eye(n)).T for op in operators)
    if equalities:
        columns = np.hypot(*(np.linalg.norm(M, axis=0) for M in (A, math.sqrt(family.balance) * B)))
        scaling = exact_reciprocals(columns)
        E = np.vstack(equalities) * scaling
        rows = np.linalg.norm(E, axis=1, keepdims=True)
        is_idle = np.concatenate([reals.idle_rows(op, is_complex) for op in operators[2:]])
        E = E / np.where(is_idle[:, None], math.inf, rows)
        free = scaling[:, None] * scipy.linalg.null_space(triangle(E), n * problem.eps)
        A, B = A @ free, B @ free
    if not (A.any() and B.any()):
        return None
    r, q = (to_reals(v, is_complex) for v in (trial.fit.r, trial.q))
    return of_matrices(A, B, r, q, problem.eps, problem.real_data)


def _along_axes(family: Family, trial: Trial) -> PenaltyCurve | None:
    """Use one basis for each axis of the unknown."""
    problem, multiplier = family.problem, family.balance
    if family.constraints or problem.inputs.subspace:
        return None
    forms = [
        Workspace().form(problem.inputs.stacked([op])) for op in (family.op, family.penalty.op)
    ]
    candidate = separable.match(forms)
    if candidate is None or candidate.cost > max(_CHEAP, _STEPS * sum(map(costs.step, forms))):
        return None
    bases, (of_L, of_P) = candidate.build()
    W, stacked_lengths = Stages(bases), np.sqrt(of_L + multiplier * of_P)
    sides, has_unresolved = [], False
    for K, squares, residual, weight in (
        (problem.L, of_L, trial.fit.r, 1.0),
        (family.P, of_P, trial.q, math.sqrt(multiplier)),
    ):
        lengths = np.sqrt(squares)
        is_kept = weight * lengths > max(_RESOLUTION, _ROUNDINGS * problem.eps) * stacked_lengths
        has_unresolved |= bool(lengths[~is_kept].any())
        inverses = np.where(is_kept, 1 / lengths, 0)
        coordinates = inverses * W.H.run(K.adjoint(residual))
        outside = norm(residual - K.forward(W.run(inverses * coordinates)))
        sides.append(_Side(lengths * is_kept, coordinates, outside))
    curve = _curve(sides[0], sides[1], int(problem.observed.sum()))
    trusted = multiplier / _TRUSTED, multiplier * _TRUSTED
    return curve._replace(trusted=trusted) if has_unresolved else curve
