"""Conjugate gradients on the normal equations, which is also the Lanczos process."""

from __future__ import annotations

from math import hypot, isfinite

import numpy as np

from .._arrays import Array
from .space import Map, NotFiniteError
from .step import Column, Step, Steps


def conjugate_gradients(L: Map, b: Array, damp: float) -> Steps:
    """Run step (ii) of Xu and Peng's Algorithm 16. Stores four vectors.

    By their Theorem 6 the gradients Rₖ give the Lanczos vectors Qₖ = (−1)ᵏ Rₖ / ‖Rₖ‖, and the
    coefficients give the Lanczos matrix in factored form: with ρₖ = 1/√αₖ and θₖ = √(βₖ/αₖ),

        δₖ = ρₖ² + θₖ₋₁²,        γₖ₊₁ = ρₖ θₖ.

    Two things differ from the listing, and only in rounding. The direction p is Pₖ scaled like
    Qₖ, so nothing overflows. The gradient comes from the residual r, not from the last gradient,
    so no error builds up in the null space of L.
    """
    forward, adjoint, space = L
    r = b.copy()
    q = adjoint(r).copy()
    gradient, misfit, sign = space.normalize(q), space.norm(r), 1
    x, p = np.zeros_like(q), q.copy()
    norm_lower_bound = gradient / misfit if misfit else 0.0

    def form() -> tuple[Array, float]:
        return x, 0.0

    yield Step(form, misfit, misfit, gradient, norm_lower_bound, Column(0, 0, 0, q))
    while gradient:
        Lp = forward(p)
        stretch, length = space.norm(Lp), space.norm(p)
        if not isfinite(stretch):
            raise NotFiniteError
        rho = hypot(stretch, damp * length)
        if not rho:
            return
        phi = sign * gradient / rho
        space.add(x, phi / rho, p)
        space.add(r, -phi / rho, Lp)
        del Lp

        sign = -sign
        np.multiply(adjoint(r), sign, out=q)
        if damp:
            space.add(q, -sign * damp * damp, x)
        previous, gradient = gradient, space.normalize(q)
        theta = rho * (gradient / previous)
        space.recur(p, -theta / rho, q)

        misfit = space.norm(r)
        residual = hypot(misfit, damp * space.norm(x)) if damp else misfit
        norm_lower_bound = max(
            norm_lower_bound, stretch / length, gradient / residual if residual and not damp else 0
        )
        # ⟨q, p⟩ = 1 until the gradient is mostly rounding error; past that, steps go uphill.
        exhausted = abs(space.inner(q, p) - 1) > 0.5
        yield Step(
            form,
            misfit,
            residual,
            gradient,
            norm_lower_bound,
            Column(rho, theta, phi, q),
            exhausted,
        )
