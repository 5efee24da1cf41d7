"""The structures that pin entries to values."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np

from .._arrays import Array, DType, as_count, as_finite, frozen
from .._shapes import Shape
from .base import Outline, Structure
from .ties import Pin


class Pinning(Structure):
    """A structure that ties no entries to each other."""

    @property
    def _outline(self) -> Outline:
        return Outline()


class Fixed(Pinning):
    """``X[where] = values``.

    With `Symmetric`, fixing an entry fixes its mirror image too. Values that should be equal may
    differ by rounding errors; one of them is then used for both.

    Parameters
    ----------
    where : index
        Any NumPy index: ``np.s_[:3, :3]``, ``(rows, columns)``, ``np.ix_(...)`` or a mask.
    values : array_like
        They broadcast to the shape of ``X[where]``, as in an assignment. For a mask M and a full
        matrix X0, that is ``Fixed(M, X0[M])``.

    Examples
    --------
    >>> import numpy as np
    >>> from opsolve import Fixed, Unknown, solve
    >>> X = Unknown((2, 2), Fixed(np.s_[0, :], [8, 9]))
    >>> solve(X == [[1, 2], [3, 4]]).x.round(12)
    array([[8., 9.],
           [3., 4.]])
    """

    _needs = "any"

    def __init__(self, where: Any, values: Any) -> None:
        self._where = copy.deepcopy(where)
        self._values = frozen(as_finite(values, "values"))
        self._weak = type(values) in (int, float, complex)

    @property
    def _types(self) -> list[tuple[DType, bool]]:
        return [(self._values.dtype, self._weak)]

    def _conditions(self, entry: Array) -> list[Pin]:
        return [Pin(*self._spread(entry))]

    def _spread(self, entry: Array) -> tuple[Array, Array]:
        """Return ``entry[where]``, and the values in the same shape."""
        if _is_integer_mask(self._where, entry.shape):
            raise TypeError(
                "where holds the integers 0 and 1 in Fixed(where, values), which would index rows; "
                "expected a boolean mask, such as where.astype(bool)"
            )
        try:
            where = np.asarray(entry[self._where])
        except IndexError as error:
            raise ValueError(
                f"where does not fit in Fixed(where, values): {error}; "
                f"expected an index into shape {entry.shape}"
            ) from None
        values = np.empty(where.shape, self._values.dtype)
        try:
            values[...] = self._values
        except ValueError:
            raise ValueError(
                f"values has shape {self._values.shape} in Fixed(where, values); "
                f"expected {where.shape}, the shape of X[where]"
            ) from None
        return where, values

    def __repr__(self) -> str:
        return f"Fixed(…, values of shape {self._values.shape})"


def _is_integer_mask(where: Any, shape: Shape) -> bool:
    if len(shape) < 2 or not isinstance(where, np.ndarray | list):
        return False
    where = np.asarray(where)
    return where.shape == shape and where.dtype.kind in "iu" and bool(np.isin(where, (0, 1)).all())


class Pattern(Pinning):
    """X is zero wherever ``mask`` is false.

    Parameters
    ----------
    mask : array_like or sparse matrix
        It has the shape of X. Any nonzero counts as true.

    Examples
    --------
    >>> from opsolve import Pattern, Unknown, solve
    >>> X = Unknown((2, 2), Pattern([[True, False], [True, True]]))
    >>> solve(X == [[1, 2], [3, 4]]).x.round(12)
    array([[1., 0.],
           [3., 4.]])
    """

    _needs = "any"

    def __init__(self, mask: Any) -> None:
        self._zero = as_finite(mask, "mask") == 0

    def _conditions(self, entry: Array) -> list[Pin]:
        if self._zero.shape != entry.shape:
            raise ValueError(
                f"mask has shape {self._zero.shape} in Pattern(mask); expected {entry.shape}"
            )
        return [Pin(entry[self._zero])]

    def __repr__(self) -> str:
        return f"Pattern(mask of shape {self._zero.shape})"


class Banded(Pinning):
    """X is zero outside a band around its diagonal.

    Parameters
    ----------
    lower, upper : int or None
        How many diagonals below and above the main one are free. None sets no limit, so
        ``Banded(0, None)`` is upper triangular.

    Examples
    --------
    >>> from opsolve import Banded, Unknown, solve
    >>> X = Unknown((2, 2), Banded(0, None))
    >>> solve(X == [[1, 2], [3, 4]]).x.round(12)
    array([[1., 2.],
           [0., 4.]])
    """

    def __init__(self, lower: int | None, upper: int | None) -> None:
        self._lower = None if lower is None else as_count(lower, "lower")
        self._upper = None if upper is None else as_count(upper, "upper")

    def _conditions(self, entry: Array) -> list[Pin]:
        m, n = entry.shape
        zero = np.zeros((m, n), bool)
        if self._lower is not None:
            zero |= np.tri(m, n, -min(self._lower, m) - 1, bool)
        if self._upper is not None:
            zero |= ~np.tri(m, n, min(self._upper, n), bool)
        return [Pin(entry[zero])]

    def __repr__(self) -> str:
        return f"Banded({self._lower}, {self._upper})"


class Diagonal(Banded):
    """X is zero off its diagonal. It need not be square.

    Examples
    --------
    >>> from opsolve import Diagonal, Unknown, solve
    >>> X = Unknown((2, 2), Diagonal())
    >>> solve(X == [[1, 2], [3, 4]]).x.round(12)
    array([[1., 0.],
           [0., 4.]])
    """

    def __init__(self) -> None:
        super().__init__(0, 0)

    def __repr__(self) -> str:
        return "Diagonal()"
