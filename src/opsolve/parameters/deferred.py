"""Terms that have a parameter in them. Each records a call, to be made when the values come.

The call is also made at once on made-up values. So a wrong shape is an error where it is written.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from functools import cached_property, partial
from typing import Any, NoReturn

import numpy as np
from scipy.sparse import issparse

from .. import _shapes
from .._arrays import Array, Conversion, as_numbers, frozen, is_scalar, quietly
from .._memory import check_room, refusing
from .._shapes import Shape
from ..equations.costs import huber
from ..equations.dispatch import Operand, is_linear_ufunc
from ..equations.expression import Expression
from ..equations.identity import Identified
from ..equations.relations import Relation
from ..equations.words import refusal, text_of
from ..krylov.space import SERIAL
from ..operators.base import Operator

COMPARISONS = (operator.eq, operator.ge, operator.le, operator.rshift, operator.lshift)
#: In these calls, an argument without unknowns is added to the others, and multiplies none.
_ADDITIVE = (
    *COMPARISONS,
    operator.add,
    operator.sub,
    np.concatenate,
    np.stack,
    np.hstack,
    np.vstack,
    np.block,
)
_POWERS: dict[Any, float] = {np.sqrt: 0.5, np.square: 2, np.reciprocal: -1}


def mapped(function: Conversion, item: Any) -> Any:
    """Apply a function to each argument, also inside lists, tuples and dictionaries."""
    if type(item) in (list, tuple):
        return type(item)(mapped(function, each) for each in item)
    if type(item) is dict:
        return {key: mapped(function, each) for key, each in item.items()}
    return function(item)


def leaves(item: Any) -> list[Any]:
    """List the arguments inside lists, tuples and dictionaries."""
    found: list[Any] = []
    mapped(found.append, item)
    return found


def parameters_in(items: Any) -> frozenset[Parameter]:
    """Return the parameters that some arguments hold."""
    terms = (each for each in leaves(items) if isinstance(each, Deferred))
    return frozenset[Parameter]().union(*(each._parameters for each in terms))


@refusing("a term with a Parameter")
def deferred(function: Callable[..., Any], *args: Any, **options: Any) -> Any:
    """Record a call. One with several results gives a tuple."""

    def copied(item: Any) -> Any:
        if issparse(item) or isinstance(item, np.ma.MaskedArray):
            return item.copy()
        return frozen(item) if type(item) is np.ndarray else item

    args, options = mapped(copied, (args, options))
    given, keywords = mapped(sample_of, (args, options))
    if isinstance(sample := function(*given, **keywords), tuple):
        calls = (partial(_one_of, function, k) for k in range(len(sample)))
        return tuple(
            Deferred(call, args, options, own) for call, own in zip(calls, sample, strict=True)
        )
    return Deferred(function, args, options, sample)


def sample_of(item: Any) -> Any:
    """Return the made-up value of a term with parameters, and anything else as it is."""
    return item._sample if isinstance(item, Deferred) else item


def _one_of(function: Callable[..., Any], k: int, *args: Any, **options: Any) -> Any:
    return function(*args, **options)[k]


def _method(name: str, X: Any, *args: Any, **options: Any) -> Any:
    return getattr(X, name)(*args, **options)


def product(A: Any, B: Any) -> Any:
    """Multiply as expressions do, also where an operator meets an array."""
    if isinstance(A, Operator) and np.shape(B) == A.input_shape:
        return A.apply(B)
    return A @ B


def _binary(function: Callable[[Any, Any], Any], *, is_reflected: bool = False) -> Any:
    def method(self: Deferred, other: Any) -> Any:
        if other is None or isinstance(other, str):
            return NotImplemented
        other = as_numbers(other, "a constant") if type(other) in (list, tuple) else other
        return deferred(function, *((other, self) if is_reflected else (self, other)))

    return method


def _named(name: str) -> Any:
    return lambda self, *args, **options: deferred(partial(_method, name), self, *args, **options)


def _attribute(name: str) -> Any:
    return property(lambda self: deferred(operator.attrgetter(name), self))


class Deferred(Operand):
    """An array, an expression or a constraint that waits for the values of its parameters."""

    __array_priority__ = __pandas_priority__ = 6000
    __hash__ = object.__hash__
    _is_deferred = True

    def __init__(self, function: Any, args: Any, options: Any, sample: Any) -> None:
        self._function, self._args, self._options, self._sample = function, args, options, sample
        operands = [each for each in leaves((args, options)) if isinstance(each, Deferred)]
        self._operands: Sequence[Deferred] = operands
        self._parameters = parameters_in(operands)
        #: The parameters that multiply an unknown.
        self._coefficients: frozenset[Parameter] = frozenset().union(
            *(each._coefficients for each in operands)
        )
        is_weight = function is huber or any(
            hasattr(each, "_is_convex") for each in mapped(sample_of, leaves(args))
        )
        if self._has_unknowns and function not in _ADDITIVE and not is_weight:
            constants = (each._parameters for each in operands if not each._has_unknowns)
            self._coefficients = self._coefficients.union(*constants)

    @property
    def _has_unknowns(self) -> bool:
        return isinstance(self._sample, Operand | Relation)

    @property
    def _text(self) -> str:  # type: ignore[override]
        names = ", ".join(sorted(each.name for each in self._parameters))
        return f"{getattr(self._sample, '_text', 'a term')} (with {names})"

    @property
    def shape(self) -> Shape:
        """The shape of its value."""
        return tuple(np.shape(self._sample))

    ndim = property(lambda self: len(self.shape))
    size = property(lambda self: int(np.prod(self.shape)))

    def _value(self, values: Mapping[Any, Any]) -> Any:
        """Return what a result gives for it."""
        found = self._at(values)
        return found._value(values) if self._has_unknowns else found

    def _at(self, values: Mapping[Any, Any]) -> Any:
        """Return this term with these values in place of its parameters."""
        return evaluate(self, values, {})

    __bool__ = refusal("is neither true nor false; pass it to prepare")

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if len(inputs) == 1 and method == "__call__" and not (options or self._has_unknowns):
            if ufunc in _POWERS:
                return self ** _POWERS[ufunc]
            if not is_linear_ufunc(ufunc):
                raise TypeError(
                    f"{ufunc.__name__} cannot take {self._text}; compute it first, and pass it as "
                    "a value"
                )
        return super().__array_ufunc__(ufunc, method, *inputs, **options)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        rule = self._rule(
            np.sum if function is np.max and hasattr(self._sample, "_is_convex") else function
        )
        if function in (np.shape, np.ndim, np.size):
            return rule(*args, **options)
        return deferred(function, *args, **options)

    def _mapped_by(self, op: Operator, argument: Any) -> Any:
        return deferred(partial(_method, "apply"), op, argument)

    __add__, __radd__ = _binary(operator.add), _binary(operator.add, is_reflected=True)
    __sub__, __rsub__ = _binary(operator.sub), _binary(operator.sub, is_reflected=True)
    __mul__, __rmul__ = _binary(operator.mul), _binary(operator.mul, is_reflected=True)
    __matmul__, __rmatmul__ = _binary(product), _binary(product, is_reflected=True)
    __ge__, __le__ = _binary(operator.ge), _binary(operator.le)
    __rshift__ = __rlshift__ = _binary(operator.rshift)
    __lshift__ = __rrshift__ = _binary(operator.lshift)

    def __eq__(self, other: Any) -> Any:
        return _binary(operator.eq)(self, other)

    def __abs__(self) -> Deferred:
        if not self._has_unknowns:
            raise TypeError(
                f"abs cannot take {self._text}; compute it first, and pass it as a value"
            )
        return deferred(abs, self)

    def __pow__(self, exponent: Any) -> Deferred:
        if not is_scalar(exponent):
            raise TypeError(f"{self._text} is raised to {text_of(exponent)}; expected a number")
        return deferred(operator.pow, self, 1.0 * exponent)

    def __truediv__(self, other: Any) -> Deferred:
        return self * (
            other**-1
            if isinstance(other, Deferred | Expression)
            else 1 / as_numbers(other, "a divisor")
        )

    def __rtruediv__(self, other: Any) -> Deferred:
        return other * self**-1

    def __neg__(self) -> Deferred:
        return self * -1

    def __getitem__(self, index: Any) -> Deferred:
        return deferred(operator.getitem, self, index)

    T, mT, real, imag = map(_attribute, ("T", "mT", "real", "imag"))
    H = property(lambda self: self.T.conj())
    conj, transpose, reshape, ravel = map(_named, ("conj", "transpose", "reshape", "ravel"))
    sum, mean, diagonal, trace = map(_named, ("sum", "mean", "diagonal", "trace"))
    cumsum = _named("cumsum")
    _record = staticmethod(deferred)

    def max(self, axis: None = None) -> Any:
        """Return the largest of the magnitudes in a term. That of anything else is refused."""
        return np.max(self, axis)

    def dot(self, other: Any) -> Deferred:
        """Return ``np.dot(self, other)``."""
        return deferred(np.dot, self, other)


class Parameter(Identified, Deferred):
    """An array whose value comes later, when a solver from `prepare` is called.

    It may stand wherever a dense array may: in a constant, a coefficient, a weight, a bound,
    ``near``, ``damp`` or ``radius``. Parameters combine with each other and with arrays as
    expressions do, and may also be multiplied, divided and raised to a number.

    Parameters
    ----------
    shape : int or tuple of int
    name : str, optional
        What messages call it.

    Examples
    --------
    >>> from opsolve import Parameter, Unknown, prepare
    >>> x, wanted, cap = Unknown(2), Parameter(2, "wanted"), Parameter((), "cap")
    >>> solver = prepare(x == wanted, subject_to=x <= cap)
    >>> solver({wanted: [1, 5], cap: 3})[x]
    array([1., 3.])
    """

    _count = 0

    def __init__(self, shape: Any, name: str | None = None) -> None:
        Parameter._count += 1
        self.name = f"P{Parameter._count}" if name is None else str(name)
        self._shape = _shapes.as_shape(shape, "shape")

    @cached_property
    def _sample(self) -> Array:
        size = _shapes.size(self._shape)
        check_room(repr(self), 16 * size)  # this array, and a value
        return 2 + SERIAL.random(size, float, 19).reshape(self._shape)

    @property
    def _parameters(self) -> frozenset[Parameter]:  # type: ignore[override]
        return frozenset([self])

    _coefficients, _operands, _has_unknowns = frozenset(), (), False
    _text = property(lambda self: self.name)
    shape = property(lambda self: self._shape)

    def _refuse_value(self, *_: Any) -> NoReturn:
        raise AttributeError(
            f"{self.name} keeps no value; expected it in solver({{{self.name}: value}})"
        )

    value = property(_refuse_value, _refuse_value)

    def __repr__(self) -> str:
        return f"Parameter({self.shape}, name={self.name!r})"


def in_order(items: Any, done: Container[Deferred] = ()) -> Iterator[Deferred]:
    """Yield the terms in some arguments that are not done, each once and after its own operands."""
    seen, pending = set(), [(each, False) for each in leaves(items) if isinstance(each, Deferred)]
    while pending:
        item, is_ready = pending.pop()
        if is_ready:
            yield item
        elif id(item) not in seen and item not in done:
            seen.add(id(item))
            pending += [(item, True), *((each, False) for each in item._operands)]


def _power(term: Deferred, base: Array, exponent: float) -> Array:
    with quietly():
        value = base**exponent
    if not np.isfinite(value).all():
        raise ValueError(
            f"{term._args[0]._text} to the power {exponent:g} is not finite; expected no zero in a "
            "divisor, and nothing negative under a root"
        )
    return value


def evaluate(
    items: Any,
    values: Mapping[Any, Any],
    found: dict[Deferred, Any],
    at: Conversion = lambda item: item,
) -> Any:
    """Make the calls in some arguments, and keep each result in ``found``.

    Whatever else a call takes goes through ``at``, which may give an expression's value.
    """

    def given(item: Any) -> Any:
        return found[item] if isinstance(item, Deferred) else at(item)

    for term in in_order(items, found):
        if isinstance(term, Parameter):
            found[term] = values[term]
        else:
            args, options = mapped(given, (term._args, term._options))
            is_power = term._function is operator.pow and not term._has_unknowns
            found[term] = _power(term, *args) if is_power else term._function(*args, **options)
    return mapped(given, items)
