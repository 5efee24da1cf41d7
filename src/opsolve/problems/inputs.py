"""Reading the operator, the arrays and the structure of a solve on one machine."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .. import _shapes
from .._arrays import (
    Array,
    Conversion,
    DType,
    Function,
    as_finite,
    as_masked,
    as_numbers,
    has_holes,
    real_dtype,
    without_holes,
)
from .._memory import check_unknown
from .._shapes import Shapes
from ..krylov.maps import as_map
from ..krylov.space import Map
from ..operators.algebra import compose
from ..operators.base import Operator, promote, typed
from ..operators.block import Block
from ..operators.convert import read_operator, reshaped
from ..operators.entrywise import Hadamard
from ..operators.kronecker import identity, on_columns
from ..structures.base import Structure, as_structure
from .options import Request


class Subspace(NamedTuple):
    """A structure's set, offset + expand(z). `restrict` is the adjoint of the isometry `expand`."""

    expand: Function
    restrict: Function
    offset: Array | None


class Explicit(NamedTuple):
    """The objects behind a solve, for the methods that look inside them."""

    op: Operator
    structures: tuple[Structure | None, ...]
    basis: Operator | None
    #: That of each part of the unknown.
    bases: Sequence[Operator | None]


@dataclass
class Inputs:
    """A solve's data, checked, as flat vectors in the working precision."""

    L: Map
    rhs: Array
    #: The length of the unknown, in this process.
    columns: int
    #: The unknown's dtype. It is that of `rhs`, unless the operator takes only real input.
    dtype: DType
    near: Array | None
    x0: Array | None
    subspace: Subspace | None
    #: From a flat unknown to the form that the user expects.
    present: Conversion
    #: The operator's `_magnitude`, and whether its adjoint can be trusted.
    magnitude: float | None = None
    trusted: bool = False
    #: The eps of the operator's arithmetic, if that is coarser than the working precision.
    noise: float = 0.0
    preconditioner: Map | None = None
    #: This is None on MPI.
    on_one_machine: Explicit | None = None
    #: The lengths of the equations in `rhs`, if there are several.
    equations: Sequence[int] = ()

    @property
    def explicit(self) -> Explicit:
        """The objects behind the solve, which must be on one machine."""
        assert self.on_one_machine
        return self.on_one_machine

    @property
    def op(self) -> Operator:
        """The user's operator."""
        return self.explicit.op

    @property
    def has_redundant_coordinates(self) -> bool:
        """Whether z keeps all the entries of a structured unknown, as it does on MPI."""
        return bool(self.subspace and not self.on_one_machine)

    def linear(self, rhs: Array) -> Inputs:
        """Return the inputs with this right side alone, so that the answer is linear in it."""
        subspace = self.subspace and self.subspace._replace(offset=None)
        return replace(self, rhs=rhs, near=None, x0=None, subspace=subspace)

    def project(self, x: Array) -> Array:
        """Return the nearest entries that have the structure, with zeros for the fixed ones."""
        return self.subspace.expand(self.subspace.restrict(x)) if self.subspace else x

    def stacked(self, operators: Sequence[Operator]) -> Inputs:
        """Return the inputs of other equations on the same coordinates, with zeros on the right."""
        height = sum(op.shape[0] for op in operators)
        cells = {(i, 0): op for i, op in enumerate(operators)}
        op = Block(cells, self.op.input_shape, (height,))
        return replace(
            self.linear(np.zeros(height, self.rhs.dtype)),
            L=as_map(op),
            magnitude=op._magnitude,
            trusted=op._ours,
            noise=op._traits.noise,
            on_one_machine=self.explicit._replace(op=op),
            equations=(),
        )


def read_inputs(request: Request, *, flat: bool = False) -> Inputs:
    """Check and convert everything. With ``flat``, the answer is presented as a vector."""
    op, rhs = read_operator(request.op, "op"), request.rhs
    rhs, is_known = _with_mask(rhs) if has_holes(rhs) else (rhs, None)
    M = (
        None
        if request.preconditioner is None
        else read_operator(request.preconditioner, "preconditioner")
    )
    if not _shapes.is_tuple(op.input_shape) and not _shapes.is_tuple(op.output_shape):
        rhs = as_numbers(rhs, "rhs")
        if (
            rhs.shape != op.output_shape
            and rhs.shape[:-1] in (op.output_shape, op.shape[:1])
            and rhs.ndim > 1
        ):
            op, M = _for_several(op, M, rhs.shape)
    shapes = op.input_shape
    check_unknown(op.shape[1], op.dtype.itemsize)
    if M is not None and M.shape != (op.shape[1],) * 2:
        raise ValueError(
            f"preconditioner has shape {M.shape}; expected {(op.shape[1],) * 2}, "
            f"a square operator on an unknown of shape {shapes}"
        )

    rhs = _shapes.flatten(rhs, op.output_shape, "rhs", as_finite)
    if is_known is not None:
        op = _masked(op, is_known)
    near, x0 = (
        None if value is None else _shapes.flatten(value, shapes, name, as_finite, optional=True)
        for name, value in (("near", request.near), ("x0", request.x0))
    )
    structures = read_structures(request.structure, shapes)
    operators = [typed(member) for member in (op, M) if member is not None]
    working = working_dtype(operators, (rhs, near, x0), structures)
    dtype = real_dtype(working) if op._traits.real_input else working
    basis, bases, offset = _parametrize(structures, shapes, dtype)

    def unknown(x: Array | None, name: str) -> Array | None:
        if x is not None and dtype.kind == "f" and x.imag.any():
            raise ValueError(f"{name} is complex; expected real numbers, as the operator takes")
        return x if x is None else (x.real if dtype.kind == "f" else x).astype(dtype, copy=False)

    return Inputs(
        L=as_map(op),
        rhs=rhs.astype(working, copy=False),
        columns=op.shape[1],
        dtype=dtype,
        near=unknown(near, "near"),
        x0=unknown(with_near(request.x0, x0, near, shapes), "x0"),
        subspace=basis and Subspace(basis._forward, basis._backward, unknown(offset, "structure")),
        present=np.asarray if flat else partial(_present, request.present, shapes),
        magnitude=op._magnitude,
        trusted=op._ours,
        noise=op._traits.noise,
        preconditioner=M and as_map(M),
        on_one_machine=Explicit(op, structures, basis, bases),
        equations=_shapes.sizes(op.output_shape),
    )


