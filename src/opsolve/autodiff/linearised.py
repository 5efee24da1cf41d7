"""The optimality conditions, linearised at the answer. One solve with them is the backward pass.

    [KᴴK + λ   Aᴴ] [w]   [g]
    [A         0 ] [ν] = [0]

K holds the equations and the curvature of any cones, and A the active rows.
Without constraints that is the forward pass's own inverse. With them, `ProjectedCG` is tried first,
and falls back on `ActiveEqualities`.
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from .. import _shapes
from .._arrays import EPS, Array, Pair, double_dtype
from ..equations.joining import assemble
from ..equations.relations import Semidefinite
from ..equations.structuring import restate
from ..forms.sizes import Measure
from ..krylov.space import SERIAL, norm
from ..krylov.step import Status
from ..operators.block import Block
from ..operators.composite import total
from ..parameters.statement import Solution
from ..problems.inputs import read_inputs
from ..problems.options import Request
from ..problems.problem import cast
from ..solvers.inverting import Inverting
from ..solvers.workspace import Workspace
from .active import linearise
from .equalities import ActiveEqualities
from .projected_cg import ProjectedCG


class Linearised:
    """The optimality conditions, linearised at one solution.

    A *dual vector* has an entry for each row: of the equations, the penalty and the constraints.
    """

    def __init__(self, solution: Solution) -> None:
        result, problem, unknowns = solution.result, solution.problem, solution.problem.unknowns
        self._problem, self._result, self._multiplier = problem, result, result.multiplier
        L, workspace = problem.op, solution.workspace
        self._sides = [each.difference for each in problem.equations]
        if problem.penalty:  # it is more equations, at the forward pass's weight
            weight, self._multiplier = math.sqrt(result.multiplier), 0.0
            penalty = [weight * each.difference for each in problem.penalty]
            self._sides += penalty
            P = assemble(penalty, unknowns)
            L = Block({(0, 0): L, (1, 0): P}, L.input_shape, (L.shape[0] + P.shape[0],))
            # The forward pass has left its factorisations under this name.
            workspace = (
                workspace.cached("penalty", result.multiplier, Workspace) if weight else Workspace()
            )
        self._L, self._workspace = L, workspace
        #: Whether the equations hold and nothing else acts. Then only L w counts, and not w.
        self.is_met = result.status is Status.SOLVED and not (
            result.multiplier or problem.relations
        )
        # The answer's dtype also counts near and x0. Constraints need more digits than single has.
        dtype = solution.x.dtype
        dtype = double_dtype(dtype) if problem.relations else dtype
        cones = [each for each in problem.relations if isinstance(each, Semidefinite)]
        structures = restate(unknowns, cones, dtype)[0]
        structure = structures[0] if len(unknowns) == 1 else tuple(structures)
        self._inputs = read_inputs(Request(L, np.zeros(L.shape[0], dtype), structure=structure))
        #: Whether it has been shown that nothing is left to the least norm.
        self._is_regular, self.is_accurate = bool(self._multiplier or result.unique), True
        self.constraints = []
        if problem.relations:
            sizes, e = Measure()(L), abs(self.duals[: L.shape[0]])
            columns = np.hypot(sizes.columns(None), math.sqrt(self._multiplier))
            self.constraints = linearise(
                solution,
                columns,
                lambda x: sizes.columns(sizes.rows(x) + e) + self._multiplier * x,
            )
            self._projected = ProjectedCG(
                self.constraints, self._normal, self._inputs.project, columns
            )

    @property
    def duals(self) -> Array:
        """The answer's dual vector: L x − c, any penalty at its weight, and the multipliers."""
        multipliers = (self._result._duals[each, "y"] for each in self._problem.relations)
        return np.concatenate([*map(self._result.__getitem__, self._sides), *multipliers], None)

    def _normal(self, X: Array) -> Array:
        image = cast(self._L._backward(self._L._forward(X)), X.dtype)
        return image + self._multiplier * X if self._multiplier else image

    @cached_property
    def _equalities(self) -> ActiveEqualities:
        return ActiveEqualities(self._inputs, self.constraints, self._multiplier)

    @cached_property
    def K(self) -> Inverting:
        """The solves with the equations, any curvature and any active rows."""
        if self._problem.relations:
            return self._equalities.K
        return Inverting(self._inputs, math.sqrt(self._multiplier), self._workspace)

    def response(self, g: Array) -> Pair:
        """Return w, and the dual vector of L w and ν. A part of g in the null space is left out."""
        if self.is_met:
            return 0 * g, self.K.adjoint(g)
        if not self._problem.relations:
            found = self.K.normal(g), list[Array]()
        elif by_steps := self._projected.solve(g, self._inputs.dtype):
            found, self._is_regular = by_steps, True
        else:
            found, self.is_accurate = self._equalities.solve(g), self._equalities.is_accurate
        return found[0], np.concatenate([self._L._forward(found[0]), *found[1]])

    @property
    def is_unique(self) -> bool:
        """Whether it is known that there is no null space."""
        return bool(self._is_regular or self.K.is_unique)

    def null_part(self, g: Array) -> Array | None:
        """Return the part of g that nothing but the least norm decides, unless that is zero."""
        project = self._inputs.project
        g = project(g)
        left = g - project(self.K.L.adjoint(self.K.adjoint(g)))
        return left if norm(left) > self.noise * norm(g) else None

    def combination(self, v: Array) -> Array:
        """Return the dual vector that combines the rows to v."""
        return self.response(v)[1] if self._problem.relations else self.K.adjoint(v)

    def left_null_vector(self) -> Array | None:
        """Return a random dual vector that combines the rows to zero, if there is one."""
        rows = [self._L, *(each.G for each in self.constraints)]
        places = _shapes.slices(op.shape[0] for op in rows)
        b = SERIAL.random(places[-1].stop, self._inputs.rhs.dtype, 22)
        v = total(op._backward(b[at]) for op, at in zip(rows, places, strict=True))
        left = b - self.combination(v)
        return left if norm(left) > self.noise * norm(b) else None

    @property
    def noise(self) -> float:
        """The relative size below which a result of these solves is taken for zero."""
        return max(float(np.finfo(self._problem.dtype).eps), EPS) ** (1 / 3)
