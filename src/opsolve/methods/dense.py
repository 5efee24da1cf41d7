"""Small problems of any kind, by a decomposition of their matrix."""

from __future__ import annotations

from functools import partial

import numpy as np

from .._arrays import Array, DType, double_dtype
from ..forms import costs
from ..forms.form import Form, scattered
from ..forms.sizes import Measure
from ..inverses.base import Factorization, spectral
from ..inverses.pseudoinverses import of_dense
from ..inverses.rank import truncated_svd
from ..inverses.spectrum import Spectrum
from ..inverses.wrappers import placed
from ..operators.base import Operator
from ..operators.convert import Realified
from .candidates import Candidate, Goal

_METHOD = "direct-dense"


def match(form: Form, goal: Goal) -> Candidate | None:
    """Accept anything."""
    if form.whole is None:
        return None
    op, basis = form.whole
    parts = 2 if form.dtype.kind == "c" and not (op.clinear and (basis or op).clinear) else 1
    columns = form.lengths[1] * (1 if (basis or op)._traits.real_input else parts)
    entries = columns * max(parts * op.shape[0], op.shape[1] if basis else 0)
    decomposition = costs.SVD if any(goal) else 3 * costs.INVERSE
    cost = entries * (decomposition * min(form.shape) + 40 * costs.PASS) + costs.SOLVE
    cost += form.shape[1] * max(
        costs.step(form) - costs.CALL * (10 + 6 * len(form.terms) + 4 * form.spelt_terms), 0
    )
    build = partial(_factorize, op, basis, form, goal)
    return Candidate("dense matrix", cost, 12 * entries, build)


class _Coordinates:
    """The rows and columns of the matrix of ``op @ basis``: real, if it is real-linear only."""

    def __init__(self, op: Operator, basis: Operator | None, dtype: DType) -> None:
        reduced = op if basis is None else op @ basis
        self._real = Realified(reduced) if dtype.kind == "c" and not reduced.clinear else None
        directions = np.eye((self._real or reduced).shape[1])
        directions = self._real.join(directions, 1) if self._real else directions
        if basis is not None:
            directions = basis._forward(directions)
        # Beside a complex unknown, the coordinates of a Hermitian one have unused imaginary parts.
        self._is_used = np.asarray(directions.any(axis=1))
        #: The entries of the unknown that each column stands for.
        self.directions = directions[self._is_used]

    def gather(self, v: Array, side: int) -> Array:
        v = self._real.split(v, side) if self._real else v
        return v[self._is_used] if side else v

    def scatter(self, v: Array, side: int) -> Array:
        v = scattered(v, self._is_used, len(self._is_used)) if side else v
        return self._real.join(v, side) if self._real else v


def _factorize(op: Operator, basis: Operator | None, form: Form, goal: Goal) -> Factorization:
    coordinates = _Coordinates(op, basis, form.dtype)
    M = coordinates.gather(op._forward(coordinates.directions), 0).T
    M = M.astype(double_dtype(M.dtype), copy=False)
    per_datum = len(M) // max(op.shape[0], 1)
    E = np.tile(Measure()(op).rows(abs(coordinates.directions)).T, (per_datum, 1))
    if any(goal):
        U, s, V, is_rank_ambiguous, _ = truncated_svd(M, E, form.eps)
        spectrum = Spectrum(s, U.dot, U.conj().T.dot, V.dot, V.conj().T.dot, per_datum)
        inverse = spectral(_METHOD, spectrum, len(V), is_rank_ambiguous)
    else:
        found = of_dense(M, E, form.eps)
        inverse = Factorization(
            _METHOD,
            found.factor.right,
            found.factor.H.right,
            unique=found.rank == M.shape[1],
            is_rank_ambiguous=found.is_rank_ambiguous,
            inverse_norm=found.inverse_norm,
        )
    return placed(inverse, coordinates)
