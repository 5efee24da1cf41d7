"""ADMM, in the form of Douglas and Rachford's splitting: a damped solve and a projection in turn.

With W the weights, each set's times its own ρ, and s(z) = W (G z + offset), one step is

    p = the projection of v on the sets, or for a term its proximal map,
    z = the minimiser of ‖L z − b‖² + damp² ‖z‖² + ‖s(z) − (2 p − v)‖²,
    v ← v + s(z) − p.

At its fixed point, Wᵀ (v − p) is the multiplier. Constraints alone share one ρ.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

import numpy as np

from .._arrays import TINY, Array
from ..krylov.space import norm
from .admm_step import DampedSolver
from .anderson import Anderson
from .program import Iterate, Program
from .sets import geometric_mean

#: The steps between two recomputations of the gradient.
_REFRESH = 20
#: A step of v is lengthened by this factor, or without acceleration by the next.
#: At 2 it would be Peaceman and Rachford's.
_RELAXATION, _PLAIN_RELAXATION = 1.5, 1.7
#: Beside terms, acceleration pays only with exact steps, and up to this many entries.
_ACCELERATED = 16_000
#: Where a term is linear, the violation does not show that a jump has gone too far. So one
#: replaces at most this many times the steps that have been taken.
_REACH = 10
#: A new ρ must differ from the old by this factor, or by the next if a congruence has set it.
_HYSTERESIS, _FIRM_HYSTERESIS = 1.5, 2.5
#: A violation of so many times the largest of the first steps shows a faulty inverse.
_DIVERGED, _FIRST_STEPS = 1e4, 10
#: The residual and the value each count as at least this part of what they are compared with.
_NEGLIGIBLE = 1e-3
#: One review moves ρ by at most this factor, and keeps it in this range.
_LARGEST_MOVE, _RHO_RANGE = 10, (1e-5, 1e3)
#: The range for a term, beside its first ρ, and the part of all movement that counts as its own.
_TERM_RANGE, _SHARED = (1e-5, 1e5), 0.01
#: Its range if conjugate gradients take the step, since a large ρ slows those.
_INEXACT_RANGE = 1e-3, 30


def admm(program: Program, solver: DampedSolver, start: Iterate) -> Iterator[Iterate]:
    """Yield the steps. The solver must have been factorised."""
    z, has_terms = start.z, program.has_terms
    is_accelerated = not has_terms or (solver.is_exact and len(start.y) <= _ACCELERATED)
    anderson = Anderson(len(start.y)) if is_accelerated else None
    v = solver.value(z) + solver.weigh(start.y, "undo")
    excess, previous, retreat = solver.sets.excess(v), math.inf, None
    largest, review, mark = 0.0, 5, (v - excess, excess)
    hysteresis = _FIRM_HYSTERESIS if solver.shares_a_basis else _HYSTERESIS
    term_range = _TERM_RANGE if solver.is_exact else _INEXACT_RANGE
    limits = np.multiply.outer(term_range, solver.rho) if has_terms else _RHO_RANGE
    for count in itertools.count():
        if count % _REFRESH == 0:
            misfit = solver.recentre(z)
        p, rho = v - excess, geometric_mean(solver.rho)
        z = solver.solve(p - excess)
        s = solver.value(z)
        f = s - p
        violation = norm(f) / rho
        if violation > _DIVERGED * largest and count > _FIRST_STEPS and not has_terms:
            return
        largest = max(largest, violation) if count <= _FIRST_STEPS else largest
        if count <= _REFRESH or count % _REFRESH == 0:
            residual = max(
                math.hypot(misfit, program.damp * norm(z)), _NEGLIGIBLE * norm(program.b)
            )
            size = min(residual / max(rho * rho, 1), max(norm(s) / rho, _NEGLIGIBLE * residual))
        y = solver.weigh(excess, "adjoint")
        yield Iterate(z, y, violation / (size or 1), violation, misfit)

        has_overshot, has_new_rho = retreat is not None and violation > 2 * previous, False
        if count >= review and not has_overshot:
            old = solver.rho
            better = np.clip(old * _moves(program, p - mark[0], excess - mark[1]), *limits)
            is_close = (abs(np.log(better / old)) < math.log(hysteresis)).all()
            if has_new_rho := not is_close and solver.factorize(better):
                factors = solver.sets.repeated(better / old)
                p, excess, misfit = p * factors, excess / factors, solver.recentre(z)
            review, mark, previous = 2 * review, (p, excess), violation
        if anderson and (has_overshot or has_new_rho):
            anderson.forget()
        if has_new_rho:
            v, retreat = p + excess, None
        elif retreat is not None and has_overshot:
            v, retreat = retreat[0] + retreat[1], None
        elif anderson:
            reach = _REACH * (count + 1) if has_terms else math.inf
            v, retreat, previous = anderson.next(v, _RELAXATION * f, reach), (v, f), violation
        else:
            v = v + _PLAIN_RELAXATION * f
        excess = solver.sets.excess(v)


def _moves(program: Program, in_value: Array, in_excess: Array) -> Array | float:
    """Return the factor on ρ under which the value and the excess would have moved equally far.

    Beside terms, each set has its own. One that has stood still follows the others in part.
    """

    def distances(v: Array) -> Array | float:
        if not program.has_terms:
            return norm(v)
        return np.array([norm(own) for own in program.sets.split(v)]) + _SHARED * norm(v)

    ratio = distances(in_excess) / np.maximum(distances(in_value), TINY)
    return np.clip(np.sqrt(ratio), 1 / _LARGEST_MOVE, _LARGEST_MOVE)
