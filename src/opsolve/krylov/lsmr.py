"""LSMR (Fong and Saunders, 2011), as the smoothing of LSQR."""

from __future__ import annotations

from math import hypot

from .._arrays import Array
from .lsqr import lsqr
from .space import Map
from .step import Formed, Steps, leg


def lsmr(L: Map, b: Array, damp: float) -> Steps:
    """Minimise the norm of the gradient over growing Krylov spaces. Stores five vectors.

    LSQR's gradients are orthogonal to each other, so the smallest gradient in their span belongs
    to a running weighted mean of LSQR's iterates.
    """
    space = L.space
    steps = lsqr(L, b, damp)
    start = next(steps)
    x, gradient, excess = start.form()[0].copy(), start.gradient, 0.0

    def form() -> Formed:
        return x, 0.0

    yield start._replace(form=form)
    for step in steps:
        both = hypot(gradient, step.gradient)
        c, s = gradient / both, step.gradient / both
        gradient *= s
        x *= s * s
        space.add(x, c * c, step.form()[0])

        # LSQR's residual is orthogonal to L(x − x_LSQR), whose norm is `excess`.
        excess = s * s * hypot(excess, step.column.phi)
        residual = hypot(step.residual, excess)
        misfit = leg(residual, damp * space.norm(x)) if damp else residual
        yield step._replace(form=form, misfit=misfit, residual=residual, gradient=gradient)
