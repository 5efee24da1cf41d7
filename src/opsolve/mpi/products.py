"""A X B as a serial operator on this rank's slab, so that the serial algebra serves it.

Its products communicate. Every rank makes the same calls in the same order, since the algebra never
looks at the entries.
"""

from __future__ import annotations

import numpy as np

from .._arrays import Array
from ..forms.sizes import Measure, Sizes
from ..operators.base import Operator, Stacked, Traits, promote
from ..operators.composite import Adjoint
from ..operators.kronecker import product_magnitude
from . import slabs
from .factors import Replicated, Spread
from .space import MPISpace


class SlabProduct(Stacked):
    """X ↦ A X B, from this rank's slab of X to its slab of the result. It takes no stacks."""

    def __init__(self, space: MPISpace, A: Replicated | Spread, B: Replicated | Spread) -> None:
        (m, n), (p, q) = A.shape, B.shape
        dtype, weak = promote((F.dtype, F.weak) for F in (A, B))
        dims, dimsd = slabs.local_shapes(space, ((n, p), (m, q)))
        super().__init__(dims, dimsd, dtype)
        self._space, self._factors = space, (A, B)
        self._traits = Traits(weak, noise=max(A.noise, B.noise))
        self._is_left_first = A.cost * p + B.cost * m <= B.cost * n + A.cost * q

    def _apply(self, X: Array, adjoint: bool = False) -> Array:
        A, B = self._factors
        if self._is_left_first != adjoint:  # the adjoint's cheaper order is the reverse
            Y = B.right(A.left(X, adjoint), adjoint)
        else:
            Y = A.left(B.right(X, adjoint), adjoint)
        return Y.copy() if Y is X else Y

    def _apply_adjoint(self, Y: Array) -> Array:
        return self._apply(Y, adjoint=True)

    @property
    def _magnitude(self) -> float | None:
        return product_magnitude(1, self._factors)

    def norms(self, side: int) -> Array:
        """Return the norms of this rank's rows (side 0) or columns, from those of the factors."""
        A, B = self._factors
        down, across = A.row_column_norms()[side], B.row_column_norms()[1 - side]
        return np.outer(down[slabs.own(self._space, len(down))], across).ravel()


class SlabNorms(Measure):
    """The `Measure` of an operator that is made of such products. It takes no weights."""

    def opaque(self, op: Operator) -> Sizes:
        if isinstance(op, Adjoint):
            return self(op._original).T
        assert isinstance(op, SlabProduct)
        return Sizes(lambda _: op.norms(0), lambda _: op.norms(1))
