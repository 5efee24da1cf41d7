"""The base class: shaped and flat products, and the protocols of SciPy and PyLops.

Inside the package an operator is used through `_forward` and `_backward`. They map the last axis
of an array, so one formula serves a vector and a stack of them, and they check nothing.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterable
from functools import lru_cache
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pylops
import scipy.sparse.linalg
from numpy.typing import DTypeLike
from scipy.sparse import issparse

from .. import _shapes
from .._arrays import (
    Array,
    Conversion,
    DType,
    Function,
    as_count,
    as_numbers,
    as_scalar,
    floating,
    is_scalar,
)
from .._shapes import Shapes
from .reading import Reader

T = TypeVar("T")

#: The most entries that `Operator.todense` forms.
MAX_DENSE = 2**26
#: The deepest nesting of sums, products and blocks inside one another.
MAX_DEPTH = 64

FOREIGN = (pylops.LinearOperator, scipy.sparse.linalg.LinearOperator)
_FIXED = frozenset({"shape", "dtype", "dims", "dimsd", "clinear"})

#: The operations whose results are subclasses of `Operator`. The module `algebra` fills them in.
ALGEBRA: dict[str, Callable[..., Operator]] = {}
#: The methods that need an operator's form, or a solve. `solvers.matrix_methods` fills them in.
MATRIX_METHODS: dict[str, Callable[..., Any]] = {}


class Traits(NamedTuple):
    """What an operator knows about its numbers beyond ``dtype``."""

    #: Whether the operator has no precision of its own, and takes that of its partners.
    weak: bool = False
    #: Though complex, it reads only the real part of its input, or writes only real output.
    real_input: bool = False
    real_output: bool = False
    depth: int = 0
    #: The eps of its arithmetic, if that stays coarser than the data that it is given.
    noise: float = 0.0


class _Flexible:
    """A ``forceflat`` that is true, but does not conflict with a false one."""

    def __eq__(self, other: object) -> bool:
        return isinstance(other, bool | _Flexible)

    def __repr__(self) -> str:
        return "True"


class Operator(pylops.LinearOperator, scipy.sparse.linalg.LinearOperator):
    """A linear map between arrays, or tuples of arrays.

    Every operator is a `pylops.LinearOperator` and a `scipy.sparse.linalg.LinearOperator` on the
    row-major flattening of its arrays, and so is every result of ``+``, ``-``, ``@``, ``**``,
    scalar multiples, ``.H``, ``.T`` and ``.conj()``. A dense or sparse matrix may stand on either
    side of ``+`` and ``-``. Operators are immutable.

    A subclass calls this constructor and defines ``_apply`` and ``_apply_adjoint`` on shaped
    arrays. Neither may change its argument.

    Parameters
    ----------
    dims, dimsd : shape or tuple of shapes
        The shapes of the input and of the output.
    dtype : dtype, optional
        The type of the operator's own numbers.
    clinear : bool, optional
        False if the map is linear over the reals only. Its adjoint is then the one for the inner
        product Re⟨x, y⟩.

    See Also
    --------
    LinearMap : An operator from two functions.
    opsolve.testing.check_operator : Check a new operator.

    Examples
    --------
    >>> import numpy as np
    >>> from opsolve import Operator
    >>> class RowSums(Operator):
    ...     def __init__(self, m, n):
    ...         super().__init__((m, n), (m,), float)
    ...     def _apply(self, X):
    ...         return X.sum(axis=1)
    ...     def _apply_adjoint(self, y):
    ...         return np.broadcast_to(y[:, None], self.input_shape)
    >>> RowSums(2, 3).apply([[1, 2, 3], [4, 5, 6]])
    array([ 6., 15.])
    >>> RowSums(2, 3).shape
    (2, 6)
    """

    # Makes NumPy leave `array @ op` and `scalar * op` to this class.
    __array_ufunc__ = None
    _traits = Traits()
    #: Whether all its code is this package's, so that its adjoint needs no test.
    _ours = False
    #: Whether it keeps all lengths and angles, and so its partners' singular values.
    _is_unitary = False
    #: What a formula calls it, if not by its class.
    _label = ""
    _rows: int
    _columns: int
    _input_shape: Shapes
    _output_shape: Shapes

    def __init__(
        self, dims: Any, dimsd: Any, dtype: DTypeLike = float, *, clinear: bool = True
    ) -> None:
        dims, dimsd = _shapes.as_shapes(dims, "dims"), _shapes.as_shapes(dimsd, "dimsd")
        self.__dict__.update(_initial_state(dims, dimsd, floating(dtype), bool(clinear)))

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _FIXED and "_input_shape" in self.__dict__:
            raise AttributeError(
                f"{name} cannot be set: operators are immutable. "
                "asoperator(op, dims=..., dimsd=...) gives the same map on other shapes"
            )
        object.__setattr__(self, name, value)

    @property
    def forceflat(self) -> Any:
        """Makes what PyLops builds from it return a vector for a vector, unless told otherwise."""
        return _Flexible()

    @forceflat.setter
    def forceflat(self, value: Any) -> None:
        pass

    @property
    def input_shape(self) -> Shapes:
        """The shape of the input, or a tuple of shapes."""
        return self._input_shape

    @property
    def output_shape(self) -> Shapes:
        """The shape of the output, or a tuple of shapes."""
        return self._output_shape

    # Products

    @abstractmethod
    def _apply(self, X: Any) -> Any:
        """Apply the map to a shaped array or a tuple."""

    @abstractmethod
    def _apply_adjoint(self, Y: Any) -> Any:
        """Apply the adjoint to a shaped array or a tuple."""

    def _forward(self, x: Array) -> Array:
        x = x.real if self._traits.real_input else x
        return self._guarded(self._apply, x, self._input_shape, self._output_shape, "forward map")

    def _backward(self, y: Array) -> Array:
        y = y.real if self._traits.real_output else y
        return self._guarded(
            self._apply_adjoint, y, self._output_shape, self._input_shape, "adjoint"
        )

    def _guarded(
        self, function: Conversion, x: Array, source: Shapes, target: Shapes, role: str
    ) -> Array:
        """Call code from outside the package: on one vector at a time, and checking its result."""
        real = self.dtype.kind == "f"

        def once(x: Array) -> Array:
            if (
                real and self.clinear and x.dtype.kind == "c"
            ):  # real code may drop an imaginary part
                return once(x.real.copy()) + 1j * once(x.imag.copy())
            name = f"the result of {type(self).__name__}'s {role}"
            y = _shapes.flatten(function(_shapes.unflatten(x, source)), target, name)
            if real and x.dtype.kind == "f" and y.dtype.kind == "c":
                raise TypeError(
                    f"{name} is complex, but its dtype is {self.dtype}; expected a complex dtype"
                )
            # The result may be a buffer that the next call overwrites.
            return y.copy()

        if x.ndim == 1:
            return once(x)
        if not x.size:
            return np.zeros((*x.shape[:-1], _shapes.size(target)), np.result_type(x, self.dtype))
        rows = [once(row) for row in np.ascontiguousarray(x).reshape(-1, x.shape[-1])]
        return np.stack(rows).reshape(*x.shape[:-1], _shapes.size(target))

    def apply(self, X: Any) -> Any:
        """Apply the operator to a shaped array, a tuple of them, or an expression in unknowns."""
        for part in X if isinstance(X, tuple | list) else (X,):
            if hasattr(part, "_mapped_by"):
                return part._mapped_by(self, X)
        x = _shapes.flatten(X, self._input_shape, "X")
        return _shapes.unflatten(self._forward(x), self._output_shape)

    def apply_adjoint(self, Y: Any) -> Any:
        """Apply the adjoint to a shaped array, or to a tuple of them."""
        y = _shapes.flatten(Y, self._output_shape, "Y")
        return _shapes.unflatten(self._backward(y), self._input_shape)

    def matvec(self, x: Any) -> Array:
        """Apply the operator to a flat vector."""
        return _on_vector(self._forward, x, self._columns)

    def rmatvec(self, x: Any) -> Array:
        """Apply the adjoint to a flat vector."""
        return _on_vector(self._backward, x, self._rows)

    def matmat(self, X: Any, pool: Any = None) -> Array:
        """Apply the operator to each column of a matrix. PyLops's ``pool`` is not needed."""
        return _on_columns(self._forward, X, self._columns)

    def rmatmat(self, X: Any, pool: Any = None) -> Array:
        """Apply the adjoint to each column of a matrix. PyLops's ``pool`` is not needed."""
        return _on_columns(self._backward, X, self._rows)

    _matvec, _rmatvec, _matmat, _rmatmat = matvec, rmatvec, matmat, rmatmat

    def dot(self, x: Any) -> Any:
        """Multiply by an operator, a scalar, a flat vector, columns, or shaped arrays."""
        if isinstance(x, FOREIGN):
            return ALGEBRA["compose"](self, x)
        if is_scalar(x):
            return self._scaled(as_scalar(x, "the scalar"))
        if hasattr(x, "_mapped_by"):
            return NotImplemented
        if isinstance(x, tuple) and _shapes.is_tuple(self._input_shape):
            return self.apply(x)
        x = as_numbers(x, "x")
        if x.ndim == 1:
            return self.matvec(x)
        if x.ndim == 2 and len(x) == self._columns:
            return self.matmat(x)
        if x.shape[:-1] == self._input_shape:  # PyLops's batch, along the last axis
            return self.matmat(x.reshape(self._columns, x.shape[-1])).reshape(
                *self.dimsd, x.shape[-1]
            )
        return self.apply(x)

    # Algebra

    def __mul__(self, other: Any) -> Any:
        return self.dot(other)

    def __rmul__(self, other: Any) -> Any:
        if isinstance(other, FOREIGN):
            return ALGEBRA["compose"](other, self)
        if is_scalar(other):
            return self.dot(other)
        x = as_numbers(other, "the left operand").conj()
        if x.shape[-1] != self._rows:
            raise ValueError(f"the left operand has shape {x.shape}; expected (..., {self._rows})")
        return self._backward(np.ascontiguousarray(x)).conj()

    def __matmul__(self, other: Any) -> Any:
        return self.__mul__(_not_scalar(other))

    def __rmatmul__(self, other: Any) -> Any:
        return self.__rmul__(_not_scalar(other))

    def __truediv__(self, other: Any, *args: Any, **options: Any) -> Any:
        if is_scalar(other):
            return self._scaled(1 / as_scalar(other, "the divisor"))
        return MATRIX_METHODS["divide"](self, other)  # as in PyLops, whose `div` adds options

    def __add__(self, other: Any) -> Any:
        return ALGEBRA["add"](self, other, 1) if _is_summand(other) else NotImplemented

    def __sub__(self, other: Any) -> Any:
        return ALGEBRA["add"](self, other, -1) if _is_summand(other) else NotImplemented

    def __rsub__(self, other: Any) -> Any:
        return (-self).__add__(other)

    def __radd__(self, other: Any) -> Any:
        return self if isinstance(other, int) and other == 0 else self.__add__(other)  # for sum()

    def __neg__(self) -> Operator:
        return self._scaled(-1.0)

    def __pow__(self, exponent: Any) -> Any:
        return ALGEBRA["power"](self, as_count(exponent, "the exponent"))

    def conj(self) -> Operator:
        """Return the operator X ↦ conj(L(conj X)), whose matrix is the conjugate of this one's."""
        if self.dtype.kind == "f" and self.clinear:
            return self
        return self._conjugate()

    def _transpose(self) -> Operator:
        return self._adjoint().conj()

    # A subclass overrides these four to keep its kind through the algebra.

    def _adjoint(self) -> Operator:
        return ALGEBRA["Adjoint"](self)

    def _conjugate(self) -> Operator:
        return ALGEBRA["conjugated"](self)

    def _scaled(self, scalar: complex) -> Operator:
        return ALGEBRA["Sum"]([(scalar, self)], self._input_shape, self._output_shape)

    def _merged(self, right: Operator) -> Operator | None:
        """Return ``self @ right`` as one operator, if there is such a thing."""
        return None

    @property
    def _magnitude(self) -> float | None:
        """The root mean square of the singular values, before any cancellation between terms.

        It is None where only a product can tell, as for all code from outside the package.
        """
        return None

    def _declare(self, reader: Reader[T]) -> T:
        """Call the method of ``reader`` that describes this operator."""
        return reader.opaque(self)

    # What needs the matrix

    def todense(self, backend: str = "numpy") -> Array:
        """Form the matrix, of at most 2²⁶ entries."""
        self._need_matrix("todense")
        m, n = self.shape
        if m * n > MAX_DENSE:
            raise ValueError(
                f"todense would form a {m}x{n} matrix; expected at most {MAX_DENSE} entries"
            )
        if n <= m:
            return self._forward(np.eye(n, dtype=self.dtype)).T
        return self._backward(np.eye(m, dtype=self.dtype)).conj()

    def tosparse(self) -> Any:
        """Form the matrix in compressed rows, from the factors."""
        return self._of_matrix("tosparse")

    def diagonal(self) -> Array:
        """Return the diagonal of the matrix, from the factors.

        Raises
        ------
        ValueError
            If the entries show only in products, and the matrix has more than 2²⁶ of them.

        Examples
        --------
        >>> from opsolve import Sandwich
        >>> Sandwich([[1, 5], [5, 2]], [[1, 5], [5, 10]]).diagonal()
        array([ 1., 10.,  2., 20.])
        """
        return self._of_matrix("diagonal")

    def trace(
        self,
        neval: int | None = None,
        method: str | None = None,
        backend: str = "numpy",
        **options: Any,
    ) -> Any:
        """Return the trace, from the factors.

        ``neval``, ``method`` or an estimator's option asks for PyLops's random estimate. Where
        `diagonal` would refuse, the value is such an estimate too, with an `AccuracyWarning`.
        """
        self._need_matrix("trace")
        if self._rows != self._columns:
            raise ValueError(f"trace needs a square operator, and this has shape {self.shape}")
        if method == "explicit" or not (neval or method or options):
            return self._of_matrix("trace")
        if self.dtype.kind == "c" and method in (None, "hutch++"):
            method = "hutchinson"  # PyLops's Hutch++ does not conjugate, and so has a bias
        return super().trace(neval, method, backend, **options)

    def cond(self, *args: Any, **options: Any) -> float:
        """Return the condition number in the 2-norm. PyLops's options are not needed.

        That of a Kronecker product comes from its factors. Beyond 10⁷ entries, that of any other
        operator, or of a sparse factor, is an estimate, with an `AccuracyWarning`.
        """
        if options.get("p", 2) != 2 or not all(isinstance(each, bool) for each in args[:1]):
            raise ValueError("cond was given a norm; expected none, since it takes the 2-norm")
        return self._of_matrix("cond")

    def eigs(self, *args: Any, **options: Any) -> Array:
        """Compute eigenvalues, or singular values, with the arguments of PyLops's ``eigs``.

        Up to 10⁶ entries they are exact. Beyond that, or with a keyword such as ``sigma``, ARPACK
        finds them. It may miss a repeated one, so asking for several gives an `AccuracyWarning`.
        """
        return self._of_matrix("eigs", *args, **options)

    def apply_columns(self, cols: Any) -> Operator:
        """Return the operator whose matrix has only these columns."""
        return ALGEBRA["columns"](self, cols)

    def _of_matrix(self, name: str, *args: Any, **options: Any) -> Any:
        self._need_matrix(name)
        return MATRIX_METHODS[name](self, *args, **options)

    def _need_matrix(self, what: str) -> None:
        if not self.clinear:
            raise ValueError(
                f"{what} needs a complex matrix, and this operator is linear over the reals only; "
                "use as_real(op)"
            )

    def _formula(self, X: str) -> str:
        """Write the result of applying the map to the text ``X``."""
        return f"{self._label or type(self).__name__}({X})"

    def __repr__(self) -> str:
        shapes = f"{self._input_shape} -> {self._output_shape}"
        return f"<X -> {self._formula('X')}: {shapes}, {self.dtype}>"


