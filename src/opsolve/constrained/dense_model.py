"""Newton steps by dense factorisations, for one small problem with cones or for many at once."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator
from functools import cache
from typing import Self

import numpy as np

from .._arrays import EPS, TINY, Array
from .._memory import fits
from ..accuracy.answer import Answer, attempt
from ..forms import costs
from ..krylov.space import norm
from ..methods.candidates import Candidate
from .assembled_qp import AssembledQP
from .dense_qp import REGULAR
from .model import Model
from .newton import newton
from .program import Program
from .qp_matrices import Matrices
from .sets import Box, Linearisation, Set, Sets, join
from .stacks import Partition, Stack, norms, times

_NAME = "Newton's method"
#: The Newton steps that a solve usually takes, and how many times its matrices are stored.
_STEPS, _COPIES = 30, 5
#: Below this cost, exact steps are the better way to remove a violation or to find a conflict.
_CHEAP = 3e9
#: Normal equations serve up to this condition, and while ρ leaves it below the second figure.
_EASY, _EASY_WITH_RHO = 1e3, 1e7
#: Of this many problems, those are set aside first whose constraints are not active.
_MANY = 8
#: A point is feasible if its excess is within this part of its size.
_FEASIBLE = 8 * EPS


def match(qp: AssembledQP) -> Candidate:
    """Price Newton's method: on the independent problems if they are alike, else on the whole."""
    program, matrices, search = qp.program, qp.matrices, qp.search
    kinds, wholes = (labels[matrices.rows[0]] for labels in _labels(program))
    partition = Partition(matrices.L, matrices.b, matrices.G, wholes)
    if len(partition.groups(kinds)) > 1:
        partition = Partition(matrices.L, matrices.b, matrices.G, is_one=True)
    n, m, p = partition.sizes.max(axis=1).astype(float)
    count, distinct = partition.count, partition.count / partition.copies
    cost = 4 * m * n * n * distinct
    if count < _MANY:  # of many problems, most need no step
        cost += count * _cost_of_steps(n, p)
    model = cache(lambda: DenseModel(program, matrices, partition.whole(kinds)))

    def answers() -> Iterator[Answer]:
        search.model = model
        yield attempt(_NAME, search.follow, "active-set", newton(model(), search.latest))

    memory = _COPIES * n * (m * distinct + (n + p) * count)
    if cost < _CHEAP and fits(8 * memory):  # then it also serves ADMM, to find a conflict
        search.model = model
    return Candidate(_NAME, cost, memory, answers)


def least_cost(program: Program) -> float:
    """Return the cost of the largest cone or ball alone, which needs no matrix to tell."""
    curved = [each for each in program.sets.members if not each.is_polyhedral]
    p = max((each.piece for each in curved if each.length < _MANY * each.piece), default=0)
    return _cost_of_steps(min(p / 2, program.length), p)


def _cost_of_steps(n: float, p: float) -> float:
    return _STEPS * n * (n + p) * (2 * n + 10 * costs.PASS)


