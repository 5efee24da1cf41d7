"""Making equal factors one object, and adding and stacking factors."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from .._arrays import Array, epsilon
from ..operators.composite import times
from ..operators.factors import Dense, Factor, Identity, Implicit, Scaling, Sparse, from_matrix
from .noise import added_up
from .sizes import Measure

#: A matrix-free factor with at most this many entries is formed at once.
_SMALL = 2**18
#: The entries in a fingerprint. Masked copies of one matrix must differ in some of them.
_SAMPLES = 31


class Pool:
    """Gives each factor its simplest kind, and equal factors one object."""

    def __init__(self) -> None:
        self._by_sample: dict[Any, list[Factor]] = {}
        self._seen: dict[Factor, tuple[complex, Factor]] = {}

    def simplest(self, F: Factor) -> tuple[complex, Factor]:
        """Return c and G with F = c G, up to rounding."""
        if F not in self._seen:
            c, G = _simplified(F)
            alike = self._by_sample.setdefault(fingerprint(G), [])
            twin = next((other for other in alike if are_equal(G, other)), None)
            alike += [] if twin else [G]
            self._seen[F] = c, twin or G
        return self._seen[F]


def _simplified(F: Factor) -> tuple[complex, Factor]:
    if isinstance(F, Implicit) and F.size <= _SMALL:
        F = from_matrix(F.dense() if F.weak else F.dense().astype(F.dtype))
    if F.is_sum and not (isinstance(F, Scaling) and (F.abs_sum == abs(F.entries)).all()):
        return 1, F
    if isinstance(F, Scaling) and (F.entries == F.entries[0]).all():
        return F.entries[0].item(), Identity(F.shape[0])
    if isinstance(F, Dense) and _is_nearly_hermitian(F.matrix):
        return 1, Dense((F.matrix + F.matrix.conj().T) / 2)
    return 1, F


def _is_nearly_hermitian(M: Array) -> bool:
    """Tell whether M differs from Mᴴ, but by no more than the rounding errors of a product."""
    tolerance = 8 * epsilon(M.dtype)
    if M.shape[0] != M.shape[1] or len(M) < 2:
        return False
    first, difference = abs(M[0]).max(), abs(M[0] - M[:, 0].conj())
    if difference.max() > 1e3 * tolerance * first:  # most matrices end here
        return False
    if np.array_equal(M, M.conj().T):
        return False
    roots = np.sqrt(abs(M).max(axis=1))
    return bool((abs(M - M.conj().T) <= np.outer(tolerance * roots, roots)).all())


def fingerprint(F: Factor) -> Hashable:
    """Return a key that equal factors share, and conjugate ones, but few others."""
    if isinstance(F, Dense):
        return F.shape, *F.matrix.flat[:: F.matrix.size // _SAMPLES + 1].real.tolist()
    return F.op if isinstance(F, Implicit) else F.shape


def are_equal(F: Factor, G: Factor) -> bool:
    """Tell whether two factors are of one kind and have the same entries."""
    if F is G or type(F) is not type(G) or F.shape != G.shape:
        return F is G
    if isinstance(F, Implicit) and isinstance(G, Implicit):
        return F.op is G.op
    if isinstance(F, Dense):
        return np.array_equal(F.dense(), G.dense())
    if isinstance(F, Scaling | Sparse):
        return (F.sparse() != G.sparse()).nnz == 0
    return F.is_identity


def added(scaled: Sequence[tuple[complex, Factor]]) -> Factor:
    """Return Σ c F."""
    add = partial(added_up, eps=max(epsilon(F.dtype) for _, F in scaled))
    return _combined(scaled, add, add)


def stacked(scaled: Sequence[tuple[complex, Factor]], axis: int) -> Factor:
    """Return the c F one above the other (axis 0) or side by side (axis 1)."""
    sparse = scipy.sparse.hstack if axis else scipy.sparse.vstack
    return _combined(scaled, lambda parts: np.concatenate(parts, axis), sparse)


def _combined(scaled: Sequence[tuple[complex, Factor]], dense: Any, sparse: Any) -> Factor:
    """Combine the matrices, and likewise the sizes of their entries."""
    measure, entries = Measure(), sum(F.size for _, F in scaled)
    stored = sum(F.size for _, F in scaled if isinstance(F, Dense))
    if entries <= _SMALL / 64 or stored > entries / 10:
        matrix = dense([c * F.dense() for c, F in scaled])
        sizes = dense([abs(c) * measure.dense(F) for c, F in scaled])
    else:
        matrix = sparse([times(c, F.sparse()) for c, F in scaled]).tocsr()
        sizes = sparse([times(abs(c), measure.compressed(F)) for c, F in scaled]).tocsr()
    F = from_matrix(matrix)
    if not isinstance(F, Dense | Sparse):
        F, sizes = Scaling(matrix.diagonal()), sizes.diagonal()
    F.abs_sum, F.has_noise = sizes, measure.found_noise
    return F
