"""Newton steps by dense factorisations, for one small problem with cones or for many at once."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cache, partial

import numpy as np

from .._arrays import TINY, Array, join
from .._memory import fits
from ..accuracy.answer import Answer, attempt
from ..forms import costs
from ..krylov.space import SERIAL, Map, frobenius, norm
from ..methods.candidates import Candidate
from .assembled_qp import AssembledQP
from .dense_qp import REGULAR
from .model import Model
from .newton import newton
from .program import Program
from .qp_matrices import Matrices
from .sets import Linearisation
from .stacks import Partition, Stack, norms, times

_NAME = "Newton's method"
#: The Newton steps that a solve usually takes, and how many times its matrices are stored.
_STEPS, _COPIES = 30, 5
#: Below this cost, exact steps are the better way to remove a violation or to find a conflict.
_CHEAP = 3e9
#: Below this condition, L needs no proximal term.
_EASY = 1e3


def match(qp: AssembledQP) -> Candidate:
    """Price Newton's method: on the independent blocks if they are alike, else on the whole."""
    program, matrices, search = qp.program, qp.matrices, qp.search
    starts = join([np.arange(each.length) % each.piece == 0 for each in program.sets.members])
    blocks = partial(Partition, matrices.L, matrices.b, matrices.G)
    if len((partition := blocks(starts[matrices.rows[0]])).groups) > 1:
        partition = blocks(is_one=True)
    n, m, p = partition.sizes.max(axis=1).astype(float)
    count, distinct = partition.count, partition.count / len(matrices.b)
    cost = 4 * m * n * n * distinct + count * _cost_of_steps(n, p)
    model = cache(lambda: DenseModel(matrices, partition.stack(partition.groups[0])))

    def answers() -> Iterator[Answer]:
        search.model = model
        yield attempt(_NAME, search.follow, "active-set", newton(model(), search.latest))

    memory = _COPIES * n * (m * distinct + (n + p) * count)
    if cost < _CHEAP and fits(8 * memory):  # then it also serves ADMM, to find a conflict
        search.model = model
    return Candidate(_NAME, cost, memory, answers)


def least_cost(program: Program) -> float:
    """Return the cost of the cones or balls alone, which needs no matrix to tell."""
    curved = [(each.length, each.piece) for each in program.sets.members if not each.is_polyhedral]
    return sum(length / p * _cost_of_steps(min(p / 2, program.length), p) for length, p in curved)


def _cost_of_steps(n: float, p: float) -> float:
    return _STEPS * (n * (n + p) * (2 * n + 10 * costs.PASS) + 3 * costs.CALL)


class DenseModel(Model):
    """A program whose matrices are block diagonal. Here L is the stack of triangular factors R."""

    is_exact, good_rate = True, 0.01

    def __init__(self, matrices: Matrices, stack: Stack) -> None:
        super().__init__(program := matrices.program)
        self._stack, self.b = stack, stack.b.ravel()
        self._columns = columns = matrices.columns.ravel()[stack.columns]
        self._rows = np.append(matrices.rows, -1)[stack.rows]
        self._order = order = np.argsort(columns, None)
        self.L = Map(
            lambda z: times(stack.R, z[columns]).ravel(),
            lambda r: times(stack.R.mT, r.reshape(stack.b.shape)).ravel()[order],
            SERIAL,
        )
        # Each probe is the sum of one column of G from each block.
        units = np.tile(np.eye(columns.shape[1]), len(columns))[:, order]
        self._probes, self._condition = self.G.forward(units), stack.condition.max()
        self._outside = math.sqrt(max(program.b @ program.b - self.b @ self.b, 0))
        self.is_definite = bool(self._condition < REGULAR)
        if self._condition < _EASY:
            self.first_delta = 1e-13

    def step(
        self, r: Array, local: Linearisation, rho: float, delta: float, to_centre: Array
    ) -> Array:
        (count, n), rows = self._columns.shape, self._rows
        active = rho * np.vstack([local.root(self._probes), -local.excess]).T[rows]
        blocks = [active * (rows >= 0)[..., None]]
        for M, v in ((self._stack.R, r), (delta * np.eye(n), delta * to_centre[self._columns])):
            if v.size:
                v = v.reshape(count, -1, 1)
                blocks.append(np.concatenate([np.broadcast_to(M, (*v.shape[:2], n)), v], 2))
        K = np.concatenate(blocks, 1)
        T = np.asarray(np.linalg.qr(K[:, K.any(axis=(0, 2))], "r"))
        return np.linalg.solve(T[:, :n, :n], T[:, :n, n:]).ravel()[self._order]

    def gradient_size(self, misfit: float, magnitudes: float, multiplier: float) -> float:
        return (magnitudes + multiplier) * math.sqrt(self._columns.shape[1])

    def sensitivity(
        self, z: Array, y: Array, local: Linearisation, rho: float, delta: float
    ) -> Array:
        eps, (R, b, outside, *_), Z = self.program.problem.eps, self._stack, z[self._columns]
        r = b - times(R, Z)
        if self._condition < _EASY:
            # A multiplier far above the residual shows a thin wedge, which magnifies errors.
            wedge = norm(y) / (frobenius(r) + eps**0.5 * norm(z) + TINY)
            return eps * max(self._condition / Z.shape[1] ** 0.5, wedge) * z
        noise = eps * np.random.default_rng(0).standard_normal((2, *Z.shape))
        in_residual = noise[0, :, : r.shape[1]] * (abs(b) + times(abs(R), abs(Z)))
        in_gradient = noise[1] * np.hypot(norms(r) / math.sqrt(max(r.shape[1], 1)), outside)
        at_rest = local._replace(excess=0 * local.excess)
        to_centre = in_gradient.ravel()[self._order] / delta**2
        return self.step(in_residual, at_rest, rho, delta, to_centre)
