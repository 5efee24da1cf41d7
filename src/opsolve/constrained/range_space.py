"""The range-space method, for equalities beside a diagonal normal operator.

With LᴴL + λ = D² and c the minimiser without constraints, the cost is ‖D (z − c)‖² plus a
constant. So u = D (z − c) is the shortest solution of E D⁻¹ u = e − E c.
"""

from __future__ import annotations

import numpy as np

from .. import _shapes
from .._arrays import Array, double_dtype
from ..accuracy.answer import is_poor
from ..forms.balancing import spread
from ..krylov.space import norm
from ..operators.block import Block
from ..operators.composite import Product
from ..operators.entrywise import Hadamard
from ..problems.problem import Problem
from ..structures.ties import Tied
from .exact import TO_ROUNDING, Equalities, Inner, Proposal


def propose(equalities: Equalities) -> Proposal | None:
    """Solve, if the normal operator is diagonal and regular."""
    program, problem = equalities.program, equalities.problem
    if (squares := _diagonal(problem)) is None:
        return None
    D, operators = np.sqrt(squares), equalities.operators()
    if spread(D) > 1 + problem.rounding:
        if (scaling := _on_entries(problem, 1 / D)) is None:
            return None
        operators = [Product([op, scaling], op.input_shape, op.output_shape) for op in operators]
    else:
        operators = [op._scaled(1 / float(D[0])) for op in operators]
    inner = Inner("in constraints", program, program.stacked(operators), 0.0, TO_ROUNDING)
    centre = problem.L.adjoint(problem.b) / squares

    def z_at(u: Array) -> Array:
        return problem.rounded(centre + u / D)

    answer = inner.solve(equalities.missed(centre), shown=z_at)
    u, inverse, accuracy = answer.point.z, answer.inverse, answer.accuracy
    z = z_at(u)
    error = accuracy.error * min(norm(u / D) / (norm(problem.lift(z)) or 1), 1 / problem.eps)
    accuracy = accuracy._replace(error=error, unique=True, inherent=not is_poor(problem, error))
    answer = answer._replace(accuracy=accuracy)
    if not (inverse and inverse.solves):
        return Proposal(answer, z, 0 * equalities.W)

    # z has rounding errors of the size of the centre, which u had not.
    z = problem.rounded(z + inverse.solve(equalities.missed(z)) / D)

    def explain(gradient: Array) -> Array:
        return equalities.W * equalities.as_reals(inverse.adjoint(gradient / D))

    return Proposal(answer, z, explain(-D * u), explain)


def _diagonal(problem: Problem) -> Array | None:
    """Return the diagonal of LᴴL + λ, if a random vector shows that there is nothing else."""
    L, z = problem.reduce(problem.inputs.L, rounded=False), problem.random(15)
    z = z.astype(double_dtype(z.dtype))
    squares = L.adjoint(L.forward(np.ones_like(z))).real
    difference = abs(L.adjoint(L.forward(z)) - squares * z)
    is_diagonal = (difference <= problem.rounding * squares).all()
    squares = squares + problem.damp**2
    return squares if is_diagonal and (squares > 0).all() else None


def _on_entries(problem: Problem, weights: Array) -> Block | None:
    """Return the operator that weighs the entries as these weigh the coordinates."""
    if not all(basis is None or isinstance(basis, Tied) for basis in problem.inputs.explicit.bases):
        return None
    plain, weighted = (abs(problem.expand(w)) for w in (np.ones_like(weights), weights))
    entries = np.where(plain > 0, weighted / plain, weights[0])
    shapes = problem.inputs.op.input_shape
    parts = _shapes.unflatten(entries, tuple(shape or (1,) for shape in _shapes.parts(shapes)))
    return Block({(j, j): Hadamard(part) for j, part in enumerate(parts)}, shapes, shapes)
