"""The alternating direction implicit (ADI) iteration, in factored form.

With the residual U Wᵀ, a left point a and a right point b, one step is

    P = (b₁ A₁ + b₂ A₂)⁻¹ U,      Q = (a₁ B₁ + a₂ B₂)⁻¹ W,      X ← X + (a₁ b₁ + a₂ b₂) P Qᵀ,
    U ← (a₂ A₁ − a₁ A₂) P,        W ← (b₁ B₂ − b₂ B₁) Q.

So the residual keeps its rank (Benner, Li and Truhar, 2009; Benner and Kürschner, 2014).
"""

from __future__ import annotations

import contextlib
import itertools
import math
from collections import deque
from collections.abc import Iterator
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array
from .._memory import memory_budget
from ..forms import costs
from ..forms.updates import as_updated
from ..inverses.base import BreakdownError
from ..inverses.factorize import analyse, factorize
from ..inverses.woodbury import invert
from ..krylov.space import SERIAL, frobenius, norm
from ..operators.base import Operator
from ..operators.factors import Factor
from . import shifts
from .equation import Factored, Pencil, TwoTerms, factored_norm, sparse_part
from .shifts import Point, Ritz, Shift
from .truncation import compress

#: The directions on which a pencil is projected: at first, and at most. A run that lasts long has
#: many separate eigenvalues to find.
_DIRECTIONS = 32, 128
#: The part of the memory budget that one side may fill with factorisations, and their number.
_SHARE, _MOST_KEPT = 2 / 3, 24


class ADIStep(NamedTuple):
    """What is added to X, and the norm of the residual after that."""

    update: Factored
    residual: float
    #: The norm of what such a step adds for a random residual of norm 1. It is about that of L⁻¹.
    inverse_norm: float


class _ShiftedPencil:
    """One pencil, its factorisations, and the latest directions of the iteration."""

    def __init__(self, pencil: Pencil, residual: Array) -> None:
        self.pencil, self.residual = pencil, residual
        first, second = map(sparse_part, pencil)
        self.elimination = analyse(abs(first) + abs(second))
        self.capacity = _capacity(self.elimination.memory, (first, second), residual)
        self._cached = lru_cache(self.capacity)(partial(_factorize, pencil, self.elimination))
        self.is_real = all(M.dtype.kind == "f" for M in pencil)
        self._directions: deque[Array] = deque(maxlen=max(_DIRECTIONS[1], 4 * residual.shape[1]))

    def advance(self, pole: Point, zero: Point) -> tuple[Array, float]:
        """Solve with the pencil at one point, and multiply by it at another for the new residual.

        Return the solution, and an estimate of the norm of that inverse.
        """
        is_conjugate = self.is_real and sum(pole).imag < 0
        inverse, inverse_norm = self._cached(shifts.conjugate(pole) if is_conjugate else pole)
        V = (inverse.conj() if is_conjugate else inverse).left(self.residual)
        self.residual = _plain(zero[0]) * (self.pencil[0] @ V) + _plain(zero[1]) * (
            self.pencil[1] @ V
        )
        self._directions.extend(self._columns(V).T.copy())
        return V, inverse_norm

    def explore(self, k: int) -> None:
        """Find directions at one end of the spectrum, by the power method on Mₖ⁻¹ M₁₋ₖ."""
        with contextlib.suppress(BreakdownError):
            inverse, V = (
                _factorize(self.pencil, self.elimination, (1 - k, k))[0],
                self.residual[:, :2],
            )
            for _ in range(4):
                V = inverse.left(V / (frobenius(V) or 1))
                self._directions.extend(self._columns(V).T)
                V = self.pencil[1 - k] @ V

    def _columns(self, V: Array) -> Array:
        """Return columns with the same span, which are real if the pencil is."""
        return np.hstack([V.real, V.imag]) if self.is_real and np.iscomplexobj(V) else V

    def ritz(self, count: int) -> Ritz:
        """Return the model of the residual, from about this many directions."""
        latest = list(self._directions)[-max(count, 4 * self.residual.shape[1]) :]
        return shifts.ritz(
            self.pencil, np.array([*self._columns(self.residual).T, *latest]).T, self.residual
        )


def _factorize(pencil: Pencil, elimination: Any, point: Point) -> tuple[Factor, float]:
    """Return the inverse of p₁ M₁ + p₂ M₂, and by how much it lengthens a random vector."""
    M = _plain(point[0]) * pencil[0] + _plain(point[1]) * pencil[1]
    inverse = (
        invert(as_updated(M), elimination) if isinstance(M, Operator) else factorize(M, elimination)
    )
    if inverse is None:
        raise BreakdownError
    v = SERIAL.random(M.shape[0])
    return inverse, norm(inverse.right(v)) / norm(v)


