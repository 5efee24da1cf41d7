"""Several unknowns and several right sides: operators in a grid."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .. import _shapes
from .._arrays import Array, join, kind_of
from .._shapes import Shapes
from .base import Operator, T
from .composite import Composite, total
from .convert import read_operator
from .kronecker import Sandwich, as_factor
from .reading import Cell, Reader


class Block(Composite):
    """A grid of operators, stored by (row, column).

    Every row holds at least one. So does every column, unless the columns' widths are given.
    """

    def __init__(
        self,
        entries: Mapping[tuple[int, int], Operator],
        dims: Shapes,
        dimsd: Shapes,
        *,
        widths: Sequence[int] | None = None,
    ) -> None:
        super().__init__(list(entries.values()), dims, dimsd)
        self._entries = dict(entries)
        heights = {i: op.shape[0] for (i, _), op in entries.items()}
        found = {j: op.shape[1] for (_, j), op in entries.items()}
        self._widths = widths or [found[j] for j in range(len(found))]
        rows = _shapes.slices(heights[i] for i in range(len(heights)))
        columns = _shapes.slices(self._widths)
        self._row_spans, self._column_spans = rows, columns
        self._by_row: list[list[tuple[Operator, slice]]] = [[] for _ in rows]
        self._by_column: list[list[tuple[Operator, slice]]] = [[] for _ in columns]
        for (i, j), op in entries.items():
            self._by_row[i].append((op, columns[j]))
            self._by_column[j].append((op, rows[i]))

    def _forward(self, x: Array) -> Array:
        return join([total(op._forward(x[..., at]) for op, at in row) for row in self._by_row])

    def _backward(self, y: Array) -> Array:
        return join(
            [
                total(op._backward(y[..., at]) for op, at in column)
                if column
                else np.zeros((*y.shape[:-1], width), y.dtype)
                for column, width in zip(self._by_column, self._widths, strict=True)
            ]
        )

    def _adjoint(self) -> Operator:
        if not all(self._by_column):
            return super()._adjoint()
        entries = {(j, i): op._adjoint() for (i, j), op in self._entries.items()}
        return Block(entries, self._output_shape, self._input_shape)

    def _conjugate(self) -> Operator:
        entries = {at: op.conj() for at, op in self._entries.items()}
        return Block(entries, self._input_shape, self._output_shape, widths=self._widths)

    @property
    def _magnitude(self) -> float | None:
        magnitudes = [op._magnitude for op in self._entries.values() if op._magnitude is not None]
        return max(magnitudes) if len(magnitudes) == len(self._entries) else None

    def _declare(self, reader: Reader[T]) -> T:
        cells = [
            Cell(self._row_spans[i], self._column_spans[j], op)
            for (i, j), op in self._entries.items()
        ]
        return reader.grid(cells, self.shape)

    def _formula(self, X: str) -> str:
        if len(self._entries) > 12:
            return f"({len(self._by_row)}x{len(self._by_column)} blocks)({X})"
        rows: list[list[str]] = [[] for _ in self._by_row]
        for (i, j), op in self._entries.items():
            rows[i].append(op._formula(f"{X}[{j}]" if len(self._by_column) > 1 else X))
        sums = [" + ".join(row).replace("+ -", "- ") for row in rows]
        return sums[0] if len(sums) == 1 else f"({', '.join(sums)})"


def block(rows: Sequence[Sequence[Any]]) -> Operator:
    """Arrange operators in a grid, which maps a tuple of unknowns to a tuple of right sides.

    One row gives one array, not a tuple, and one column takes one.

    Parameters
    ----------
    rows : list of lists
        Entry (i, j) is what unknown j contributes to right side i: anything that `asoperator`
        takes, or None for nothing.

    Returns
    -------
    Operator

    Examples
    --------
    >>> import numpy as np
    >>> from opsolve import Transpose, Hadamard, block
    >>> T, W = Transpose((2, 2)), Hadamard(np.eye(2))
    >>> block([[T, W], [W, None]])
    <X -> (X[0].T + W * X[1], W * X[0]): ((2, 2), (2, 2)) -> ((2, 2), (2, 2)), float64>
    """
    if not _is_list(rows) or not all(map(_is_list, rows)):
        raise TypeError(f"rows is {kind_of(rows)}; expected a list of lists of operators")
    if len({len(row) for row in rows}) > 1:
        raise ValueError(f"rows has lengths {[len(row) for row in rows]}; expected equal lengths")
    entries = {
        (i, j): read_operator(entry, f"rows[{i}][{j}]")
        for i, row in enumerate(rows)
        for j, entry in enumerate(row)
        if entry is not None
    }
    outputs = [(i, op.output_shape) for (i, _), op in entries.items()]
    inputs = [(j, op.input_shape) for (_, j), op in entries.items()]
    return Block(entries, _side(inputs, len(rows[0]), "column"), _side(outputs, len(rows), "row"))


class MultiSandwich(Block):
    """The map (X₁, …, Xₛ) ↦ Σ Aⱼ Xⱼ Bⱼ, with the adjoint Y ↦ (A₁ᴴ Y B₁ᴴ, …, Aₛᴴ Y Bₛᴴ).

    Each term has its own unknown. For several terms on one unknown, add `Sandwich` operators.

    Parameters
    ----------
    pairs : sequence of (A, B)
        The factors, as for `Sandwich`.
    dims : tuple of shapes, optional
        The shapes of the unknowns. They are needed if every A, or every B, is None.

    Examples
    --------
    >>> import numpy as np
    >>> from opsolve import MultiSandwich
    >>> op = MultiSandwich([(np.ones((2, 3)), None), (None, np.ones((4, 5)))])
    >>> op.input_shape, op.output_shape
    (((3, 5), (2, 4)), (2, 5))
    """

    def __init__(self, pairs: Sequence[tuple[Any, Any]], *, dims: Any = None) -> None:
        pairs = read_pairs(pairs)
        read = [
            (as_factor(A, f"pairs[{j}][0]"), as_factor(B, f"pairs[{j}][1]"))
            for j, (A, B) in enumerate(pairs)
        ]
        shapes = unknown_shapes([(A and A.shape, B and B.shape) for A, B in read], dims)
        terms = [Sandwich(A, B, dims=shape) for (A, B), shape in zip(read, shapes, strict=True)]
        super().__init__({(0, j): op for j, op in enumerate(terms)}, shapes, terms[0].output_shape)


def read_pairs(pairs: Any) -> list[tuple[Any, Any]]:
    """Check that ``pairs`` lists pairs."""
    pairs = list(pairs) if np.iterable(pairs) else []
    if not pairs or not all(_is_list(pair) and len(pair) == 2 for pair in pairs):
        raise ValueError(
            "pairs is empty or holds something else; expected [(A1, B1), (A2, B2), ...]"
        )
    return pairs


def unknown_shapes(factors: Sequence[tuple[Any, Any]], dims: Any) -> Shapes:
    """Return the shapes of the Xⱼ in Σ Aⱼ Xⱼ Bⱼ, from those of the factors that are not None."""
    if dims is None:
        m = next((A[0] for A, _ in factors if A), None)
        q = next((B[1] for _, B in factors if B), None)
        if m is None or q is None:
            raise ValueError("dims is None and so is a factor; expected dims, the unknown's shape")
        dims = [(A[1] if A else m, B[0] if B else q) for A, B in factors]
    shapes = _shapes.parts(_shapes.as_shapes(dims, "dims"))
    if len(shapes) != len(factors) or any(
        len(X) != 2 or (A and A[1] != X[0]) or (B and B[0] != X[1])
        for (A, B), X in zip(factors, shapes, strict=True)
    ):
        raise ValueError(f"dims is {dims}; expected the unknowns' shapes, for factors {factors}")
    outputs = [
        (A[0] if A else n, B[1] if B else p) for (A, B), (n, p) in zip(factors, shapes, strict=True)
    ]
    if len(set(outputs)) > 1:
        raise ValueError(f"pairs gives terms of shapes {outputs}; expected one shape")
    return shapes


def _side(found: Sequence[tuple[int, Shapes]], count: int, what: str) -> Shapes:
    """Return the shapes of all rows, or of all columns, on which their entries must agree."""
    agreed: dict[int, Shapes] = {}
    for k, shapes in found:
        both = _shapes.common(agreed.get(k, shapes), shapes)
        if both is None:
            raise ValueError(
                f"{what} {k} of the blocks mixes the shapes {agreed[k]} and {shapes}; expected one"
            )
        agreed[k] = both
    for k in range(count):
        if k not in agreed:
            raise ValueError(f"{what} {k} of the blocks is all None; expected an operator in it")
    if count == 1:
        return agreed[0]
    return tuple(part for k in range(count) for part in _shapes.parts(agreed[k]))


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple) and len(value) > 0
