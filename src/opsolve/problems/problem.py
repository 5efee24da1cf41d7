"""The one reduction. Structure, ``near`` and ``x0`` go in, and every method gets

    minimise ‖L z − b‖² + damp² ‖z‖²  subject to  ‖z‖ ≤ radius.

Let B be the structure's isometric basis, and `centre` the point of its set closest to ``near``.
Then X = centre + B z, and ‖X − near‖² = ‖z‖² + ‖centre − near‖². So L is the user's operator times
B, b is the residual at the centre, and the radius shrinks by Pythagoras's theorem.
"""

from __future__ import annotations

import copy
import itertools
import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from .._arrays import EPS, Array, DType, double_dtype, epsilon
from ..krylov.golub_kahan import golub_kahan
from ..krylov.space import Map, NotFiniteError
from ..krylov.step import Status, Stopping, leg
from .adjoint import adjoint_report
from .damping import Discrepancy
from .inputs import Inputs, Subspace
from .options import Options
from .scales import OperatorScales, Scales

_WHOLE = Subspace(np.asarray, np.asarray, None)


class Problem:
    """A reduced problem, with the way back to the user's."""

    def __init__(
        self,
        inputs: Inputs,
        options: Options,
        known_scales: dict[Any, OperatorScales] | None = None,
    ) -> None:
        """Problems with one operator may share what is known of its rows and columns."""
        self.known_scales = {} if known_scales is None else known_scales
        self.inputs, self.options, self.space = inputs, options, inputs.L.space
        self.damp, self.eps = options.damp, max(epsilon(inputs.dtype), inputs.noise)
        self.expand, self.restrict, offset = inputs.subspace or _WHOLE
        self.L = self.reduce(inputs.L)
        self.norm = norm = self.space.norm

        # Without damping x0 only breaks ties, just as near does.
        is_start = bool(self.damp) or options.any_minimiser
        guess, start = (
            (inputs.near, inputs.x0) if is_start or inputs.x0 is None else (inputs.x0, None)
        )
        if options.any_minimiser and not (self.damp or math.isfinite(options.radius)):
            guess, start = None, guess if start is None else start
        self.centre = offset
        if guess is not None:
            self.centre = self.expand(self.restrict(guess))
            self.centre = self.centre if offset is None else offset + self.centre
        self.radius = self._radius_left(guess)

        #: Where an iteration starts, if not at zero.
        self.start = None if start is None else self.coordinates(start)
        self.b = inputs.rhs if self.centre is None else self.residual(self.centre)
        first = norm(self.b)
        if self.start is not None and not options.any_minimiser:
            first = math.hypot(
                norm(self.b - self.L.forward(self.start)), self.damp * norm(self.start)
            )

        #: The status with which the solve ends at once, if the operator is at fault.
        self.fault: Status | None = None
        self.details = ""
        rtol = self.eps ** (2 / 3) if options.rtol is None else options.rtol
        reference = max(norm(inputs.rhs), first)
        self.stopping = Stopping(rtol, options.atol, self.eps, reference, self._magnitude())

        rows, columns = (int(self.space.total(n)) for n in (len(self.b), inputs.columns))
        #: The numbers of data, and of entries in the user's unknown.
        self.shape = rows, columns
        self.default_maxiter = min(max(10 * min(rows, columns), 5000), 50_000)
        self.rounding = relative_rounding(max(rows, columns), self.eps)

    @property
    def rtol(self) -> float:
        """The relative tolerance."""
        return self.stopping.rtol

    @property
    def regularized(self) -> bool:
        """Whether there is damping or a bound."""
        return bool(self.damp) or self.seeks_multiplier

    @property
    def seeks_multiplier(self) -> bool:
        """Whether the damping is still to be found, from a bound or by a damping rule."""
        return bool(self.options.damping_rule) or math.isfinite(self.radius)

    @property
    def krylov_method(self) -> str:
        """The plain method that ``"auto"`` takes."""
        return "lstr" if math.isfinite(self.radius) else "lsqr"

    @property
    def is_single(self) -> bool:
        """Whether the data have single precision only."""
        return self.eps > EPS

    def without_search(self) -> Problem:
        """Return the same problem without its bound or its damping rule."""
        if not self.seeks_multiplier:
            return self
        return self._with(radius=math.inf, options=self.options._replace(damping_rule=None))

    def with_damping(self, multiplier: float) -> Problem:
        """Return the same problem with this λ, in place of a bound or a rule."""
        return self.without_search()._with(damp=math.sqrt(multiplier))

    def starting_from(self, z: Array | None) -> Problem:
        """Return the same problem with a start, which must not reach into the null space."""
        return self._with(start=z)

    def stricter(self, factor: float) -> Problem:
        """Return the same problem, with its relative tolerance divided by a factor."""
        return self._with(stopping=replace(self.stopping, rtol=self.rtol / factor))

    def _with(self, **changes: Any) -> Problem:
        vars(other := copy.copy(self)).update(changes)
        return other

    def is_overfitted(self, misfit: float) -> bool:
        """Tell whether a misfit is clearly below the level of noise that the user has stated."""
        rule = self.options.damping_rule
        return isinstance(rule, Discrepancy) and misfit < rule._target - self.noise_slack(rule)

    def noise_slack(self, rule: Discrepancy) -> float:
        """Return by how much a converged misfit may miss that level."""
        rtol, reference = max(self.stopping.rtol, self.eps), self.stopping.reference
        return math.sqrt(rtol) * rule._target + 10 * (rtol + self.rounding) * reference

    @property
    def has_default_tolerances(self) -> bool:
        """Whether the tolerances are ours to choose. Only then are the tests balanced."""
        return self.options.rtol is None and not self.options.atol

    @cached_property
    def scales(self) -> Scales:
        """The sizes of the rows and the columns."""
        return Scales(self.inputs, self.L, self.b, self.known_scales)

    @property
    def is_wide(self) -> bool:
        """Whether z is known to have more real numbers than b, so that L has a null space."""
        if self.inputs.has_redundant_coordinates:
            return False
        length, dtype = self._layout
        if dtype.kind == "c" and self.inputs.on_one_machine:  # some parts may have real coordinates
            bases = filter(None, self.inputs.explicit.bases)
            length -= (sum(basis.shape[1] for basis in bases if not basis.clinear) + 1) // 2
        return self.space.total(length * dtype.itemsize) > self.space.total(self.b.nbytes)

    def reduce(self, L: Map, *, rounded: bool = True) -> Map:
        """Restrict a map on the unknown to the structure, in the working precision or in double."""
        forward, adjoint, space = L
        expand, restrict = self.expand, self.restrict
        data, unknown = self.inputs.rhs.dtype, self.inputs.dtype
        if not rounded:
            data, unknown = (double_dtype(dtype) for dtype in (data, unknown))
        return Map(
            lambda z: cast(forward(expand(z)), data),
            lambda r: restrict(cast(adjoint(r), unknown)),
            space,
        )

    @cached_property
    def _layout(self) -> tuple[int, DType]:
        z = self.restrict(np.zeros(self.inputs.columns, self.inputs.dtype))
        return len(z), z.dtype

    def zeros(self) -> Array:
        """Return z = 0."""
        return np.zeros(*self._layout)

    def random(self, seed: int) -> Array:
        """Return a reproducible z."""
        return self.restrict(self.space.random(self.inputs.columns, self.inputs.dtype, seed))

    def rounded(self, z: Array) -> Array:
        """Return z in the working precision."""
        return cast(z, self._layout[1])

    def lift(self, z: Array) -> Array:
        """Return the user's unknown, flat."""
        x = cast(self.expand(z), self.inputs.dtype)
        return x if self.centre is None else self.centre + x

    def coordinates(self, x: Array) -> Array:
        """Undo `lift`."""
        return self.restrict(x if self.centre is None else x - self.centre)

    def residual(self, x: Array) -> Array:
        """Return C − L(X), for the user's unknown."""
        return self.inputs.rhs - cast(self.inputs.L.forward(x), self.inputs.rhs.dtype)

    @cached_property
    def norm_lower_bound(self) -> float:
        """A lower bound on ‖L‖, from a few steps of bidiagonalisation."""
        try:
            steps = golub_kahan(self.L, self.L.forward(self.random(1)))
            alphas = [(alpha, beta) for beta, _, alpha, _ in itertools.islice(steps, 4)]
        except NotFiniteError:
            return 0.0
        return max([alphas[0][0], *(math.hypot(*pair) for pair in alphas[1:])])

    @cached_property
    def observed(self) -> Array:
        """The mask of the data that say anything: not the rows that say 0 = 0, as under a mask."""
        reached = self.L.forward(self.random(13))
        return np.asarray((reached != 0) | (self.b != 0))

    @cached_property
    def real_data(self) -> int:
        """How many real numbers those are, without any imaginary parts that must vanish."""
        count = int(self.observed.sum())
        if self.b.dtype.kind == "f":
            return count
        reached = self.L.forward(self.random(12))
        of_fit, of_data = (abs(v.imag) > 100 * self.eps * abs(v) for v in (reached, self.b))
        return count + int((of_fit | of_data).sum())

    def _radius_left(self, near: Array | None) -> float:
        radius = self.options.radius
        has_gap = self.inputs.subspace is not None or self.options.gap
        if not has_gap or self.centre is None or math.isinf(radius):
            return radius
        gap = self.norm(self.centre if near is None else self.centre - near)
        gap = math.hypot(gap, self.options.gap)
        slack = 8 * self.eps * (gap + (0 if near is None else self.norm(near)))
        if radius < gap - slack:
            raise ValueError(
                f"radius is {radius}, too small to reach the structure; expected at least {gap}, "
                f"the distance from {'zero' if near is None else 'near'} to its nearest matrix"
            )
        return 0.0 if radius <= gap * (1 + 4 * self.eps) else leg(radius, gap)

    def _magnitude(self) -> float:
        """Return the operator's size, and put code from outside to the dot test."""
        inputs, space = self.inputs, self.space
        if inputs.magnitude is not None and inputs.trusted:
            return inputs.magnitude
        rows, columns = (space.total(n) for n in (len(inputs.rhs), inputs.columns))
        x = space.random(inputs.columns, inputs.dtype, 2)
        if not (rows and space.normalize(x)):
            return 0.0
        Lx = inputs.L.forward(x)
        y = space.random_like(inputs.rhs, 3)
        space.normalize(y)
        Ly = inputs.L.adjoint(y)
        lengths = space.norm(Lx), space.norm(Ly)
        if not all(map(math.isfinite, lengths)):
            self.fault = Status.NOT_FINITE
            return 0.0
        typical = lengths[0] / math.sqrt(rows) + lengths[1] / math.sqrt(columns)
        mismatch = abs(space.inner(Lx, y) - space.inner(x, Ly))
        if not inputs.trusted and mismatch > 10 * math.sqrt(self.eps) * typical:
            self.fault, self.details = Status.BAD_ADJOINT, adjoint_report(inputs.L, x, y, Lx, Ly)
        return max(lengths)


def relative_rounding(length: int, eps: float) -> float:
    """Return the relative error that a product of this length and its norm may carry."""
    return 4 * (2 + length**0.25) * eps


def cast(x: Array, dtype: DType) -> Array:
    """Convert to the working precision. What is cast to real is real up to rounding."""
    if x.dtype == dtype:
        return x
    return (x.real if dtype.kind == "f" else x).astype(dtype)
