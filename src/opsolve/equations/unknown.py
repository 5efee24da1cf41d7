"""The unknowns, and the three ways to store them."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Mapping
from typing import Any

from .. import _shapes
from .._arrays import Array, is_scalar
from .._shapes import Shape
from ..operators.base import Operator
from ..operators.convert import reshaped
from ..operators.kronecker import identity
from ..structures.base import Structure, as_structure
from ..structures.patterns import Stored
from ..structures.symmetries import Hermitian, Symmetric
from .expression import Expression, overridable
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
    _positions: Array

    @with_hints("Unknown", _INSTEAD)
    def __init__(
        self,
        shape: Any,
        structure: Structure | None = None,
        storage: str = "dense",
        *,
        name: str | None = None,
    ) -> None:
        if not isinstance(storage, str) or storage not in ("dense", "sparse", "lowrank"):
            raise ValueError(f"storage is {storage!r}; expected 'dense', 'sparse' or 'lowrank'")
        if is_scalar(shape) and is_scalar(structure):
            raise TypeError(
                f"structure is {structure}; expected a structure. "
                f"A shape is one tuple: Unknown(({shape}, {structure}))"
            )
        serial = next(self._serials)
        self.name = f"X{serial}" if name is None else str(name)
        Expression.__init__(self, {}, 0, _shapes.as_shape(shape, "shape"), self.name)
        self.structure = as_structure(structure, "structure")
        for operand in self.structure._operands if self.structure else ():
            operand._check(self.shape)
        self._storage = storage
        #: The structure, on what is stored.
        self._stored_structure = self.structure
        stored = self.shape
        if storage == "sparse":
            on_entries = Stored(self.structure, self.shape)
            self._positions, self._stored_structure = on_entries.positions, on_entries or None
            stored = self._positions.shape
        is_mirrored = self.structure is None or isinstance(self.structure, Symmetric | Hermitian)
        if storage == "lowrank" and not (len(self.shape) == 2 and all(self.shape) and is_mirrored):
            raise ValueError(
                f"storage='lowrank' was given with shape {self.shape} and structure "
                f"{self.structure!r}; expected a matrix, and at most Symmetric() or Hermitian()"
            )
        self._identity_map = reshaped(identity(stored or (1,)), stored, stored)

    @overridable
    def storage(self) -> str:
        """How its value is stored: "dense", "sparse" or "lowrank"."""
        return self._storage

    @property
    def _linear(self) -> Mapping[Unknown, Operator]:
        return {self: self._identity_map}

    @property
    def _stored_shape(self) -> Shape:
        return self._identity_map.input_shape

    def _as_stored(self) -> Expression:
        # Keeping it would make a cycle of references, which delays the freeing of a large pattern.
        kind = FactoredExpression if self._storage == "lowrank" else Expression
        stored = kind(self._linear, 0, self._stored_shape, self._text)
        if self._storage == "sparse":
            return SparseExpression(stored, self._positions, self.shape, self._text)
        return stored

    def __repr__(self) -> str:
        structure = f", {self.structure!r}" if self.structure else ""
        storage = "" if self._storage == "dense" else f", storage={self._storage!r}"
        return f"Unknown({self.shape}{structure}{storage}, name={self.name!r})"


def _by_storage(name: str) -> Callable[..., Any]:
    @functools.wraps(getattr(Expression, name))
    def method(self: Unknown, *args: Any, **options: Any) -> Any:
        return getattr(self._as_stored(), name)(*args, **options)

    return method


# An unknown leaves to its storage each method that some storage has its own version of.
for _name, _own in (vars(SparseExpression) | vars(FactoredExpression)).items():
    if callable(_own) and _name in vars(Expression).keys() - {"__init__"}:
        setattr(Unknown, _name, _by_storage(_name))
