"""Kronecker products that are never formed: one factor acts along each axis."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import Any, Self

from .. import _shapes
from .._arrays import Array, kind_of, unzip
from .._shapes import Shape
from .base import FOREIGN, Flat, Operator, T, Traits, nested, promote, typed
from .composite import Columnwise, grouped, with_scalar
from .factors import Dense, Factor, Identity, Implicit, multiply, read_matrix
from .foreign import Foreign, unwrap
from .reading import Reader


class Kronecker(Flat):
    """The operator whose matrix is scale · kron(F₁, …, F_d)."""

    def __init__(self, factors: Sequence[Factor], scale: complex = 1) -> None:
        self._factors, self._scale = tuple(factors), scale
        dtype, weak = promote([typed(scale), *((F.dtype, F.weak) for F in factors)])
        dimsd, dims = unzip(F.shape for F in factors)
        super().__init__(dims, dimsd, dtype)
        #: The only factor, if it is a dense matrix and there is nothing else to do.
        is_matrix = len(factors) == 1 and scale == 1 and isinstance(factors[0], Dense)
        self._matrix = factors[0] if is_matrix else None
        inner = [F.op for F in factors if isinstance(F, Implicit)]
        self._ours = all(op._ours for op in inner)
        self._traits = Traits(weak)
        if inner:
            depth = nested(max(op._traits.depth + 1 for op in inner))
            self._traits = Traits(weak, depth=depth, noise=max(op._traits.noise for op in inner))

    @classmethod
    def _of(cls, factors: Sequence[Factor], scale: complex = 1) -> Self:
        """Build an operator of this class from factors that need no checking."""
        op = cls.__new__(cls)
        Kronecker.__init__(op, factors, scale)
        return op

    @cached_property
    def _stages(self) -> Stages:
        return Stages(self._factors, self._scale)

    def _forward(self, x: Array) -> Array:
        return self._matrix.right(x) if self._matrix else self._stages.run(x)

    def _backward(self, y: Array) -> Array:
        return self._matrix.H.right(y) if self._matrix else self._stages.H.run(y)

    def _adjoint(self) -> Operator:
        return self._of([F.H for F in self._factors], self._scale.conjugate())

    def _conjugate(self) -> Operator:
        return self._of([F.conj() for F in self._factors], self._scale.conjugate())

    def _scaled(self, scalar: complex) -> Operator:
        return self._of(self._factors, scalar * self._scale)

    def _merged(self, right: Operator) -> Operator | None:
        if not isinstance(right, Kronecker) or right.output_shape != self.input_shape:
            return None
        products = map(multiply, self._factors, right._factors)
        factors = [F for F in products if F is not None]
        if len(factors) < len(self._factors):
            return None
        return self._of(factors, self._scale * right._scale)

    def _declare(self, reader: Reader[T]) -> T:
        return reader.product(self._scale, self._factors)

    @cached_property
    def _magnitude(self) -> float | None:
        return product_magnitude(self._scale, self._factors)


def product_magnitude(scale: complex, factors: Sequence[Any]) -> float | None:
    """Return the `_magnitude` of scale · kron(factors), from their norms and shapes."""
    magnitude = abs(scale)
    for F in factors:
        if F.frobenius is None:
            return None
        magnitude *= F.frobenius / math.sqrt(max(min(F.shape), 1))
    return magnitude


class Stages:
    """The factors' products in the cheapest order, with the shape that each one sees."""

    def __init__(self, factors: Sequence[Factor], scale: complex = 1) -> None:
        self._factors, self._scale = factors, scale
        self._stages = []
        shape = [F.shape[1] for F in factors]
        active = [(axis, F) for axis, F in enumerate(factors) if not F.is_identity]
        # Exchanging two neighbours shows that the least (m − n)/cost should go first.
        active.sort(key=lambda item: (item[1].shape[0] - item[1].shape[1]) / max(item[1].cost, 1))
        for axis, F in active:
            before, after = math.prod(shape[:axis]), math.prod(shape[axis + 1 :])
            view: Shape = (before,) * (before != 1) + (shape[axis],)
            self._stages.append((F.right, view) if after == 1 else (F.left, (*view, after)))
            shape[axis] = F.shape[0]
        self._size = (math.prod(shape),)

    @cached_property
    def H(self) -> Stages:
        """The stages of the adjoint."""
        return Stages([F.H for F in self._factors], self._scale.conjugate())

    def run(self, x: Array) -> Array:
        """Apply the product to a flat vector, or to a stack of them."""
        stack = x.shape[:-1]
        for product, view in self._stages:
            x = product(x.reshape(stack + view))
        if self._scale != 1 or not self._stages:
            x = self._scale * x
        return x.reshape(stack + self._size)


