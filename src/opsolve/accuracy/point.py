"""A point that a method proposes, with what is recomputed there from the user's own operator."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._arrays import Array, quotients
from ..problems.problem import Problem

#: A relative error that is proven to be below this needs no componentwise test.
_PROVEN = 1e-8
#: Nor does a factorisation whose rounding errors, times the spread of the scales, stay below this.
_HARMLESS = 1e-9


class TrialPoint:
    """A point, with its residual and its gradient recomputed from the user's own operator."""

    def __init__(
        self,
        problem: Problem,
        z: Array,
        extra: float = 0.0,
        norm_lower_bound: float = 0.0,
        x: Array | None = None,
        condition: float = math.inf,
    ) -> None:
        """Take the multiplier beyond the given damping, and ‖L‖ and x as far as they are known.

        A factorisation may know the ``condition``, from the mean squares of σ and of 1 / σ.
        """
        self.problem, self.extra, self.norm_lower_bound = problem, extra, norm_lower_bound
        self.condition = condition
        norm = problem.norm
        self.z, self.x = z, problem.lift(z) if x is None else x
        self.r = problem.residual(self.x)
        self.misfit, self.size = norm(self.r), norm(z)
        self.multiplier = problem.damp * problem.damp + extra
        #: Those of any constraints, each flat.
        self.multipliers: Sequence[Array] = ()
        damp = math.sqrt(extra) if problem.options.damping_rule else problem.damp
        #: The norm of the damped system's residual.
        self.residual = math.hypot(self.misfit, damp * self.size if self.size else 0)
        #: The larger of ‖z‖ and ‖x‖, to which their rounding errors are relative.
        self.extent = self.size if problem.centre is None else max(self.size, norm(self.x))

    def moved_to(self, z: Array) -> TrialPoint:
        """Return another point, with the same multiplier."""
        return TrialPoint(self.problem, z, self.extra, self.norm_lower_bound, None, self.condition)

    @cached_property
    def _adjoint_of_residual(self) -> Array:
        return self.problem.L.adjoint(self.r)

    def gradient(self) -> Array:
        """Return g = Lᴴ r − λ z. Lᴴ r is kept only if it takes less memory than r does."""
        is_short = self.problem.shape[1] < self.problem.shape[0]
        g = self._adjoint_of_residual if is_short else self.problem.L.adjoint(self.r)
        if not self.multiplier:
            return g
        damping_term = self.multiplier * self.problem.coordinates(self.x)
        return np.subtract(
            g, damping_term, out=damping_term if damping_term.dtype == g.dtype else None
        )

    @cached_property
    def optimality(self) -> float:
        """‖g‖."""
        return 0.0 if math.isinf(self.multiplier) else self.problem.norm(self.gradient())

    @property
    def operator_size(self) -> float:
        """‖L‖ as far as it is known, or the size of its terms if they cancel."""
        return max(self.norm_lower_bound, self.problem.stopping.magnitude)

    @property
    def noise(self) -> float:
        """ν = rounding · (‖L‖ ‖x‖ + ‖C‖), a bound on the error in the recomputed residual."""
        problem = self.problem
        return problem.rounding * (self.operator_size * self.extent + problem.stopping.reference)

    @cached_property
    def is_proven(self) -> bool:
        """Whether the damping alone shows that the error is small, in every scaling of z.

        No eigenvalue of LᴴL + λ is below λ, and no singular value of (LᴴL + λ)⁻¹ Lᴴ above 1 / 2√λ.
        """
        problem, multiplier = self.problem, self.multiplier
        if not 0 < multiplier < math.inf:
            return False
        damp, size = math.sqrt(multiplier), self.operator_size
        gradient = self.optimality + problem.eps * size * self.misfit
        bound = gradient / multiplier + self.noise * problem.eps / problem.rounding / 2 / damp

        def is_small(smallest: float, largest: float) -> bool:
            spread = max(math.hypot(largest, damp) / math.hypot(smallest, damp), 1)
            return bound * spread <= _PROVEN * self.size

        # The columns are measured only if need be.
        return is_small(0, size) or is_small(
            problem.scales.smallest_column, problem.scales.largest_column
        )

    @property
    def norms_will_do(self) -> bool:
        """Whether no light row or column can hide an error from the norms."""
        if self.is_proven:
            return True
        scales, error = self.problem.scales, self.problem.eps * self.condition * self.condition
        spread = scales.row_spread * scales.column_spread * scales.equation_spread
        return scales.is_well_scaled or error * spread <= _HARMLESS

    @cached_property
    def abs_sums(self) -> Array:
        """The size of what each row of the residual adds up."""
        return self.problem.scales.abs_sums(self.x)

    @cached_property
    def row_sizes(self) -> Array:
        """ρ, against which each row is judged."""
        return self.problem.scales.row_sizes(self.z, self.abs_sums)

    @cached_property
    def balanced_gradient(self) -> tuple[Array, Array, Array]:
        """g, the size γ of what each of its entries adds up, and the rounding error ν in each."""
        problem, scales = self.problem, self.problem.scales
        # Rounding errors are no part of γ, and a row that happens to be met counts as typical.
        r = np.maximum(abs(self.r) - problem.rounding * self.row_sizes, 0)
        levels = (scales.level(r, w) for w in (self.row_sizes, quotients(1, self.row_sizes)))
        r = np.maximum(r, np.minimum(*levels))
        damping = math.sqrt(self.multiplier) * self.residual / math.sqrt(sum(problem.shape))
        sizes = scales.sizes.columns(r) + damping + self.multiplier * abs(self.z)
        abs_sums = scales.sizes.columns(self.row_sizes) + self.multiplier * scales.rms(self.x)
        return self.gradient(), sizes, problem.rounding * abs_sums

    def balanced(self, r: Array) -> float:
        """Return the root mean square of rᵢ / ρᵢ."""
        return self.problem.scales.rms(quotients(r, self.row_sizes))


class DualTerm(NamedTuple):
    """What constraints do at a point. Their multipliers y must be valid there."""

    #: Gᴴ y, and the size of what each of its entries adds up.
    value: Array
    sizes: Array
    #: The size of each column, also for an unknown that appears in constraints only.
    columns: Array
    #: The size that its own data suggest for each entry of z, or zero.
    suggested: Array
    #: The most by which a constraint is missed, over what it is allowed.
    violation: float
    #: How far z = 0 is from meeting the constraints, in the units of the residual.
    demand: float
    #: ⟨y, s − the nearest bound⟩: by how much the violations together lower half the cost.
    gain: float


class KKTPoint(TrialPoint):
    """A point under constraints, given by its entries since bounds on those hold exactly."""

    def __init__(self, problem: Problem, x: Array, extra: float, dual_term: DualTerm) -> None:
        super().__init__(problem, problem.coordinates(x), extra, x=x)
        self.dual_term = dual_term

    def gradient(self) -> Array:
        """Return g = Lᴴ r − λ z − Gᴴ y."""
        return super().gradient() - self.dual_term.value
