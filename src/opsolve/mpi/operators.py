"""Sums of products A X B on matrices in row slabs."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from pylops_mpi import DistributedArray, MPILinearOperator

from .. import _shapes
from .._arrays import Array, as_scalar, is_scalar
from .._shapes import Shapes
from ..operators.base import promote, typed
from ..operators.block import read_pairs, unknown_shapes
from ..operators.composite import total
from ..operators.factors import Identity
from ..operators.kronecker import product_magnitude
from . import arrays, slabs
from .algebra import OnRanks
from .factors import Replicated, Spread, read_factor
from .space import MPISpace


class _Term(NamedTuple):
    """scale · A X B, or scale · Aᴴ X Bᴴ, from one part of the input to one of the output."""

    A: Replicated | Spread
    B: Replicated | Spread
    source: int
    target: int = 0
    scale: complex = 1
    adjoint: bool = False
    #: Whether the factors are conjugated.
    conjugate: bool = False

    def apply(self, X: Array) -> Array:
        if self.conjugate:
            return self.conjugated().apply(X.conj()).conj()
        A, B = self.A, self.B
        (m, n), (p, q) = (F.shape[:: -1 if self.adjoint else 1] for F in (A, B))
        if A.cost * p + B.cost * m <= B.cost * n + A.cost * q:
            Y = B.right(A.left(X, self.adjoint), self.adjoint)
        else:
            Y = A.left(B.right(X, self.adjoint), self.adjoint)
        return Y if self.scale == 1 and Y is not X else self.scale * Y

    def row_sizes(self, space: MPISpace) -> Array:
        """Return the norm of the row that gives each entry of this rank's slab of the result."""
        down, across = (
            self.A.row_column_norms()[self.adjoint],
            self.B.row_column_norms()[not self.adjoint],
        )
        return np.outer(abs(self.scale) * down[slabs.own(space, len(down))], across)

    def reversed(self) -> _Term:
        return self._replace(
            source=self.target,
            target=self.source,
            scale=self.scale.conjugate(),
            adjoint=not self.adjoint,
        )

    def conjugated(self) -> _Term:
        return self._replace(scale=self.scale.conjugate(), conjugate=not self.conjugate)


