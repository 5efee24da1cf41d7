"""What an inverse of the normal operator is good for. It has squared the condition."""

from __future__ import annotations

import math

import numpy as np

from .._arrays import Array, Function
from ..inverses.base import Inverse
from ..inverses.regularity import unit_noise
from ..krylov.normal import preconditioned_gradient
from ..krylov.space import norm
from ..problems.problem import Problem, cast

#: Up to this condition of LᴴL + λ, with unit columns, each correction gains about five digits.
_MODEST = 1e11
#: A singular value within this many roundings of the data may be a zero.
_ROUNDINGS = 100


class Normal:
    """N⁻¹ for one problem and one λ, where N is or is near LᴴL + λ."""

    def __init__(
        self, problem: Problem, inverse: Inverse, multiplier: float, apply: Function | None = None
    ) -> None:
        self.problem, self.inverse, self.multiplier = problem, inverse, multiplier
        self.is_exact, scales = inverse.is_exact_at(multiplier), problem.scales
        self.apply = apply or _on_used_columns(problem, inverse.normal(multiplier), multiplier)
        columns: Array | float = scales.largest_column if scales.is_even else scales.columns
        #: The sizes of the columns of the damped operator.
        self.columns = np.hypot(columns, math.sqrt(multiplier))
        # A gradient's rounding errors grow with its column.
        like = problem.zeros()
        noise = unit_noise(len(like), np.promote_types(like.dtype, float), 0) * self.columns
        self._response, gamma = preconditioned_gradient(noise, self.apply, problem.L)
        #: The size to which the rounding errors of L N^(−1/2) are relative.
        self.magnitude = gamma / math.sqrt(problem.shape[0]) / 4
        #: How much N^(−1/2) lengthens a typical vector, if that response tells.
        self.stretch = gamma / (norm(noise) or 1) if scales.is_even else None

    def is_clearly_regular(self) -> bool:
        """Take one more step of inverse iteration, for the least eigenvalue with unit columns."""
        modest = _MODEST**2 if self.inverse.keeps_digits else _MODEST
        c, limit = self.columns, min(modest, (_ROUNDINGS * self.problem.eps) ** -2)
        if self.multiplier * limit > np.max(c) ** 2:
            return True
        y = self._response / (norm(c * self._response) or 1)
        return norm(c * self.apply(c * c * y)) < limit

    def seminormal(self) -> Inverse:
        """Return N⁻¹ Lᴴ, which refinement makes as good as a QR factorisation."""
        problem, apply = self.problem, self.apply
        return Inverse(
            self.inverse.name,
            lambda r: apply(problem.L.adjoint(cast(r, problem.b.dtype))),
            lambda z: problem.L.forward(problem.rounded(apply(z))),
            self.multiplier,
            shifted=lambda _: apply,
            unique=bool(self.multiplier or self._response.all()),
            amplification=self.stretch and self.stretch * math.sqrt(len(self._response)),
            squares_condition=True,
        )


def _on_used_columns(problem: Problem, apply: Function, multiplier: float) -> Function:
    """A Gram matrix may have rounding errors in place of a column of zeros."""
    if multiplier or not problem.scales.has_zero_column:
        return apply
    is_used = problem.scales.columns > 0
    return lambda g: is_used * apply(is_used * g)
