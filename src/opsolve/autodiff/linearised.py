"""The optimality conditions, linearised at the answer. One solve with them is the backward pass.

    [KᴴK + λ   Aᴴ] [w]   [g]
    [A         0 ] [ν] = [0]

K holds the equations and the curvature of any cones, and A the rows that the constraints hold.
Without constraints that is the forward pass's own inverse. With them, A becomes heavy rows below
K, and ν is corrected until those hold.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .. import _shapes
from .._arrays import EPS, Array, from_reals, to_reals
from ..constrained.anderson import Anderson
from ..equations.joining import after, assemble
from ..equations.relations import Inequality, Semidefinite
from ..equations.structuring import restate
from ..forms.balancing import exact_reciprocals
from ..forms.sizes import Measure
from ..krylov.space import SERIAL, norm
from ..krylov.step import Status
from ..operators.base import Operator
from ..operators.block import Block
from ..operators.convert import reshaped
from ..operators.entrywise import Hadamard
from ..operators.kronecker import identity
from ..parameters.statement import Solution
from ..problems.inputs import read_inputs
from ..problems.options import Request
from ..solvers.inverting import Inverting
from ..solvers.known import Known
from .active import active

#: The weight of the held rows, beside columns of size 1, and the most corrections of ν.
_HEAVY, _CORRECTIONS = 2.0**10, 40
#: The corrections end at this part of the first. They have failed above the second figure.
_SETTLED, _UNSETTLED = 1e-13, 1e-7
#: A row is zero within the structure if it is below this part of its size without.
_CANCELLED = 1e-12
#: A bound pushes if its multiplier is above this many roundings of the gradient.
_ROUNDINGS = 10


class Response(NamedTuple):
    """A change in all the entries, and what goes with it in each equation and each constraint."""

    w: Array
    of_equations: Array
    of_constraints: list[Array]

    def minus(self, factor: float, other: Response) -> Response:
        """Return self − factor · other."""
        pairs = zip(self.of_constraints, other.of_constraints, strict=True)
        return Response(
            self.w - factor * other.w,
            self.of_equations - factor * other.of_equations,
            [own - factor * theirs for own, theirs in pairs],
        )


class _Rows(NamedTuple):
    """A map on one constraint's value, which stands below the equations."""

    number: int
    on_value: Operator
    is_held: bool