class Flat(Operator):
    """An operator of this package that defines `_forward` and `_backward` itself."""

    _ours = True

    def _apply(self, X: Any) -> Any:
        return self.apply(X)

    def _apply_adjoint(self, Y: Any) -> Any:
        return self.apply_adjoint(Y)


@lru_cache(maxsize=512)
def _initial_state(dims: Shapes, dimsd: Shapes, dtype: DType, clinear: bool) -> dict[str, Any]:
    """Return the shapes, and what the slow constructors of SciPy and PyLops set."""
    op, m, n = object.__new__(Flat), _shapes.size(dimsd), _shapes.size(dims)
    # Neither constructor chains.
    scipy.sparse.linalg.LinearOperator.__init__(op, dtype, (m, n))
    pylops.LinearOperator.__init__(
        op,
        dtype=dtype,
        dims=dims if dims and not _shapes.is_tuple(dims) else (n,),
        dimsd=dimsd if dimsd and not _shapes.is_tuple(dimsd) else (m,),
        clinear=clinear,
        explicit=False,
    )
    return vars(op) | {"_rows": m, "_columns": n, "_input_shape": dims, "_output_shape": dimsd}


def promote(items: Iterable[tuple[DType, bool]]) -> tuple[DType, bool]:
    """Combine pairs of a dtype and its weakness. Weak ones give their kind, not their precision."""
    return _promoted(frozenset(items))