class Sandwich(Kronecker):
    """The map X ↦ A X B, with the adjoint Y ↦ Aᴴ Y Bᴴ.

    Its matrix is ``np.kron(A, B.T)``, which is never formed. A product is two matrix products, in
    the cheaper order; identity factors are skipped and diagonal ones scale.

    Parameters
    ----------
    A, B : array_like, sparse matrix, LinearOperator or None
        The factors. Matrices are copied. None is the identity.
    dims : (int, int), optional
        The shape of X. It is needed if a factor is None.

    Examples
    --------
    >>> import numpy as np
    >>> from opsolve import Sandwich
    >>> A, B = np.array([[1, 2], [0, 1], [1, 0]]), np.array([[1, 1], [0, 2]])
    >>> Sandwich(A, B).apply(np.eye(2))
    array([[1., 5.],
           [0., 2.],
           [1., 1.]])
    >>> Sandwich(B, None, dims=(2, 2)) - Sandwich(None, B, dims=(2, 2))
    <X -> A X - X B: (2, 2) -> (2, 2), float64>
    """

    def __init__(self, A: Any, B: Any, *, dims: Any = None) -> None:
        left, right = as_factor(A, "A"), as_factor(B, "B")
        super().__init__(complete([left, None if right is None else right.T], dims))

    def _formula(self, X: str) -> str:
        A, B = (not F.is_identity for F in self._factors)
        return with_scalar(self._scale, "A " * A + (grouped(X) if A or B else X) + " B" * B)


class ModeProduct(Kronecker):
    """The map X ↦ X ×₁ A₁ ⋯ ×_d A_d, in which Aₖ acts along axis k of a tensor.

    Its matrix is ``kron(A1, …, Ad)``, which is never formed. ``ModeProduct([A, B])`` is
    X ↦ A X Bᵀ.

    Parameters
    ----------
    factors : sequence of array_like, sparse matrix, LinearOperator or None
        One factor for each axis. None is the identity.
    dims : shape, optional
        The shape of X. It is needed if a factor is None.

    Examples
    --------
    >>> import numpy as np
    >>> from opsolve import ModeProduct
    >>> op = ModeProduct([np.ones((1, 2)), None, np.ones((1, 4))], dims=(2, 3, 4))
    >>> op.apply(np.ones((2, 3, 4))).ravel()
    array([8., 8., 8.])
    """

    def __init__(self, factors: Sequence[Any], *, dims: Any = None) -> None:
        if not isinstance(factors, list | tuple) or not factors:
            raise TypeError(
                f"factors is {kind_of(factors)}; expected a list of one or more matrices"
            )
        read = [as_factor(F, f"factors[{k}]") for k, F in enumerate(factors)]
        super().__init__(complete(read, dims))

    def _formula(self, X: str) -> str:
        axes = [k for k, F in enumerate(self._factors, 1) if not F.is_identity]
        if len(self._factors) == 1 and axes:
            return with_scalar(self._scale, f"A {grouped(X)}")
        return with_scalar(self._scale, grouped(X) + "".join(f" x{k} A{k}" for k in axes))


@lru_cache(maxsize=256)
def identity(shape: Shape) -> Operator:
    """Return the identity on arrays of this shape."""
    return kronecker([Identity(n) for n in shape])


def kronecker(factors: Sequence[Factor], scale: complex = 1) -> Kronecker:
    """Return the operator with these factors along its axes."""
    return (Sandwich if len(factors) == 2 else ModeProduct)._of(factors, scale)


def on_columns(op: Operator, count: int) -> Operator:
    """Return the operator that acts so on each of several columns."""
    if type(op) in (Sandwich, ModeProduct) and isinstance(op, Kronecker):
        return kronecker([*op._factors, Identity(count)], op._scale)
    return kronecker([Implicit(op), Identity(count)]) if op.clinear else Columnwise(op, count)


def as_factor(value: Any, name: str) -> Factor | None:
    """Read a factor. An operator that only wraps a matrix gives that matrix."""
    if value is None or isinstance(value, Factor):
        return value
    value = unwrap(value)
    if not isinstance(value, FOREIGN):
        return read_matrix(value, name)
    op = value if isinstance(value, Operator) else Foreign(value, name)
    if isinstance(op, Kronecker) and len(op._factors) == 1 and op._scale == 1:
        return op._factors[0]
    if not op.clinear:
        raise ValueError(
            f"{name} is linear over the reals only; expected an operator that has a matrix. "
            "Use as_real"
        )
    return Implicit(op)


def complete(factors: Sequence[Factor | None], dims: Any) -> list[Factor]:
    """Put identities in place of None, and check the factors against ``dims``."""
    known = tuple(None if F is None else F.shape[1] for F in factors)
    if dims is None and None in known:
        raise ValueError("dims is None and so is a factor; expected dims, the shape of X")
    shape = known if dims is None else _shapes.as_shape(dims, "dims")
    if len(shape) != len(known) or any(
        n not in (None, m) for n, m in zip(known, shape, strict=True)
    ):
        expected = str(known).replace("None", "any")
        raise ValueError(f"dims is {shape}; expected {expected}, to match the factors")
    return [F or Identity(n or 0) for F, n in zip(factors, shape, strict=True)]
