"""Sums of products A X B on matrices in row slabs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from mpi4py import MPI
from pylops_mpi import DistributedArray, MPILinearOperator

from .. import _shapes
from .._arrays import as_scalar, is_scalar
from .._shapes import Shapes
from ..operators.base import Operator
from ..operators.block import Block, read_pairs, unknown_shapes
from ..operators.factors import Identity
from . import arrays, slabs
from .algebra import OnRanks
from .factors import Replicated, read_factor
from .products import SlabProduct
from .space import MPISpace


class DistributedOperator(OnRanks):
    """What the two public operators are, and their sums, multiples and adjoints."""

    def __init__(self, space: MPISpace, local: Operator, dims: Shapes, dimsd: Shapes) -> None:
        """``local`` maps this rank's piece of the input to its piece of the output."""
        self._space, self._local = space, local
        self.input_shape, self.output_shape = dims, dimsd
        shape = _shapes.size(dimsd), _shapes.size(dims)
        super().__init__(shape=shape, dtype=local.dtype, base_comm=space.comm)

    def _like(self, local: Operator) -> DistributedOperator:
        return DistributedOperator(self._space, local, self.input_shape, self.output_shape)

    def apply(self, X: Any) -> Any:
        """Apply the operator to a 2-D ``DistributedArray``, or to a tuple of them."""
        x = arrays.read_piece(self._space, X, self.input_shape, "X")
        return arrays.present(self._space, self._local._forward(x), self.output_shape)

    def apply_adjoint(self, Y: Any) -> Any:
        """Apply the adjoint to a 2-D ``DistributedArray``, or to a tuple of them."""
        return self._adjoint().apply(Y)

    def matvec(self, x: Any) -> Any:
        """Apply the operator to a flat ``DistributedArray``, such as ``X.ravel()``."""
        y = self._local._forward(arrays.read_piece(self._space, x, self.input_shape, "x"))
        return arrays.to_flat(self._space, y, self.output_shape)

    def rmatvec(self, x: Any) -> Any:
        """Apply the adjoint to a flat ``DistributedArray``."""
        return self._adjoint().matvec(x)

    _matvec, _rmatvec = matvec, rmatvec

    def dot(self, x: Any) -> Any:
        """Multiply by a scalar, an operator, or a flat or shaped ``DistributedArray``."""
        if is_scalar(x):
            c = self._space.together(lambda: as_scalar(x, "the scalar"))
            return self._like(self._local._scaled(c))
        if isinstance(x, MPILinearOperator):
            return super().dot(x)
        return self.matvec(x) if getattr(x, "ndim", 2) == 1 else self.apply(x)

    def __add__(self, other: Any) -> Any:
        if not isinstance(other, DistributedOperator):
            return super().__add__(other)
        if (self.input_shape, self.output_shape) != (other.input_shape, other.output_shape):
            raise ValueError(f"cannot add {self!r} and {other!r}; expected the same shapes")
        return self._like(self._local + other._local)

    def _adjoint(self) -> DistributedOperator:
        local = self._local._adjoint()
        return DistributedOperator(self._space, local, self.output_shape, self.input_shape)

    def conj(self) -> DistributedOperator:
        """Return the operator whose matrix is the conjugate of this one's."""
        return self._like(self._local.conj())

    def __repr__(self) -> str:
        shapes = f"{self.input_shape} -> {self.output_shape}"
        return f"<sum of products A X B: {shapes}, {self.dtype}, distributed>"


