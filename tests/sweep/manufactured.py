"""Problems whose answer is chosen first, and whose data are then made to fit it.

X minimises ‖L X − C‖² + λ ‖X − near‖² under constraints if, with R = C − L X, the vector
Lᴴ R − λ (X − near) is an outward normal of the feasible set at X. So X, R and the normal are
drawn, and C and ``near`` follow. No system is solved, and so the size is free.
"""

from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
from numpy.linalg import norm
from oracle import flat

import opsolve as ops

from .cases import in_precision
from .maps import Coefficients, H, double

#: The estimates below which ``method="auto"`` stops. `pinv` gives none, and is held to these.
PROMISED = {"double": 1e-6, "single": 1e-3}
#: Beyond this condition, damping is raised so that an engine for constraints ends in a second.
CONSTRAINED_CONDITION = 30


class Problem(NamedTuple):
    family: str
    dtype: np.dtype
    features: frozenset
    inputs: list
    #: Takes the keywords of a route, and returns the result and the list of unknowns.
    solve: object
    x: np.ndarray
    #: A bound on the relative change in x that rounding the data can cause.
    sensitivity: float
    is_unique: bool | None = True
    #: The error is also judged after multiplying by these, which make the columns alike.
    units: object = 1
    #: If not, the sensitivity holds only for errors that keep the zeros of the data.
    is_well_posed: bool = True


def bounds(s, x):
    """Return the point, a function that states constraints on X, and an outward normal there."""
    side = np.sign(x.real) * (abs(x.real) > 1)
    limit = s.given(np.ones(()))
    inside = np.clip(x.real, -1, 1) + (x - x.real)

    def stated(X):
        part = X.real if s.complex else X
        return [part >= -limit, part <= limit]

    return inside, stated, side * s.rng.random(x.shape)


def slopes(s, x):
    """Bound the differences along the first axis from below. A third of those bounds hold."""
    steps = np.diff(x.real, axis=0)
    is_active = s.rng.random(steps.shape) < 1 / 3
    lower = s.given(steps - ~is_active * s.rng.uniform(0.1, 1, steps.shape))
    normal = np.diff(is_active * s.rng.random(steps.shape), axis=0, prepend=0, append=0)
    return x, lambda X: [np.diff(X.real if s.complex else X, axis=0) >= lower], normal


def sums(s, x):
    totals = s.given(x.sum(axis=0))
    return x, lambda X: [X.sum(axis=0) == totals], np.broadcast_to(s.normal(*totals.shape), x.shape)


def cone(s, x):
    """A Hermitian matrix is its nearest semidefinite one plus a normal."""
    values, V = np.linalg.eigh(x)
    inside = V * np.maximum(values, 0) @ H(V)
    return inside, lambda X: [X >> 0], x - inside


CONSTRAINTS = {"bounds": bounds, "inequalities": slopes, "equalities": sums, "cones": cone}


def draw_goal(s, L):
    if L.features & {"zeros", "cancelling", "mass"}:
        return None
    constraints = ["cones"] * 2 if L.structure else ["bounds", "inequalities", "equalities"]
    return s.pick(*[None] * 9, "damp", "damp", "radius", *constraints)


def with_units(s, L):
    """Scale the rows of X by powers of two, which keeps a unique answer."""
    reach = 4 if s.single else 12
    lines = s.rng.integers(-reach, reach + 1, (len(L.x),) + (1,) * (L.x.ndim - 1))
    units = s.given(2.0**lines)
    return L._replace(sides=lambda X: L.sides(units * X), x=L.x / units), units


def as_operator(L, rhs, dtype):
    def rounded(function):
        return lambda V: function(V).astype(np.result_type(V, dtype))

    forward, adjoint = rounded(lambda X: L.sides(X)[0]), rounded(lambda R: L.adjoint([R]))
    return ops.LinearMap(forward, adjoint, L.x.shape, rhs.shape, dtype)


