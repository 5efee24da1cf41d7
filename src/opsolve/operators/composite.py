"""Sums, products and adjoints of operators."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from .._arrays import Array, Function
from .._shapes import Shapes
from .base import Flat, Operator, T, Traits, nested, promote, typed
from .reading import Reader

#: The most terms in a sum, or factors in a product.
MAX_TERMS = 10**6


class Composite(Flat):
    """An operator made of others, from which it takes its dtype and its linearity."""

    def __init__(
        self,
        operands: Sequence[Operator],
        dims: Shapes,
        dimsd: Shapes,
        *,
        scalars: Sequence[complex] = (),
        first: Sequence[Operator] | None = None,
        last: Sequence[Operator] | None = None,
    ) -> None:
        """``first`` are the operands that read the input, and ``last`` write the output."""
        dtype, weak = promote([*map(typed, operands), *map(typed, scalars)])
        super().__init__(dims, dimsd, dtype, clinear=all(op.clinear for op in operands))
        self._ours = all(op._ours for op in operands)
        self._traits = Traits(
            weak,
            all(op._traits.real_input for op in first or operands),
            all(op._traits.real_output for op in last or operands)
            and not any(isinstance(scalar, complex) for scalar in scalars),
            nested(max(op._traits.depth + self._nests(op) for op in operands)),
            max(op._traits.noise for op in operands),
        )

    def _nests(self, operand: Operator) -> bool:
        return True


class Sum(Composite):
    """A linear combination Σ cⱼ Lⱼ.

    Adding only links two operands, so building a long sum term by term takes linear time. The
    links are unrolled, without recursion, when the terms are first needed.
    """

    def __init__(
        self, links: Sequence[tuple[complex, Operator]], dims: Shapes, dimsd: Shapes
    ) -> None:
        self._links = tuple(links)
        self._count: int = _counted(op._count if isinstance(op, Sum) else 1 for _, op in links)
        super().__init__([op for _, op in links], dims, dimsd, scalars=[c for c, _ in links])

    def _nests(self, operand: Operator) -> bool:
        return not isinstance(operand, Sum)

    @cached_property
    def _terms(self) -> tuple[tuple[complex, Operator], ...]:
        terms, pending = [], list(reversed(self._links))
        while pending:
            c, op = pending.pop()
            if isinstance(op, Sum):
                pending += [(c * d, operand) for d, operand in reversed(op._links)]
            else:
                terms.append((c, op))
        return tuple(terms)

    def __reduce__(self) -> tuple[Any, ...]:
        return _named_sum, (self.name, self._terms, self._input_shape, self._output_shape)

    def _forward(self, x: Array) -> Array:
        return total(times(c, op._forward(x)) for c, op in self._terms)

    def _backward(self, y: Array) -> Array:
        # The scalar goes first: a map that is linear over the reals does not commute with it.
        return total(op._backward(times(c.conjugate(), y)) for c, op in self._terms)

    def _adjoint(self) -> Operator:
        if not self.clinear:
            return Adjoint(self)
        terms = [(c.conjugate(), op._adjoint()) for c, op in self._terms]
        return Sum(terms, self._output_shape, self._input_shape)

    def _conjugate(self) -> Operator:
        terms = [(c.conjugate(), op.conj()) for c, op in self._terms]
        return Sum(terms, self._input_shape, self._output_shape)

    @cached_property
    def _magnitude(self) -> float | None:
        magnitudes = [abs(c) * op._magnitude for c, op in self._terms if op._magnitude is not None]
        return sum(magnitudes) if len(magnitudes) == self._count else None

    def _declare(self, reader: Reader[T]) -> T:
        return reader.sum(self._terms)

    def _formula(self, X: str) -> str:
        shown = [with_scalar(c, op._formula(X)) for c, op in self._terms[:6]]
        rest = [f"... ({self._count} terms)"] if self._count > 6 else []
        return " + ".join(shown + rest).replace("+ -", "- ")


def _named_sum(name: str | None, *arguments: Any) -> Sum:
    op = Sum(*arguments)
    op.name = name
    return op


class Product(Composite):
    """L₁ L₂ ⋯ Lₖ. With one operand, it is that operand on other shapes."""

    def __init__(self, operands: Sequence[Operator], dims: Shapes, dimsd: Shapes) -> None:
        self._operands = tuple(operands)
        _counted([len(operands)])
        super().__init__(operands, dims, dimsd, first=operands[-1:], last=operands[:1])

    def _forward(self, x: Array) -> Array:
        for op in reversed(self._operands):
            x = op._forward(x)
        return x

    def _backward(self, y: Array) -> Array:
        for op in self._operands:
            y = op._backward(y)
        return y

    def _adjoint(self) -> Operator:
        operands = [op._adjoint() for op in reversed(self._operands)]
        return Product(operands, self._output_shape, self._input_shape)

    def _conjugate(self) -> Operator:
        return Product([op.conj() for op in self._operands], self._input_shape, self._output_shape)

    @property
    def _magnitude(self) -> float | None:
        first, *others = [op for op in self._operands if not op._is_unitary] or self._operands[:1]
        return None if others else first._magnitude

    def _declare(self, reader: Reader[T]) -> T:
        return reader.chain(self._operands)

    def _formula(self, X: str) -> str:
        if len(self._operands) > 6 or len(X) > 200:
            return f"(a product of {len(self._operands)})({X})"
        for op in reversed(self._operands):
            X = op._formula(X)
        return X


class Columnwise(Composite):
    """An operator on each column of a matrix. Unlike a Kronecker product, it needs no matrix."""

    def __init__(self, op: Operator, count: int) -> None:
        super().__init__([op], (op.shape[1], count), (op.shape[0], count))
        self._op, self._count = op, count

    def _forward(self, x: Array) -> Array:
        return self._each(self._op._forward, x)

    def _backward(self, y: Array) -> Array:
        return self._each(self._op._backward, y)

    def _each(self, product: Function, v: Array) -> Array:
        images = product(v.reshape(*v.shape[:-1], -1, self._count).mT)
        return images.mT.reshape(*v.shape[:-1], -1)

    def _formula(self, X: str) -> str:
        return self._op._formula(X)


class Adjoint(Composite):
    """Lᴴ, for an operator that has no adjoint of its own kind."""

    def __init__(self, op: Operator) -> None:
        super().__init__([op], op._output_shape, op._input_shape)
        self._original = op
        self._traits = self._traits._replace(
            real_input=op._traits.real_output, real_output=op._traits.real_input
        )

    def _forward(self, x: Array) -> Array:
        return self._original._backward(x)

    def _backward(self, y: Array) -> Array:
        return self._original._forward(y)

    def _adjoint(self) -> Operator:
        return self._original

    @property
    def _magnitude(self) -> float | None:
        return self._original._magnitude

    def _formula(self, X: str) -> str:
        return f"[{self._original._formula('.')}].H({X})"


def total(arrays: Iterable[Array]) -> Array:
    """Sum arrays, without writing to any of them."""
    arrays = iter(arrays)
    result, owned = next(arrays), False
    for array in arrays:
        if owned and np.can_cast(array.dtype, result.dtype):
            result += array
        else:
            result, owned = result + array, True
        del array  # free it before the next one is made
    return result


def with_scalar(scalar: complex, formula: str) -> str:
    """Write a multiple of a formula."""
    if scalar in (1, -1):
        return formula if scalar == 1 else f"-{formula}"
    return f"({scalar:g}) {formula}" if isinstance(scalar, complex) else f"{scalar:g} {formula}"


def grouped(formula: str) -> str:
    """Put a formula in parentheses, unless it is one word."""
    return f"({formula})" if " " in formula else formula


def times(scalar: complex, x: Array) -> Array:
    """Multiply, without a copy if the number is 1."""
    return x if scalar == 1 else scalar * x


def _counted(counts: Iterable[int]) -> int:
    count = sum(counts)
    if count > MAX_TERMS:
        raise ValueError(f"the operator would have {count} terms; expected at most {MAX_TERMS}")
    return count
