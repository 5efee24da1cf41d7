"""What an inverse of the normal operator is good for. It has squared the condition."""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._arrays import Array, Function, double_dtype
from ..inverses.base import Factorization, OfNormal
from ..inverses.regularity import unit_noise
from ..krylov.normal import preconditioned_gradient
from ..krylov.space import norm
from ..problems.problem import Problem, cast

#: Up to this condition of LᴴL + λ, with unit columns, each correction gains about five digits.
_MODEST = 1e11
#: A singular value within this many roundings of the data may be a zero.
_ROUNDINGS = 100


class _Trial(NamedTuple):
    """The norm of a random gradient g, N⁻¹ g / γ, and γ = √⟨g, N⁻¹ g⟩."""

    size: float
    response: Array
    gamma: float


class NormalInverse:
    """N⁻¹ for one problem and one λ, where N is or is near LᴴL + λ."""

    def __init__(
        self, problem: Problem, inverse: OfNormal, multiplier: float, apply: Function | None = None
    ) -> None:
        self.problem, self.inverse, self.multiplier = problem, inverse, multiplier
        self.is_exact = isinstance(inverse, Factorization)
        self.apply = apply or _on_used_columns(problem, inverse.normal(multiplier), multiplier)

    @cached_property
    def _columns(self) -> Array:
        """The sizes of the columns of the damped operator."""
        scales = self.problem.scales
        columns: Array | float = scales.largest_column if scales.is_well_scaled else scales.columns
        return np.hypot(columns, math.sqrt(self.multiplier))

    @cached_property
    def _trial(self) -> _Trial:
        like = self.problem.zeros()
        # A gradient's rounding errors grow with its column.
        noise = unit_noise(len(like), double_dtype(like.dtype)) * self._columns
        return _Trial(norm(noise), *preconditioned_gradient(noise, self.apply, self.problem.L))

    @property
    def magnitude(self) -> float:
        """The size to which the rounding errors of L N^(−1/2) are relative."""
        return self._trial.gamma / math.sqrt(self.problem.shape[0]) / 4

    def is_clearly_regular(self) -> bool:
        """Take one more step of inverse iteration, for the least eigenvalue with unit columns."""
        is_orthogonal = (
            isinstance(self.inverse, Factorization) and not self.inverse.squares_condition
        )
        modest = _MODEST**2 if is_orthogonal and not self.problem.is_wide else _MODEST
        c, limit = self._columns, min(modest, (_ROUNDINGS * self.problem.eps) ** -2)
        if self.multiplier * limit > np.max(c) ** 2:
            return True
        y = self._trial.response / (norm(c * self._trial.response) or 1)
        return norm(c * self.apply(c * c * y)) < limit

    def seminormal(self) -> Factorization:
        """Return N⁻¹ Lᴴ, which refinement makes as good as a QR factorisation."""
        problem, apply = self.problem, self.apply
        # If the columns are alike, one response tells how much N^(−1/2) lengthens any vector.
        inverse_norm = self._trial.gamma / (self._trial.size or 1) * math.sqrt(len(problem.zeros()))
        return Factorization(
            self.inverse.name,
            lambda r: apply(problem.L.adjoint(cast(r, problem.b.dtype))),
            lambda z: problem.L.forward(problem.rounded(apply(z))),
            self.multiplier,
            gram_inverse=apply,
            unique=bool(self.multiplier or self._trial.response.all()),
            inverse_norm=inverse_norm if problem.scales.is_well_scaled else None,
            squares_condition=True,
        )


def _on_used_columns(problem: Problem, apply: Function, multiplier: float) -> Function:
    """A Gram matrix may have rounding errors in place of a column of zeros."""
    if multiplier or not problem.scales.has_zero_column:
        return apply
    is_used = problem.scales.columns > 0
    return lambda g: is_used * apply(is_used * g)
