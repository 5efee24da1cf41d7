"""The linearised conditions under any constraints, whose held rows become heavy rows below L."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .. import _shapes
from .._arrays import Array, from_reals, to_reals
from ..constrained.anderson import Anderson
from ..equations.joining import after
from ..equations.relations import Inequality, Semidefinite
from ..equations.unknown import Unknown
from ..forms.balancing import exact_reciprocals
from ..forms.sizes import Measure
from ..krylov.space import SERIAL, norm
from ..operators.base import Operator
from ..operators.entrywise import Hadamard
from ..problems.inputs import Inputs, entries_of
from ..solvers.inverting import Inverting
from ..solvers.workspace import Workspace
from .active import LinearisedConstraint

#: The weight of the held rows, beside columns of size 1, and the most corrections of ν.
_HEAVY, _CORRECTIONS = 2.0**10, 40
#: The corrections end at this part of the first. They have failed above the second figure.
_SETTLED, _UNSETTLED = 1e-13, 1e-7
#: A row is zero within the structure if it is below this part of its size without.
_CANCELLED = 1e-12


class _ActiveRows(NamedTuple):
    """A map on one constraint's value, which stands below the equations."""

    number: int
    on_value: Operator
    is_held: bool


class Heavy:
    """K, with those rows, the curvature of any cones, and the damping."""

    def __init__(
        self,
        inputs: Inputs,
        contacts: Sequence[LinearisedConstraint],
        columns: Array,
        multiplier: float,
    ) -> None:
        assert inputs.explicit
        self._contacts, self._dtype, L = contacts, inputs.rhs.dtype, inputs.explicit.op
        units = exact_reciprocals(columns)
        x = inputs.project(units * SERIAL.random(len(units), self._dtype, 21))
        self._rows = [row for k, each in enumerate(contacts) for row in _rows(k, each, units, x)]
        operators = [L, *(after(each.on_value, contacts[each.number].G) for each in self._rows)]
        if multiplier:
            operators.append(entries_of(L.input_shape)._scaled(math.sqrt(multiplier)))
        self._heights = [op.shape[0] for op in operators]
        self.K = Inverting(inputs.stacked(operators), 0.0, Workspace())
        self.K.factorize()
        self.is_settled = True

    def solve(self, g: Array) -> tuple[Array, Array, list[Array]]:
        """Return w, L w and the forces. The right side of the held rows moves until they hold."""
        K, kinds = self.K, [False, *(each.is_held for each in self._rows), False]
        is_held = np.repeat(kinds[: len(self._heights)], self._heights)
        is_complex, shift = self._dtype.kind == "c", np.zeros(len(is_held), self._dtype)
        anderson, first, least = Anderson(int(is_held.sum()) * (1 + is_complex)), 0.0, math.inf
        for count in range(_CORRECTIONS):
            # This is K w, for the w that the shift leaves.
            image = K.adjoint(g - K.L.adjoint(shift))
            miss, first = norm(image[is_held]), first or norm(image)
            is_stuck = least / 2 < miss <= _UNSETTLED * first
            if miss <= _SETTLED * first or is_stuck or count == _CORRECTIONS - 1:
                break
            mixed = anderson.next(*(to_reals(v[is_held], is_complex) for v in (shift, image)))
            shift[is_held], least = from_reals(mixed, is_complex), min(least, miss)
        self.is_settled &= miss <= _UNSETTLED * first
        return K.solve(image), *self.split(image + shift)

    def split(self, v: Array) -> tuple[Array, list[Array]]:
        """Carry a vector on all the rows back to the equations and the constraints' values."""
        first, *below = (v[at] for at in _shapes.slices(self._heights))
        found = [np.zeros(each.is_held.size, v.dtype) for each in self._contacts]
        for rows, part in zip(self._rows, below, strict=False):
            found[rows.number] += rows.on_value._backward(part)
        return first, found


def _rows(
    number: int, contact: LinearisedConstraint, units: Array, x: Array
) -> Iterator[_ActiveRows]:
    """Weigh the held rows, given the units of the columns and a random x in the structure."""
    held, bent = _maps(contact)
    for op in held:
        sizes = Measure(lift=False)(rows := after(op, contact.G)).rows(units)
        if (abs(rows._forward(x)) > _CANCELLED * sizes).any():
            weights = _HEAVY / np.where(sizes > 0, sizes, math.inf)
            is_even = sizes.max() <= _HEAVY**0.25 * sizes[sizes > 0].min()
            weighted = op._scaled(weights.max()) if is_even else after(Hadamard(weights), op)
            yield _ActiveRows(number, weighted, True)
    yield from (_ActiveRows(number, op, False) for op in bent)


def _maps(contact: LinearisedConstraint) -> tuple[list[Operator], list[Operator]]:
    """Return the maps on a change in the value that must give zero, and those that cost."""
    relation, _, is_held, V, weights = contact
    change = Unknown(is_held.shape)
    if isinstance(relation, Inequality):
        return [change.ravel()[np.flatnonzero(is_held)].real.operator()] * int(is_held.any()), []
    if not isinstance(relation, Semidefinite):
        return [change.operator()], []
    skew = (change - change.mT.conj()).operator()
    if V is None:
        return [skew], []
    turned = V.conj().mT @ change @ V
    return [skew, (turned * is_held).operator()], [(turned * weights).operator()]
