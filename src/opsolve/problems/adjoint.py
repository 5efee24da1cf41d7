"""What to tell a user whose adjoint has failed the dot test."""

from __future__ import annotations

import math

from .._arrays import Array
from ..krylov.space import Map

#: The further pairs of random vectors that the size of the error is measured on.
_PAIRS = 6
#: A factor explains the error if it leaves less than this part of it.
_EXPLAINED = 0.1


def adjoint_report(L: Map, x: Array, y: Array, Lx: Array, Ly: Array) -> str:
    """Give the size of the error, and the ways out. The two images are those of x and y."""
    forward, adjoint, space = L
    # ⟨L x, L x⟩ is ⟨x, Lᴴ L x⟩, and is large, so it shows a wrong scale sharply.
    factor = space.norm(Lx) ** 2 / (space.inner(x, adjoint(Lx)) or math.inf)
    lefts, rights = [space.inner(Lx, y)], [space.inner(x, Ly)]
    for seed in range(_PAIRS):
        u, v = (space.random_like(w, 50 + 2 * seed + k) for k, w in enumerate((x, y)))
        scale = space.norm(u) * space.norm(v)
        lefts.append(space.inner(forward(u), v) / scale)
        rights.append(space.inner(u, adjoint(v)) / scale)

    def error(c: float) -> float:
        misses = (left - c * right for left, right in zip(lefts, rights, strict=True))
        return math.hypot(*misses) / (math.hypot(*lefts) or 1)

    text = f"The adjoint is off by about {error(1):.1g} of the operator's size. "
    if error(factor) < _EXPLAINED * error(1):
        text += f"Multiply it by {factor:.12g}, which leaves {error(factor):.0e}. "
    return text + (
        "An approximate one, such as a back-projection, will not do: write the exact one, or pass "
        "the matrix, which asoperator(op) @ np.eye(n) forms from the forward map alone."
    )
