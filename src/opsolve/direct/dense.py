"""Small problems of any kind, by a decomposition of their matrix."""

from __future__ import annotations

import numpy as np

from .._arrays import DType, Function
from ..forms.sizes import Measure
from ..operators.base import Operator
from ..operators.convert import Realified
from .base import Factorization, spectral
from .inverses import of_dense
from .rank import truncated_svd
from .spectrum import Spectrum


def entries(op: Operator, basis: Operator | None, dtype: DType) -> int:
    """Count the entries that `factorize` forms."""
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
        M = self._from_output(op._forward(directions)).T
        self._M = M.astype(np.promote_types(M.dtype, float), copy=False)
        self._per_datum = len(M) // max(op.shape[0], 1)
        self._E = np.tile(Measure()(op).rows(abs(directions)).T, (self._per_datum, 1))

    def invert(self, eps: float) -> Factorization:
        """Factorise for solves without damping or a bound."""
        found = of_dense(self._M, self._E, eps)
        return Factorization(
            "direct-dense",
            lambda b: self._to_input(found.factor.right(self._from_output(b))),
            lambda z: self._to_output(found.factor.H.right(self._from_input(z))),
            unique=found.rank == self._M.shape[1],
            close_call=found.close_call,
            amplification=found.amplification,
        )

    def diagonalize(self, eps: float, magnitude: float) -> Factorization:
        """Factorise for any damping."""
        U, s, V, close_call, _ = truncated_svd(self._M, eps, lambda: self._E, magnitude)
        UH, VH = U.conj().T, V.conj().T
        spectrum = Spectrum(
            s,
            lambda h: self._to_output(U @ h),
            lambda b: UH @ self._from_output(b),
            lambda h: self._to_input(V @ h),
            lambda z: VH @ self._from_input(z),
            self._per_datum,
        )
        return spectral("direct-dense", spectrum, unique=len(s) == len(V), close_call=close_call)
