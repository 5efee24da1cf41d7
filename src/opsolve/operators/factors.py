"""The matrices inside a Kronecker product, each kind with its own way to multiply."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse import issparse

from .._arrays import (
    Array,
    DType,
    as_coordinates,
    as_finite,
    double_dtype,
    frozen,
    on_each_vector,
    stored_entries,
)
from .._shapes import MatrixShape
from ..krylov.space import norm
from .base import Operator, promote, typed


class Factor(ABC):
    """An m×n matrix F that acts along one axis of an array."""

    shape: MatrixShape
    dtype: DType
    #: Whether it takes the precision of its partners.
    weak = False
    #: The multiplications in F @ x.
    cost: int
    #: If it is a sum of matrices, the sum of their absolute values, to which its errors are
    #: relative. It is stored as the factor is: dense, sparse, or as a diagonal.
    abs_sum: Any = None
    #: Whether `abs_sum` counts some row or column of rounding errors as large.
    has_noise = False
    #: Whether its columns are known to be orthonormal; whether it is the identity; and whether it
    #: is known by its products alone.
    is_isometry = is_identity = is_implicit = False

    @property
    def is_sum(self) -> bool:
        """Whether it has `abs_sum`."""
        return self.abs_sum is not None

    def left(self, X: Array) -> Array:
        """Return F @ X, for a matrix or a stack of matrices."""
        return self.right(X.mT).mT

    @abstractmethod
    def right(self, X: Array) -> Array:
        """Return X @ Fᵀ, for any array: F acts along the last axis."""

    @property
    @abstractmethod
    def T(self) -> Factor:
        """The transpose."""

    @abstractmethod
    def _conjugate(self) -> Factor: ...

    def conj(self) -> Factor:
        """Return the conjugate."""
        return self._conjugate() if self.dtype.kind == "c" else self

    @cached_property
    def H(self) -> Factor:
        """The adjoint."""
        return self.T.conj()

    def dense(self) -> Array:
        """Return the matrix, in double precision. It may be this factor's own."""
        m, n = self.shape
        return self.left(np.eye(n)) if n <= m else self.H.left(np.eye(m)).conj().T

    def sparse(self) -> Any:
        """Return the matrix, in compressed rows and in double precision."""
        return scipy.sparse.csr_array(self.dense())

    @property
    def size(self) -> int:
        """The number of entries, zeros included."""
        return math.prod(self.shape)

    @cached_property
    def nonzeros(self) -> int:
        """How many entries are not known to be zero."""
        if isinstance(self, Dense):
            return int(np.count_nonzero(self.matrix))
        return self.size if self.is_implicit else self.cost or self.shape[0]

    @property
    def frobenius(self) -> float | None:
        """The Frobenius norm, if it is known."""
        return None


class Identity(Factor):
    """The identity. It returns its argument, not a copy."""

    cost = 0
    is_isometry = is_identity = True

    def __init__(self, order: int, dtype: DType | None = None) -> None:
        self.shape, self.dtype, self.weak = (order, order), np.dtype(dtype), dtype is None

    def right(self, X: Array) -> Array:
        return X

    def sparse(self) -> Any:
        return diagonal_matrix(np.ones(self.shape[0], double_dtype(self.dtype)))

    @property
    def T(self) -> Factor:
        return self

    def _conjugate(self) -> Factor:
        return self

    @property
    def frobenius(self) -> float:
        return math.sqrt(self.shape[0])


class Scaling(Factor):
    """A diagonal matrix."""

    def __init__(self, entries: Array) -> None:
        self.entries, self.dtype = entries, entries.dtype
        self.shape, self.cost = (len(entries), len(entries)), len(entries)

    def left(self, X: Array) -> Array:
        return np.multiply(self.entries[:, None], X)

    def right(self, X: Array) -> Array:
        return np.multiply(X, self.entries)

    @property
    def T(self) -> Factor:
        return self

    def _conjugate(self) -> Factor:
        return Scaling(self.entries.conj())

    def sparse(self) -> Any:
        return diagonal_matrix(self.entries.astype(double_dtype(self.dtype)))

    @property
    def frobenius(self) -> float:
        return norm(self.entries)


class Dense(Factor):
    """A dense matrix."""

    def __init__(self, matrix: Array, *, is_isometry: bool = False) -> None:
        self.matrix, self._transposed, self.is_isometry = matrix, matrix.T, is_isometry
        self.shape, self.dtype, self.cost = matrix.shape, matrix.dtype, matrix.size

    def left(self, X: Array) -> Array:
        return self.matrix.dot(X) if X.ndim == 2 else self.matrix @ X  # dot has less overhead

    def right(self, X: Array) -> Array:
        if X.ndim <= 2:
            return X.dot(self._transposed)
        return on_each_vector(self.right, X)

    @property
    def T(self) -> Factor:
        return Dense(self._transposed)

    def _conjugate(self) -> Factor:
        return Dense(self.matrix.conj(), is_isometry=self.is_isometry)

    def dense(self) -> Array:
        return self.matrix.astype(double_dtype(self.dtype), copy=False)

    @cached_property
    def frobenius(self) -> float:
        return norm(self.matrix.ravel("K"))


