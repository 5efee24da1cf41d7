"""The form: a grid of equations by unknowns, whose cells are sums of terms."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

from .. import _shapes
from .._arrays import Array, DType, double_dtype, epsilon
from .._shapes import MatrixShape, Shape, Shapes
from ..operators.base import Operator
from ..operators.block import Block
from ..operators.composite import Sum
from ..operators.factors import Dense, Scaling, Sparse
from ..operators.kronecker import identity
from ..structures.base import Outline, Structure
from ..structures.ties import Tied
from .read_terms import OpaqueError, Piece, pieces_of
from .sizes import Measure, Sizes
from .terms import Term, coefficients

T = TypeVar("T")
#: Where something lies in a flat vector.
Positions: TypeAlias = range | Array
#: What has been computed so far, by its key. A form keeps its decompositions in `Form.of_factors`.
Memo: TypeAlias = dict[Any, Any]


#: What a description calls each kind of stored factor, and how many factors it lists.
_KINDS, _LISTED = {Dense: "dense", Sparse: "sparse", Scaling: "diagonal"}, 6


class TermSum(NamedTuple):
    """A sum of terms, and where its right side lies in b."""

    terms: tuple[Term, ...]
    rows: Positions


class Variable(NamedTuple):
    """An unknown, and where its coordinates lie in z."""

    shape: Shape
    columns: Positions
    #: From the coordinates to the entries, if there is a structure.
    basis: Operator | None = None
    outline: Outline = Outline()

    @classmethod
    def free(cls, shape: Shape) -> Variable:
        """Return an unknown without a structure, at the start of z."""
        return cls(shape, range(math.prod(shape)))

    @property
    def size(self) -> int:
        """The number of its entries."""
        return math.prod(self.shape)

    @property
    def filling(self) -> Any:
        """The basis as a sparse matrix. It is None without a structure, or if there is no such."""
        return self.basis.matrix if isinstance(self.basis, Tied) else None

    @property
    def nonzeros(self) -> int:
        """The nonzeros in the matrix from its coordinates to its entries."""
        return self.size if self.filling is None else self.filling.nnz

    @property
    def is_real_linear(self) -> bool:
        """Whether its coordinates are real although its entries are complex."""
        return self.basis is not None and not self.basis.clinear

    def expand(self, z: Array) -> Array:
        """Return the entries for these coordinates."""
        return z if self.basis is None else self.basis._forward(z)

    def restrict(self, x: Array) -> Array:
        """Apply the adjoint of `expand`."""
        return x if self.basis is None else self.basis._backward(x)

    def project(self, x: Array) -> Array:
        """Return the nearest entries that have the structure, with zeros for the fixed ones."""
        return self.expand(self.restrict(x))


class Whole(NamedTuple):
    """The user's operator and the structures' basis, for the methods that need only products."""

    op: Operator
    basis: Operator | None


@dataclass(frozen=True, eq=False)
class Form:
    """A problem's operator, as the methods see it. An opaque operator has no equations.

    A method works on the equations' right sides one after another, and on the unknowns'
    coordinates one after another. `gather` and `scatter` lead from the problem's order and back.
    """

    equations: tuple[TermSum, ...]
    unknowns: tuple[Variable, ...]
    #: The lengths of the problem's b and z.
    lengths: tuple[int, int]
    #: The working dtype.
    dtype: DType
    whole: Whole | None = None
    #: How many terms the user's operator has, and so each of its products.
    spelt_terms: int = 0
    #: The entries of b whose equations have been conjugated.
    conjugated: Array | None = None
    #: The eps of the operator's arithmetic, if that is coarser than the working precision.
    noise: float = 0.0
    #: What has been computed from single factors, which other forms may share.
    of_factors: Memo = field(default_factory=dict)

    #: The results of `once`. A changed copy starts without any.
    _found: Memo = field(default_factory=dict, init=False)

    def once(self, function: Callable[[Form], T]) -> T:
        """Return ``function(self)``, which is kept for other methods and later solves."""
        if function not in self._found:
            self._found[function] = function(self)
        return self._found[function]

    @property
    def double_dtype(self) -> DType:
        """The dtype in double precision, in which it is factorised."""
        return double_dtype(self.dtype)

    @property
    def eps(self) -> float:
        """The relative error in the data."""
        return max(epsilon(self.dtype), self.noise)

    @cached_property
    def terms(self) -> list[Term]:
        """The terms of all the equations."""
        return [term for equation in self.equations for term in equation.terms]

    @cached_property
    def shape(self) -> MatrixShape:
        """The numbers of data and of coordinates."""
        if not self.equations:
            return self.lengths
        rows, columns = (sum(map(len, self.positions(side))) for side in (0, 1))
        return rows, columns

    @property
    def sparse_entries(self) -> int:
        """How many entries its sparse matrices store."""
        factors = (F for F in coefficients(self.terms) if isinstance(F, Sparse))
        others = (M for term in self.terms for M in (term.inner, term.outer) if M is not None)
        return sum(F.nonzeros for F in factors) + sum(M.nnz for M in others)

    @property
    def is_free(self) -> bool:
        """Whether no unknown has a structure."""
        return all(variable.basis is None for variable in self.unknowns)

    @property
    def is_real_linear(self) -> bool:
        """Whether it is linear over the reals only."""
        return self.dtype.kind == "c" and (
            any(term.conjugate for term in self.terms)
            or any(variable.is_real_linear for variable in self.unknowns)
        )

    @property
    def plain_terms(self) -> list[Term]:
        """The terms, if they are plain, alike in shape, and of one equation in one unknown."""
        terms = self.terms
        if len(self.equations) != 1 or len(self.unknowns) != 1:
            return []
        shapes = {(term.dims, term.dimsd) for term in terms}
        return terms if len(shapes) == 1 and all(term.is_plain for term in terms) else []

    def describe(self) -> str:
        """Say what it is made of."""
        if not self.equations:
            return "an opaque operator, or no sum of terms A X B"
        kinds = (
            f"{_KINDS.get(type(F), 'opaque')} {F.shape[0]}x{F.shape[1]}"
            for F in coefficients(self.terms)
        )
        counts = f"equations {len(self.equations)}, unknowns {len(self.unknowns)}"
        factors = ", ".join(sorted(set(kinds))[:_LISTED]) or "none"
        return f"{counts}, terms {len(self.terms)}; factors {factors}"

    def split(self, v: Array, side: int) -> list[Array]:
        """Return each equation's entries (side 0), or each unknown's coordinates (side 1)."""
        return [v[at] for at in _shapes.slices(map(len, self.positions(side)))]

    def positions(self, side: int) -> list[Positions]:
        """Return where each equation lies in the problem's b (side 0), or each unknown in z."""
        return [X.columns for X in self.unknowns] if side else [e.rows for e in self.equations]

    def gather(self, v: Array, side: int) -> Array:
        """Take the form's entries from the problem's b (side 0) or z (side 1)."""
        v = self._conjugate(v, side)
        return v if self._orders[side] is None else v[self._orders[side]]

    def scatter(self, v: Array, side: int) -> Array:
        """Put them back, with zeros elsewhere."""
        if (order := self._orders[side]) is not None:
            v = scattered(v, order, self.lengths[side])
        return self._conjugate(v, side)

    def _conjugate(self, v: Array, side: int) -> Array:
        return v if side or self.conjugated is None else np.where(self.conjugated, v.conj(), v)

    @property
    def is_in_order(self) -> bool:
        """Whether `gather` and `scatter` change nothing."""
        return self.conjugated is None and all(order is None for order in self._orders)

    @cached_property
    def _orders(self) -> tuple[Array | None, ...]:
        return tuple(map(_joined, map(self.positions, (0, 1)), self.lengths))

    @property
    def _entry_shapes(self) -> Shapes:
        shapes = tuple(each.shape for each in self.unknowns)
        return shapes if shapes[1:] else shapes[0]

    @cached_property
    def basis(self) -> Operator:
        """The map from the coordinates to the entries, one unknown after another."""
        bases = {(j, j): X.basis or identity(X.shape) for j, X in enumerate(self.unknowns)}
        return Block(bases, self.shape[1:], self._entry_shapes)

    @cached_property
    def operator(self) -> Operator:
        """The terms as one operator, on the unknowns' entries one unknown after another."""
        cells: dict[tuple[int, int], list[Operator]] = {}
        for i, equation in enumerate(self.equations):
            for term in equation.terms:
                cells.setdefault((i, term.unknown), []).append(term.operator())
        sums = {
            at: Sum([(1, op) for op in own], own[0].input_shape, own[0].output_shape)
            for at, own in cells.items()
        }
        return Block(sums, self._entry_shapes, self.shape[:1])

    def apply(self, x: Array) -> Array:
        """Apply `operator`."""
        return self.operator._forward(x)

    @property
    def sizes(self) -> Sizes:
        """The sizes of the rows and the columns of `operator`."""
        return self._measured[0]

    @property
    def has_noise(self) -> bool:
        """Whether some row or column of a factor is as small as a rounding error."""
        return self._measured[1]

    @cached_property
    def _measured(self) -> tuple[Sizes, bool]:
        return (measure := Measure())(self.operator), measure.found_noise

    def shapes(self, side: int) -> tuple[Shape, ...]:
        """Return those of the equations (side 0) or the unknowns (side 1), or () if terms differ.

        They differ also if one is transposed or weighted.
        """
        found: dict[int, set[Shape]] = {}
        for i, equation in enumerate(self.equations):
            for t in equation.terms:
                found.setdefault(t.unknown if side else i, set()).add(t.dims if side else t.dimsd)
        is_plain = all(t._replace(conjugate=False).is_plain for t in self.terms)
        are_alike = is_plain and all(len(each) == 1 for each in found.values())
        return tuple(min(found[k]) for k in sorted(found)) if are_alike else ()

    def with_terms(self, terms: Sequence[Term]) -> Form:
        """Replace the terms of the only equation, and free the entries of the only unknown."""
        equation = self.equations[0]._replace(terms=tuple(terms))
        return replace(
            self, equations=(equation,), unknowns=(Variable.free(terms[0].dims),), whole=None
        )


