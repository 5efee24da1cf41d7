"""Wang and Feng's constraint matrices."""

from __future__ import annotations

import numpy as np

from .._arrays import Array, as_count
from ..operators.base import Traits
from . import ties
from .fixed import Fixed
from .symmetries import Symmetric


class SymmetricSubmatrix(ties.Tied):
    """Wang and Feng's F or F̄: from independent entries to a symmetric matrix with a zero block.

    The independent entries are those of the lower triangle outside the leading k×k block, column
    by column, as in the paper's equation (4). There are (n − k)(n + k + 1)/2 of them.

    Parameters
    ----------
    n, k : int
        The orders of the matrix and of its zero block.
    weighted : bool, optional
        If true this is F̄, which multiplies the diagonal by √2. Then F̄ᵀF̄ = 2I, and the vector of
        least norm gives the matrix of least Frobenius norm. With F it does not.

    See Also
    --------
    Symmetric, Fixed : The same set, for ``structure=``.

    Examples
    --------
    >>> from opsolve import SymmetricSubmatrix
    >>> SymmetricSubmatrix(3, 2).apply([1, 2, 3])
    array([[0., 0., 1.],
           [0., 0., 2.],
           [1., 2., 3.]])
    """

    def __init__(self, n: int, k: int, *, weighted: bool = False) -> None:
        n, k = as_count(n, "n"), as_count(k, "k")
        if k > n:
            raise ValueError(f"k is {k}; expected at most n = {n}")
        basis, _ = (Symmetric() & Fixed(np.s_[:k, :k], 0)).parametrize((n, n))
        matrix = basis.matrix  # weights 1 on the diagonal, and 1/√2 off it
        matrix.data = np.where(weighted & (matrix.data == 1), np.sqrt(2), 1.0)
        super().__init__(matrix, (n, n), basis.dtype)
        self._traits, self._weighted = Traits(weak=True), bool(weighted)

    def _forward(self, x: Array) -> Array:
        return super()._forward(x).astype(x.dtype, copy=False)

    def _backward(self, y: Array) -> Array:
        return super()._backward(y).astype(y.dtype, copy=False)

    def _formula(self, X: str) -> str:
        return f"{'Fbar' if self._weighted else 'F'}({X})"