class DistributedOperator(OnRanks):
    """What the two public operators are, and their sums, multiples and adjoints."""

    def __init__(
        self, space: MPISpace, terms: Sequence[_Term], dims: Shapes, dimsd: Shapes
    ) -> None:
        self._space, self._terms = space, tuple(terms)
        self.input_shape, self.output_shape = dims, dimsd
        self._typed = promote(
            [typed(term.scale) for term in terms]
            + [(F.dtype, F.weak) for term in terms for F in (term.A, term.B)]
        )
        shape = _shapes.size(dimsd), _shapes.size(dims)
        super().__init__(shape=shape, dtype=self._typed[0], base_comm=space.comm)

    def _forward(self, x: Array) -> Array:
        return self._run(self._terms, x, self.input_shape)

    def _backward(self, y: Array) -> Array:
        return self._run([term.reversed() for term in self._terms], y, self.output_shape)

    def _run(self, terms: Sequence[_Term], x: Array, shapes: Shapes) -> Array:
        X = _shapes.unflatten(x, _shapes.parts(slabs.local_shapes(self._space, shapes)))
        return arrays.joined(
            [total(term.apply(X[term.source]) for term in part) for part in _by_target(terms)]
        )

    def _row_sizes(self) -> Array:
        """Return the norms of this rank's rows, from those of the factors and with no product."""
        return arrays.joined(
            [
                reduce(np.hypot, (term.row_sizes(self._space) for term in part))
                for part in _by_target(self._terms)
            ]
        )

    @property
    def _noise(self) -> float:
        return max(F.noise for term in self._terms for F in (term.A, term.B))

    @property
    def _magnitude(self) -> float | None:
        magnitudes = [product_magnitude(term.scale, (term.A, term.B)) for term in self._terms]
        return None if None in magnitudes else sum(filter(None, magnitudes), 0.0)

    def apply(self, X: Any) -> Any:
        """Apply the operator to a 2-D ``DistributedArray``, or to a tuple of them."""
        x = arrays.read_piece(self._space, X, self.input_shape, "X")
        return arrays.present(self._space, self._forward(x), self.output_shape)

    def apply_adjoint(self, Y: Any) -> Any:
        """Apply the adjoint to a 2-D ``DistributedArray``, or to a tuple of them."""
        return self._adjoint().apply(Y)

    def matvec(self, x: Any) -> Any:
        """Apply the operator to a flat ``DistributedArray``, such as ``X.ravel()``."""
        y = self._forward(arrays.read_piece(self._space, x, self.input_shape, "x"))
        return arrays.to_flat(self._space, y, self.output_shape)

    def rmatvec(self, x: Any) -> Any:
        """Apply the adjoint to a flat ``DistributedArray``."""
        return self._adjoint().matvec(x)

    _matvec, _rmatvec = matvec, rmatvec

    def dot(self, x: Any) -> Any:
        """Multiply by a scalar, an operator, or a flat or shaped ``DistributedArray``."""
        if is_scalar(x):
            c = self._space.together(lambda: as_scalar(x, "the scalar"))
            terms = [term._replace(scale=c * term.scale) for term in self._terms]
            return DistributedOperator(self._space, terms, self.input_shape, self.output_shape)
        if isinstance(x, MPILinearOperator):
            return super().dot(x)
        return self.matvec(x) if getattr(x, "ndim", 2) == 1 else self.apply(x)

    def __add__(self, other: Any) -> Any:
        if not isinstance(other, DistributedOperator):
            return super().__add__(other)
        mine, theirs = ((op.input_shape, op.output_shape) for op in (self, other))
        if mine != theirs:
            raise ValueError(f"cannot add {self!r} and {other!r}; expected the same shapes")
        return DistributedOperator(self._space, self._terms + other._terms, *mine)

    def _adjoint(self) -> DistributedOperator:
        terms = [term.reversed() for term in self._terms]
        return DistributedOperator(self._space, terms, self.output_shape, self.input_shape)

    def conj(self) -> DistributedOperator:
        """Return the operator whose matrix is the conjugate of this one's."""
        terms = [term.conjugated() for term in self._terms]
        return DistributedOperator(self._space, terms, self.input_shape, self.output_shape)

    def __repr__(self) -> str:
        shapes = f"{self.input_shape} -> {self.output_shape}"
        return f"<{len(self._terms)}-term sum of A X B: {shapes}, {self.dtype}, distributed>"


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
        terms, shapes, dimsd = _read_terms(space, [(A, B)], [("A", "B")], dims)
        super().__init__(space, terms, shapes[0], dimsd)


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


def _by_target(terms: Sequence[_Term]) -> list[list[_Term]]:
    targets = sorted({term.target for term in terms})
    return [[term for term in terms if term.target == target] for target in targets]


def _space_of(pairs: Any, comm: Any) -> MPISpace:
    listed = (
        [pair for pair in pairs if isinstance(pair, list | tuple)]
        if isinstance(pairs, Sequence)
        else []
    )
    comms = [F.base_comm for pair in listed for F in pair if isinstance(F, DistributedArray)]
    return MPISpace(comm or next(iter(comms), MPI.COMM_WORLD))


def _read_terms(
    space: MPISpace, pairs: Sequence[tuple[Any, Any]], names: Sequence[tuple[str, str]], dims: Any
) -> tuple[list[_Term], Shapes, Shapes]:
    read = [
        (read_factor(space, A, left), read_factor(space, B, right))
        for (A, B), (left, right) in zip(pairs, names, strict=True)
    ]
    shapes = space.together(
        lambda: unknown_shapes([(A and A.shape, B and B.shape) for A, B in read], dims)
    )
    space.agree(dims=shapes)
    terms = [
        _Term(A or Replicated(space, Identity(n)), B or Replicated(space, Identity(p)), j)
        for j, ((A, B), (n, p)) in enumerate(zip(read, shapes, strict=True))
    ]
    return terms, shapes, (terms[0].A.shape[0], terms[0].B.shape[1])