def _capacity(numbers: float, pencil: Pencil, residual: Array) -> int:
    """Return how many factorisations of this size to cache, beside a new one.

    Any of them may be complex.
    """
    size, budget = 16 * numbers, memory_budget(sum(M.data.nbytes for M in pencil) + residual.nbytes)
    if size / 2 > budget:
        raise MemoryError(
            f"storage='lowrank' needs sparse factors of about {size / 2**31:.3g} GiB, and the "
            f"memory budget is {budget / 2**30:.3g}; expected a coarser mesh"
        )
    return int(np.clip(_SHARE * budget / size - 1, 0, _MOST_KEPT))


def _plain(c: complex) -> complex:
    return c if c.imag else c.real


def half_planes(equation: TwoTerms) -> list[float | None]:
    """List the guesses at the sign of all eigenvalues' real parts. None is no guess.

    Shifts that mirror each other can never make such a residual grow. The diagonals reveal the
    sign, as a rule.
    """

    def sign(pencil: Pencil) -> float:
        first, second = map(sparse_part, pencil)
        votes = np.sign((first.diagonal() * second.diagonal().conj()).real).sum()
        return 1.0 if votes > 0 else -1.0

    left = sign(equation.left)
    if equation.is_mirrored:
        return [left]
    return [left, None] if left == sign(equation.right) else [None]


def adi(equation: TwoTerms, C: Factored, signs: Any, half_plane: float | None) -> Iterator[ADIStep]:
    """Yield the steps. With ``signs``, C.right is conj(C.left) times those, and X is alike."""
    left = _ShiftedPencil(equation.left, C.left)
    right = None if signs is not None else _ShiftedPencil(equation.right, C.right)
    sides = [side for side in (left, right) if side]
    is_real = all(side.is_real for side in sides) and not any(map(np.iscomplexobj, C))

    def step(a: Point, b: Point) -> tuple[Array, Array, float]:
        """Return the factors of what is added to X, and the norm of that map."""
        gamma = _plain(a[0] * b[0] + a[1] * b[1])
        P, left_norm = left.advance(b, (a[1], -a[0]))
        if right is None:
            P = math.sqrt(abs(gamma)) * P
            return (
                P,
                math.copysign(1, gamma.real) * P.conj() * signs,
                abs(gamma) * left_norm * left_norm,
            )
        Q, right_norm = right.advance(a, (-b[1], b[0]))
        balance = math.sqrt((frobenius(right.residual) or 1) / (frobenius(left.residual) or 1))
        left.residual, right.residual = left.residual * balance, right.residual / balance
        return gamma * P, Q, abs(gamma) * left_norm * right_norm

    with contextlib.suppress(BreakdownError):  # a shift is an eigenvalue
        for shift in _shifts(sides, half_plane, is_real):
            P, Q, inverse_norm = step(*shift)
            if is_real and np.iscomplex(shift).any():
                # With its conjugate it is a real rational function, and adds no more to the rank.
                P2, Q2, _ = step(*map(shifts.conjugate, shift))
                real = Factored(
                    np.hstack([P.real, P2.real, P.imag, P2.imag]),
                    np.hstack([Q.real, Q2.real, -Q.imag, -Q2.imag]),
                )
                P, Q = compress(real, hermitian=right is None)[0].cut(2 * P.shape[1])
                for side in sides:
                    side.residual = np.ascontiguousarray(side.residual.real)
            W = left.residual.conj() * signs if right is None else right.residual
            yield ADIStep(Factored(P, Q), factored_norm(Factored(left.residual, W)), inverse_norm)


def _shifts(sides: list[_ShiftedPencil], half_plane: float | None, paired: bool) -> Iterator[Shift]:
    """Yield shifts in cycles, each from a new projection."""
    left = sides[0]
    if half_plane is None:  # then a poor first shift can make the residual grow
        for side, k in itertools.product(sides, range(2)):
            side.explore(k)
    solve = 2 * costs.PASS * left.elimination.fill * left.residual.shape[1] + 200 * costs.CALL
    new_cost = left.elimination.cost / solve / 3
    cached: deque[Shift] = deque(maxlen=min(side.capacity for side in sides))
    for cycle in itertools.count():
        count = int(np.clip(6 * cycle, *_DIRECTIONS))
        models = [side.ritz(count) for side in sides]
        if not all(len(model.points) for model in models):
            return
        first, other = models if half_plane is None else (shifts.pooled(models, half_plane), None)
        chosen = shifts.greedy(first, other, list(cached), new_cost, paired=paired)
        for shift in itertools.islice(chosen, count // 3):
            if shift in cached:
                cached.remove(shift)
            cached.append(shift)
            yield shift
