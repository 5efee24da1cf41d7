"""The magnitudes of an array: its entries' moduli, the lengths of groups, or its singular values.

Each norm here is the sum or the largest of such magnitudes. Its proximal map then changes those
alone, and keeps the phases, the directions or the singular vectors (Lewis, 1995).
"""

from __future__ import annotations

from typing import TypeAlias

import numpy as np

from .._arrays import Array, Function, quotients
from .._shapes import Axes

#: The axes that each group runs along, or None for the singular values of a matrix.
Grouping: TypeAlias = Axes | None


def decompose(V: Array, axes: Grouping) -> Lengths | SingularValues:
    """Return the magnitudes of an array."""
    return SingularValues(V) if axes is None else Lengths(V, axes)


def median_size(v: Array) -> float:
    """Return the median modulus of the entries that are not zero, or 0."""
    return float(np.median(abs(v[v != 0]))) if v.any() else 0.0


class Lengths:
    """The length of each group of entries. With no axes, each entry is a group."""

    def __init__(self, V: Array, axes: Axes) -> None:
        self._V, self._axes = V, axes
        self.sigma = np.sqrt(self._inner(V, V)) if axes else abs(V)

    def _inner(self, U: Array, V: Array) -> Array:
        return np.asarray((U.conj() * V).real.sum(self._axes, keepdims=True))

    def with_magnitudes(self, new: Array) -> Array:
        """Return the array that has these in their place."""
        return self._V * quotients(new, self.sigma)

    def derivative_root(self, new: Array, radial: Function) -> Function:
        """Return √D for the map to new magnitudes, given the same for the magnitudes alone."""
        unit, at_zero = quotients(self._V, self.sigma), radial(np.ones(new.shape))
        across = np.where(self.sigma > 0, np.sqrt(quotients(new, self.sigma)), at_zero)

        def root(E: Array) -> Array:
            along = self._inner(unit, E)
            return across * (E - along * unit) + radial(along) * unit

        return root


class SingularValues:
    """The singular values of a matrix."""

    def __init__(self, V: Array) -> None:
        self._U, self.sigma, self._VH = np.linalg.svd(V, full_matrices=False)

    def with_magnitudes(self, new: Array) -> Array:
        """Return the matrix that has these in their place."""
        return self._U * new @ self._VH

    def derivative_root(self, new: Array, radial: Function) -> Function:
        """Return √D. In the singular vectors, D holds divided differences (Candès et al., 2013)."""
        U, VH, sigma, at_ties = self._U, self._VH, self.sigma, radial(np.ones(new.shape))

        def divided(sign: int) -> Array:
            above, below = new[:, None] + sign * new, sigma[:, None] + sign * sigma
            ratios = quotients(abs(above), abs(below))
            return np.where(abs(below) > _TIE * sigma[0], np.sqrt(ratios), at_ties)

        hermitian, skew = divided(-1), divided(1)
        beyond = skew.diagonal()

        def root(E: Array) -> Array:
            right, left = E @ VH.conj().T, U.conj().T @ E
            core = left @ VH.conj().T
            H = (core + core.conj().T) / 2
            inside = hermitian * H
            np.fill_diagonal(inside, radial(H.diagonal().real))
            inside += skew * (core - H)
            return (U @ inside + (right - U @ core) * beyond) @ VH + U * beyond @ (left - core @ VH)

        return root


#: Singular values are equal if they differ by this part of the largest.
_TIE = 1e-10
