"""The structures that tie entries to each other."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .._arrays import Array, Pair
from .._shapes import Shape
from ..operators.entrywise import find
from .base import Outline, Structure
from .ties import Pin, Tie, entry_numbers


class Invariance(Structure):
    """A rigid motion of the entries leaves X as it is, but for a sign or a conjugation.

    The motion is a transposition, a half turn, both, or a shift, which may wrap round the edges.
    """

    _transposes = _turns = _wraps = _conjugate = False
    _shift, _sign = (0, 0), 1

    def _moved(self, i: Array, j: Array, shape: Shape, steps: int) -> Pair:
        """Return the flat positions to which entries move, and which of them stay in the matrix."""
        (m, n), (down, right) = shape, self._shift
        i, j = (j, i) if self._transposes else (i + steps * down, j + steps * right)
        if self._turns:
            i, j = m - 1 - i, n - 1 - j
        if self._wraps:
            i, j = i % m, j % n
        return i * n + j, (i >= 0) & (i < m) & (j >= 0) & (j < n)

    def _conditions(self, entry: Array) -> list[Tie]:
        i, j = np.indices(entry.shape, entry.dtype, sparse=True)  # type: ignore[misc]
        partner, is_inside = self._moved(i, j, entry.shape, 1)
        return [Tie(entry[is_inside], partner[is_inside])]

    def _stored_conditions(self, shape: Shape, stored: Array) -> Iterator[Tie | Pin]:
        """State the set on the vector of the entries at these sorted flat positions."""
        entry, (i, j) = entry_numbers(stored.shape), np.divmod(stored, shape[1])
        for steps in (1, -1) if any(self._shift) else (1,):  # a reflection is its own inverse
            moved, is_inside = self._moved(i, j, shape, steps)
            partner, is_stored = find(stored, moved)
            is_tied = is_inside & is_stored
            yield Tie(entry[is_tied], entry[partner[is_tied]], self._sign, self._conjugate)
            yield Pin(entry[is_inside & ~is_stored])  # a partner that is not stored is zero


class Mirror(Invariance):
    """X = sign · Xᵀ, or sign · Xᴴ."""

    _needs, _transposes = "square", True

    def __init__(self) -> None:
        self._outline = Outline(self._sign, self._conjugate)

    def _conditions(self, entry: Array) -> list[Tie]:
        return [Tie(entry, entry.T, self._sign, self._conjugate, is_reflection=True)]


class Symmetric(Mirror):
    """X = Xᵀ, without conjugation.

    Examples
    --------
    >>> from opsolve import Symmetric, Unknown, solve
    >>> X = Unknown((2, 2), Symmetric())
    >>> solve(X == [[1, 2], [4, 7]]).x.round(12) + 0
    array([[1., 3.],
           [3., 7.]])
    """


class SkewSymmetric(Mirror):
    """X = −Xᵀ, without conjugation.

    Examples
    --------
    >>> from opsolve import SkewSymmetric, Unknown, solve
    >>> X = Unknown((2, 2), SkewSymmetric())
    >>> solve(X == [[1, 2], [4, 7]]).x.round(12) + 0
    array([[ 0., -1.],
           [ 1.,  0.]])
    """

    _sign = -1


class Hermitian(Mirror):
    """X = Xᴴ. With real data this is `Symmetric`.

    Examples
    --------
    >>> from opsolve import Hermitian, Unknown, solve
    >>> X = Unknown((2, 2), Hermitian())
    >>> solve(X == [[1 + 1j, 2j], [0, 3]]).x.round(12) + 0
    array([[1.+0.j, 0.+1.j],
           [0.-1.j, 3.+0.j]])
    """

    _conjugate = True


class SkewHermitian(Mirror):
    """X = −Xᴴ. With real data this is `SkewSymmetric`.

    Examples
    --------
    >>> from opsolve import SkewHermitian, Unknown, solve
    >>> X = Unknown((2, 2), SkewHermitian())
    >>> solve(X == [[1 + 1j, 2j], [0, 3]]).x.round(12) + 0
    array([[0.+1.j, 0.+1.j],
           [0.+1.j, 0.+0.j]])
    """

    _sign = -1
    _conjugate = True


class Centrosymmetric(Invariance):
    """X = J X J, where J reverses the order: a half turn leaves X as it is.

    Examples
    --------
    >>> from opsolve import Centrosymmetric, Unknown, solve
    >>> X = Unknown((2, 2), Centrosymmetric())
    >>> solve(X == [[1, 2], [4, 7]]).x.round(12) + 0
    array([[4., 3.],
           [3., 4.]])
    """

    _turns = True


class Persymmetric(Invariance):
    """X = J Xᵀ J, where J reverses the order: X is symmetric about its antidiagonal.

    Examples
    --------
    >>> from opsolve import Persymmetric, Unknown, solve
    >>> X = Unknown((2, 2), Persymmetric())
    >>> solve(X == [[1, 2], [4, 7]]).x.round(12) + 0
    array([[4., 2.],
           [4., 4.]])
    """

    _needs = "square"
    _transposes = _turns = True


class Toeplitz(Invariance):
    """X is constant along each diagonal. It need not be square.

    Examples
    --------
    >>> from opsolve import Toeplitz, Unknown, solve
    >>> X = Unknown((2, 3), Toeplitz())
    >>> solve(X == [[1, 2, 3], [4, 7, 8]]).x.round(12) + 0
    array([[4., 5., 3.],
           [4., 4., 5.]])
    """

    _shift = 1, 1


class Hankel(Invariance):
    """X is constant along each antidiagonal. It need not be square.

    Examples
    --------
    >>> from opsolve import Hankel, Unknown, solve
    >>> X = Unknown((2, 3), Hankel())
    >>> solve(X == [[1, 2, 3], [4, 7, 8]]).x.round(12) + 0
    array([[1., 3., 5.],
           [3., 5., 8.]])
    """

    _shift = 1, -1


class Circulant(Invariance):
    """Each row of X is the row above, rotated one place to the right.

    Examples
    --------
    >>> from opsolve import Circulant, Unknown, solve
    >>> X = Unknown((2, 2), Circulant())
    >>> solve(X == [[1, 2], [4, 7]]).x.round(12) + 0
    array([[4., 3.],
           [3., 4.]])
    """

    _needs = "square"
    _shift, _wraps = (1, 1), True


class Real(Invariance):
    """X is real, though the data are complex. The answer keeps their dtype.

    Examples
    --------
    >>> from opsolve import Real, Unknown, solve
    >>> X = Unknown((2, 2), Real())
    >>> solve(X == [[1 + 1j, 2j], [0, 3]]).x.round(12) + 0
    array([[1.+0.j, 0.+0.j],
           [0.+0.j, 3.+0.j]])
    """

    _needs, _conjugate = "any", True

    def _conditions(self, entry: Array) -> list[Tie]:
        return [Tie(entry, entry, conjugate=True)]
