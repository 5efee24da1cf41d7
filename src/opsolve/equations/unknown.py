"""The unknowns, one class for each way to store them."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Mapping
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
from .identity import Identified
from .sparse import SparseExpression
from .words import with_hints

#: Keywords of other libraries' variables, and what to write for them.
_INSTEAD = {
    **dict.fromkeys(
        ("dtype", "complex", "real"),
        "none, since it takes its dtype from the data. Real() keeps it real beside complex data",
    ),
    "symmetric": "the structure Symmetric()",
    "hermitian": "the structure Hermitian()",
    "diag": "the structure Diagonal()",
    **dict.fromkeys(("nonneg", "pos", "bounds"), "a constraint in solve: subject_to=[X >= 0]"),
    "PSD": "Symmetric(), and a constraint in solve: subject_to=[X >> 0]",
}


class Unknown(Identified, Expression):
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
    #: A subclass may use the first of these names for its own ends.
    storage = _storage = "dense"
    #: The class that was called, if the storage has put another in its place.
    _called: type[Unknown] | None = None

    @with_hints("Unknown", _INSTEAD)
    def __init__(
        self,
        shape: Any,
        structure: Structure | None = None,
        storage: str = "dense",
        *,
        name: str | None = None,
    ) -> None:
        if not isinstance(storage, str) or storage not in ("dense", *_STORAGES):
            raise ValueError(f"storage is {storage!r}; expected 'dense', 'sparse' or 'lowrank'")
        if is_scalar(shape) and is_scalar(structure):
            raise TypeError(
                f"structure is {structure}; expected a structure. "
                f"A shape is one tuple: Unknown(({shape}, {structure}))"
            )
        if storage != self._storage:
            called: type = type(self)
            self.__class__ = _with_storage(called, storage)
        serial = next(self._serials)
        self.name = f"X{serial}" if name is None else str(name)
        Expression.__init__(self, {}, 0, _shapes.as_shape(shape, "shape"), self.name)
        self.structure = as_structure(structure, "structure")
        for member in self.structure._members if self.structure else ():
            member._check(self.shape)
        self._set_up_storage()

    def _set_up_storage(self) -> None:
        """Check what the storage needs."""

    def _maker(self) -> tuple[Callable[..., type], tuple[Any, ...]]:
        return _with_storage, (self._called or type(self), self._storage)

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
        storage = "" if self._storage == "dense" else f", storage={self._storage!r}"
        return f"Unknown({self.shape}{structure}{storage}, name={self.name!r})"


class _SparseUnknown(Unknown, SparseExpression):
    storage = _storage = "sparse"

    def _set_up_storage(self) -> None:
        self._positions = stored_entries(self.structure, self.shape)
        assert self.structure
        self._on_entries = Stored(self.structure, self.shape, self._positions)

    @property
    def _stored_structure(self) -> Structure | None:
        return self._on_entries or None


class _LowRankUnknown(Unknown, FactoredExpression):
    storage = _storage = "lowrank"

    def _set_up_storage(self) -> None:
        is_mirrored = self.structure is None or isinstance(self.structure, Symmetric | Hermitian)
        if len(self.shape) != 2 or not np.prod(self.shape) or not is_mirrored:
            raise ValueError(
                f"storage='lowrank' was given with shape {self.shape} and structure "
                f"{self.structure!r}; expected a matrix, and at most Symmetric() or Hermitian()"
            )


_STORAGES: dict[str, type[Unknown]] = {"sparse": _SparseUnknown, "lowrank": _LowRankUnknown}


@functools.cache
def _with_storage(called: type[Unknown], storage: str) -> type[Unknown]:
    """Return the class that adds a storage to `Unknown`, or to a subclass of it."""
    if storage == called._storage:
        return called
    if called is Unknown:
        return _STORAGES[storage]
    return type(called.__name__, (called, _STORAGES[storage]), {"_called": called})
