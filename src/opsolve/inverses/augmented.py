"""Least squares with a sparse matrix whose Gram matrix would lose too many digits (Björck, 1967).

    [α I   M    ] [r / α]   [b]
    [Mᴴ   −λ / α] [  z  ] = [0]

With α near the least singular value of M, this system has the condition of M and not its square.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .._arrays import Array, Function
from ..forms.balancing import reciprocals
from ..forms.sizes import absolute, of_matrix
from .base import BreakdownError
from .factorize import Elimination, analyse, factorize

#: For unit columns. A Gram matrix serves down to singular values of 3e-6, and this goes on from
#: there to about 1e-12.
_ALPHA = 2.0**-30


class Solves(NamedTuple):
    """With N = MᴴM + λ: N⁻¹ Mᴴ, its adjoint, and N⁻¹. They act on the last axis."""

    solve: Function
    adjoint: Function
    normal: Function


class Augmented:
    """The system of one matrix that is not wide."""

    def __init__(self, M: Any) -> None:
        self._shape, self._D = M.shape, reciprocals(of_matrix(absolute(M)).columns(None))
        self._scaled = M @ scipy.sparse.diags_array(self._D)
        self.route: Elimination = analyse(self._matrix(1.0))

    def _matrix(self, multiplier: float) -> Any:
        M, corner = self._scaled, scipy.sparse.diags_array(-multiplier / _ALPHA * self._D**2)
        first = _ALPHA * scipy.sparse.eye_array(M.shape[0])
        return scipy.sparse.block_array([[first, M], [M.conj().T, corner]], format="csc")

    def at(self, multiplier: float) -> Solves:
        """Factorise for this λ."""
        (m, n), D = self._shape, self._D
        if (inverse := factorize(self._matrix(multiplier), self.route, balanced=True)) is None:
            raise BreakdownError

        def padded(v: Array, before: int, after: int) -> Array:
            return inverse.right(np.pad(v, [(0, 0)] * (v.ndim - 1) + [(before, after)]))

        return Solves(
            lambda b: D * padded(b, 0, n)[..., m:],
            lambda z: padded(D * z, m, 0)[..., :m],
            lambda g: D * padded(D * g, m, 0)[..., m:] / -_ALPHA,
        )
