"""The verdict on a cost with terms: an estimate of the duality gap, and an x that has settled.

Let y be half a subgradient of each term f at some point p, and g = Lᵀ r − damp² z − Gᵀ y. Then, by
convexity, the cost at z exceeds the least by at most

    Σ (f(s) − f(p) − 2 ⟨y, s − p⟩)  +  2 ‖g‖ ‖z − z*‖,        where s = G z + offset.

Only the distance from the minimiser z* is estimated. A constraint is the same with f = 0.
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from .._arrays import EPS, TINY, Array, from_reals, join, max_norm, to_reals
from .._trace import phase
from ..accuracy.answer import Accuracy, Answer
from ..accuracy.point import TrialPoint
from ..constrained.program import Iterate, Program
from ..constrained.rows import Rows
from ..constrained.sets import Set
from ..forms.sizes import absolute
from ..krylov.space import norm
from ..krylov.step import Status
from .magnitudes import median_size
from .terms import CostTerm

#: The relative tolerance on the cost, unless the user gives one.
DEFAULT_RTOL = 1e-6
#: The least cost may vanish. So a cost counts as at least that of missing this part of the data.
_LEAST_MISFIT = 1e-5
#: For the size of the cost, an entry counts as at most this many times a typical one.
_OUTLIER = 30
#: The distance from the minimiser is at most this many times the latest movement.
_FARTHEST = 30
#: The relative error of a term's value, which is always computed in double precision.
_ROUNDING = 10 * EPS


class Gap:
    """One point of a program with terms, snapped on to its zeros and its bounds."""

    def __init__(self, program: Program, step: Iterate, rho: Array) -> None:
        """Each set's ρ should make its values and its multipliers about equally large."""
        self._program, self._problem = program, program.problem
        self._scaling = scaling = program.sets.repeated(rho) * program.scaling.rows
        self._sets = sets = program.sets.scaled(scaling)
        x = self._lift(step.z)
        v = scaling * program.value(x) + step.y / scaling
        self._p = join([each.prox(own) for each, own in sets.parts(v)])
        self._excess = sets.excess(v)  # v − p would lose it beside a large value
        self.x = self._snapped(x)
        self.z = to_reals(self._problem.coordinates(self.x), program.is_complex)
        self._s, self._r = scaling * program.value(self.x), program.b - program.L.forward(self.z)
        self.y = scaling * self._excess
        self._g = program.L.adjoint(self._r) - program.damp**2 * self.z - program.G.adjoint(self.y)
        rtol = self._problem.options.rtol
        self._rtol = (
            max(DEFAULT_RTOL, self._problem.rtol)
            if rtol is None
            else max(rtol, self._problem.rounding)
        )
        self._squares = norm(self._r) ** 2 + (program.damp * norm(self.z)) ** 2
        self._columns = program.scaling.columns
        #: The norm of z, in the units of the columns.
        self.size = norm(self._columns * self.z)

    def _lift(self, z: Array) -> Array:
        x, centre = self._program.expand(z), self._problem.centre
        return x if centre is None else centre + x

    def _snapped(self, x: Array) -> Array:
        """Give x the zeros or the rank of each term on its own entries, and meet sets on those."""
        program, x = self._program, x.copy()
        pieces = zip(program.rows, self._sets.parts(self._p, self._scaling), strict=True)
        for rows, (own, p, w) in sorted(pieces, key=lambda each: _precedence(each[0])):
            if rows.picked is None or own.is_polyhedral:
                continue
            if _has_zeros(own):
                p = np.where(p == 0, 0, w * rows.value(x))
            entries, multiples = rows.picked
            new = from_reals(p / w - rows.constant, rows.is_complex) / multiples
            if x.dtype.kind == "c" and not rows.is_complex:
                new = new + 1j * x[entries].imag
            x[entries] = new if x.dtype.kind == "c" else new.real
        if self._problem.inputs.subspace:
            x = self._lift(to_reals(self._problem.coordinates(x), program.is_complex))
        return program.bounds.imposed(x)

    def distance(self, z: Array) -> float:
        """Return the distance from another point, in the units of the columns."""
        return norm(self._columns * (self.z - z))

    @cached_property
    def violation(self) -> float:
        """The most by which a constraint is missed, relative to the size of what it adds up."""
        typical = self.size / math.sqrt(len(self.z)) / self._columns
        sizes = self._sizes(np.maximum(absolute(self.x), abs(self._program.expand(typical))))
        parts = self._sets.parts(self._s, sizes)
        return max(
            [0.0, *(own.violation(s, sizes) for own, s, sizes in parts if not own.is_finite)]
        )

    @cached_property
    def _scale(self) -> float:
        """The cost, without the outliers, which would excuse any error in the rest."""
        program, offset = self._program, self._scaling * self._program.offset
        typical = [
            self._problem.scales.rms(moved) + median_size(given)
            for _, moved, given in self._sets.parts(self._s - offset, offset)
        ]
        most = _OUTLIER * self._sets.repeated(typical)
        here = self._squares + self._sets.value(self._s.clip(-most, most))
        least = self._sets.value(_LEAST_MISFIT * offset.clip(-most, most))
        return max(here, least + (_LEAST_MISFIT * norm(program.b)) ** 2)

    def _gap(self, distance: float) -> float:
        return 2 * norm(self._g / self._columns) * distance + self._slack

    @cached_property
    def _slack(self) -> float:
        """By how much the terms lie above their tangents at p."""
        return sum(
            abs(own.value(s) - own.value(p) - 2 * e @ (s - p))
            for own, s, p, e in self._sets.parts(self._s, self._p, self._excess)
        )

    def relative_gap(self, distance: float) -> float:
        """Estimate by what part the cost exceeds the least, if z is so far from the minimiser."""
        noise = self._noise + _ROUNDING * abs(self._excess) @ abs(self._s)
        return max(self._gap(distance) - noise, 0) / (self._scale or TINY)

    @cached_property
    def _noise(self) -> float:
        """By how much rounding x may change the cost. An outlier has no part in that."""
        sizes = abs(self._sizes(absolute(self.x)) - self._sizes(np.zeros(len(self.x))))
        errors = self._problem.rounding * sizes
        return abs(self._excess) @ errors + self._sets.value(errors)

    def _sizes(self, entries: Array) -> Array:
        """Return the size of what each value adds up, given |x|."""
        return self._scaling * self._program.magnitudes(entries)

    @cached_property
    def _cost(self) -> float:
        return self._squares + self._sets.value(self._s)

    @property
    def is_perfect(self) -> bool:
        """Whether it costs nothing and misses nothing, so that there is no size to compare with."""
        return not (self._cost or self.violation)

    @cached_property
    def _is_stationary(self) -> bool:
        """Whether the gradient is small beside its summands. Else a crawl might pass for rest."""
        program, scales = self._program, self._problem.scales
        sizes = np.hypot(scales.columns * scales.rms(self._r), program.dual_sizes(self.y))
        return norm(self._g / self._columns) <= math.sqrt(self._rtol) * norm(
            sizes / program.columns
        )

    @phase("checking")
    def error(self, movement: float | None, least_size: float = 0, is_late: bool = False) -> float:
        """Return the likely relative error in x if the point has converged, and else infinity.

        ``movement`` is how far the steps have lately gone. An exact engine has none to show.
        """
        size, rtol = max(self.size, least_size), self._rtol
        has_settled = movement is None or movement <= math.sqrt(rtol) * size
        # Steps may wander for ever where the cost is flat to rounding.
        if not (
            has_settled or (is_late and self._is_stationary and self._gap(size) <= self._noise)
        ):
            return math.inf
        gap = self.relative_gap(size if movement is None else min(_FARTHEST * movement, size))
        is_zero = self._cost <= rtol * self._scale + self._noise  # no cost is below zero
        is_least = gap <= rtol and (self._is_stationary or self.relative_gap(size) <= rtol)
        if not (self.violation <= rtol and (is_zero or is_least)):
            return math.inf
        return max((movement or 0) / (size or 1), math.sqrt(min(gap, rtol)), self._problem.eps)

    def answer(self, name: str, error: float, otherwise: Status) -> Answer:
        """Return the answer, which has converged if its error is finite."""
        program, problem = self._program, self._problem
        x = program.bounds.imposed(self.x.astype(problem.inputs.dtype))
        point = TrialPoint(problem, problem.coordinates(x), x=x)
        point.optimality = norm(self._g)
        point.multipliers = program.multipliers(self.y)
        # Rounding z changes the cost by eps times the growth from the data to z, and z has half
        # the digits of the cost. The growth is huge along a singular value that is only noise.
        data = max_norm(np.append(program.b, program.demands))
        from_rounding = math.sqrt(
            problem.eps * max_norm(self._columns * self.z) / (data or math.inf)
        )
        accuracy = Accuracy(
            max(error, from_rounding),
            unique=bool(program.damp) or None,
            from_tolerance=error > from_rounding,
            inherent=True,
        )
        return Answer(point, Status.MINIMISED if error < math.inf else otherwise, name, accuracy)


def _precedence(rows: Rows) -> tuple[bool, ...]:
    """Order them so that the last wins: a term on the unknown itself, and its zeros above all."""
    own = rows.set
    return own.is_finite and not rows.constant.any(), not own.is_finite, _has_zeros(own)


def _has_zeros(term: Set) -> bool:
    return isinstance(term, CostTerm) and term.is_finite and term.axes is not None
