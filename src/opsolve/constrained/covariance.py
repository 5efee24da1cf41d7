"""Standard errors under equalities."""

from __future__ import annotations

import numpy as np

from .._arrays import Array, from_reals, to_reals
from ..problems.problem import Problem
from ..solvers.known import Known
from ..solvers.run import covariance_of
from .program import Program
from .weights import simplified, weighted


def variances(program: Program) -> tuple[Array, int]:
    """Return the diagonal of the covariance under the equalities, and their rank.

    With N the normal operator of [L; W E], that is N⁻¹ − N⁻¹ Eᵀ (E N⁻¹ Eᵀ)⁺ E N⁻¹.
    """
    problem, G, scaling = program.problem, program.G, next(program.scalings())
    weights = map(simplified, program.rows, program.sets.split(scaling.rows))
    stacked = program.stacked([program.op, *map(weighted, program.rows, weights)])
    covariance = covariance_of(Problem(stacked, problem.options), Known(), program.budget)
    count = len(program.offset)
    covariance.afford(count, vectors=count + count * count // problem.inputs.columns)

    def response(row: int) -> Array:
        force = G.adjoint(np.where(np.arange(count) == row, scaling.rows, 0))
        return to_reals(covariance.apply(from_reals(force, program.is_complex)), program.is_complex)

    responses = np.array(list(map(response, range(count))))
    schur = scaling.rows * G.forward(responses)
    values, Q = np.linalg.eigh((schur + schur.T) / 2)
    kept = values > max(1e-11, 100 * problem.eps**2) * values[-1]
    removed = (abs(program.expand((Q[:, kept] / np.sqrt(values[kept])).T @ responses)) ** 2).sum(
        axis=0
    )
    free = covariance.of_entries()
    return np.where(free - removed > 1e-11 * free, free - removed, 0), int(kept.sum())
