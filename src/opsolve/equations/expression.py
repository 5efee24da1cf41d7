"""Affine expressions: one operator for each unknown, and a constant."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import scipy.sparse

from .. import _shapes
from .._arrays import as_finite, as_scalar, frozen, is_scalar, kind_of
from .._shapes import Shape
from ..operators.base import FOREIGN, Operator
from ..operators.block import Block, MultiSandwich
from ..operators.composite import grouped
from ..operators.convert import reshaped
from ..operators.entrywise import Conjugate, Hadamard, Selection, Transpose
from ..operators.factors import Identity
from ..operators.kronecker import as_factor, identity, kronecker
from ..structures.base import Structure, as_structure
from .hints import instead_of

#: A constant is an array, or a Python number that stands in every entry and has no precision.
Constant = Any
_MATRICES = np.matrix, scipy.sparse.spmatrix


class Expression:
    """An affine expression in unknowns, Σ Lⱼ(Xⱼ) + C. Build one from an `Unknown`.

    It supports ``@`` with a matrix, a vector or an operator on either side; ``+`` and ``-`` with
    expressions, arrays and numbers; ``*`` and ``/`` by a number or, entry by entry, an array;
    ``.T``, ``.H`` and ``.conj()``; NumPy indexing; and ``op.apply(expression)``. ``lhs == rhs``
    is an equation for `solve`. An expression of shape ``()`` broadcasts as a number does, so
    ``t * A`` is an unknown multiple of A. NumPy's functions do not take expressions.

    Attributes
    ----------
    shape : tuple of int
        The shape of its value.

    Examples
    --------
    >>> import numpy as np
    >>> from opsolve import Unknown
    >>> X, A = Unknown((2, 2), name="X"), np.array([[1, 2], [3, 4]])
    >>> (A @ X + X.T).operator()
    <X ↦ A X + Xᵀ: (2, 2) → (2, 2), float64>
    """

    # These make NumPy and pandas leave a mixed operation to this class.
    __array_ufunc__ = None
    __pandas_priority__ = 5000
    __iter__ = None

    def __init__(
        self, linear: Mapping[Unknown, Operator], constant: Constant, shape: Shape, text: str
    ) -> None:
        self._terms, self._constant, self.shape = linear, constant, shape
        self._text = text if len(text) <= 120 else f"{text[:55]} … {text[-55:]}"

    @property
    def _linear(self) -> Mapping[Unknown, Operator]:
        return self._terms

    @property
    def unknowns(self) -> tuple[Unknown, ...]:
        """The unknowns in it, in the order of their creation."""
        return ordered([self])

    def operator(self) -> Operator:
        """Return the linear part, on the full unknowns in the order of `unknowns`.

        The constant and the unknowns' structures are left out.
        """
        return assemble([self])

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        """Refuse. NumPy would take this for one number, and np.mean or np.flip would do nothing."""
        if function in (np.shape, np.ndim, np.size):
            return function(np.broadcast_to(0, self.shape), *args[1:], **options)
        name = function.__name__
        raise TypeError(f"NumPy's {name} cannot take the term {self._text}; {instead_of(name)}")

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> NoReturn:
            raise AttributeError(f"an expression has no attribute {name!r}; {instead_of(name)}")

    # Linear maps of an expression

    def _broadcast(self, shape: Shape) -> Expression:
        """Repeat a scalar in every entry. Nothing else broadcasts, lest a wrong shape pass."""
        if self.shape or not shape:
            return self
        return self._through(Selection((1,), np.zeros(shape, int)), self._text)

    def _through(self, op: Operator, text: str) -> Expression:
        """Apply an operator whose input has this expression's size."""
        linear = {
            X: reshaped(
                op if X is self else op @ reshaped(L, X.shape, op.input_shape),
                X.shape,
                op.output_shape,
            )
            for X, L in self._linear.items()
        }
        constant = self._constant
        if isinstance(constant, np.ndarray) or constant:
            constant = op.apply(np.broadcast_to(constant, self.shape).ravel())
        return Expression(linear, constant, op.output_shape, text)

    def _mapped_by(self, op: Operator, argument: Any) -> Any:
        """Implement ``op.apply(argument)``, where the argument is or holds this expression."""
        parts = _shapes.split(argument, op.input_shape, "X")
        shapes = _shapes.parts(op.input_shape)
        for part, shape in zip(parts, shapes, strict=True):
            found = part.shape if isinstance(part, Expression) else np.shape(part)
            if _shapes.common(found, shape) is None:
                raise ValueError(
                    f"cannot apply {op!r} to {_text(part)}, of shape {found}; expected {shape}"
                )
        text = f"op({', '.join(map(_text, parts))})"
        total: Any = 0
        for part, column in zip(parts, _columns(op), strict=True):
            if isinstance(part, Expression):
                total = part._through(column, text) + total
            else:
                total = total + column.apply(as_finite(part, "X").ravel())
        if not _shapes.is_tuple(op.output_shape):
            return _renamed(total, text)
        pieces = _shapes.unflatten(np.arange(op.shape[0]), op.output_shape)
        return tuple(_renamed(total[piece], f"{text}[{i}]") for i, piece in enumerate(pieces))

    def _product(self, other: Any, *, on_left: bool) -> Expression:
        """Multiply by a matrix, a vector or an operator, as ``@`` does for arrays."""
        names = _text(other), _grouped_sum(self._text)
        text = " @ ".join(names if on_left else names[::-1])
        if isinstance(other, Expression):
            _not_linear(text)
        if on_left and isinstance(other, Operator) and not _shapes.is_flat(other.input_shape):
            return self._mapped_by(other, self)
        vector = not isinstance(other, FOREIGN) and np.ndim(other) == 1
        if vector:
            other = np.expand_dims(as_finite(other, f"the vector in {text}"), int(not on_left))
        F = as_factor(other, f"the matrix in {text}")
        if F is None or len(self.shape) not in (1, 2):
            raise ValueError(
                f"cannot form {text} with shape {self.shape}; expected a matrix or a vector on "
                "both sides of @. For a scalar use *, and for a tensor ModeProduct(...).apply"
            )
        F, axis = (F, 0) if on_left else (F.T, len(self.shape) - 1)
        if F.shape[1] != self.shape[axis]:
            raise ValueError(
                f"shapes do not match in {text}: {self._text} has shape {self.shape}; expected "
                f"{self.shape[axis]} {'columns' if on_left else 'rows'} in its coefficient, "
                f"not {F.shape[1]}"
            )
        op: Operator = kronecker(
            [F if k == axis else Identity(n) for k, n in enumerate(self.shape)]
        )
        shape = op.output_shape
        if vector:
            op = reshaped(op, self.shape, shape[:axis] + shape[axis + 1 :])
        elif isinstance(other, Operator) and on_left and len(shape) == 1:
            op = other
        return self._through(op, text)

    def __matmul__(self, other: Any) -> Expression:
        return self._product(other, on_left=False)

    def __rmatmul__(self, other: Any) -> Expression:
        return self._product(other, on_left=True)

    def __mul__(self, other: Any) -> Expression:
        text = f"{_text(other)} * {_grouped_sum(self._text)}"
        if isinstance(other, Expression):
            _not_linear(text)
        if is_scalar(other):
            c = as_scalar(other, f"the number in {text}")
            linear = {X: L._scaled(c) for X, L in self._linear.items()}
            return Expression(linear, c * self._constant, self.shape, text)
        if isinstance(other, FOREIGN) or (self.shape and isinstance(other, _MATRICES)):
            raise TypeError(
                f"{text} has {kind_of(other)}, for which * is the matrix product, but in an "
                "expression * is entrywise; expected @, or an ndarray of weights"
            )
        weights = as_finite(other, f"the array in {text}")
        if np.asarray(other).dtype == bool:
            weights = weights.astype(bool)
        try:
            weights = np.broadcast_to(weights, self.shape or weights.shape)
        except ValueError:
            raise ValueError(
                f"shapes do not match in {text}; expected weights that broadcast to {self.shape}. "
                "For a matrix product use @"
            ) from None
        return self._broadcast(weights.shape)._through(Hadamard(weights), text)

    __rmul__ = __mul__

    def __truediv__(self, other: Any) -> Expression:
        if isinstance(other, Expression):
            _not_linear(f"{self._text} / {other._text}")
        divisor = as_finite(other, f"the divisor of {self._text}")
        if not divisor.all():
            raise ValueError(f"the divisor of {self._text} has a zero; expected nonzero numbers")
        return self * (1 / divisor)

    def __rtruediv__(self, other: Any) -> NoReturn:
        _not_linear(f"{_text(other)} / {self._text}")

    def __pow__(self, exponent: Any) -> NoReturn:
        _not_linear(f"{grouped(self._text)} ** {exponent}")

    def __neg__(self) -> Expression:
        return _renamed(self * -1, f"-{_grouped_sum(self._text)}")

    def __pos__(self) -> Expression:
        return self

    @property
    def T(self) -> Expression:
        """The transpose."""
        if len(self.shape) < 2:
            return self
        return self._through(Transpose(self.shape), f"{grouped(self._text)}.T")

    @property
    def H(self) -> Expression:
        """The conjugate transpose."""
        return _renamed(self.T.conj(), f"{grouped(self._text)}.H")

    def conj(self) -> Expression:
        """Return the conjugate."""
        return self._through(Conjugate(self.shape), f"{grouped(self._text)}.conj()")

    def __getitem__(self, index: Any) -> Expression:
        try:
            selection = Selection(self.shape, index)
        except IndexError as error:
            raise IndexError(f"cannot index {self._text}, of shape {self.shape}: {error}") from None
        return self._through(selection, f"{grouped(self._text)}[…]")

    # Sums and equations

    def _plus(self, other: Any, sign: int, symbol: str) -> Expression:
        right = _text(other) if symbol != "-" else _grouped_sum(_text(other))
        text = f"{self._text} {symbol} {right}"
        if not isinstance(other, Expression):
            name = f"the constant in {text}"
            value = as_scalar(other, name) if is_scalar(other) else frozen(as_finite(other, name))
            other = Expression({}, value, np.shape(value) or self.shape, right)
        if other.shape and not self.shape:
            return self._broadcast(other.shape)._plus(other, sign, symbol)
        other = other._broadcast(self.shape)
        if other.shape != self.shape:
            raise ValueError(
                f"shapes do not match in {text}: {other._text} has shape {other.shape}; "
                f"expected {self.shape}, the shape of {self._text}"
            )
        linear = dict(self._linear)
        for X, L in other._linear.items():
            if X in linear:
                linear[X] = linear[X] + L if sign > 0 else linear[X] - L
            else:
                linear[X] = L if sign > 0 else -L
        return Expression(linear, self._constant + sign * other._constant, self.shape, text)

    def __add__(self, other: Any) -> Expression:
        return self._plus(other, 1, "+")

    __radd__ = __add__

    def __sub__(self, other: Any) -> Expression:
        return self._plus(other, -1, "-")

    def __rsub__(self, other: Any) -> Expression:
        return -self + other

    def __eq__(self, other: Any) -> Equation:  # type: ignore[override]
        if other is None or isinstance(other, str):
            return NotImplemented
        distinct = isinstance(self, Unknown) and isinstance(other, Unknown)
        return Equation(self._plus(other, -1, "=="), self is other if distinct else None)

    __hash__ = object.__hash__

    def __le__(self, other: Any) -> NoReturn:
        raise TypeError(
            f"{self._text} is in an inequality; expected an equation. For bounds on entries, hand "
            "expression.operator() to scipy.optimize.lsq_linear"
        )

    __ge__ = __lt__ = __gt__ = __le__

    def __repr__(self) -> str:
        return f"<{self._text}, of shape {self.shape}>"


