"""Costs that are no squares, as a user writes them. What is not convex is refused at once."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse
from numpy.lib.array_utils import normalize_axis_tuple

from .._arrays import (
    Array,
    as_finite,
    as_nonnegative,
    as_numbers,
    frozen,
    is_deferred,
    is_scalar,
    quietly,
    refuse_parameter,
    to_reals,
    without_holes,
)
from .._shapes import Axes, Shape
from ..nonsmooth import terms
from ..nonsmooth.magnitudes import decompose
from ..operators.axes import Along
from .dispatch import VOCABULARY, Operand, defers_to_parameters
from .expression import Expression, Masked, as_expression
from .relations import Relation
from .words import refusal, text_of

#: The set that bounds each norm.
_BALLS: dict[Any, Any] = {terms.SumOfMagnitudes: terms.SumBall, terms.Largest: terms.LargestBall}
#: The other norms than the 2-norm, by ndim and ord. They act on the moduli or the singular values.
_NORMS: dict[Any, Any] = {
    (1, 1): terms.SumOfMagnitudes,
    (1, np.inf): terms.Largest,
    (2, "nuc"): terms.SumOfMagnitudes,
    (2, 2): terms.Largest,
}
#: Unless a term says otherwise, each entry counts by itself, and all alike.
_DEFAULTS: dict[str, Any] = {"axes": (), "weights": 1.0}


class Applied(Relation):
    """A convex function of an expression, or a bound on its norm. It lowers as constraints do."""

    def __init__(
        self, argument: Expression, text: str, kind: type[terms.CostTerm], **fields: Any
    ) -> None:
        super().__init__(argument, text)
        self.kind, self.fields = kind, _DEFAULTS | fields
        if "radius" in fields:
            self.bound = fields["radius"]

    def term(self, is_complex: bool) -> terms.CostTerm:
        """Return the function, on values of this kind."""
        return self.kind(self.difference.shape, is_complex=is_complex, **self.fields)

    def times(self, c: float) -> Applied:
        """Return a multiple of a term of the cost."""
        fields = self.fields | {"weights": c * self.fields["weights"]}
        if "softness" in fields:
            fields["softness"] = fields["softness"] / c if c else 0.0
        return Applied(self.difference, self._text, self.kind, **fields)

    def dual(self, y: Array) -> Any:
        """Return how fast the cost falls as a bound on a norm grows, given its multiplier."""
        if not isinstance(term := self.term(y.dtype.kind == "c"), terms.NormBall):
            return y
        with quietly():
            rates = term.dual(to_reals(y.ravel(), term.is_complex))
        return rates.squeeze(term.axes) if np.ndim(term.radius) else np.sum(rates)

    def _value(self, values: Mapping[Any, Any]) -> Any:
        """Return the term, or the norm less its bound."""
        value = np.asarray(super()._value(values))
        value = value.real if self.kind is terms.Pinball else value
        term = self.term(value.dtype.kind == "c")
        if np.ndim(radius := self.fields.get("radius", 0)):
            return (term.weights * decompose(value, term.axes).sigma - radius).squeeze(term.axes)
        return term.norm(to_reals(value.ravel(), term.is_complex)) - radius


class _Convex(Operand):
    """What magnitudes and costs share: they take factors, and refuse what is not convex."""

    __array_priority__ = __pandas_priority__ = 5500
    __hash__ = object.__hash__
    _is_convex = True

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        name = {np.amax: "max"}.get(function, function.__name__)
        if name not in ("sum", "max", "mean") or not hasattr(self, name):
            raise TypeError(f"NumPy's {name} cannot take {self._text}; expected a sum of terms")
        return getattr(self, name)(*args[1:], **options)

    def _constant(self, value: Any, role: str, read: Any = as_finite) -> Array:
        """Check a factor or a bound."""
        name = f"the {role} of {self._text}"
        if isinstance(value, Expression | _Convex):
            raise TypeError(
                f"{name} is {value._text}; expected a constant. Neither a product of terms nor a "
                "bound by one is convex"
            )
        array = read(value, name)
        if array.dtype.kind == "c" or not (array >= 0).all():
            raise ValueError(
                f"{name} is negative, complex or NaN, which is not convex; expected numbers >= 0"
            )
        return frozen(array.astype(float))

    def __mul__(self, other: Any) -> Any:
        raise NotImplementedError

    def __rmul__(self, other: Any) -> Any:
        return self * other

    @defers_to_parameters
    def __truediv__(self, other: Any) -> Any:
        with np.errstate(divide="ignore"):
            return self * (1 / self._constant(other, "factor"))

    __neg__ = __sub__ = __rsub__ = __rtruediv__ = refusal(
        "is negated or in a difference or a divisor, which is not convex; expected a sum of terms "
        "with factors >= 0"
    )
    __ge__ = __eq__ = refusal("is kept from being small, which is not convex; expected <=")
    __abs__ = refusal("is inside another term; expected an affine expression there")
    __pow__ = refusal("is raised to a power; expected none. Write a sum of squares as an equation")


def _argument(E: Any, text: str) -> Expression:
    E = E.known if isinstance(E, Masked) else E
    if not isinstance(E, Expression):
        raise TypeError(
            f"{text} takes {text_of(E)}; expected an affine expression, such as A @ X - C"
        )
    if any(X._storage != "dense" for X in E.unknowns):
        raise ValueError(f"{text} has an unknown of another storage; expected storage='dense'")
    if not E.size:
        raise ValueError(f"{text} has no entries; expected some")
    return E


@dataclass(eq=False, repr=False)
class Magnitudes(_Convex):
    """``abs(E)``, or ``np.linalg.norm(E, axis=k)``: an array of lengths, with weights."""

    _argument: Expression
    _axes: Axes
    _text: str
    _weights: Any = 1.0

    @property
    def shape(self) -> Shape:
        """The shape of its value."""
        return tuple(n for k, n in enumerate(self._argument.shape) if k not in self._axes)

    def _spread(self, array: Array, name: str) -> Array:
        """Give an array with one number for each length the axes of the argument."""
        try:
            return np.expand_dims(np.broadcast_to(array, self.shape), self._axes)
        except ValueError:
            raise ValueError(
                f"shapes do not match: {name} of {self._text} has shape {array.shape}; expected "
                f"one that broadcasts to {self.shape}"
            ) from None

    @defers_to_parameters
    def __mul__(self, other: Any) -> Magnitudes:
        factor = self._constant(other, "factor")
        factor = self._spread(factor, "the weight") if factor.ndim else factor
        return replace(
            self, _weights=self._weights * factor, _text=f"{text_of(other)} * {self._text}"
        )

    def _reduced(self, name: str, axis: Any, kind: type[terms.CostTerm]) -> Cost:
        if axis is not None:
            raise TypeError(
                f"{self._text}.{name} has an axis; expected none. For groups use np.linalg.norm"
            )
        text = f"{self._text}.{name}()"
        term = Applied(self._argument, text, kind, axes=self._axes, weights=self._weights)
        return Cost([term], text)

    def sum(self, axis: None = None) -> Cost:
        """Return the sum of all."""
        return self._reduced("sum", axis, terms.SumOfMagnitudes)

    def mean(self, axis: None = None) -> Cost:
        """Return the mean of all."""
        return self.sum(axis) / math.prod(self.shape)

    def max(self, axis: None = None) -> Cost:
        """Return the largest of all."""
        return self._reduced("max", axis, terms.Largest)

    @defers_to_parameters
    def __le__(self, bound: Any) -> Applied:
        radius = self._spread(self._constant(bound, "bound", as_numbers), "the bound")
        fields = {"axes": self._axes, "weights": self._weights, "radius": radius}
        return Applied(
            self._argument, f"{self._text} <= {text_of(bound)}", terms.LargestBall, **fields
        )

    def _value(self, values: Mapping[Any, Any]) -> Array:
        lengths = decompose(np.asarray(self._argument._value(values)), self._axes).sigma
        return np.reshape(self._weights * lengths, self.shape)

    @defers_to_parameters
    def __matmul__(self, other: Any) -> Cost:
        if np.ndim(other) != 1 or len(self.shape) != 1:
            raise TypeError(f"{self._text} is in a matrix product; expected two vectors")
        return (self * other).sum()

    __rmatmul__ = __matmul__
    __add__ = __radd__ = __iter__ = refusal("is an array; expected its .sum() or .max()")


@dataclass(eq=False, repr=False)
class Cost(_Convex):
    """A sum of convex terms, for the keyword ``cost``."""

    _terms: Sequence[Applied]
    _text: str
    shape = ()

    @defers_to_parameters
    def __mul__(self, other: Any) -> Cost:
        if (factor := self._constant(other, "factor")).ndim:
            raise TypeError(f"{self._text} is multiplied by an array; expected a number")
        text = f"({self._text})" if self._terms[1:] else self._text
        return Cost(
            [each.times(float(factor)) for each in self._terms], f"{text_of(other)} * {text}"
        )

    @defers_to_parameters
    def __add__(self, other: Any) -> Cost:
        other = as_cost(other, f"what is added to {self._text}")
        text = f"{self._text[:200]} + {other._text}" if other._terms else self._text
        return Cost([*self._terms, *other._terms], text)

    __radd__ = __add__

    @defers_to_parameters
    def __le__(self, bound: Any) -> Applied:
        first, *others = self._terms
        ball = _BALLS.get(first.kind)
        if others or ball is None or "softness" in first.fields:
            raise TypeError(
                f"{self._text} is no single norm, so it cannot be bounded; expected it in cost"
            )
        if (radius := self._constant(bound, "bound", as_numbers)).ndim:
            raise ValueError(f"the bound on {self._text} is an array; expected a number")
        text = f"{self._text} <= {text_of(bound)}"
        return Applied(first.difference, text, ball, **first.fields, radius=float(radius))

    def sum(self) -> Cost:
        """Return the same, since it is one number already."""
        return self

    def _value(self, values: Mapping[Any, Any]) -> float:
        return sum(each._value(values) for each in self._terms)


def as_cost(value: Any, name: str) -> Cost:
    """Check that something is a cost. One length is such."""
    if isinstance(value, Magnitudes) and not value.shape:
        return value.sum()
    if isinstance(value, Cost):
        return value
    if is_deferred(value):
        refuse_parameter(value)
    if is_scalar(value) and value == 0:  # as `sum` begins
        return Cost([], "")
    hints = {
        Expression: "A linear cost may have no least value, and a sum of squares is an equation",
        Magnitudes: "Take its .sum() or its .max()",
        Relation: "An equation goes first, and a constraint into subject_to",
    }
    hint = next((text for kind, text in hints.items() if isinstance(value, kind)), "Add terms by +")
    raise TypeError(
        f"{name} is {text_of(value)}; expected a term such as abs(X).sum(), np.linalg.norm(X), "
        f"tv(X) or huber(A @ X - C, 1). {hint}"
    )


def _absolute(E: Any) -> Magnitudes:
    return Magnitudes(_argument(E, "abs"), (), f"abs({text_of(E)})")


def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Magnitudes | Cost:
    """Stand for `numpy.linalg.norm`."""
    text = f"norm({text_of(x)}{'' if ord is None else f', {ord!r}'})"
    E = _argument(x, text)
    axes = tuple(range(E.ndim)) if axis is None else normalize_axis_tuple(axis, E.ndim)
    is_whole, is_vector = len(axes) == E.ndim, len(axes) == 1
    if keepdims:
        raise TypeError(f"{text} has keepdims; expected none")
    if ord is None or ord == (2 if is_vector else "fro" if len(axes) == 2 else None):
        lengths = Magnitudes(E, axes, text)
        return replace(lengths.sum(), _text=text) if is_whole else lengths
    if not is_whole or (E.ndim, ord) not in _NORMS:
        raise ValueError(
            f"{text} is not offered; expected ord 1, 2 or inf for a vector, 2, 'fro' or 'nuc' for "
            "a matrix, and 2 along an axis. Over all entries, write abs(E).sum() or abs(E).max()"
        )
    return _term(E, text, _NORMS[E.ndim, ord], axes=() if is_vector else None)


def _term(E: Any, text: str, kind: type[terms.CostTerm], **fields: Any) -> Any:
    """Return a term of an expression, or its value for an array."""
    if isinstance(E, Expression | Masked | _Convex):
        return Cost([Applied(_argument(E, text), text, kind, **fields)], text)
    value = as_expression(without_holes(E)[0], f"the argument of {text}")
    return Applied(value, text, kind, **fields)._value({})


def tv(E: Any, axis: Any = None) -> Any:
    """Return the total variation: the sum, over points, of the length of the forward differences.

    As a cost it smooths noise and keeps edges. See :doc:`/costs`.

    Parameters
    ----------
    E : expression or array_like
    axis : int or tuple of int, optional
        The axes along which to take differences; all by default. A difference past the edge is 0.

    Returns
    -------
    A term for ``cost``, or for an array a float.

    Examples
    --------
    >>> from opsolve import Unknown, solve, tv
    >>> tv([[0, 3], [4, 4]])
    6.0
    >>> x = Unknown(4)
    >>> solve(x == [0, 0.2, 3.1, 2.9], cost=tv(x)).x.round(4)
    array([0.35, 0.35, 2.75, 2.75])
    """
    if is_deferred(E):
        return E._record(tv, E, axis)
    text = f"tv({text_of(E)})"
    E = _argument(E, text) if isinstance(E, Expression | _Convex) else as_finite(E, "E")
    axes = range(E.ndim) if axis is None else normalize_axis_tuple(axis, E.ndim)
    if not axes:
        raise ValueError(f"{text} has no axis to take differences along; expected at least one")

    def differences(k: int) -> Any:
        n = E.shape[k]  # the last row is zero, so that all axes give one shape
        D = scipy.sparse.eye_array(n, k=1) - scipy.sparse.diags_array(1.0 * (np.arange(n) < n - 1))
        return Along(E.shape, {k: D}, "diff").apply(E)

    if len(axes) == 1:
        return _term(differences(axes[0]), text, terms.SumOfMagnitudes)
    return _term(np.stack(list(map(differences, axes))), text, terms.SumOfMagnitudes, axes=(0,))


def huber(E: Any, t: Any) -> Any:
    """Return Huber's cost: the sum of ``|e|²`` where ``|e| ≤ t``, and of ``2t|e| − t²`` beyond.

    It fits as squares do, but a far outlier pulls no harder than one at t. See :doc:`/costs`.

    Parameters
    ----------
    E : expression or array_like
        Masked entries are left out.
    t : float
        The threshold, above zero. Take one to two times the level of the noise.

    Returns
    -------
    A term for ``cost``, or for an array a float.

    Examples
    --------
    >>> import numpy as np
    >>> from opsolve import Unknown, huber, solve
    >>> huber([0.5, -3], 1)
    5.25
    >>> x = Unknown(())
    >>> solve(cost=huber(x - np.array([1, 2, 3, 1000]), 3)).x.round(4).item()
    3.0
    """
    for each in filter(is_deferred, (E, t)):
        return each._record(huber, E, t)
    if not (t := as_nonnegative(t, "t")):
        raise ValueError("t is 0; expected a threshold above zero. For its limit use abs(E).sum()")
    return _term(E, f"huber({text_of(E)})", terms.SumOfMagnitudes, weights=2 * t, softness=1.0)


def pinball(E: Any, q: float) -> Any:
    """Return the sum of max(q e, (q − 1) e), for real entries.

    With E = data − fit, about the share q of the data end up below the fit. See :doc:`/costs`.

    Parameters
    ----------
    E : expression or array_like
        Masked entries are left out.
    q : float
        The quantile, from 0 to 1.

    Returns
    -------
    A term for ``cost``, or for an array a float.

    Examples
    --------
    >>> import numpy as np
    >>> from opsolve import Unknown, pinball, solve
    >>> pinball([2, -2], 0.75)
    2.0
    >>> x = Unknown(())
    >>> solve(cost=pinball(np.arange(10) - x, 0.75)).x.round(4).item()
    7.0
    """
    if (q := as_nonnegative(q, "q")) > 1:
        raise ValueError(f"q is {q}; expected a number from 0 to 1")
    if is_deferred(E):
        return E._record(pinball, E, q)
    if not isinstance(E, Operand) and np.iscomplexobj(E):
        raise TypeError("E is complex, and so has no order; expected real numbers")
    return _term(E, f"pinball({text_of(E)})", terms.Pinball, quantile=q)


VOCABULARY |= {"abs": _absolute, np.linalg.norm: _norm}