class Sparse(Factor):
    """A sparse matrix, in compressed rows."""

    def __init__(self, matrix: Any) -> None:
        self.matrix = matrix.tocsr()
        self.shape, self.dtype, self.cost = matrix.shape, matrix.dtype, matrix.nnz

    def left(self, X: Array) -> Array:
        return self.matrix @ X if X.ndim == 2 else super().left(X)

    def right(self, X: Array) -> Array:
        return sparse_times(self.matrix, X)

    @property
    def T(self) -> Factor:
        return Sparse(self.matrix.T)

    def _conjugate(self) -> Factor:
        return Sparse(self.matrix.conj())

    def dense(self) -> Array:
        return self.sparse().toarray()

    def sparse(self) -> Any:
        return scipy.sparse.csr_array(self.matrix, dtype=double_dtype(self.dtype))

    @cached_property
    def frobenius(self) -> float:
        return norm(self.matrix.data)


class Implicit(Factor):
    """An operator, used as the matrix on its flattened arrays."""

    is_implicit = True

    def __init__(self, op: Operator) -> None:
        self.op, self.shape, self.cost = op, op.shape, 8 * max(op.shape)  # as if it were sparse
        self.dtype, self.weak = typed(op)

    def right(self, X: Array) -> Array:
        return self.op._forward(X)

    @property
    def T(self) -> Factor:
        return Implicit(self.op.T)

    @cached_property
    def H(self) -> Factor:
        return Implicit(self.op.H)

    def _conjugate(self) -> Factor:
        return Implicit(self.op.conj())


def read_matrix(value: Any, name: str) -> Factor:
    """Check and copy a dense or sparse matrix, and notice if it is diagonal."""
    sparse = issparse(value)
    matrix = value if sparse else as_finite(value, name)
    if matrix.ndim != 2:
        hint = "; for a diagonal use np.diag, for a row v[None, :]" if matrix.ndim == 1 else ""
        raise ValueError(f"{name} has shape {matrix.shape}; expected a matrix{hint}")
    if sparse:
        coo = as_coordinates(value, name)
        return from_matrix(scipy.sparse.csr_array((coo.data, coo.coords), shape=coo.shape))
    return from_matrix(frozen(matrix))


def from_matrix(matrix: Any) -> Factor:
    """Return the cheapest kind of factor for a dense or sparse matrix, without copying it."""
    sparse = issparse(matrix)
    m, n = matrix.shape
    if m == n and (sparse or m < 2 or not (matrix[0, 1] or matrix[1, 0])):
        diagonal = matrix.diagonal()
        if np.count_nonzero(stored_entries(matrix)) == np.count_nonzero(diagonal):
            return Identity(n, matrix.dtype) if (diagonal == 1).all() else Scaling(diagonal.copy())
    return Sparse(matrix) if sparse else Dense(matrix)


def multiply(F: Factor, G: Factor) -> Factor | None:
    """Return F G as one factor, unless that would be dearer to apply than the two in turn."""
    dtype, weak = promote([(F.dtype, F.weak), (G.dtype, G.weak)])
    for one, other in ((F, G), (G, F)):
        if one.is_identity and (other.dtype, other.weak) == (dtype, weak):
            return other
    if F.is_implicit or G.is_implicit:
        return None
    dense = isinstance(F, Dense) or isinstance(G, Dense)
    if dense and F.shape[0] * G.shape[1] > 2 * (F.cost + G.cost):
        return None
    if not dense and _fill(F, G) > 16 * (F.cost + G.cost + F.shape[1]):
        return None
    return from_matrix((_stored(F) @ _stored(G)).astype(dtype, copy=False))


def _stored(F: Factor) -> Any:
    return F.matrix if isinstance(F, Dense | Sparse) else F.sparse()


def diagonal_matrix(entries: Array) -> Any:
    """Return a diagonal matrix in compressed rows, without its zeros. A mask gives ones."""
    return scipy.sparse.diags_array(1.0 * entries, format="csr")


def _fill(F: Factor, G: Factor) -> int:
    """Bound the nonzeros in a sparse product."""
    return int(np.diff(_stored(G).indptr)[_stored(F).indices].sum(dtype=np.int64))


def sparse_times(M: Any, X: Array) -> Array:
    """Multiply each vector along the last axis by a sparse matrix."""
    if X.ndim == 1:
        return M @ X
    if X.ndim > 2:
        return on_each_vector(partial(sparse_times, M), X)
    # SciPy multiplies only from the left. Transposing a few rows at a time stays in the cache.
    result = np.empty((len(X), M.shape[0]), np.promote_types(X.dtype, M.dtype))
    height = max(32, 2**15 // max(*M.shape, 1))
    for i in range(0, len(X), height):
        result[i : i + height] = (M @ X[i : i + height].T).T
    return result
