"""The method of weighting (Van Loan, 1985): equalities as heavy rows, shifted until they hold.

The minimiser for [L; w E] and [b; w e + u] meets E z = e exactly for one shift u, and is then the
constrained one. Finding u is a linear system in the Schur complement, whose eigenvalues the weight
w draws close to 1, however ill-conditioned L is. So with one factorisation a few corrections
suffice, for any number of equalities, and w has no effect on the answer. For a few rows the planner
borders the inverse of L, and for a sparse matrix it factorises the Gram or the augmented matrix.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from .._arrays import Array
from ..accuracy.answer import Answer, is_poor
from ..krylov.space import norm
from ..krylov.step import CONVERGED, Status
from ..solvers.planner import Planner
from ..solvers.refinement import correction
from .anderson import Anderson
from .exact import Equalities, Inner, Proposal

#: The weights, beside columns of size 1. Steps slow down with the weight, so they begin with the
#: light one. A heavier one follows where the equalities nearly repeat each other.
_LIGHT, _HEAVY, _HEAVIER = 2**4, 2**10, 2**18
#: The most shifts to try at one weight.
_SHIFTS = 15
#: The search ends at this part of the violation that the judge allows, or where it stagnates
#: within the second figure.
_MET, _NEARLY_MET = 0.1, 1e4


class Weighted:
    """The route, with its problem for each weight."""

    def __init__(self, equalities: Equalities) -> None:
        self._equalities, self._program = equalities, equalities.program
        self._heavy, self._error = _inner(equalities, _HEAVY), 0.0

    @cached_property
    def cost(self) -> float:
        """The cost of the factorisation, or infinity if the planner would iterate."""
        program = self._program
        if program.problem.options.method not in ("auto", "direct"):
            return math.inf
        problem = self._heavy.problem(_rhs(self._equalities, _HEAVY * self._equalities.W, 0.0))
        return Planner(problem, self._heavy.workspace, program.budget).exact_cost()

    def proposals(self) -> Iterator[Proposal]:
        """Yield a proposal for each weight, each going on from the last."""
        problem = self._program.problem
        z, y = problem.start, 0 * self._program.offset
        # In single precision, the rounding errors of a heavier row would pass for another row.
        heaviest = [] if problem.is_single else [_HEAVIER]
        weights = (
            [_HEAVY, *heaviest, _LIGHT] if self.cost < math.inf else [_LIGHT, _HEAVY, *heaviest]
        )
        for weight in weights:
            inner = self._heavy if weight == _HEAVY else _inner(self._equalities, weight)
            yield (proposal := self._shifted(inner, weight * self._equalities.W, z, y))
            z, y = proposal.z, proposal.y

    def _solved(self, inner: Inner, rhs: Array, start: Array | None) -> Answer:
        """Steps from a close start meet few singular values, so earlier estimates still hold."""
        answer = inner.solve(rhs, start)
        if answer.is_direct or not answer.has_converged:
            return answer
        self._error = max(self._error, answer.accuracy.error)
        return answer.doubted(self._error)

    def _shifted(self, inner: Inner, W: Array, z: Array | None, y: Array) -> Proposal:
        """Seek the shift, from the multiplier y on."""
        equalities, problem = self._equalities, self._program.problem
        u, anderson = -y / W, Anderson(len(W))
        answer = self._solved(inner, _rhs(equalities, W, u), z)
        first = answer.point
        z, L = first.z, first.problem.L
        inverse = answer.inverse if answer.inverse and answer.inverse.solves else None
        f = -W * equalities.value(z)
        #: The ‖f‖ that the judge allows, and how far z has moved for each unit of it.
        allowed, gain = norm(f) / (equalities.violation(z) or 1), 0.0
        for _ in range(_SHIFTS):
            if norm(f) <= _MET * allowed or answer.status not in (*CONVERGED, Status.STALLED):
                break
            u, before, previous = anderson.next(u, f), z, norm(f)
            if inverse:  # its errors are in proportion to r, so the first answer's is left out
                r = (_rhs(equalities, W, u) - L.forward(z) - first.r).astype(problem.b.dtype)
                z = problem.rounded(z + correction(inverse, L, r, z - first.z))
            else:
                answer = self._solved(inner, _rhs(equalities, W, u), z)
                z = answer.point.z
            f, gain = -W * equalities.value(z), max(gain, norm(z - before) / previous)
            if previous / 2 < norm(f) < _NEARLY_MET * allowed:
                break
        error = (
            gain * allowed * problem.eps / problem.rounding / (norm(problem.lift(z)) or math.inf)
        )
        answer = answer.doubted(
            error, inherent=answer.accuracy.inherent and not is_poor(problem, error)
        )

        def explain(gradient: Array) -> Array:
            """The weight has magnified the rounding errors in y. But w² E N⁻¹ Eᴴ is nearly 1."""
            assert inverse
            step = inverse.normal(inverse.multiplier)(gradient)
            return W * equalities.as_reals(L.forward(problem.rounded(step))[len(problem.b) :])

        y = -W * (u + f)
        return Proposal(answer, z, y, explain if inverse else None)


def _rhs(equalities: Equalities, W: Array, u: Array | float) -> Array:
    """Return [b; W e + u]."""
    return np.concatenate(
        [equalities.problem.b, equalities.as_data(u - W * equalities.program.offset)]
    )


def _inner(equalities: Equalities, weight: float) -> Inner:
    program = equalities.program
    inputs = program.stacked([program.op, *equalities.operators(weight)])
    return Inner(("weighted", weight), program, inputs, program.damp, 10 * weight)


def compromise(equalities: Equalities, nearest: Array) -> Array:
    """Fit the equations, while missing the equalities hardly more than this point does."""
    program, W = equalities.program, _HEAVY * equalities.W
    inputs = program.stacked([program.op, *equalities.operators(_HEAVY)])
    inner = Inner("compromise", program, inputs, program.damp, 1, helps=True)
    return inner.solve(_rhs(equalities, W, W * equalities.value(nearest))).point.z
