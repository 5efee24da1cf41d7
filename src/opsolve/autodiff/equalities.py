"""The linearised conditions under any constraints, as a least-squares problem with equalities.

Let K stack the equations, the curvature of any cones, the damping and the active rows A, and let
Kᴴ v = g. The minimiser w of ‖K w − v‖ with A w = 0 has KᴴK w + Aᴴ ν = g, where ν is its multiplier.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._arrays import Array
from ..accuracy.answer import DOUBTFUL
from ..constrained.rows import Constraint, Kind
from ..constrained.solve import solver_for
from ..equations.costs import Applied
from ..equations.joining import after
from ..equations.relations import Inequality, Semidefinite
from ..equations.unknown import Unknown
from ..krylov.budget import Budget
from ..krylov.space import SERIAL
from ..operators.base import Operator
from ..problems.inputs import Inputs, entries_of
from ..problems.options import Request, read_options
from ..problems.problem import Problem
from ..problems.reals import Reals
from ..solvers import operator_probing
from ..solvers.inverting import Inverting
from ..solvers.workspace import Workspace
from .active import LinearisedConstraint


class ActiveEqualities:
    """The problem in which the active constraints are equalities."""

    def __init__(
        self, inputs: Inputs, linearised: Sequence[LinearisedConstraint], multiplier: float
    ) -> None:
        rows, self._linearised = [inputs.op], linearised
        if multiplier:
            rows.append(entries_of(rows[0].input_shape)._scaled(math.sqrt(multiplier)))
        self._options = read_options(Request(None, None))
        reals, constraints = Reals(Problem(inputs, self._options)), []
        #: The number of a constraint and a map on its value, for each equality and each curvature.
        self._active, self._curvature = list[tuple[int, Operator]](), list[tuple[int, Operator]]()
        for number, each in enumerate(linearised):
            active, curvature = _maps(each)
            if curvature is not None:
                rows.append(after(curvature, each.G))
                self._curvature.append((number, curvature))
            for on_value in active:
                A = after(on_value, each.G)
                if not reals.idle_rows(A, reals.has_complex_data).all():
                    zeros = np.zeros(A.shape[0], inputs.rhs.dtype)
                    constraints.append(Constraint("", Kind.ZERO, A, zeros.shape, zeros))
                    self._active.append((number, on_value))
        problem = Problem(inputs.stacked(rows), self._options)
        weighted = solver_for(constraints, Workspace()).extra_rows(problem, 0, Budget(SERIAL)).exact
        self._inputs, workspace = inputs.stacked([*rows, *weighted]), Workspace(is_persistent=True)
        self._solver = solver_for(constraints, workspace)
        self.K = Inverting(self._inputs, 0.0, workspace)
        self.K.factorize()
        #: Whether every solve so far can be trusted.
        self.is_accurate = True

    def solve(self, g: Array) -> tuple[Array, list[Array]]:
        """Return w, and the multiplier on each constraint's value."""
        problem = Problem(replace(self._inputs, rhs=self.K.adjoint(g)), self._options)
        answer = operator_probing.solve(self._solver, problem, Budget(SERIAL)).answer
        self.is_accurate &= answer.has_converged and answer.accuracy.error <= DOUBTFUL
        found = [np.zeros(each.G.shape[0], problem.b.dtype) for each in self._linearised]
        for (number, on_value), y in zip(self._active, answer.point.multipliers, strict=False):
            found[number] += on_value._backward(y)
        w = answer.point.x
        for number, C in self._curvature:
            found[number] += C._backward(C._forward(self._linearised[number].G._forward(w)))
        return w, found


def _maps(constraint: LinearisedConstraint) -> tuple[list[Operator], Operator | None]:
    """Return the maps on a change in the value that must give zero, and any curvature."""
    relation, _, is_active, V, weights = constraint
    change = Unknown(relation.difference.shape)
    if isinstance(relation, Inequality | Applied):
        entries: Any = change.ravel().real
        if is_active.size > change.size:
            entries = np.stack([change.real, change.imag], -1).ravel()
        entries = entries if V is None else V @ entries
        active = [entries[np.flatnonzero(is_active)].operator()] if is_active.any() else []
        return active, (weights * entries).operator() if np.any(weights) else None
    if not isinstance(relation, Semidefinite):
        return [change.operator()], None
    skew = (change - change.mT.conj()).operator()
    if V is None:
        return [skew], None
    rotated = V.conj().mT @ change @ V
    return [skew, (rotated * is_active).operator()], (rotated * weights).operator()