def by_pinv(L, op, rhs, *, is_adjoint):
    """Return a result for `pinv`. Its adjoint gives x back too, whatever the dead columns hold."""
    inverse = ops.pinv(op)
    if is_adjoint:
        filled = np.where(L.x == 0, abs(L.x).max(), L.x).astype(op.dtype)
        x = L.adjoint([inverse.apply_adjoint(filled)]).astype(op.dtype)
    else:
        x = inverse.apply(rhs)
    estimate = PROMISED["single" if op.dtype.char in "fF" else "double"]
    return SimpleNamespace(x=x, method="pinv", converged=True, error_estimate=estimate, unique=None)


def solver(L, rhs, dtype, stated, keywords, *, is_opaque):
    def solve(*, through="solve"):
        X = ops.Unknown(L.x.shape, L.structure)
        op = as_operator(L, rhs[0], dtype) if is_opaque else None
        if through in ("pinv", "adjoint of pinv"):
            result = by_pinv(L, op, rhs[0], is_adjoint=through != "pinv")
        elif through == "prepare":
            result = ops.prepare(op)(rhs[0])
        else:
            sides = [op.apply(X)] if is_opaque else L.sides(X)
            equations = [side == C for side, C in zip(sides, rhs, strict=True)]
            near = {"near": {X: keywords["near"]}} if keywords else {}
            result = ops.solve(equations, subject_to=stated(X), **keywords | near)
        return result, [result.x]

    return solve


def regularised(s, L, goal, gain):
    """Return the map with its answer and residual, the constraints, the keywords and √λ."""
    x, stated, normal = L.x, lambda X: [], 0
    damp = gain / s.condition(3)
    if goal in CONSTRAINTS:
        x, stated, normal = CONSTRAINTS[goal](s, x)
        damp = max(damp, gain / CONSTRAINED_CONDITION)
    residual = [s.normal(*side.shape) for side in L.sides(x)]
    scale = damp**2 * norm(x) / norm(L.adjoint(residual))
    residual = [scale * R for R in residual]
    near = s.given(x - L.adjoint(residual) / damp**2 + normal).astype(s.dtype)
    size = {"radius": float(norm(x - near))} if goal == "radius" else {"damp": float(damp)}
    return L._replace(x=x, residual=residual), stated, {"near": near, **size}, damp


def draw(seed, families):
    s = Coefficients((seed, 3, len(families)))
    family = families[seed % len(families)]
    L, units, stated, keywords = family(s), 1, lambda X: [], {}
    goal, gain = draw_goal(s, L), norm(flat(L.sides(L.x))) / norm(L.x)
    features = {"single" if s.single else "double", "complex" if s.complex else "real", goal}
    features |= {"manufactured", "deficient" * (not L.is_injective), *L.features}
    if goal:
        L, stated, keywords, damp = regularised(s, L, goal, gain)
        least = np.hypot(L.least * L.is_injective, damp)
    else:
        level, least = s.pick(0, 1e-3, 1) if L.residual else 0, L.least
        scale = level and level * gain * norm(L.x) / norm(flat(L.residual))
        L = L._replace(residual=[scale * R for R in L.residual or L.sides(L.x)])
        features.add("inconsistent" * bool(level))
        L = L._replace(x=L.x * (size := 2.0 ** s.pick(0, 0, -20, 20)))
        L = L._replace(residual=[size * R for R in L.residual])
    rhs = [double(side) + R for side, R in zip(L.sides(L.x), L.residual, strict=True)]
    rhs = [s.given(in_precision(C, s.dtype).astype(s.dtype)) for C in rhs]

    # Wedin's bound, with the size of a typical singular value for the norm of L.
    condition = max(gain / least, 1)
    misfit = norm(flat(L.residual)) / (gain * norm(L.x))
    sensitivity = float(np.finfo(s.dtype).eps) * condition * (1 + condition * misfit)

    is_plain = not (goal or L.structure or L.features)
    if is_plain and L.is_injective and s.chance(0.2):
        L, units = with_units(s, L)
        features.add("units")
    elif is_plain and len(rhs) == 1 and s.chance(0.15):
        features.add("opaque")
    return Problem(
        family.__name__,
        s.dtype,
        frozenset(filter(None, features)),
        s.inputs,
        solver(L, rhs, s.dtype, stated, keywords, is_opaque="opaque" in features),
        L.x,
        sensitivity,
        None if goal else L.is_injective,
        units,
    )
