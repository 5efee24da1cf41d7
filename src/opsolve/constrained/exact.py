"""What the routes for equalities share: the weighted rows W E, and solves with them alone."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array, Function, from_reals, join, scaling_by, to_reals
from ..accuracy.answer import Answer
from ..krylov.normal import normal_cg, roughly
from ..krylov.space import SERIAL, Map
from ..operators.base import Operator
from ..problems.inputs import Inputs
from ..problems.problem import Problem, cast
from ..solvers.attempts import best_answer
from . import kkt
from .model import weighed
from .program import Program
from .weights import simplified, weighted

#: Dividing the default tolerance by this brings it down to rounding.
TO_ROUNDING = 1e5
#: The most steps, and the gain, with which a multiplier is sought from Gᵀ y alone.
_EXPLAINING_STEPS, _EXPLAINING_GAIN = 200, 1e-14


class Proposal(NamedTuple):
    """A route's point and multiplier, with the answer of its inner problem."""

    #: Its accuracy is that of z.
    answer: Answer
    z: Array
    y: Array
    #: From a small gradient to the change in y that accounts for it, if that is cheap.
    explain: Function | None = None


class Inner:
    """Solves with one operator, whose factorisations are kept. They draw on the outer budget."""

    def __init__(
        self,
        name: Any,
        program: Program,
        inputs: Inputs,
        damp: float,
        strictness: float,
        *,
        helps: bool = False,
    ) -> None:
        """A solve that only ``helps`` is free to choose its method and its tolerance."""
        self._program, self._inputs, self._strictness = program, inputs, strictness
        self.workspace = program.related(name)
        self._options = program.problem.options._replace(radius=math.inf, damp=damp)
        if helps:
            self._options = self._options._replace(method="auto", rtol=None, atol=0)

    def problem(self, rhs: Array, start: Array | None = None) -> Problem:
        """Return the problem with this right side."""
        inputs = replace(self._inputs, rhs=cast(rhs, self._inputs.rhs.dtype))
        problem = Problem(inputs, self._options, self.workspace.known_scales)
        return problem.starting_from(start).stricter(self._strictness)

    def solve(self, rhs: Array, start: Array | None = None, shown: Function = np.asarray) -> Answer:
        """Solve. A callback sees the outer z that ``shown`` makes of each iterate."""
        with self._program.budget.through(shown):
            return best_answer(self.problem(rhs, start), self._program.budget, self.workspace)


class Equalities:
    """A program's equalities, in units in which each row has about the size 1."""

    def __init__(self, program: Program) -> None:
        self.program, self.problem = program, program.problem
        self._weights = [simplified(rows, w) for rows, w in program.parts(program.scaling.rows)]
        #: The weight of each real number of the value.
        self.W = join([r.repeated(w) for r, w in zip(program.rows, self._weights, strict=True)])
        #: Whether a solve with the equalities alone has left a residual.
        self.may_conflict = False

    def operators(self, weight: float = 1) -> Sequence[Operator]:
        """Return the pieces of weight · W E."""
        pairs = zip(self.program.rows, self._weights, strict=True)
        return [weighted(rows, weight * w) for rows, w in pairs]

    def as_data(self, v: Array) -> Array:
        """Turn real numbers, one for each of the value's, into a right side."""
        return from_reals(v, self.program.rows[0].is_complex)

    def as_reals(self, r: Array) -> Array:
        """Undo `as_data`."""
        return to_reals(r, self.program.rows[0].is_complex)

    def value(self, z: Array) -> Array:
        """Return E z − e."""
        return self.program.G.forward(to_reals(z, self.program.is_complex)) + self.program.offset

    def missed(self, z: Array) -> Array:
        """Return W (e − E z), as a right side."""
        return self.as_data(-self.W * self.value(z))

    def violation(self, z: Array) -> float:
        """Return by how much they are missed, over what the judge allows."""
        return kkt.violation(self.program, self.problem.lift(z))

    @cached_property
    def _alone(self) -> Inner:
        inputs = self.program.stacked(self.operators())
        return Inner("alone", self.program, inputs, 0.0, TO_ROUNDING, helps=True)

    def step_onto(self, z: Array) -> Answer:
        """Solve for the shortest step from z to them."""
        answer = self._alone.solve(self.missed(z), shown=lambda step: z + step)
        self.may_conflict = self.violation(z + answer.point.z) > TO_ROUNDING
        return answer

    @cached_property
    def nearest(self) -> Answer:
        """The shortest z that meets them, or comes as near as any."""
        return self.step_onto(self.problem.zeros())

    def unreachable(self, v: Array) -> Array:
        """Return the part of a weighted value that no z can cancel."""
        answer = self._alone.solve(self.as_data(v), shown=lambda _: self.nearest.point.z)
        return self.as_reals(answer.point.r)

    def explaining(self, gradient: Array) -> Array:
        """Return the y for which Gᵀ y comes nearest to a gradient."""
        G, (columns, rows) = self.program.G, self.program.scaling
        K = weighed(scaling_by(rows), G, columns)
        target = to_reals(gradient, self.program.is_complex) / columns
        steps = normal_cg(Map(K.adjoint, K.forward, SERIAL), target, 0.0, np.asarray)
        return rows * roughly(
            self.program.budget.timely(steps), _EXPLAINING_GAIN, _EXPLAINING_STEPS
        )
