"""``@`` between an expression and a vector, a matrix, a stack of matrices or an operator."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse

from .. import _shapes
from .._arrays import Array, as_finite, as_numbers
from ..lowrank.equation import refuse
from ..operators.base import FOREIGN, Operator
from ..operators.convert import read_operator
from ..operators.factors import Dense, Sparse
from ..operators.kronecker import as_factor, on_columns
from .words import grouped_sum, text_of

if TYPE_CHECKING:
    from .expression import Expression

#: A stack of at most this many products A[k] X B[k] is kept as one product for each k.
_FEW = 64
#: A vector's coefficient with this many entries, and at most this share of nonzeros, is compressed.
_LARGE, _SPARSE_SHARE = 10**6, 1 / 8


def matmul(X: Expression, other: Any, *, on_left: bool) -> Expression:
    """Return other @ X, or X @ other, as NumPy would."""
    names = text_of(other), grouped_sum(X._text)
    text = " @ ".join(names if on_left else names[::-1])
    if on_left and isinstance(other, Operator) and not _shapes.is_flat(other.input_shape):
        is_by_columns = len(X.shape) == 2 and X.shape[0] == other.shape[1] != math.prod(X.shape)
        if not is_by_columns:
            return X._mapped_by(other, X)
    ndim = 2 if isinstance(other, FOREIGN) else np.ndim(other)
    if not (ndim and len(X.shape)):
        raise ValueError(
            f"cannot form {text} with shape {X.shape}; expected a matrix or a vector on "
            "both sides of @. For a scalar use *"
        )
    if ndim > 2:
        return _by_stack(X, as_finite(other, f"the stack in {text}"), on_left, text)._named(text)
    if ndim == 1:
        vector = as_numbers(other, f"the vector in {text}")
        other = vector[None] if on_left else vector[:, None]
    if isinstance(other, FOREIGN):
        other = read_operator(other, f"the operator in {text}")
        # One that is linear over the reals only has no matrix, and a vector needs none.
        if on_left and (len(X.shape) == 1 or (len(X.shape) == 2 and not other.clinear)):
            _check_lengths(X, other.shape[1], on_left, text)
            return X._through(on_columns(other, X.shape[1]) if len(X.shape) == 2 else other, text)
    F = as_factor(other, f"the matrix in {text}")
    assert F is not None
    F, axis = (F, max(len(X.shape) - 2, 0)) if on_left else (F.T, len(X.shape) - 1)
    _check_lengths(X, F.shape[1], on_left, text)
    if len(X.shape) == 1 and isinstance(F, Dense) and _is_mostly_zeros(F):
        F = Sparse(scipy.sparse.csr_array(F.matrix))
    shape = (*X.shape[:axis], *F.shape[: ndim - 1], *X.shape[axis + 1 :])
    return X._along(axis, F, text, shape)


def _is_mostly_zeros(F: Dense) -> bool:
    return F.cost >= _LARGE and int(np.count_nonzero(F.matrix != 0)) <= _SPARSE_SHARE * F.cost


def _check_lengths(X: Expression, length: int, on_left: bool, text: str) -> None:
    expected = X.shape[-2:][0] if on_left else X.shape[-1]
    if length != expected:
        hint = (
            f". If it acts on all the entries, write {grouped_sum(X._text)}.ravel(), or give it "
            f"their shape with asoperator(A, dims={X.shape})"
        )
        raise ValueError(
            f"shapes do not match in {text}: {X._text} has shape {X.shape}; expected "
            f"{expected} {'columns' if on_left else 'rows'} in its coefficient, not {length}"
            f"{hint if length == math.prod(X.shape) else ''}"
        )


def _by_stack(X: Expression, A: Array, on_left: bool, text: str) -> Expression:
    if any(each._storage == "lowrank" for each in X._linear):
        refuse(f"{text} has a stack of matrices", "one matrix on each side")
    _check_lengths(X, A.shape[-1 if on_left else -2], on_left, text)
    count = math.prod(A.shape[:-2])
    matrices = A.reshape(count, *A.shape[-2:])
    if X._layers and X.shape[:-2] == A.shape[:-2] and count:
        inner, firsts, first_on_left = X._layers
        layers: Any = [
            matmul(matmul(inner, first, on_left=first_on_left), M, on_left=on_left)
            for first, M in zip(firsts, matrices, strict=True)
        ]
        return np.stack(layers).reshape(A.shape[:-2] + layers[0].shape)  # type: ignore[return-value]
    left, right = ("...ij,j", "...ji,j") if len(X.shape) == 1 else ("...ij,...jk", "...jk,...ij")
    product: Any = np.einsum(left if on_left else right, A, X)
    if len(X.shape) == 2 and count <= _FEW:
        product._layers = X, matrices.copy(), on_left
    return product