def _with_mask(rhs: Any) -> tuple[Any, list[Array]]:
    """Return a right side with zeros in its holes, and the mask of the data in each part."""
    parts = rhs if type(rhs) in (tuple, list) else (rhs,)
    filled = [without_holes(part)[0] for part in parts]
    masks = [~np.ma.getmaskarray(as_masked(part)) for part in parts]
    return filled if parts is rhs else filled[0], masks


def _masked(op: Operator, is_known: Sequence[Array]) -> Operator:
    """Return the operator with zeros in the rows that have no data."""
    mask = np.concatenate(is_known, axis=None)
    if mask.all():
        return op
    shape = op.shape[:1] if _shapes.is_tuple(op.output_shape) else op.output_shape
    masked = compose(Hadamard(mask.reshape(shape)), reshaped(op, op.input_shape, shape))
    return reshaped(masked, op.input_shape, op.output_shape)


def _present(outer: Conversion | None, shapes: Shapes, x: Array) -> Any:
    shaped = _shapes.unflatten(x, shapes)
    return outer(shaped) if outer else shaped


def working_dtype(
    operators: Iterable[tuple[DType, bool]],
    arrays: Iterable[Array | None],
    structures: Iterable[Structure | None] = (),
) -> DType:
    """Return the dtype of a solve, given each operator's entry for `promote`."""
    return promote(
        [
            *operators,
            *((array.dtype, False) for array in arrays if array is not None),
            *(entry for structure in structures if structure for entry in structure._types),
        ]
    )[0]


def entries_of(dims: Shapes, parts: Sequence[int] | None = None) -> Operator:
    """Return the operator that gives the entries of some parts of the unknown, or of all."""
    shapes = [shape or (1,) for shape in _shapes.parts(dims)]
    parts = range(len(shapes)) if parts is None else parts
    cells = {(i, j): identity(shapes[j]) for i, j in enumerate(parts)}
    height = sum(_shapes.size(shapes[j]) for j in parts)
    return Block(cells, dims, (height,), widths=_shapes.sizes(dims))


def read_structures(value: Any, shapes: Shapes) -> tuple[Structure | None, ...]:
    """Return one structure, or None, for each part of the unknown."""
    return tuple(
        as_structure(part, "structure") for part in _shapes.split(value, shapes, "structure")
    )


def _for_several(
    op: Operator, M: Operator | None, shape: Shapes
) -> tuple[Operator, Operator | None]:
    """Extend the operators to right sides along the last axis of this shape, as in A X ≈ B."""
    count, dims = shape[-1], op.input_shape if shape[:-1] == op.output_shape else op.shape[1:]
    if M is not None and M.shape == (op.shape[1],) * 2:
        M = on_columns(M, count)
    return reshaped(on_columns(op, count), (*dims, count), shape), M


def with_near(given: Any, x0: Array | None, near: Array | None, shapes: Shapes) -> Array | None:
    """Start a part that has no ``x0`` from its ``near``."""
    if (
        x0 is None
        or near is None
        or not _shapes.is_tuple(shapes)
        or not isinstance(given, tuple | list)
    ):
        return x0
    x0 = x0.astype(np.result_type(x0, near))
    for part, at in zip(given, _shapes.slices(map(_shapes.size, shapes)), strict=False):
        if part is None:
            x0[at] = near[at]
    return x0


def _parametrize(
    structures: tuple[Structure | None, ...], shapes: Shapes, dtype: DType
) -> tuple[Operator | None, list[Operator | None], Array | None]:
    """Return one basis for all parts of the unknown, each part's own, and any nonzero offset."""
    if not any(structures):
        return None, [None] * len(structures), None
    bases, offsets = [], []
    for structure, shape in zip(structures, _shapes.parts(shapes), strict=True):
        if structure is None:
            bases.append(identity((_shapes.size(shape),)))
            offsets.append(np.zeros(_shapes.size(shape), dtype))
        else:
            basis, offset = structure.parametrize(shape, dtype)
            bases.append(basis)
            offsets.append(offset.ravel())
    basis, offset = bases[0], offsets[0]
    if _shapes.is_tuple(shapes):
        coordinates = (sum(part.shape[1] for part in bases),)
        basis = Block({(j, j): part for j, part in enumerate(bases)}, coordinates, shapes)
        offset = np.concatenate(offsets)
    own = [part if structure else None for part, structure in zip(bases, structures, strict=True)]
    return basis, own, offset if offset.any() else None
