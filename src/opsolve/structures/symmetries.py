"""The structures that tie entries to each other."""

from __future__ import annotations

import numpy as np

from .._arrays import Array
from .._shapes import Shape
from .base import Outline, Partners, Structure
from .ties import Tie


class Mirror(Structure):
    """X = sign · Xᵀ, or sign · Xᴴ."""

    _needs = "square"
    _sign = 1
    _conjugate = False

    @property
    def _outline(self) -> Outline:
        return Outline(self._sign, self._conjugate)

    def _conditions(self, entry: Array) -> list[Tie]:
        return [Tie(entry, entry.T, self._sign, self._conjugate)]

    def _partners(self, i: Array, j: Array, shape: Shape) -> list[Partners]:
        return [Partners((j, i), self._sign, self._conjugate)]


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


class Centrosymmetric(Structure):
    """X = J X J, where J reverses the order: a half turn leaves X as it is.

    Examples
    --------
    >>> from opsolve import Centrosymmetric, Unknown, solve
    >>> X = Unknown((2, 2), Centrosymmetric())
    >>> solve(X == [[1, 2], [4, 7]]).x.round(12) + 0
    array([[4., 3.],
           [3., 4.]])
    """

    def _conditions(self, entry: Array) -> list[Tie]:
        return [Tie(entry, entry[::-1, ::-1])]

    def _partners(self, i: Array, j: Array, shape: Shape) -> list[Partners]:
        return [Partners((shape[0] - 1 - i, shape[1] - 1 - j))]


class Persymmetric(Structure):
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

    def _conditions(self, entry: Array) -> list[Tie]:
        return [Tie(entry, entry[::-1, ::-1].T)]

    def _partners(self, i: Array, j: Array, shape: Shape) -> list[Partners]:
        return [Partners((shape[0] - 1 - j, shape[1] - 1 - i))]


class Toeplitz(Structure):
    """X is constant along each diagonal. It need not be square.

    Examples
    --------
    >>> from opsolve import Toeplitz, Unknown, solve
    >>> X = Unknown((2, 3), Toeplitz())
    >>> solve(X == [[1, 2, 3], [4, 7, 8]]).x.round(12) + 0
    array([[4., 5., 3.],
           [4., 4., 5.]])
    """

    def _conditions(self, entry: Array) -> list[Tie]:
        return [Tie(entry[1:, 1:], entry[:-1, :-1])]

    def _partners(self, i: Array, j: Array, shape: Shape) -> list[Partners]:
        return [Partners((i + step, j + step)) for step in (1, -1)]


class Hankel(Structure):
    """X is constant along each antidiagonal. It need not be square.

    Examples
    --------
    >>> from opsolve import Hankel, Unknown, solve
    >>> X = Unknown((2, 3), Hankel())
    >>> solve(X == [[1, 2, 3], [4, 7, 8]]).x.round(12) + 0
    array([[1., 3., 5.],
           [3., 5., 8.]])
    """

    def _conditions(self, entry: Array) -> list[Tie]:
        return [Tie(entry[1:, :-1], entry[:-1, 1:])]

    def _partners(self, i: Array, j: Array, shape: Shape) -> list[Partners]:
        return [Partners((i + step, j - step)) for step in (1, -1)]


class Circulant(Structure):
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

    def _conditions(self, entry: Array) -> list[Tie]:
        return [Tie(entry, np.roll(entry, (1, 1), axis=(0, 1)))]

    def _partners(self, i: Array, j: Array, shape: Shape) -> list[Partners]:
        return [Partners(((i + step) % shape[0], (j + step) % shape[1])) for step in (1, -1)]


class Real(Structure):
    """X is real, though the data are complex. The answer keeps their dtype.

    Examples
    --------
    >>> from opsolve import Real, Unknown, solve
    >>> X = Unknown((2, 2), Real())
    >>> solve(X == [[1 + 1j, 2j], [0, 3]]).x.round(12) + 0
    array([[1.+0.j, 0.+0.j],
           [0.+0.j, 3.+0.j]])
    """

    _needs = "any"

    def _conditions(self, entry: Array) -> list[Tie]:
        return [Tie(entry, entry, conjugate=True)]

    def _partners(self, i: Array, j: Array, shape: Shape) -> list[Partners]:
        return [Partners((i, j), conjugate=True)]