def _labels(program: Program) -> tuple[Array, Array]:
    """Number each row's set, and each matrix or ball in those. A box's rows get zeros."""
    kinds, wholes, start = [], [], 1
    for k, own in enumerate(program.sets.members):
        is_curved = not own.is_polyhedral
        kinds.append(np.full(own.length, (k + 1) * is_curved))
        wholes.append((start + np.arange(own.length) // own.piece) * is_curved)
        start += own.length // own.piece * is_curved
    return join(kinds), join(wholes)


class DenseModel(Model):
    """The problems of one stack."""

    is_exact, good_rate = True, 0.01

    def __init__(self, program: Program, matrices: Matrices, stack: Stack) -> None:
        rows = np.where(stack.rows < 0, -1, matrices.rows.ravel()[stack.rows])
        sets = _sets(program.sets.scaled(matrices.scaling.rows), rows, _labels(program)[0])
        columns = matrices.columns.ravel()[stack.columns]
        super().__init__(program, matrices.scaling, sets, columns, rows)
        self._stack, self.b, self._condition = stack, stack.b, float(stack.condition.max())
        self._outside = math.sqrt(max(norm(program.b) ** 2 - norm(self.b.ravel()) ** 2, 0))
        self.is_definite = self._condition < REGULAR
        if self._condition < _EASY:
            self.first_delta = 1e-13

    def __getitem__(self, kept: Array) -> Self:
        other = super().__getitem__(kept)
        other._stack = self._stack.taken(kept)
        return other

    def L(self, z: Array) -> Array:
        return times(self._stack.R, z)

    def G(self, z: Array) -> Array:
        return times(self._stack.G, z)

    def adjoint(self, r: Array, y: Array) -> Array:
        return times(self._stack.R.mT, r) + times(self._stack.G.mT, y)

    def step(
        self, r: Array, local: Linearisation, rho: Array, delta: Array, to_centre: Array
    ) -> Array:
        R, (count, n) = self._stack.R, to_centre.shape
        active = rho[..., None] * local.root(self._stack.G.transpose(2, 0, 1)).transpose(1, 2, 0)
        if self._condition < _EASY and self._condition * rho.max() < _EASY_WITH_RHO:
            gradient = self.adjoint(r, -(rho**2) * local.excess) + delta**2 * to_centre
            N = R.mT @ R + active.mT @ active + delta[..., None] ** 2 * np.eye(n)
            return np.linalg.solve(N, gradient[..., None])[..., 0]
        blocks = [
            (active, -rho * local.excess),
            (np.broadcast_to(R, (count, *R.shape[1:])), r),
            (delta[..., None] * np.eye(n), delta * to_centre),
        ]
        K = np.concatenate([np.concatenate([M, v[..., None]], 2) for M, v in blocks], 1)
        T = np.asarray(np.linalg.qr(K[:, K.any(axis=(0, 2))], "r"))
        return np.linalg.solve(T[:, :n, :n], T[:, :n, n:])[..., 0]

    def head_start(self, Z: Array, Y: Array) -> tuple[Array, Array, Array]:
        """Take the minimisers without constraints, and project those that are not feasible."""
        R, errors = self._stack.R, np.full(Z.shape, math.inf)
        if len(Z) < _MANY:
            return Z, Y, errors
        values, V = np.linalg.eigh(R.mT @ R)
        is_null = np.linalg.norm(R @ V, axis=1) <= 30 * self.eps
        least = np.where(is_null, math.inf, values).min(axis=1, keepdims=True)
        condition = np.broadcast_to(np.sqrt(values[:, -1:] / abs(least)), (len(Z), 1))
        if not (condition < _EASY).any():
            return Z, Y, errors
        Z, inverses = 0 * Z, 1 / np.where(is_null, math.inf, values)
        for _ in range(2):  # the second is a step of refinement
            Z = Z + times(V, inverses * times(V.mT, times(R.mT, self.b - self.L(Z))))
        excess = self.sets.excess(self.G(Z) + self.offset)
        is_done = (norms(excess) <= _FEASIBLE * (norms(Z) + norms(self.offset))) & (
            condition < _EASY
        )
        errors = np.where(is_done, (self.eps + _FEASIBLE * condition) * condition * abs(Z), errors)
        # The multiplier is the excess times the curvature, which is exact for a projection.
        curvature = np.where(least < math.inf, np.sqrt(values[:, -1:] * abs(least)), 1)
        return Z - times(self._stack.G.mT, excess), curvature * excess, errors

    def without_equations(self) -> Self:
        other = copy.copy(self)
        other._stack = self._stack._replace(R=self._stack.R[:, :0])
        other.b, other._condition = self.b[:, :0], math.inf
        return other

    def gradient_size(self, misfit: Array, magnitudes: Array, multiplier: Array) -> Array:
        return (magnitudes + multiplier) * math.sqrt(self._stack.G.shape[2])

    def sensitivity(
        self, z: Array, y: Array, local: Linearisation, rho: Array, delta: Array
    ) -> Array:
        eps, (R, _, outside, *_) = self.eps, self._stack
        if self._condition < _EASY:
            # A multiplier far above the residual shows a thin wedge, which magnifies errors.
            wedge = norms(y) / (norms(self.b - self.L(z)) + eps**0.5 * norms(z) + TINY)
            return eps * np.maximum(self._condition / z.shape[1] ** 0.5, wedge) * z
        noise = eps * np.random.default_rng(0).standard_normal((2, *z.shape))
        r = self.b - self.L(z)
        in_residual = noise[0, :, : r.shape[1]] * (abs(self.b) + times(abs(R), abs(z)))
        in_gradient = noise[1] * np.hypot(norms(r) / math.sqrt(max(r.shape[1], 1)), outside)
        at_rest = local._replace(excess=0 * local.excess)
        return self.step(in_residual, at_rest, rho, delta, in_gradient / delta**2)

    def _misfit(self, Z: Array) -> float:
        return math.hypot(super()._misfit(Z), self._outside)


def _sets(sets: Sets, rows: Array, kinds: Array) -> Sets:
    """Return each problem's part of them: one box, and then the others in their order."""
    own, members = np.where(rows[0] < 0, 0, kinds[rows[0]]), list[Set]()
    if not (own.size and own.all()):
        box = sets.as_box()  # the last entry is the padding's
        box = Box(np.append(box.lower, -math.inf), np.append(box.upper, math.inf))
        members.append(box[rows[:, own == 0]])
    for k in np.unique(own[own > 0]) - 1:
        members.append(sets.members[k].part(rows[:, own == k + 1] - sets.places[k].start))
    return Sets(members)
