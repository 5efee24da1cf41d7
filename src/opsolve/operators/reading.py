"""What an operator declares about itself. The layers above look inside operators only so."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, TypeVar

from .._arrays import Array
from .._shapes import Axes, MatrixShape, Shape

if TYPE_CHECKING:
    from .base import Operator
    from .factors import Factor

T_co = TypeVar("T_co", covariant=True)


class Cell(NamedTuple):
    """An operator in a grid, with its place in the flat output and the flat input."""

    rows: slice
    columns: slice
    op: Operator


class Reader(Protocol[T_co]):
    """One method for each kind of operator. `read` calls the one that applies."""

    def product(self, scale: complex, factors: Sequence[Factor]) -> T_co:
        """Read scale · kron(factors)."""

    def weights(self, W: Array) -> T_co:
        """Read X ↦ W ∘ X."""

    def sparse(self, matrix: Any) -> T_co:
        """Read a sparse matrix on the flat input, which picks, repeats or adds up entries."""

    def transpose(self, shape: Shape, axes: Axes) -> T_co:
        """Read X ↦ X.transpose(axes)."""

    def conjugate(self, size: int) -> T_co:
        """Read X ↦ conj(X)."""

    def sum(self, terms: Sequence[tuple[complex, Operator]]) -> T_co:
        """Read Σ cⱼ Lⱼ."""

    def chain(self, operands: Sequence[Operator]) -> T_co:
        """Read L₁ L₂ ⋯ Lₖ."""

    def grid(self, cells: Sequence[Cell], shape: MatrixShape) -> T_co:
        """Read a block matrix of this shape."""

    def opaque(self, op: Operator) -> T_co:
        """Read an operator of which only the products are known."""


def is_built_in(op: Operator) -> bool:
    """Tell this package's classes from a user's subclasses, which may do anything."""
    return type(op).__module__.startswith("opsolve.")


def read(op: Operator, reader: Reader[T_co]) -> T_co:
    """Show an operator to a reader. A user's subclass is opaque."""
    return op._declare(reader) if is_built_in(op) else reader.opaque(op)