class Linearised:
    """Those of one solution."""

    def __init__(self, solution: Solution) -> None:
        (result, problem, *_), unknowns = solution, solution.problem.unknowns
        self._problem, self._multiplier, self._rows = problem, result.multiplier, list[_Rows]()
        self.is_settled, L, known = True, problem.op, solution.known
        if problem.penalty:  # it is more equations, at the forward pass's weight
            weight, self._multiplier = math.sqrt(result.multiplier), 0.0
            P = assemble([each.difference for each in problem.penalty], unknowns)._scaled(weight)
            L = Block({(0, 0): L, (1, 0): P}, L.input_shape, (L.shape[0] + P.shape[0],))
            known = known.kept("penalty", result.multiplier, Known) if weight else Known()
        self._L = L
        #: Whether the equations hold and nothing else acts. Then only L w counts, and not w.
        self.is_met = result.status is Status.SOLVED and not (
            result.multiplier or problem.relations
        )
        # Constraints and their weights need more digits than single precision has.
        dtype = np.promote_types(problem.dtype, float) if problem.relations else problem.dtype
        cones = [each for each in problem.relations if isinstance(each, Semidefinite)]
        structures = restate(unknowns, cones, dtype)[0]
        structure = structures[0] if len(unknowns) == 1 else tuple(structures)
        inputs = read_inputs(Request(L, np.zeros(L.shape[0], dtype), structure=structure))
        self._subspace = inputs.subspace
        self._dtype, self._heights = dtype, [L.shape[0]]
        if not problem.relations:
            self._K = Inverting(inputs, math.sqrt(self._multiplier), known)
            return
        operators = [L, *self._below(solution)]
        if self._multiplier:
            operators.append(
                reshaped(identity(L.shape[1:]), L.input_shape, L.shape[1:])._scaled(
                    math.sqrt(self._multiplier)
                )
            )
        self._heights = [op.shape[0] for op in operators]
        K = Block(
            {(i, 0): op for i, op in enumerate(operators)}, L.input_shape, (sum(self._heights),)
        )
        self._K = Inverting(
            read_inputs(Request(K, np.zeros(K.shape[0], dtype), structure=structure)), 0.0, Known()
        )
        self._K.factorize()

    def _project(self, v: Array) -> Array:
        return self._subspace.expand(self._subspace.restrict(v)) if self._subspace else v

    def _below(self, solution: Solution) -> list[Operator]:
        problem, result, found = self._problem, solution.result, []
        columns = np.hypot(Measure()(self._L).columns(None), math.sqrt(self._multiplier))
        units = exact_reciprocals(columns)
        extent = abs(np.concatenate([result[X] for X in problem.unknowns], None))
        summands = result.residual_norm + norm(extent * columns)
        x = self._project(units * SERIAL.random(len(units), self._dtype, 21))
        for k, relation in enumerate(problem.relations):
            G, shape = assemble([relation.difference], problem.unknowns), relation.difference.shape
            y = result._duals[relation, "y"].reshape(shape)
            if isinstance(relation, Inequality):  # a multiplier may be a rounding error
                pushes = abs(y) * Measure(lift=False)(G).rows(units).reshape(shape)
                y = y * (pushes > _ROUNDINGS * np.finfo(problem.dtype).eps * summands)
            value, size = (
                relation.difference._value(result._values),
                norm(Measure()(G).rows(extent)),
            )
            held, bent = active(relation, np.asarray(value), size, y)
            for op in held:
                sizes = Measure(lift=False)(rows := after(op, G)).rows(units)
                if (abs(rows._forward(x)) > _CANCELLED * sizes).any():
                    weights = _HEAVY / np.where(sizes > 0, sizes, math.inf)
                    is_even = sizes.max() <= _HEAVY**0.25 * sizes[sizes > 0].min()
                    op = op._scaled(weights.max()) if is_even else after(Hadamard(weights), op)
                    self._rows.append(_Rows(k, op, True))
            self._rows += [_Rows(k, op, False) for op in bent]
            found += [after(each.on_value, G) for each in self._rows if each.number == k]
        return found

    def response(self, g: Array) -> Response:
        """Solve for w and ν. A part of g in the null space is left out."""
        K = self._K
        if self.is_met:
            return Response(0 * g, K.adjoint(g), [])
        if not self._problem.relations:
            w = K.normal(g)
            return Response(w, self._L._forward(w), [])
        kinds = [False, *(each.is_held for each in self._rows), False]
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
        return Response(K.solve(image), *self._split(image + shift))

    def _split(self, v: Array) -> tuple[Array, list[Array]]:
        """Carry a vector on all the rows back to the equations and the constraints' values."""
        first, *below = (v[at] for at in _shapes.slices(self._heights))
        found = [np.zeros(each.difference.size, v.dtype) for each in self._problem.relations]
        for rows, part in zip(self._rows, below, strict=False):
            found[rows.number] += rows.on_value._backward(part)
        return first, found

    def null_part(self, g: Array) -> Array | None:
        """Return the part of g that nothing but the least norm decides, unless that is zero."""
        if self._multiplier or self._K.is_unique:
            return None
        g = self._project(g)
        left = g - self._project(self._K.L.adjoint(self._K.adjoint(g)))
        return left if norm(left) > self.noise * norm(g) else None

    def forces(self, v: Array) -> tuple[Array, list[Array]]:
        """Return the shortest combination of the rows that gives v."""
        return self._split(self._K.adjoint(v))

    def unreachable(self) -> tuple[Array, list[Array]] | None:
        """Return a random combination of the rows that is zero, if there is one."""
        b = SERIAL.random(sum(self._heights), self._dtype, 22)
        left = b - self._K.L.forward(self._K.solve(b))
        return self._split(left) if norm(left) > self.noise * norm(b) else None

    @property
    def noise(self) -> float:
        """The relative size below which a result of these solves is taken for zero."""
        return max(float(np.finfo(self._problem.dtype).eps), EPS) ** (1 / 3)
