"""Conjugate gradients on the normal equations, which is also the Lanczos process.

With an approximate inverse N⁻¹ of LᴴL + damp² this is, in exact arithmetic, LSQR on L N^(−1/2),
whose estimates it then reports. It needs no square root.
"""

from __future__ import annotations

import itertools
from math import hypot, isfinite, sqrt

import numpy as np

from .._arrays import Array, Function
from .space import Map, NotFiniteError
from .step import Column, Formed, Step, Steps


def preconditioned_gradient(g: Array, inverse: Function, L: Map) -> tuple[Array, float]:
    """Return N⁻¹ g / γ, in the precision of g, and γ = √⟨g, N⁻¹ g⟩."""
    y = inverse(g)
    gamma = sqrt(max(L.space.inner(y, g.astype(y.dtype, copy=False)), 0))
    if not isfinite(gamma):
        raise NotFiniteError
    y = y / (gamma or 1)
    return (y.real if g.dtype.kind == "f" else y).astype(g.dtype, copy=False), gamma


def normal_cg(
    L: Map, b: Array, damp: float, inverse: Function | None = None, start: Array | None = None
) -> Steps:
    """Minimise ‖L x − b‖² + damp² ‖x‖²: step (ii) of Xu and Peng's Algorithm 16.

    By their Theorem 6 the gradients Rₖ give the Lanczos vectors Qₖ = (−1)ᵏ Rₖ / ‖Rₖ‖, and the
    coefficients give the Lanczos matrix in factored form: with ρₖ = 1/√αₖ and θₖ = √(βₖ/αₖ),

        δₖ = ρₖ² + θₖ₋₁²,        γₖ₊₁ = ρₖ θₖ.

    Two things differ from the listing, and only in rounding. The direction p is Pₖ scaled like
    Qₖ, so nothing overflows. The gradient comes from the residual r, not from the last gradient,
    so no error builds up in the null space of L. Stores four vectors, and one more with an inverse.
    """
    forward, adjoint, space = L
    r = b.copy() if start is None else b - forward(start)
    g = adjoint(r).copy()
    x, p = np.zeros_like(g) if start is None else start.copy(), np.zeros_like(g)
    sign, rho, phi, gamma, length, largest = 1, 0.0, 0.0, 1.0, 0.0, 0.0

    def form() -> Formed:
        return x, 0.0

    while True:
        if damp:
            space.add(g, -sign * damp * damp, x)
        previous, misfit = gamma, space.norm(r)
        residual = hypot(misfit, damp * space.norm(x)) if damp else misfit
        if inverse:
            q, gamma = preconditioned_gradient(g, inverse, L)
            g /= gamma or 1
        else:
            q, gamma = g, space.normalize(g)
            if residual and not (damp and rho):  # then γ = ‖Lᴴ r‖
                largest = max(largest, gamma / residual)
        theta = rho * (gamma / previous)
        ratio = theta / (rho or 1)
        space.recur(p, -ratio, q)
        length = hypot(1, ratio * length)  # of p, in the norm of N
        # ⟨g, p⟩ = 1 until the gradient is mostly rounding error; past that, steps go uphill.
        exhausted = not abs(space.inner(g, p) - 1) < 0.5
        bound = 1.0 if inverse and not largest else largest
        yield Step(form, misfit, residual, gamma, bound, Column(rho, theta, phi, q), exhausted)

        Lp = forward(p)
        image_norm = space.norm(Lp)
        rho = hypot(image_norm, damp * space.norm(p)) if damp else image_norm
        if not isfinite(rho):
            raise NotFiniteError
        if not rho:
            return
        phi, largest = sign * gamma / rho, max(largest, (rho if inverse else image_norm) / length)
        space.add(x, phi / rho, p)
        space.add(r, -phi / rho, Lp)
        del Lp
        sign = -sign
        np.multiply(adjoint(r), sign, out=g)


def roughly(steps: Steps, factor: float, limit: int, misfit_factor: float = 0.0) -> Array:
    """Return the iterate at which the gradient, or the misfit, has shrunk by its factor."""
    first = next(steps)
    for step in itertools.chain([first], itertools.islice(steps, limit)):
        is_met = step.misfit <= misfit_factor * first.misfit
        if is_met or step.exhausted or step.gradient <= factor * first.gradient:
            break
    return step.form()[0]