class DistributedSandwich(DistributedOperator):
    """The map X ↦ A X B, for X in row slabs. It is a ``pylops_mpi.MPILinearOperator``.

    ``apply`` and ``apply_adjoint`` take and return 2-D ``DistributedArray`` objects, and ``matvec``
    and ``rmatvec`` their row-major flattenings. Input may be in any row slabs; output is in the
    even ones. Sums, scalar multiples, ``.H``, ``.T`` and ``.conj()`` keep all this. Every rank
    must make every call.

    Parameters
    ----------
    A, B : array_like, sparse matrix, DistributedArray or None
        Each is the same on every rank, or is a ``DistributedArray`` in row slabs. Even slabs are
        not copied, so do not change them afterwards. None is the identity.
    dims : (int, int), optional
        The shape of X. It is needed if a factor is None.
    base_comm : mpi4py.MPI.Comm, optional
        The ranks. By default those of a distributed factor, or else all.

    Examples
    --------
    >>> import numpy as np
    >>> from pylops_mpi import DistributedArray
    >>> from opsolve import global_lsqr
    >>> from opsolve.mpi import DistributedSandwich
    >>> op = DistributedSandwich(2 * np.eye(2), DistributedArray.to_dist(np.eye(3)))
    >>> global_lsqr(op, DistributedArray.to_dist(np.ones((2, 3)))).x.asarray()
    array([[0.5, 0.5, 0.5],
           [0.5, 0.5, 0.5]])
    """

    def __init__(self, A: Any, B: Any, *, dims: Any = None, base_comm: Any = None) -> None:
        space = _space_of([(A, B)], base_comm)
        local, shapes, dimsd = _read_terms(space, [(A, B)], [("A", "B")], dims)
        super().__init__(space, local, shapes[0], dimsd)


class DistributedMultiSandwich(DistributedOperator):
    """The map (X₁, …, Xₛ) ↦ Σ Aⱼ Xⱼ Bⱼ, for matrices in row slabs.

    It behaves as `DistributedSandwich` does. In a flat vector the parts follow one another.

    Parameters
    ----------
    pairs : sequence of (A, B)
        The factors, as for `DistributedSandwich`.
    dims : tuple of shapes, optional
        The shapes of the unknowns. They are needed if every A, or every B, is None.
    base_comm : mpi4py.MPI.Comm, optional
        The ranks. By default those of a distributed factor, or else all.

    Examples
    --------
    >>> import numpy as np
    >>> from opsolve.mpi import DistributedMultiSandwich
    >>> DistributedMultiSandwich([(np.ones((2, 3)), None), (None, np.ones((4, 5)))]).input_shape
    ((3, 5), (2, 4))
    """

    def __init__(
        self, pairs: Sequence[tuple[Any, Any]], *, dims: Any = None, base_comm: Any = None
    ) -> None:
        space = _space_of(pairs, base_comm)
        pairs = space.together(lambda: read_pairs(pairs))
        space.agree(**{"the number of pairs": len(pairs)})
        names = [(f"pairs[{j}][0]", f"pairs[{j}][1]") for j in range(len(pairs))]
        super().__init__(space, *_read_terms(space, pairs, names, dims))


def _space_of(pairs: Any, comm: Any) -> MPISpace:
    listed = pairs if isinstance(pairs, Sequence) else ()
    factors = (F for pair in listed if isinstance(pair, list | tuple) for F in pair)
    comms = (F.base_comm for F in factors if isinstance(F, DistributedArray))
    return MPISpace(comm or next(comms, MPI.COMM_WORLD))


def _read_terms(
    space: MPISpace, pairs: Sequence[tuple[Any, Any]], names: Sequence[tuple[str, str]], dims: Any
) -> tuple[Operator, Shapes, Shapes]:
    read = [
        (read_factor(space, A, left), read_factor(space, B, right))
        for (A, B), (left, right) in zip(pairs, names, strict=True)
    ]
    shapes = space.together(
        lambda: unknown_shapes([(A and A.shape, B and B.shape) for A, B in read], dims)
    )
    space.agree(dims=shapes)
    factors = [
        (A or Replicated(space, Identity(n)), B or Replicated(space, Identity(p)))
        for (A, B), (n, p) in zip(read, shapes, strict=True)
    ]
    cells = {(0, j): SlabProduct(space, *pair) for j, pair in enumerate(factors)}
    dimsd = factors[0][0].shape[0], factors[0][1].shape[1]
    local = Block(cells, slabs.local_shapes(space, shapes), cells[0, 0].output_shape)
    return local, shapes, dimsd