@lru_cache
def _promoted(items: frozenset[tuple[DType, bool]]) -> tuple[DType, bool]:
    weak = all(weak for _, weak in items)
    dtype = np.result_type(float if weak else np.float32, *(d for d, weak in items if not weak))
    if any(d.kind == "c" for d, _ in items):
        dtype = np.promote_types(dtype, np.complex64)
    return dtype, weak


def typed(item: Operator | complex) -> tuple[DType, bool]:
    """Return an operator's or a Python number's entry for `promote`."""
    if isinstance(item, Operator):
        return item.dtype, item._traits.weak
    return np.dtype(type(item)), True


def nested(depth: int) -> int:
    """Check a depth of nesting, so that no product can exhaust Python's stack."""
    if depth > MAX_DEPTH:
        raise ValueError(
            f"the expression is nested more than {MAX_DEPTH} deep; expected at most {MAX_DEPTH} "
            "levels of sums, products and blocks inside one another. Multiply it out into a sum"
        )
    return depth


def _on_vector(function: Function, x: Any, length: int) -> Array:
    x = as_numbers(x, "x")
    if x.shape == (length, 1):  # SciPy 1.17 and PyLops pass columns
        return function(x[:, 0])[:, None]
    if x.shape[-1:] != (length,):  # SciPy 1.18 passes stacks
        raise ValueError(
            f"x has shape {x.shape}; expected ({length},). For shaped arrays use apply"
        )
    return function(x)


def _on_columns(function: Function, X: Any, length: int) -> Array:
    X = as_numbers(X, "X")
    if X.ndim < 2 or X.shape[-2] != length:
        raise ValueError(f"X has shape {X.shape}; expected ({length}, k)")
    return function(np.ascontiguousarray(X.mT)).mT


def _is_summand(operand: Any) -> bool:
    return isinstance(operand, (*FOREIGN, np.ndarray)) or issparse(operand)


def _not_scalar(operand: Any) -> Any:
    if is_scalar(operand):
        raise ValueError("an operand of @ is a scalar; expected an array or an operator. Use *")
    return operand
