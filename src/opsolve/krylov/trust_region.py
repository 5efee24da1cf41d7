"""A norm bound, imposed on the projected problem: GLTR on conjugate gradients, LSTR on LSQR."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial

from .._arrays import Array
from .basis import Basis
from .projected import Projected
from .secular import Point, within
from .space import Map, Space
from .step import Recurrence, Steps, leg


def project(
    recurrence: Recurrence, L: Map, b: Array, damp: float
) -> Iterator[tuple[Projected, Basis]]:
    """Yield the projected problem and its basis, at the start and after each step."""
    run = partial(recurrence, L, b, damp)
    steps = run()
    start = next(steps)
    problem, basis = Projected(start), Basis(start.column.v, run, L.space)
    yield problem, basis
    for step in steps:
        problem.extend(step)
        basis.append(step.column.v)
        yield problem, basis


def trust_region(recurrence: Recurrence, L: Map, b: Array, damp: float, radius: float) -> Steps:
    """Minimise ‖L x − b‖² + damp² ‖x‖² with ‖x‖ ≤ radius: Xu and Peng's Algorithm 16.

    The unconstrained iterates grow in norm, so once one leaves the ball the answer lies on the
    boundary. From then on each step solves the projected problem there, starting from the last
    multiplier, and x is formed only when it is asked for.
    """
    point = None
    for problem, basis in project(recurrence, L, b, damp):
        step = problem.latest
        if point is None and L.space.norm(step.form()[0]) <= radius:
            yield step
            continue
        # `lift` takes one more Newton step, which squares this tolerance.
        point = within(problem, radius, guess=point.multiplier if point else 0.0, rtol=1e-9)
        yield step._replace(
            form=partial(lift, point, basis, L.space, radius),
            misfit=leg(point.misfit, damp * point.size),
            residual=point.misfit,
            gradient=problem.gradient_at(point),
        )


def lift(
    point: Point, basis: Basis, space: Space, radius: float, least: float = 0.0
) -> tuple[Array, float]:
    """Return x = V h and its multiplier, with x on the boundary if the bound is active.

    V drifts from orthonormality, so ‖V h‖ misses ‖h‖ slightly. Rescaling x would spoil its
    optimality to first order. Moving along the curve x(λ), with λ, spoils it only to second.
    """
    if math.isinf(radius):
        return basis.combine(point.h)[0], point.multiplier
    x, d = basis.combine(point.h, point.tangent / point.slope)
    size, multiplier = space.norm(x), point.multiplier
    if size and (multiplier > least or size > radius):
        # Solve ‖x − t radius d‖ = radius, where x falls by radius d as λ rises by 1/slope.
        along, square = space.inner(x, d) / radius, space.inner(d, d)
        excess = (size / radius - 1) * (size / radius + 1)
        discriminant = along * along - square * excess
        if along > 0 and discriminant >= 0:
            t = excess / (along + math.sqrt(discriminant))
            rate = point.slope * point.size / radius
            t = max(t, (least - multiplier) * rate)
            space.add(x, -t * radius, d)
            size, multiplier = space.norm(x), max(multiplier + t / rate, least)
            if multiplier - least <= 1e-15 * point.multiplier:
                multiplier = least
    if size > radius:
        x *= radius / size
    return x, multiplier
