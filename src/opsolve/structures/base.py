"""What every structure can do: intersect with another, and give coordinates."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

from numpy.typing import DTypeLike

from .._arrays import Array, DType, floating, kind_of
from .._shapes import Shape, as_shape
from ..operators.base import Operator, promote
from . import ties
from .ties import Pin, Tie


class Outline(NamedTuple):
    """What a structure declares of itself, beside its basis. Any entries may be fixed as well."""

    #: X = sign · Xᵀ, or sign · Xᴴ if `conjugate`. It is 0 if there is no such symmetry.
    sign: int = 0
    conjugate: bool = False
    #: Whether entries are tied in any other way.
    has_other_ties: bool = False


class Structure(ABC):
    """An affine set of matrices. It has no shape until it is used, and ``&`` intersects two.

    This is the type of every structure in the catalogue. It is not meant to be subclassed.

    Examples
    --------
    >>> from opsolve import Structure, Symmetric, Toeplitz
    >>> both = Symmetric() & Toeplitz()
    >>> both, isinstance(both, Structure)
    (Symmetric() & Toeplitz(), True)
    """

    #: "any" for arrays of any dimension, "matrix", or "square".
    _needs = "matrix"
    _outline = Outline(has_other_ties=True)
    #: The dtypes of its data, each with its weakness.
    _types: Sequence[tuple[DType, bool]] = ()

    @abstractmethod
    def _conditions(self, entry: Array) -> Sequence[Tie | Pin]:
        """State the set, given the array of the entries' flat positions."""

    @property
    def _operands(self) -> tuple[Structure, ...]:
        return (self,)

    def _take_over(
        self, others: Sequence[Structure], shape: Shape, dtype: DType
    ) -> tuple[Operator, Array] | None:
        """Parametrize its intersection with the others, if it has its own way to."""
        return None

    def __and__(self, other: Structure) -> Structure:
        if as_structure(other, "an operand of &") is None:
            return NotImplemented
        return Intersection(self._operands + other._operands)

    __rand__ = __and__

    def parametrize(self, shape: Any, dtype: DTypeLike = float) -> tuple[Operator, Array]:
        """Return coordinates for the set: X = ``offset + basis.apply(y)``.

        Parameters
        ----------
        shape : shape
            The shape of X.
        dtype : dtype, optional
            The type of X. It becomes complex if the structure's own data are.

        Returns
        -------
        basis : Operator
            An isometry from vectors y. For complex X in a set that is linear over the reals only,
            such as `Hermitian`, y is real and ``basis.clinear`` is false.
        offset : ndarray
            The point of least norm in the set, which is orthogonal to the range of ``basis``.

        Raises
        ------
        ValueError
            If the set is empty, or does not suit the shape.

        Examples
        --------
        >>> from opsolve import Fixed, Symmetric
        >>> basis, offset = (Symmetric() & Fixed((0, 1), 7)).parametrize((2, 2))
        >>> offset + basis.apply([1, 2])
        array([[1., 7.],
               [7., 2.]])
        """
        shape = as_shape(shape, "shape")
        dtype, _ = promote([(floating(dtype), False), *((kind, True) for kind, _ in self._types)])
        for operand in self._operands:
            operand._check(shape)
        for operand in self._operands:
            others = [other for other in self._operands if other is not operand]
            if found := operand._take_over(others, shape, dtype):
                return found
        return ties.parametrize(self._conditions(ties.entry_numbers(shape)), shape, dtype)

    def _check(self, shape: Shape) -> None:
        is_matrix = len(shape) == 2
        is_square = is_matrix and shape[0] == shape[1]
        if {"any": True, "matrix": is_matrix, "square": is_square}[self._needs]:
            return
        expected = "a square matrix" if self._needs == "square" else "a matrix"
        if len(shape) == 1:
            expected += ". Give the shape by Unknown((m, n)) or asoperator(op, dims=(m, n))"
        if len(shape) > 2:
            expected += ". For a stack of matrices use a constraint, such as subject_to=X == X.mT"
        raise ValueError(
            f"structure {self!r} is on an unknown of shape {shape}; expected {expected}"
        )

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"


class Intersection(Structure):
    """The matrices that lie in every operand."""

    def __init__(self, operands: Sequence[Structure]) -> None:
        self._all = tuple(operands)
        self._types = [entry for operand in operands for entry in operand._types]
        tying = {operand._outline for operand in operands} - {Outline()}
        if len(tying) < 2:
            self._outline = next(iter(tying), Outline())

    @property
    def _operands(self) -> tuple[Structure, ...]:
        return self._all

    def _conditions(self, entry: Array) -> Sequence[Tie | Pin]:
        return [condition for operand in self._all for condition in operand._conditions(entry)]

    def __repr__(self) -> str:
        return " & ".join(map(repr, self._all))


def as_structure(value: Any, name: str) -> Structure | None:
    """Check an argument that is a structure or None."""
    if value is None or isinstance(value, Structure):
        return value
    called = isinstance(value, type) and issubclass(value, Structure)
    raise TypeError(
        f"{name} is the class {value.__name__}; expected an instance, {value.__name__}(...)"
        if called
        else f"{name} is {kind_of(value)}; expected a structure, such as Symmetric() or "
        "Symmetric() & Toeplitz()"
    )
