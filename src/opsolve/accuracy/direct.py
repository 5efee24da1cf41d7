"""What a factorisation knows of the error in its answer."""

from __future__ import annotations

import math
from functools import cached_property

from .._arrays import Array
from .._trace import phase
from ..inverses.base import Factorization
from ..inverses.regularity import unit_noise
from ..krylov.space import norm
from .answer import Accuracy
from .estimate import Sensitivity, estimate_error
from .point import TrialPoint

#: A damping of this many roundings of L decides the answer, whatever the rank.
_DECISIVE = 1e3


@phase("checking")
def accuracy_of(point: TrialPoint, found: Factorization, unsettled: float) -> Accuracy:
    """Assess a direct answer. ``unsettled`` is what refinement has left of the method's error."""
    problem = point.problem
    damping_decides = math.sqrt(point.multiplier) > _DECISIVE * problem.eps * point.operator_size
    return estimate_error(
        point,
        unsettled,
        _Factorized(point, found).from_rounding(),
        unique=bool(found.unique),
        is_exact=True,
        is_rank_ambiguous=not damping_decides
        and (found.is_rank_ambiguous or (problem.scales.found_noise and not found.unique)),
    )


class _Factorized(Sensitivity):
    _share_left = 0.5

    def __init__(self, point: TrialPoint, found: Factorization) -> None:
        super().__init__(point)
        self._found = found

    def of_residual(self, r: Array) -> float:
        return norm(self._found.solve(r))

    def of_gradient(self, g: Array) -> float:
        return norm(self._found.normal(self.point.multiplier)(g))

    def typical(self) -> tuple[float, float]:
        """Take them from ‖L⁺‖_F and ‖(LᴴL + λ)⁺‖_F."""
        point, found, length = self.point, self._found, len(self.point.z)
        if (spectrum := found.spectrum) and point.multiplier:
            divisors = abs(spectrum.divisors(point.multiplier))
            inverse_norm, squared = norm(1 / divisors), norm(1 / divisors / abs(spectrum.values))
            squared += math.sqrt(max(length - len(divisors), 0)) / point.multiplier
        else:
            inverse_norm = found.inverse_norm or self.of_residual(
                unit_noise(len(point.r), point.r.dtype)
            )
            squared = inverse_norm * (inverse_norm / max(length, 1) ** 0.25)
        root = math.sqrt(len(point.r) or 1)
        return inverse_norm / root, squared / root

    @cached_property
    def _has_residual(self) -> bool:
        is_square = self._found.unique and self.point.r.nbytes == self.point.z.nbytes
        return self._found.least_squares and not is_square and super()._has_residual

    def _from_trials(self) -> float:
        """Add the turn of a null space. The coefficients may be fewer than the entries of L."""
        point, problem, found, error = self.point, self.problem, self._found, super()._from_trials()
        if not (found.unique or point.multiplier):
            sizes = problem.scales.sizes.columns(abs(found.adjoint(point.z)))
            error += self._response(
                lambda g: norm(g - found.solve(problem.L.forward(g))), sizes, point.z
            )
        # Rounding a coefficient turns a null space, which only the damping then holds.
        if found.sensitivity is None or (point.multiplier and not found.unique):
            return error
        if error <= 10 * found.sensitivity * point.extent:
            return error
        from_rhs = self._response(self.of_residual, abs(problem.inputs.rhs), point.r)
        # The sensitivity is blind to units, but the turn of a null space is not.
        moved = point.extent * (1 if found.unique else problem.scales.column_spread)
        # Moving a coefficient also tilts the range, and lets some of r into X.
        if self._has_residual:
            from_tilt = self._response(self.of_residual, self._true_residual, point.r)
            moved += from_tilt / (problem.eps / 2)
        return min(error, found.sensitivity * moved + from_rhs)
