"""ADMM, in the form of Douglas and Rachford's splitting: a damped solve and a projection in turn.

With W the constraints' weights, and s(z) = W (G z + offset), one step is

    p = the projection of v on the sets,
    z = the minimiser of ‖L z − b‖² + damp² ‖z‖² + ρ² ‖s(z) − (2 p − v)‖²,
    v ← v + s(z) − p.

At its fixed point, ρ² Wᵀ (v − p) is the multiplier.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

from .._arrays import TINY, Array
from ..krylov.space import norm
from .admm_step import DampedSolver
from .anderson import Anderson
from .program import Equilibration, Iterate, Program
from .sets import geometric_mean

#: The steps between two recomputations of the gradient.
_REFRESH = 20
#: A step of v is lengthened by this factor. At 2 it would be Peaceman and Rachford's.
_RELAXATION = 1.5
#: Damping below this part of the largest singular value is slight.
_SLIGHT = 1 / 300
#: A violation of so many times the largest of the first steps shows a faulty inverse.
_DIVERGED, _FIRST_STEPS = 1e4, 10
#: The residual and the value each count as at least this part of what they are compared with.
_NEGLIGIBLE = 1e-3
#: One review moves ρ by at most this factor, and keeps it in this range.
_LARGEST_MOVE, _RHO_RANGE = 10, (1e-5, 1e3)


def first_rho(
    program: Program, scaling: Equilibration, solver: DampedSolver
) -> tuple[float, float]:
    """Return a ρ, and the factor by which a later guess must differ to replace it.

    The best ρ² is about the largest singular value times the least (Giselsson and Boyd, 2017).
    Damping tells the least, if it is not slight. A congruence has made them all about 1.
    """
    if solver.shares_a_basis:
        return 1.4, 2.5
    largest = math.hypot(program.problem.norm_lower_bound, program.damp) if program.damp else 1.0
    if program.damp < _SLIGHT * largest:
        return 0.3, 1.5
    return math.sqrt(largest * program.damp) / geometric_mean(scaling.columns), 5.0


def admm(
    program: Program, solver: DampedSolver, start: Iterate, hysteresis: float
) -> Iterator[Iterate]:
    """Yield the steps. The solver must have been factorised."""
    z, sets, anderson = start.z, solver.sets, Anderson(len(start.y))
    v = solver.value(z) + solver.weigh(start.y, "undo") / solver.rho**2
    excess, previous, retreat = sets.excess(v), math.inf, None
    largest, review, mark = 0.0, 5, (v - excess, excess)
    for count in itertools.count():
        if count % _REFRESH == 0:
            misfit = solver.recentre(z)
        p, rho = v - excess, solver.rho
        z = solver.solve(p - excess)
        s = solver.value(z)
        f = s - p
        violation = norm(f)
        if violation > _DIVERGED * largest and count > _FIRST_STEPS:
            return
        largest = max(largest, violation) if count <= _FIRST_STEPS else largest
        if count <= _REFRESH or count % _REFRESH == 0:
            residual = max(
                math.hypot(misfit, program.damp * norm(z)), _NEGLIGIBLE * norm(program.b)
            )
            size = min(residual / max(rho * rho, 1), max(norm(s), _NEGLIGIBLE * residual))
        y = solver.weigh(rho * rho * excess, "adjoint")
        yield Iterate(z, y, violation / (size or 1), violation, misfit)

        if retreat is not None and violation > 2 * previous:  # the acceleration has overshot
            v, retreat = retreat[0] + retreat[1], None
            anderson.forget()
        elif count >= review:
            better = _suggested_rho(rho, p - mark[0], excess - mark[1])
            if not rho / hysteresis < better < hysteresis * rho and solver.factorize(better):
                excess, misfit = solver.weigh(y, "undo") / better**2, solver.recentre(z)
                v, retreat = p + excess, None
                anderson.forget()
            else:
                v, retreat = anderson.next(v, _RELAXATION * f), (v, f)
            review, mark, previous = 2 * review, (p, excess), violation
        else:
            v, retreat, previous = anderson.next(v, _RELAXATION * f), (v, f), violation
        excess = sets.excess(v)


def _suggested_rho(rho: float, in_value: Array, in_excess: Array) -> float:
    """Return the ρ under which the value and the excess would have moved equally far."""
    ratio = norm(in_excess) / (norm(in_value) or TINY)
    move = min(max(math.sqrt(ratio), 1 / _LARGEST_MOVE), _LARGEST_MOVE)
    return min(max(rho * move, _RHO_RANGE[0]), _RHO_RANGE[1])
