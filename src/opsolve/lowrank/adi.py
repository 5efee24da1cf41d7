"""The alternating direction implicit (ADI) iteration, in factored form.

With the residual U Wᵀ, a left point a and a right point b, one step is

    P = (b₁ A₁ + b₂ A₂)⁻¹ U,      Q = (a₁ B₁ + a₂ B₂)⁻¹ W,      X ← X + (a₁ b₁ + a₂ b₂) P Qᵀ,
    U ← (a₂ A₁ − a₁ A₂) P,        W ← (b₁ B₂ − b₂ B₁) Q.

So the residual keeps its rank (Benner, Li and Truhar, 2009; Benner and Kürschner, 2014).
"""

from __future__ import annotations

import itertools
import math
from collections import deque
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array
from .._memory import memory_budget
from ..forms import costs
from ..forms.updates import as_updated
from ..inverses.factorize import analyse, factorize
from ..inverses.woodbury import invert
from ..krylov.space import SERIAL, norm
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
        self._inverses: dict[Point, Factor | None] = {}
        self._gains: dict[Point, float] = {}
        self._is_real = all(M.dtype.kind == "f" for M in pencil)
        self._directions: deque[Array] = deque(maxlen=max(_DIRECTIONS[1], 4 * residual.shape[1]))

    def combined(self, point: Point, V: Array) -> Array:
        """Return (p₁ M₁ + p₂ M₂) V."""
        return _plain(point[0]) * (self.pencil[0] @ V) + _plain(point[1]) * (self.pencil[1] @ V)

    def inverse(self, point: Point) -> Factor | None:
        """Return the inverse of p₁ M₁ + p₂ M₂. The least recently used ones make way."""
        conjugate = point[0].conjugate(), point[1].conjugate()
        if point not in self._inverses and self._is_real and conjugate in self._inverses:
            return (found := self.inverse(conjugate)) and found.conj()
        if point in self._inverses:
            found = self._inverses.pop(point)
        else:
            for old in list(self._inverses)[: max(len(self._inverses) - self.capacity + 1, 0)]:
                del self._inverses[old]
            first, second = (_plain(c) * M for c, M in zip(point, self.pencil, strict=True))
            if isinstance(M := first + second, Operator):
                found = invert(as_updated(M), self.elimination)
            else:
                found = factorize(M, self.elimination)
        self._inverses[point] = found
        return found

    def gain(self, point: Point) -> float:
        """Return by how much the inverse at a point lengthens a random vector."""
        if point not in self._gains:
            inverse, v = self.inverse(point), SERIAL.random(len(self.residual), np.dtype(float))
            self._gains[point] = norm(inverse.right(v)) / norm(v) if inverse else math.inf
        return self._gains[point]

    def remember(self, V: Array) -> None:
        """Keep some new directions."""
        self._directions.extend((_real_columns(V) if self._is_real else V).T.copy())

    def explore(self) -> None:
        """Look at both ends of the spectrum, by a few steps of the power method each way."""
        for k, point in enumerate([(1 + 0j, 0j), (0j, 1 + 0j)]):
            if (inverse := self.inverse(point)) is None:
                continue
            V = self.residual[:, :2]
            for _ in range(4):
                V = inverse.left(V / (norm(V.ravel()) or 1))
                self.remember(V)
                V = self.pencil[1 - k] @ V
            del self._inverses[point]

    def ritz(self, count: int) -> Ritz:
        """Return the model of the residual, from about this many directions."""
        own = _real_columns(self.residual) if self._is_real else self.residual
        latest = list(self._directions)[-max(count, 4 * self.residual.shape[1]) :]
        return shifts.ritz(self.pencil, np.array([*own.T, *latest]).T, self.residual)


