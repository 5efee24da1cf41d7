"""Gradients in single precision, on random problems whose constraints differ widely in size.

The reference is a dense formula in double precision, on the active set that was planted.
"""

from typing import NamedTuple

import numpy as np
import pytest
import scipy.linalg as la
import torch
from numpy.linalg import norm
from oracle import matrix

from opsolve import Parameter, Unknown, prepare

#: The relative error that is allowed in each block's gradient, at a condition of at most 10.
TOLERANCE = {torch.float32: 2e-3, torch.float64: 1e-8}


class Block(NamedTuple):
    """min ‖A x − b‖ with G x ≥ h, in which the rows ``active`` hold with positive multipliers."""

    A: np.ndarray
    b: np.ndarray
    G: np.ndarray
    h: np.ndarray
    active: np.ndarray

    def gradients(self, weights):
        """Return those of weights · x in b and in h, from the optimality conditions."""
        held = self.G[self.active]
        system = np.block([[self.A.T @ self.A, held.T], [held, np.zeros((len(held),) * 2)]])
        u, v = np.split(la.solve(system, np.pad(weights, (0, len(held)))), [len(weights)])
        in_h = np.zeros(len(self.h))
        in_h[self.active] = v
        return self.A @ u, in_h


def draw_block(rng, kind, size):
    """Slacks and multipliers are at least a tenth of ``size``, so the active set is plain."""
    n = rng.integers(6, 40)
    A = np.eye(n) if kind == "projection" else matrix(rng, n + 5, n, condition=rng.uniform(1, 10))
    G = matrix(rng, n // 2, n, condition=3) if kind == "rows" else np.eye(n)
    active, x = rng.permutation(len(G)) < len(G) // 3, size * rng.normal(size=n)
    margins = size * rng.uniform(0.1, 1, len(G))
    b = A @ x - la.pinv(A.T) @ G.T @ (active * margins)
    return Block(A, b, G, G @ x - ~active * margins, active)


@pytest.mark.parametrize("dtype", TOLERANCE, ids=["single", "double"])
@pytest.mark.parametrize("kind", ["projection", "bounds", "rows"])
@pytest.mark.parametrize("seed", range(8))
def test_each_block_has_its_own_gradient(seed, kind, dtype):
    """Blocks share nothing, so a large one must not decide what is active in a small one."""
    rng = np.random.default_rng(seed)
    blocks = [draw_block(rng, kind, size) for size in (1, 10.0 ** -(seed % 4 * 2))]
    rounding = np.float32 if dtype is torch.float32 else float
    unknowns, equations, constraints, values = [], [], [], {}
    for A, b, G, h, _ in blocks:
        x, data, lower = Unknown(A.shape[1]), Parameter(len(b)), Parameter(len(h))
        unknowns.append(x)
        equations.append((x if kind == "projection" else A.astype(rounding) @ x) == data)
        constraints.append((G.astype(rounding) @ x if kind == "rows" else x) >= lower)
        for parameter, value in ((data, b), (lower, h)):
            values[parameter] = torch.tensor(value, dtype=dtype, requires_grad=True)

    result = prepare(equations, subject_to=constraints)(values)
    weights = [rng.normal(size=x.shape) for x in unknowns]
    pairs = zip(unknowns, weights, strict=True)
    sum(result[x] @ torch.tensor(w, dtype=dtype) for x, w in pairs).backward()

    pairs = zip(blocks, weights, strict=True)
    expected = [gradient for block, w in pairs for gradient in block.gradients(w)]
    for value, want in zip(values.values(), expected, strict=True):
        assert value.grad.dtype is dtype
        assert norm(value.grad.numpy() - want) <= TOLERANCE[dtype] * norm(want)