def _joined(positions: Sequence[Positions], length: int) -> Array | None:
    """Return all the positions in one array, or None if they are all there are, in order."""
    end = 0
    for at in positions:
        end = at.stop if isinstance(at, range) and at.start == end else -1
    if end == length or not positions:
        return None
    return np.concatenate([as_array(each) for each in positions])


def scattered(v: Array, positions: Array, length: int) -> Array:
    """Return a vector that has these entries at these positions or mask, and zeros elsewhere."""
    full = np.zeros(length, v.dtype)
    full[positions] = v
    return full


def as_array(positions: Positions) -> Array:
    """Return positions as an array."""
    return np.arange(positions.start, positions.stop) if isinstance(positions, range) else positions


def read_form(
    whole: Whole,
    structures: Sequence[Structure | None],
    bases: Sequence[Operator | None],
    dtype: DType,
) -> Form:
    """Read an operator, and the structure and the basis of each part of its input."""
    op, shapes = whole.op, _shapes.parts(whole.op.input_shape)
    lengths = op.shape[0], (whole.basis or op).shape[1]
    with contextlib.suppress(OpaqueError):
        pieces = pieces_of(op) if min(lengths) else []
        equations, columns = arrange(pieces, op.shape)
        if list(map(len, columns)) == list(map(math.prod, shapes)):
            unknowns = _variables(shapes, structures, bases)
        elif whole.basis is None:  # the operator's own blocks are other than its shapes say
            unknowns = tuple(Variable((len(span),), span) for span in columns)
        else:
            raise OpaqueError
        return Form(equations, unknowns, lengths, dtype, whole, len(pieces))
    return Form((), (), lengths, dtype, whole)


