"""Affine expressions: one operator for each unknown, and a constant."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import scipy.sparse
from numpy.lib.array_utils import normalize_axis_tuple
from scipy.sparse import issparse

from .. import _shapes
from .._arrays import (
    Array,
    Pair,
    as_finite,
    as_scalar,
    epsilon,
    floating,
    has_holes,
    is_deferred,
    is_scalar,
    kind_of,
    without_holes,
)
from .._memory import check_room, refusing
from .._shapes import Shape
from ..operators.axes import Component, repetition, summation
from ..operators.base import FOREIGN, Operator
from ..operators.composite import grouped
from ..operators.convert import reshaped
from ..operators.entrywise import Conjugate, Hadamard, Selection, Transpose, Transposition
from ..operators.factors import Factor, Identity
from ..operators.kronecker import kronecker
from .dispatch import VOCABULARY, Operand, defers_to_parameters
from .joining import assemble, columns_of, ordered, thin_after
from .products import matmul
from .relations import Equation, Inequality, Semidefinite
from .words import (
    check_caller,
    grouped_sum,
    index_text,
    instead_of,
    not_linear,
    refusal,
    text_of,
)

if TYPE_CHECKING:
    from .unknown import Unknown

#: A constant is an array, or a Python number that stands in every entry and has no precision.
Constant = Any
#: Constants that agree within this many roundings are equal.
_CANCELLED = 4
_MATRICES = np.matrix, scipy.sparse.spmatrix


if TYPE_CHECKING:
    overridable = property
else:

    class overridable(functools.cached_property):
        """A property that keeps no value, and that a subclass may replace by an attribute."""

        def __get__(self, instance, owner=None):
            return self if instance is None else self.func(instance)


class Expression(Operand):
    """An affine expression in unknowns, Σ Lⱼ(Xⱼ) + C. Build one from an `Unknown`.

    It is written as for a NumPy array, and means the same:

    - ``@`` with a vector, a matrix, a stack of matrices or an operator, on either side;
    - ``+`` and ``-`` with expressions, arrays and numbers;
    - ``*`` and ``/`` by a number or, entry by entry, by an array;
    - indexing, the methods below, and NumPy's functions of the same names;
    - NumPy's other linear functions, such as ``np.diff``, ``np.cumsum``, ``np.einsum``, ``np.pad``
      and ``np.fft.fft2``. :doc:`/problem` lists them;
    - ``op.apply(expression)``, for any other linear map.

    ``==`` gives an equation for `solve`, and ``>=``, ``<=``, ``>>`` and ``<<`` give constraints.
    Broadcasting is stricter than NumPy's, so that a wrong shape is an error. A scalar broadcasts,
    and so do axes of length 1 beside the full shape. Weights may also have fewer or more axes.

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
    <X -> A X + X.T: (2, 2) -> (2, 2), float64>
    """

    # These make masked arrays and pandas leave a mixed operation to this class.
    __array_priority__ = __pandas_priority__ = 5000

    #: If it is a stack of products of one expression: that, the matrices and their side.
    _layers: tuple[Expression, Array, bool] | None = None

    def __init__(
        self, linear: Mapping[Unknown, Operator], constant: Constant, shape: Shape, text: str
    ) -> None:
        self._terms, self._constant, self.shape = linear, constant, shape
        self._text = text if len(text) <= 120 else f"{text[:55]} ... {text[-55:]}"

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
        return assemble([self], self.unknowns)

    @overridable
    def ndim(self) -> int:
        """The number of its axes."""
        check_caller(self._text, 2)
        return len(self.shape)

    @overridable
    def size(self) -> int:
        """The number of its entries."""
        return math.prod(self.shape)

    def _as_stored(self) -> Expression:
        """Return this expression as an instance of its storage's class."""
        return self

    # What another storage overrides

    @property
    def _stored_shape(self) -> Shape:
        """The shape of what its operators give."""
        return self.shape

    def _like(
        self, linear: Mapping[Unknown, Operator], constant: Constant, text: str
    ) -> Expression:
        """Return another expression of this storage and shape."""
        return Expression(linear, constant, self.shape, text)

    def _dense(self, beside: Shape, text: str) -> Expression:
        """Return this expression with all its entries stored, for a sum with a dense term."""
        return self

    def _present(self, stored: Array) -> Any:
        """Turn what is stored into the user's value."""
        return stored

    def _store(self, value: Any, name: str) -> Pair:
        """Return the flat entries of a value that are stored, and the others that are not zero."""
        return _shapes.flatten(value, self.shape, name, as_finite), np.zeros(0)

    def _value(self, values: Mapping[Unknown, Any]) -> Any:
        """Return its value, for these values of the unknowns."""
        images = (L.apply(X._stored_among(values)) for X, L in self._linear.items())
        return self._present(sum(images, self._constant))

    def _stored_among(self, values: Mapping[Any, Any]) -> Array:
        """Return the stored entries of an unknown, from the values of all."""
        self._check_known(values)
        return self._store(values[self], "x")[0]

    def _operator_on(self, values: Mapping[Any, Any]) -> Operator:
        """Return its linear part, on all the unknowns that have these values."""
        self._check_known(values)
        return assemble([self], [X for X in values if isinstance(X, Expression)])  # type: ignore[misc]

    def _check_known(self, values: Mapping[Unknown, Any]) -> None:
        for X in self._linear.keys() - values.keys():
            raise KeyError(f"{X!r} is not one of the unknowns, {list(values)}")

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        if any(hasattr(kind, "_is_deferred") for kind in types):
            return NotImplemented
        rule = self._rule(function)
        if options.get("out") is not None or options.get("dtype") is not None:
            raise TypeError(
                f"{function.__name__} has out or dtype; expected neither with an unknown"
            )
        with refusing(function.__name__):
            return rule(*args, **options)

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> NoReturn:
            raise AttributeError(f"an expression has no attribute {name!r}; {instead_of(name)}")

        __index__ = refusal(
            "is neither an index nor a number; for its value write result[{0}], and for its "
            "standard errors result.standard_errors_of({0})"
        )

    # Linear maps of an expression

    def _named(self, text: str) -> Expression:
        named = self._like(self._linear, self._constant, text)
        named._layers = self._layers
        return named

    def _broadcast(self, shape: Shape) -> Expression:
        """Repeat the entries, to fill a shape that this one `fills`."""
        if self.shape == shape:
            return self
        if not self._linear and not isinstance(self._constant, np.ndarray):
            return Expression({}, self._constant, shape, self._text)
        if not self.shape:
            return self._through(Selection((1,), np.zeros(shape, int)), self._text)
        return self._through(repetition(self.shape, shape), self._text)

    def _through(self, op: Operator, text: str, shape: Shape | None = None) -> Expression:
        """Apply an operator whose input has this expression's size, and reshape its output."""
        shape = op.output_shape if shape is None else shape
        linear = {
            X: reshaped(op if L is X._identity_map else thin_after(op, L), L.input_shape, shape)
            for X, L in self._linear.items()
        }
        constant = self._constant
        if isinstance(constant, np.ndarray) or constant:
            check_room(f"the constant in {text}", 8 * op.shape[0])
            constant = op.apply(np.broadcast_to(constant, self.shape).ravel()).reshape(shape)
        return Expression(linear, constant, shape, text)

    def _entrywise(self, kind: Callable[[Shape], Operator], suffix: str) -> Expression:
        """Apply a map that acts on each entry alone, and keeps zeros."""
        return self._through(kind(self.shape), grouped(self._text) + suffix)

    def _along(self, axis: int, F: Factor, text: str, shape: Shape | None = None) -> Expression:
        """Multiply along one axis by a factor, and reshape the result."""
        op = kronecker([F if k == axis else Identity(n) for k, n in enumerate(self.shape)])
        return self._through(op, text, shape)

    def _mapped_by(self, op: Operator, argument: Any) -> Any:
        """Implement ``op.apply(argument)``, where the argument is or holds this expression."""
        parts = _shapes.split(argument, op.input_shape, "X")
        for part in filter(is_deferred, parts):
            return part._mapped_by(op, argument)
        terms = [as_expression(part, "X") for part in parts]
        for term, shape in zip(terms, _shapes.parts(op.input_shape), strict=True):
            if _shapes.common(term.shape, shape) is None:
                raise ValueError(
                    f"cannot apply {op!r} to {term._text}, of shape {term.shape}; expected {shape}"
                )
        text = f"op({', '.join(map(text_of, terms))})"
        total: Any = sum(
            term._through(L, text) for term, L in zip(terms, columns_of(op), strict=True)
        )
        if not _shapes.is_tuple(op.output_shape):
            return total._named(text)
        pieces = _shapes.unflatten(np.arange(op.shape[0]), op.output_shape)
        return tuple(total[piece]._named(f"{text}[{i}]") for i, piece in enumerate(pieces))

    @defers_to_parameters
    def __matmul__(self, other: Any) -> Expression:
        if isinstance(other, Expression):
            not_linear(f"{grouped_sum(self._text)} @ {grouped_sum(other._text)}")
        return matmul(self, other, on_left=False)

    def __rmatmul__(self, other: Any) -> Expression:
        return matmul(self, other, on_left=True)

    @defers_to_parameters
    def __mul__(self, other: Any) -> Expression:
        text = f"{text_of(other)} * {grouped_sum(self._text)}"
        if isinstance(other, Expression):
            not_linear(text)
        if is_scalar(other):
            c = as_scalar(other, f"the number in {text}")
            linear = {X: L._scaled(c) for X, L in self._linear.items()}
            return self._like(linear, c * self._constant, text)
        if isinstance(other, FOREIGN) or (self.shape and isinstance(other, _MATRICES)):
            raise TypeError(
                f"{text} has {kind_of(other)}, for which * is the matrix product, but in an "
                "expression * is entrywise; expected @, or an ndarray of weights"
            )
        return self._with_leading_axes(np.shape(other), text)._weighted(other, text)

    def _with_leading_axes(self, weights: Shape, text: str) -> Any:
        """Repeat the entries along the further axes that weights of this shape have in front."""
        if not 0 < len(self.shape) < len(weights):
            return self
        if weights == (*self.shape, 1) and len(weights) == 2 and weights[0] > 1:
            raise ValueError(
                f"{text} has a column beside a vector of its length; expected a vector of weights. "
                "For all the products use np.outer"
            )
        return VOCABULARY[np.broadcast_to](self, weights[: -len(self.shape)] + self.shape)

    def _weighted(self, other: Any, text: str) -> Expression:
        is_large = issparse(other) and math.prod(other.shape) > 2**16
        if is_large and self.shape != other.shape and fills(self.shape, other.shape):
            return VOCABULARY["sparse weights"](self, other, text)
        weights = as_finite(other, f"the array in {text}")
        if np.asarray(other).dtype == bool:
            weights = weights.astype(bool)
        shape = weights.shape if fills(self.shape, weights.shape) else self.shape
        try:
            weights = np.broadcast_to(weights, shape)
        except ValueError:
            raise ValueError(
                f"shapes do not match in {text}; expected weights that broadcast to {self.shape}. "
                "For a matrix product use @"
            ) from None
        return self._broadcast(weights.shape)._through(Hadamard(weights), text)

    def __rmul__(self, other: Any) -> Expression:
        return self * other

    @defers_to_parameters
    def __truediv__(self, other: Any) -> Expression:
        if isinstance(other, Expression):
            not_linear(f"{self._text} / {other._text}")
        divisor = as_finite(other, f"the divisor of {self._text}")
        if not divisor.all():
            raise ValueError(
                f"the divisor of {self._text} has a zero; expected nonzero numbers. To leave "
                "those entries out, divide by np.where(D == 0, 1, D) and multiply by (D != 0)"
            )
        return self * (1 / divisor)

    def __rtruediv__(self, other: Any) -> NoReturn:
        not_linear(f"{text_of(other)} / {self._text}")

    def __pow__(self, exponent: Any) -> NoReturn:
        not_linear(f"{grouped(self._text)} ** {exponent}")

    def __abs__(self) -> Any:
        return VOCABULARY["abs"](self)

    def __neg__(self) -> Expression:
        return (self * -1)._named(f"-{grouped_sum(self._text)}")

    @property
    def T(self) -> Expression:
        """The transpose."""
        if len(self.shape) < 2:
            return self
        return self._through(Transpose(self.shape), f"{grouped(self._text)}.T")

    @property
    def H(self) -> Expression:
        """The conjugate transpose."""
        return self.T.conj()._named(f"{grouped(self._text)}.H")

    def conj(self) -> Expression:
        """Return the conjugate."""
        return self._entrywise(Conjugate, ".conj()")

    @overridable
    def real(self) -> Expression:
        """The real part."""
        return self._entrywise(Component, ".real")

    @overridable
    def imag(self) -> Expression:
        """The imaginary part."""
        return self._entrywise(functools.partial(Component, imaginary=True), ".imag")

    @overridable
    def mT(self) -> Expression:
        """The transpose of each matrix in a stack."""
        if self.ndim < 2:
            raise ValueError(f"{self._text} has shape {self.shape} in mT; expected a matrix")
        return self.transpose(*range(self.ndim - 2), -1, -2)._named(f"{grouped(self._text)}.mT")

    def transpose(self, *axes: Any) -> Expression:
        """Permute the axes, or reverse them if none are given."""
        given = axes[0] if len(axes) == 1 else axes
        if not axes or given is None:
            return self.T
        order = normalize_axis_tuple(given, self.ndim)
        if len(order) != self.ndim:
            raise ValueError(f"axes is {given}; expected all the axes of shape {self.shape}")
        return self._through(Transposition(self.shape, order), f"{grouped(self._text)}.transpose()")

    def reshape(self, *shape: Any, order: str = "C") -> Expression:
        """Change the shape. With ``order="F"`` the first index runs fastest."""
        if order not in ("C", "F"):
            raise ValueError(f"order is {order!r}; expected 'C' or 'F'")
        new = np.broadcast_to(False, self.shape).reshape(*shape or [()]).shape
        if order == "F":
            return self.T.reshape(new[::-1]).T
        return self._reshaped(new, f"{grouped(self._text)}.reshape{new}")

    def _reshaped(self, shape: Shape, text: str) -> Expression:
        linear = {X: reshaped(L, L.input_shape, shape) for X, L in self._linear.items()}
        constant = self._constant
        if isinstance(constant, np.ndarray):
            constant = constant.reshape(shape)
        return Expression(linear, constant, shape, text)

    def ravel(self, order: str = "C") -> Expression:
        """Return the entries as a vector."""
        check_caller(self._text, 1)
        return self.reshape(-1, order=order)._named(f"{grouped(self._text)}.ravel()")

    @refusing("a sum of entries")
    def sum(self, axis: Any = None, *, keepdims: bool = False) -> Expression:
        """Return the sum over some axes, or over all."""
        axes = range(self.ndim) if axis is None else normalize_axis_tuple(axis, self.ndim)
        text = f"{grouped(self._text)}.sum({'' if axis is None else axis})"
        total = self._summed(axes, text) if axes else self
        shape = tuple(n for k, n in enumerate(self.shape) if k not in axes)
        return total._reshaped(total.shape if keepdims else shape, text)

    def _summed(self, axes: Sequence[int], text: str) -> Expression:
        """Sum over some axes, which stay with the length 1."""
        return self._through(summation(self.shape, axes), text)

    def mean(self, axis: Any = None, *, keepdims: bool = False) -> Expression:
        """Return the mean over some axes, or over all."""
        total = self.sum(axis, keepdims=keepdims)
        text = f"{grouped(self._text)}.mean({'' if axis is None else axis})"
        return (total / (math.prod(self.shape) / max(total.size, 1)))._named(text)

    def diagonal(self, offset: int = 0, axis1: int = 0, axis2: int = 1) -> Expression:
        """Return a diagonal, or that of each matrix in a stack."""
        if self.ndim < 2:
            raise ValueError(f"{self._text} has shape {self.shape}; expected a matrix")
        grids = np.indices(self.shape, sparse=True)
        index = (np.broadcast_to(grid, self.shape).diagonal(offset, axis1, axis2) for grid in grids)
        return self[tuple(index)]._named(f"{grouped(self._text)}.diagonal()")

    def trace(self, offset: int = 0, axis1: int = 0, axis2: int = 1) -> Expression:
        """Return the sum of a diagonal."""
        text = f"{grouped(self._text)}.trace()"
        return self.diagonal(offset, axis1, axis2).sum(-1)._named(text)

    def cumsum(self, axis: int | None = None) -> Expression:
        """Return the running sums along an axis, or of all the entries."""
        return np.cumsum(self, axis)  # type: ignore[return-value]

    def dot(self, other: Any) -> Expression:
        """Return ``np.dot(self, other)``."""
        return np.dot(self, other)

    @refusing("an index")
    def __getitem__(self, index: Any) -> Expression:
        try:
            selection = Selection(self.shape, index)
        except IndexError as error:
            raise IndexError(f"cannot index {self._text}, of shape {self.shape}: {error}") from None
        return self._through(selection, f"{grouped(self._text)}[{index_text(index)}]")

    # Sums and equations

    def _plus(self, other: Any, sign: int, symbol: str) -> Expression:
        named = text_of(other) if symbol != "-" else grouped_sum(text_of(other))
        return self._sum_with(other, sign, f"{self._text} {symbol} {named}")

    def _sum_with(self, other: Any, sign: int, text: str) -> Expression:
        other = as_expression(other, f"the constant in {text}")
        shape = common_shape(self, other.shape, other._text, text)
        if shape != self.shape:
            return self._broadcast(shape)._sum_with(other._dense(self.shape, text), sign, text)
        other = other._dense(shape, text)._broadcast(shape)
        linear = dict(self._linear)
        for X, L in other._linear.items():
            if X in linear:
                linear[X] = linear[X] + L if sign > 0 else linear[X] - L
            else:
                linear[X] = L if sign > 0 else -L
        return Expression(linear, _added(self._constant, other._constant, sign), self.shape, text)

    @defers_to_parameters
    def __add__(self, other: Any) -> Any:
        return Masked(self, other, 1, "+") if has_holes(other) else self._plus(other, 1, "+")

    __radd__ = __add__

    @defers_to_parameters
    def __sub__(self, other: Any) -> Any:
        return Masked(self, other, -1, "-") if has_holes(other) else self._plus(other, -1, "-")

    def __rsub__(self, other: Any) -> Expression:
        return -self + other

    @defers_to_parameters
    def __eq__(self, other: Any) -> Equation:  # type: ignore[override]
        if other is None or isinstance(other, str):
            return NotImplemented
        if has_holes(other):
            masked = Masked(self, other, -1, "==")
            return Equation(masked.known, is_known=masked.is_known)
        distinct = all(hasattr(type(side), "_serials") for side in (self, other))
        return Equation(self._plus(other, -1, "=="), self is other if distinct else None)

    __hash__ = object.__hash__

    def _compared(self, other: Any, symbol: str) -> Any:
        """State a bound on each entry, or that a difference is semidefinite."""
        return VOCABULARY[symbol](self, other, symbol, f"{self._text} {symbol} {text_of(other)}")

    @defers_to_parameters
    def __ge__(self, other: Any) -> Inequality:
        return self._compared(other, ">=")

    @defers_to_parameters
    def __le__(self, other: Any) -> Inequality:
        return self._compared(other, "<=")

    @defers_to_parameters
    def __rshift__(self, other: Any) -> Semidefinite:
        return self._compared(other, ">>")

    @defers_to_parameters
    def __lshift__(self, other: Any) -> Semidefinite:
        return self._compared(other, "<<")

    __rlshift__, __rrshift__ = __rshift__, __lshift__

    def __repr__(self) -> str:
        return f"<{self._text}, of shape {self.shape}>"


