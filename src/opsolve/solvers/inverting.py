"""Repeated solves with one operator and with its adjoint, on the factorisations that are known."""

from __future__ import annotations

import contextlib
import math
from functools import cached_property
from typing import Any

import numpy as np

from .._arrays import Array, Function, quietly, unzip
from ..accuracy.answer import Answer
from ..inverses.base import Factorization, OfNormal
from ..krylov.budget import Budget
from ..krylov.space import SERIAL, norm
from ..operators.convert import reshaped
from ..problems.inputs import Inputs, entries_of, read_inputs
from ..problems.options import Request, read_options
from ..problems.problem import Problem, cast
from . import operator_probing
from .planner import Planner
from .report import Findings, warn_of
from .run import Solver
from .workspace import Workspace

#: The corrections that follow a solve with the normal operator.
_CORRECTIONS = 2


class Inverting:
    """(LᴴL + λ)⁺ Lᴴ and its kin, on all the entries and within the structure.

    They are linear maps, since any fixed entries count as zeros.
    """

    def __init__(self, inputs: Inputs, damp: float, workspace: Workspace) -> None:
        self._inputs = inputs
        self._options, self._workspace = read_options(Request(None, None, damp=damp)), workspace
        self.L, self.height = inputs.L, len(inputs.rhs)

    def _answer(self, b: Array) -> Answer:
        with quietly():
            return operator_probing.solve(
                Solver(self._workspace), self._problem(b), Budget(SERIAL)
            ).answer

    def _problem(self, b: Array) -> Problem:
        inputs = self._inputs.linear(cast(b, self._inputs.rhs.dtype))
        return Problem(inputs, self._options, self._workspace.known_scales)

    def factorize(self) -> OfNormal | None:
        """Build an exact inverse if a loop would repay it, so that no solve takes steps."""
        with quietly():
            plan = Planner(self._problem(self._inputs.rhs), self._workspace, Budget(SERIAL))
            return next(plan.inverses(), None)

    def solve(self, b: Array) -> Array:
        """Return the answer for this right side, and warn as any solve does."""
        point, status, method, accuracy, *_ = self._answer(b)
        warn_of(
            Findings(None, status, method, point.misfit, point.optimality, accuracy),
            status,
            point.problem.eps,
        )
        return point.x

    @cached_property
    def _sample(self) -> Answer:
        return self._answer(SERIAL.random_like(self._inputs.rhs, 17))

    @property
    def is_unique(self) -> bool | None:
        """Whether L has no null space within the structure, if that is known."""
        return self._sample.accuracy.unique

    def adjoint(self, g: Array) -> Array:
        """Apply the adjoint of `solve`, to one vector or to the rows of a matrix."""
        with quietly():
            problem = self._problem(self._inputs.rhs)
            g = problem.restrict(cast(g, self._inputs.dtype))
            inverse: Any = self._workspace.last_used.get((self._inputs.columns, problem.b.dtype))
            if g.ndim > 1 and len(g) > 1:
                inverse = inverse or self.factorize()
                # Most factorisations take a stack, and the others fail on its shape.
                with contextlib.suppress(ValueError, IndexError):
                    if (Y := self._by_regular_inverse(problem, inverse, g)) is not None:
                        return Y

            def one(v: Array) -> Array:
                y = self._by_regular_inverse(problem, inverse, v)
                return cast(self._adjoint(v) if y is None else y, problem.b.dtype)

            return one(g) if g.ndim == 1 else np.array(list(map(one, g)))

    def _by_regular_inverse(self, problem: Problem, inverse: Any, g: Array) -> Array | None:
        """Take an L⁺ that is at hand, if each of its y meets Lᴴ y = g to rounding."""
        is_regular = (
            isinstance(inverse, Factorization) and inverse.is_pseudoinverse and inverse.unique
        )
        if problem.damp or not (is_regular and problem.scales.is_well_scaled):
            return None
        y = cast(inverse.adjoint(g), problem.b.dtype).reshape(*g.shape[:-1], self.height)
        rows = (np.atleast_2d(v) for v in (y, g, g - problem.L.adjoint(y)))
        for of_y, of_g, of_miss in unzip(map(norm, each) for each in rows):
            if not of_miss <= problem.rounding * (problem.stopping.magnitude * of_y + of_g):
                return None
        return y

    @cached_property
    def _adjoint(self) -> Function:
        """Use the same factorisation if that passes the dot test, and else solve with Lᴴ."""
        answer, problem = self._sample, self._sample.point.problem
        if answer.inverse and answer.inverse.solves:
            once, z, w = answer.inverse.adjoint, answer.point.z, problem.random(18)

            def corrected(g: Array) -> Array:
                y = cast(once(g), problem.b.dtype)
                return y + once(g - problem.L.adjoint(y))

            allowed = (
                max(problem.eps**0.75, answer.accuracy.error)
                * norm(z)
                * norm(w)
                / math.sqrt(len(w) or 1)
            )
            for apply in (once, corrected)[: 1 if problem.damp else 2]:
                if abs(SERIAL.inner(apply(w), problem.b) - SERIAL.inner(w, z)) <= allowed:
                    return apply
        op, _, basis, _ = problem.inputs.explicit
        reduced = (
            op
            if basis is None
            else reshaped(op, op.shape[1:], op.output_shape)
            @ reshaped(basis, basis.input_shape, basis.shape[:1])
        )
        inputs = read_inputs(Request(reduced.H, np.zeros(reduced.shape[1], problem.b.dtype)))
        return Inverting(inputs, problem.damp, Workspace()).solve

    def normal(self, g: Array) -> Array:
        """Apply (LᴴL + λ)⁺."""
        answer, problem = self._sample, self._sample.point.problem
        if not (multiplier := problem.damp**2):
            return self.solve(self.adjoint(g))
        inverse, g = answer.inverse, cast(g, self._inputs.dtype)
        if not inverse:
            return self._with_damping_as_rows.normal(g)
        apply, g = inverse.normal(multiplier), problem.restrict(g)
        w = problem.rounded(apply(g))
        for _ in range(_CORRECTIONS):
            w = problem.rounded(
                w + apply(g - problem.L.adjoint(problem.L.forward(w)) - multiplier * w)
            )
        return problem.lift(w)

    @cached_property
    def _with_damping_as_rows(self) -> Inverting:
        op = self._inputs.op
        rows = entries_of(op.input_shape)._scaled(self._options.damp)
        return Inverting(self._inputs.stacked([op, rows]), 0.0, Workspace())
