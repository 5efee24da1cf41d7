"""Conjugate gradients on the normal equations, with an approximate inverse N⁻¹ of LᴴL + damp².

In exact arithmetic this is LSQR on L N^(−1/2), whose estimates it reports. It needs no square root.
"""

from __future__ import annotations

import itertools
from math import hypot, isfinite, sqrt

from .._arrays import Array, Function
from .space import Map, NotFiniteError
from .step import Column, Step, Steps


def preconditioned_gradient(g: Array, inverse: Function, L: Map) -> tuple[Array, float]:
    """Return N⁻¹ g / γ, in the precision of g, and γ = √⟨g, N⁻¹ g⟩."""
    y = inverse(g)
    gamma = sqrt(max(L.space.inner(y, g.astype(y.dtype, copy=False)), 0))
    if not isfinite(gamma):
        raise NotFiniteError
    y = y / (gamma or 1)
    return (y.real if g.dtype.kind == "f" else y).astype(g.dtype, copy=False), gamma


def normal_cg(L: Map, b: Array, damp: float, inverse: Function, start: Array | None) -> Steps:
    """Minimise ‖L x − b‖² + damp² ‖x‖². The gradient always comes from the residual."""
    forward, adjoint, space = L
    r = b.copy() if start is None else b - forward(start)
    g = adjoint(r)
    x = 0 * g if start is None else start.copy()
    p, rho, phi, gamma, length, largest = 0 * g, 0.0, 0.0, 1.0, 0.0, 0.0

    def form() -> tuple[Array, float]:
        return x, 0.0

    while True:
        g = g - damp * damp * x if damp else g
        previous, (y, gamma) = gamma, preconditioned_gradient(g, inverse, L)
        ratio = gamma / previous if rho else 0.0
        space.recur(p, ratio, y)
        length = hypot(1, ratio * length)  # of p, in the norm of N

        misfit = space.norm(r)
        residual = hypot(misfit, damp * space.norm(x)) if damp else misfit
        # ⟨g, p⟩ = γ until the gradient is mostly rounding error.
        exhausted = not abs(space.inner(g / (gamma or 1), p) - 1) < 0.5
        yield Step(
            form,
            misfit,
            residual,
            gamma,
            largest or 1.0,
            Column(rho, rho * ratio, phi, y),
            exhausted,
        )

        Lp = forward(p)
        rho = hypot(space.norm(Lp), damp * space.norm(p))
        if not isfinite(rho):
            raise NotFiniteError
        if not rho:
            return
        phi, largest = gamma / rho, max(largest, rho / length)
        space.add(x, phi / rho, p)
        space.add(r, -phi / rho, Lp)
        g = adjoint(r)


def roughly(steps: Steps, factor: float, limit: int, misfit_factor: float = 0.0) -> Array:
    """Return the iterate at which the gradient, or the misfit, has shrunk by its factor."""
    first = next(steps)
    for step in itertools.chain([first], itertools.islice(steps, limit)):
        is_met = step.misfit <= misfit_factor * first.misfit
        if is_met or step.exhausted or step.gradient <= factor * first.gradient:
            break
    return step.form()[0]
