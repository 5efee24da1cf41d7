"""Small problems of any kind, by a decomposition of their matrix."""

from __future__ import annotations

import numpy as np

from .._arrays import Array, DType, Function
from ..forms import costs
from ..forms.form import Form
from ..forms.sizes import Measure
from ..inverses.base import Factorization, spectral
from ..inverses.pseudoinverses import of_dense
from ..inverses.rank import truncated_svd
from ..inverses.spectrum import Spectrum
from ..operators.base import Operator
from ..operators.convert import Realified
from .candidates import Candidate, Goal


def match(form: Form, goal: Goal) -> Candidate | None:
    """Accept anything."""
    if form.whole is None:
        return None
    op, basis = form.whole
    entries = _entries(op, basis, form.dtype)
    decomposition = costs.SVD if any(goal) else 3 * costs.INVERSE
    cost = entries * (decomposition * min(form.shape) + 40 * costs.PASS) + costs.SOLVE
    cost += form.shape[1] * max(
        costs.step(form) - costs.CALL * (10 + 6 * len(form.terms) + 4 * form.spelt_terms), 0
    )

    def build() -> Factorization:
        matrix = Matrix(op, basis, form.dtype)
        return matrix.diagonalize(form.eps) if any(goal) else matrix.invert(form.eps)

    return Candidate("dense matrix", cost, 12 * entries, build)


def _entries(op: Operator, basis: Operator | None, dtype: DType) -> int:
    reduced = basis or op
    doubled = dtype.kind == "c" and not (op.clinear and reduced.clinear)
    columns = reduced.shape[1] * (1 + (doubled and not reduced._traits.real_input))
    return int(columns * max(op.shape[0] * (1 + doubled), op.shape[1] if basis else 0))


class Matrix:
    """The matrix of ``op @ basis``, in real coordinates if that is linear over the reals only."""

    def __init__(self, op: Operator, basis: Operator | None, dtype: DType) -> None:
        reduced = op if basis is None else op @ basis
        self._to_input: Function = np.asarray
        self._from_input: Function = np.asarray
        self._to_output: Function = np.asarray
        self._from_output: Function = np.asarray
        columns = reduced.shape[1]
        if dtype.kind == "c" and not reduced.clinear:
            real = Realified(reduced)
            self._to_input, self._from_input = real.to_input, real.from_input
            self._to_output, self._from_output = real.to_output, real.from_output
            columns = real.shape[1]
        directions = self._to_input(np.eye(columns))
        if basis is not None:
            directions = basis._forward(directions)
        # Beside a complex unknown, the coordinates of a Hermitian one have unused imaginary parts.
        self._used = np.asarray(directions.any(axis=1))
        directions = directions[self._used]
        M = self._from_output(op._forward(directions)).T
        self._M = M.astype(np.promote_types(M.dtype, float), copy=False)
        self._per_datum = len(M) // max(op.shape[0], 1)
        self._E = np.tile(Measure()(op).rows(abs(directions)).T, (self._per_datum, 1))

    def _coordinates(self, y: Array) -> Array:
        full = np.zeros(len(self._used), y.dtype)
        full[self._used] = y
        return self._to_input(full)

    def invert(self, eps: float) -> Factorization:
        """Factorise for solves without damping or a bound."""
        found = of_dense(self._M, self._E, eps)
        return Factorization(
            "direct-dense",
            lambda b: self._coordinates(found.factor.right(self._from_output(b))),
            lambda z: self._to_output(found.factor.H.right(self._from_input(z)[self._used])),
            unique=found.rank == self._M.shape[1],
            is_rank_ambiguous=found.is_rank_ambiguous,
            inverse_norm=found.inverse_norm,
        )

    def diagonalize(self, eps: float) -> Factorization:
        """Factorise for any damping."""
        U, s, V, is_rank_ambiguous, _ = truncated_svd(self._M, self._E, eps)
        UH, VH = U.conj().T, V.conj().T
        spectrum = Spectrum(
            s,
            lambda h: self._to_output(U @ h),
            lambda b: UH @ self._from_output(b),
            lambda h: self._coordinates(V @ h),
            lambda z: VH @ self._from_input(z)[self._used],
            self._per_datum,
        )
        return spectral(
            "direct-dense", spectrum, unique=len(s) == len(V), is_rank_ambiguous=is_rank_ambiguous
        )