class Masked(Operand):
    """An expression plus or minus a masked array. Only an equation or a cost takes it."""

    __array_priority__ = Expression.__array_priority__

    def __init__(self, E: Expression, masked: Any, sign: int, symbol: str) -> None:
        (data, self.is_known), self._masked = without_holes(masked), masked
        #: The same, with zeros at the masked entries.
        self.known = E._plus(data, sign, symbol)
        self._text, self.shape = self.known._text, self.known.shape
        if self.is_known is not None:
            self.is_known = np.broadcast_to(self.is_known, self.shape)
            self.known = (self.known * self.is_known)._named(self._text)

    def __abs__(self) -> Any:
        return VOCABULARY["abs"](self)

    def __array_ufunc__(self, ufunc: Any, *others: Any, **options: Any) -> Any:
        return abs(self) if ufunc is np.absolute else self._refuse()

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        is_taken = function in (np.linalg.norm, np.shape)
        return self._rule(function)(*args, **options) if is_taken else self._refuse()

    def _refuse(self, *others: Any) -> Any:
        return as_finite(self._masked, f"the constant in {self._text}")

    __eq__ = __le__ = __ge__ = __add__ = __radd__ = __sub__ = __rsub__ = __neg__ = _refuse
    __mul__ = __rmul__ = __truediv__ = __matmul__ = __rmatmul__ = __getitem__ = _refuse


