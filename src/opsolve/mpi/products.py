"""A X B as a serial operator on this rank's slab, so that the serial algebra serves it.

Its products communicate. Every rank makes the same calls in the same order, since the algebra never
looks at the entries.
"""

from __future__ import annotations

from .._arrays import Array
from ..operators.base import Flat, Traits, promote
from ..operators.kronecker import product_magnitude
from . import slabs
from .factors import Replicated, Spread
from .space import MPISpace


class SlabProduct(Flat):
    """X ↦ A X B, from this rank's slab of X to its slab of the result. It takes no stacks."""

    def __init__(self, space: MPISpace, A: Replicated | Spread, B: Replicated | Spread) -> None:
        (m, n), (p, q) = A.shape, B.shape
        dtype, weak = promote((F.dtype, F.weak) for F in (A, B))
        dims, dimsd = slabs.local_shapes(space, ((n, p), (m, q)))
        super().__init__(dims, dimsd, dtype)
        self._factors = A, B
        self._traits = Traits(weak, noise=max(A.noise, B.noise))
        self._is_left_first = A.cost * p + B.cost * m <= B.cost * n + A.cost * q

    def _forward(self, x: Array, adjoint: bool = False) -> Array:
        (A, B), X = self._factors, x.reshape(self._output_shape if adjoint else self._input_shape)
        if self._is_left_first != adjoint:  # the adjoint's cheaper order is the reverse
            Y = B.right(A.left(X, adjoint), adjoint)
        else:
            Y = A.left(B.right(X, adjoint), adjoint)
        return Y.flatten() if Y is X else Y.ravel()

    def _backward(self, y: Array) -> Array:
        return self._forward(y, adjoint=True)

    @property
    def _magnitude(self) -> float | None:
        return product_magnitude(1, self._factors)