def _partition(spans: Sequence[range], length: int) -> list[range]:
    """Return the distinct spans, which must cover everything once."""
    distinct = sorted(set(spans), key=lambda span: span.start)
    ends = [0, *(span.stop for span in distinct)]
    if not (distinct and all(distinct)) or [*(span.start for span in distinct), length] != ends:
        raise OpaqueError
    return distinct


def _variables(
    shapes: Sequence[Shape],
    structures: Sequence[Structure | None],
    bases: Sequence[Operator | None],
) -> tuple[Variable, ...]:
    variables, start = [], 0
    for shape, structure, basis in zip(shapes, structures, bases, strict=True):
        columns = range(start, start + (basis.shape[1] if basis else math.prod(shape)))
        variables.append(
            Variable(shape or (1,), columns, basis, structure._outline if structure else Outline())
        )
        start = columns.stop
    return tuple(variables)


def arrange(pieces: Sequence[Piece], shape: MatrixShape) -> tuple[tuple[TermSum, ...], list[range]]:
    """Return the equations in an operator's pieces, and the unknowns' places in its input."""
    rows = _partition([piece.rows for piece in pieces], shape[0])
    columns = _partition([piece.columns for piece in pieces], shape[1])
    unknown = {span: j for j, span in enumerate(columns)}
    terms: dict[range, list[Term]] = {span: [] for span in rows}
    for piece in pieces:
        terms[piece.rows].append(piece.term._replace(unknown=unknown[piece.columns]))
    return tuple(TermSum(tuple(terms[span]), span) for span in rows), columns