def fills(shape: Shape, full: Shape) -> bool:
    """Tell whether a shape broadcasts to another, by a stricter rule than NumPy's."""
    if len(shape) != len(full):
        return not shape
    return all(n in (1, m) for n, m in zip(shape, full, strict=True))


def common_shape(left: Expression, shape: Shape, name: str, text: str) -> Shape:
    """Return the shape of a sum or a comparison, whose right side has this shape and name."""
    if fills(shape, left.shape):
        return left.shape
    if fills(left.shape, shape):
        return shape
    if math.prod(shape) == math.prod(left.shape):
        hint = "They have equally many entries, so transpose, reshape or ravel one of them"
    else:
        hint = (
            "To repeat it, give it axes of length 1, as in v[None, :] or v[:, None]. Those are "
            "repeated on one side only: multiply the other by ones"
        )
    raise ValueError(
        f"shapes do not match in {text}: {name} has shape {shape}; "
        f"expected {left.shape}, the shape of {left._text}. {hint}"
    )


def _added(left: Constant, right: Constant, sign: int) -> Constant:
    """Add two constants. Where they cancel to their rounding errors, the sum is zero.

    Left alone, 0.1 + 0.2 == 0.3 would be a constraint that nothing meets.
    """
    total = left + right if sign > 0 else left - right
    if any(not isinstance(each, np.ndarray) and not each for each in (left, right)):
        return total
    is_rounding = abs(total) <= _CANCELLED * epsilon(floating(np.result_type(total))) * abs(left)
    return (
        np.where(is_rounding, 0, total)
        if isinstance(total, np.ndarray)
        else total * (not is_rounding)
    )


def as_expression(value: Any, name: str) -> Expression:
    """Return an expression as it is, and a constant as an expression without unknowns."""
    if isinstance(value, Expression):
        return value._as_stored()
    if is_scalar(value):
        return Expression({}, as_scalar(value, name), (), text_of(value))
    array = as_finite(value, name)  # every use of it makes a new one
    return Expression({}, array, array.shape, text_of(array))