class Unknown(Expression):
    """A matrix, vector or tensor to solve for. It takes its dtype from the data.

    Parameters
    ----------
    shape : int or tuple of int
    structure : Structure, optional
        The set in which it lies.
    name : str, optional
        What messages call it.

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

    def __init__(
        self, shape: Any, structure: Structure | None = None, *, name: str | None = None
    ) -> None:
        if is_scalar(shape) and is_scalar(structure):
            raise TypeError(
                f"structure is {structure}; expected a structure. "
                f"A shape is one tuple: Unknown(({shape}, {structure}))"
            )
        self._serial = next(self._serials)
        self.name = f"X{self._serial}" if name is None else str(name)
        super().__init__({}, 0, _shapes.as_shape(shape, "shape"), self.name)
        self.structure = as_structure(structure, "structure")
        for member in self.structure._members if self.structure else ():
            member._check(self.shape)

    @property
    def _linear(self) -> Mapping[Unknown, Operator]:
        return {self: reshaped(identity(self.shape or (1,)), self.shape, self.shape)}

    def __repr__(self) -> str:
        structure = f", {self.structure!r}" if self.structure else ""
        return f"Unknown({self.shape}{structure}, name={self.name!r})"


class Equation:
    """``lhs == rhs``, held as the expression lhs − rhs."""

    def __init__(self, difference: Expression, identical: bool | None) -> None:
        self.difference, self._identical = difference, identical

    def __bool__(self) -> bool:
        if self._identical is None:  # two bare unknowns may be compared, as `X in unknowns` does
            raise TypeError(
                "an equation is neither true nor false; pass it to solve. If an unknown went into "
                "an array, as in A.dot(X) or np.array([X, Y]), use @ or a list of equations"
            )
        return self._identical

    def __repr__(self) -> str:
        return f"<the equation {self.difference._text}>"


def ordered(expressions: Sequence[Expression]) -> tuple[Unknown, ...]:
    """Return the unknowns of some expressions, in the order of their creation."""
    unknowns = {X for expression in expressions for X in expression._linear}
    return tuple(sorted(unknowns, key=lambda X: X._serial))


def assemble(expressions: Sequence[Expression]) -> Operator:
    """Return the operator with one row for each expression and one column for each unknown."""
    column = {X: j for j, X in enumerate(ordered(expressions))}
    entries = {
        (i, column[X]): expression._linear[X]
        for i, expression in enumerate(expressions)
        for X in expression.unknowns
    }
    if len(entries) == 1:
        return entries[0, 0]
    dims, dimsd = ([item.shape for item in side] for side in (column, expressions))
    return Block(entries, *(side[0] if len(side) == 1 else tuple(side) for side in (dims, dimsd)))


def _columns(op: Operator) -> list[Operator]:
    """Return what an operator does to each part of its input. A tuple of outputs becomes flat."""
    shapes = _shapes.parts(op.input_shape)
    dimsd = op.shape[:1] if _shapes.is_tuple(op.output_shape) else op.output_shape
    if len(shapes) == 1:
        return [reshaped(op, shapes[0], dimsd)]
    if type(op) is MultiSandwich:
        return list(op._entries.values())
    whole = reshaped(op, op.shape[1:], dimsd)
    pieces = _shapes.slices(map(_shapes.size, shapes))
    return [whole @ Selection(op.shape[1:], piece).H for piece in pieces]


def _renamed(expression: Expression, text: str) -> Expression:
    return Expression(expression._linear, expression._constant, expression.shape, text)


def _text(operand: Any) -> str:
    """Name an operand in a message: an array by its shape."""
    if isinstance(operand, Expression):
        return operand._text
    if is_scalar(operand):
        return str(operand)
    shape = getattr(operand, "shape", None)
    if shape is None and isinstance(operand, list | tuple):
        shape = np.array(operand, dtype=object).shape
    return type(operand).__name__ if shape is None else f"[{'×'.join(map(str, shape))}]"


def _grouped_sum(text: str) -> str:
    """Put a sum in parentheses."""
    return f"({text})" if " + " in text or " - " in text else text


def _not_linear(text: str) -> NoReturn:
    raise TypeError(
        f"the equation is not linear: it has the term {text}; expected each unknown to be "
        "multiplied only by constants"
    )
