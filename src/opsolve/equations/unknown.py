"""The unknowns, one class for each way to store them."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from .. import _shapes
from .._arrays import is_scalar
from ..operators.base import Operator
from ..operators.convert import reshaped
from ..operators.kronecker import identity
from ..structures.base import Structure, as_structure
from ..structures.stored import Stored, stored_entries
from ..structures.symmetries import Hermitian, Symmetric
from .expression import Expression
from .factored import FactoredExpression
from .sparse import SparseExpression


class Unknown(Expression):
    """A matrix, vector or tensor to solve for. It takes its dtype from the data.

    Parameters
    ----------
    shape : int or tuple of int
    structure : Structure, optional
        The set in which it lies.
    name : str, optional
        What messages call it.
    storage : {"dense", "sparse", "lowrank"}, optional
        With ``"sparse"``, only the entries that the structure's `Pattern`, `Banded` or `Diagonal`
        allows are stored, and its value is a ``csr_array``. With ``"lowrank"``, it solves a
        Sylvester, Lyapunov or Stein equation, and its value is a `LowRank`. See :doc:`/large`.

    See Also
    --------
    Expression : What can be built from it.
    solve

    Examples
    --------
    >>> from opsolve import Symmetric, Unknown
    >>> Unknown((3, 3), Symmetric(), name="K")
    Unknown((3, 3), Symmetric(), name='K')
    """

    _serials = itertools.count(1)

    def __new__(
        cls, shape: Any = (), structure: Any = None, storage: str = "dense", **_: Any
    ) -> Unknown:
        """Choose the class that suits the storage."""
        kinds = {"dense": cls, "sparse": _SparseUnknown, "lowrank": _LowRankUnknown}
        if not isinstance(storage, str) or storage not in kinds:
            raise ValueError(f"storage is {storage!r}; expected 'dense', 'sparse' or 'lowrank'")
        return object.__new__(kinds[storage])

    def __init__(
        self,
        shape: Any,
        structure: Structure | None = None,
        storage: str = "dense",
        *,
        name: str | None = None,
    ) -> None:
        if is_scalar(shape) and is_scalar(structure):
            raise TypeError(
                f"structure is {structure}; expected a structure. "
                f"A shape is one tuple: Unknown(({shape}, {structure}))"
            )
        self._serial, self.storage = next(self._serials), storage
        self.name = f"X{self._serial}" if name is None else str(name)
        Expression.__init__(self, {}, 0, _shapes.as_shape(shape, "shape"), self.name)
        self.structure = as_structure(structure, "structure")
        for member in self.structure._members if self.structure else ():
            member._check(self.shape)
        self._set_up()

    def _set_up(self) -> None:
        """Check what the storage needs."""

    @property
    def _stored_structure(self) -> Structure | None:
        """The structure, on what is stored."""
        return self.structure

    @property
    def _linear(self) -> Mapping[Unknown, Operator]:
        shape = self._stored_shape
        return {self: reshaped(identity(shape or (1,)), shape, shape)}

    def __repr__(self) -> str:
        structure = f", {self.structure!r}" if self.structure else ""
        storage = "" if self.storage == "dense" else f", storage={self.storage!r}"
        return f"Unknown({self.shape}{structure}{storage}, name={self.name!r})"


class _SparseUnknown(Unknown, SparseExpression):
    def _set_up(self) -> None:
        self._positions = stored_entries(self.structure, self.shape)
        assert self.structure
        self._on_entries = Stored(self.structure, self.shape, self._positions)

    @property
    def _stored_structure(self) -> Structure | None:
        return self._on_entries or None


class _LowRankUnknown(Unknown, FactoredExpression):
    def _set_up(self) -> None:
        is_mirrored = self.structure is None or isinstance(self.structure, Symmetric | Hermitian)
        if len(self.shape) != 2 or not np.prod(self.shape) or not is_mirrored:
            raise ValueError(
                f"storage='lowrank' was given with shape {self.shape} and structure "
                f"{self.structure!r}; expected a matrix, and at most Symmetric() or Hermitian()"
            )