def _capacity(numbers: float, pencil: Pencil, residual: Array) -> int:
    """Return how many factorisations of this size to keep. Any of them may be complex."""
    size, budget = 16 * numbers, memory_budget(sum(M.data.nbytes for M in pencil) + residual.nbytes)
    if size / 2 > budget:
        raise MemoryError(
            f"storage='lowrank' needs sparse factors of about {size / 2**31:.3g} GiB, and the "
            f"memory budget is {budget / 2**30:.3g}; expected a coarser mesh"
        )
    return int(np.clip(_SHARE * budget / size, 1, _MOST_KEPT))


def _plain(c: complex) -> complex:
    return c if c.imag else c.real


def _real_columns(V: Array) -> Array:
    return np.hstack([V.real, V.imag]) if np.iscomplexobj(V) else V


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


def adi(
    equation: TwoTerms, C: Factored, signs: Array | None, half_plane: float | None
) -> Iterator[ADIStep]:
    """Yield the steps. With ``signs``, C.right is conj(C.left) times those, and X is alike."""
    left = _ShiftedPencil(equation.left, C.left)
    right = None if signs is not None else _ShiftedPencil(equation.right, C.right)
    is_real = equation.is_real and not any(map(np.iscomplexobj, C))
    for shift in _shifts(left, right, half_plane, is_real):
        updates = []
        for each in (shift, shift.conj()) if is_real and not shift.is_real else (shift,):
            if (update := _step(each, left, right, signs)) is None:
                return
            updates.append(update)
        P, Q = (np.hstack(part) for part in zip(*updates, strict=True))
        if is_real and not shift.is_real:
            # A conjugate pair applies a real rational function, and adds no more to the rank.
            real = Factored(np.hstack([P.real, P.imag]), np.hstack([Q.real, -Q.imag]))
            P, Q = compress(real, hermitian=right is None)[0].cut(P.shape[1])
            for side in filter(None, (left, right)):
                side.residual = np.ascontiguousarray(side.residual.real)
        W = left.residual.conj() * signs if right is None else right.residual
        (a, b), gain = shift, left.gain(shift.right)
        gain *= abs(a[0] * b[0] + a[1] * b[1]) * (right.gain(a) if right else gain)
        yield ADIStep(Factored(P, Q), factored_norm(Factored(left.residual, W)), gain)


def _step(
    shift: Shift, left: _ShiftedPencil, right: _ShiftedPencil | None, signs: Any
) -> Factored | None:
    (a, b), inverse = shift, left.inverse(shift.right)
    gamma = _plain(a[0] * b[0] + a[1] * b[1])
    if inverse is None:
        return None
    P = inverse.left(left.residual)
    left.residual = left.combined((a[1], -a[0]), P)
    left.remember(P)
    if right is None:
        P = math.sqrt(abs(gamma)) * P
        return Factored(P, math.copysign(1, gamma.real) * P.conj() * signs)
    if (inverse := right.inverse(a)) is None:
        return None
    Q = inverse.left(right.residual)
    right.residual = right.combined((-b[1], b[0]), Q)
    right.remember(Q)
    balance = math.sqrt((norm(right.residual.ravel()) or 1) / (norm(left.residual.ravel()) or 1))
    left.residual, right.residual = left.residual * balance, right.residual / balance
    return Factored(gamma * P, Q)


def _shifts(
    left: _ShiftedPencil, right: _ShiftedPencil | None, half_plane: float | None, paired: bool
) -> Iterator[Shift]:
    sides = [side for side in (left, right) if side]
    for side in sides:
        side.explore()
    solve = 2 * costs.PASS * left.elimination.fill * left.residual.shape[1] + 200 * costs.CALL
    new_cost = left.elimination.cost / solve / 3
    known: list[Shift] = []
    for cycle in itertools.count():
        count = int(np.clip(6 * cycle, *_DIRECTIONS))
        models = [side.ritz(count) for side in sides]
        if not all(len(model.points) for model in models):
            return
        first, other = models if half_plane is None else (shifts.pooled(models, half_plane), None)
        chosen = shifts.plan(first, other, known, new_cost, paired=paired)
        for shift in itertools.islice(chosen, count // 3):
            known = [*(old for old in known if old != shift), shift][
                -min(s.capacity for s in sides) :
            ]
            yield shift
