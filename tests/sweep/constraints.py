"""Random constraints, each written once as a function of the unknowns."""

import operator
from typing import Any, NamedTuple

import numpy as np
from numpy.linalg import norm

RELATIONS = {"==": operator.eq, ">=": operator.ge, "<=": operator.le, ">>": operator.rshift}
KINDS = ["equalities", "bounds", "inequalities", "cones", "vertex", "conflict", "against structure"]


class Condition(NamedTuple):
    """function(unknowns) stands in this relation to the bound."""

    function: Any
    relation: str
    bound: Any


def linear_function(s, shape, by_rows):
    """Return a real map of one unknown. With ``by_rows`` it keeps the rows apart."""
    last = shape[-1]
    W, D, v = s.array(*shape).real, s.array(last, s.integer(1, 2 * last)).real, s.array(last).real
    mask = s.rng.random(shape) < 0.3
    mask.flat[0] = True
    options = [
        lambda X: X[mask],
        lambda X: X.mean(axis=-1),
        lambda X: np.diff(X) if last > 1 else X,
        lambda X: X @ D,
        lambda X: X @ D[:, :2],
        lambda X: np.stack([X @ v, 2 * X @ v]),
    ]
    across = [lambda X: X.sum(), lambda X: X.sum(axis=0), lambda X: (W * X).sum()]
    return s.pick(*options, *([] if by_rows else across))


def exact(value, X):
    """Return zero for the sum of a skew X, since no skew matrix has the rounding errors of that."""
    is_rounding = np.ndim(value) == 0 and abs(value) < np.finfo(X.dtype).eps * abs(X).sum()
    return 0 * value if is_rounding else value


def equality(s, j, inside, by_rows):
    f = linear_function(s, inside[j].shape, by_rows)
    return Condition(lambda Xs: f(Xs[j]), "==", exact(f(inside[j]), inside[j]))


def inequality(s, j, inside, by_rows, *, on_entries=False, is_tight=False):
    """Return one that the point inside meets, often with no room to spare."""
    f = (lambda X: X) if on_entries else linear_function(s, inside[j].shape, by_rows)

    def function(Xs):
        return f(Xs[j]).real if s.complex else f(Xs[j])

    value, side = exact(function(inside), inside[j]), s.pick(-1, -1, 1)
    room = (0 if is_tight else s.pick(0, 0.5)) * abs(value) * s.rng.random(value.shape)
    room = np.where(s.rng.random(value.shape) < s.pick(0, 0, 0.3), np.inf, room)
    return Condition(function, "<=" if side > 0 else ">=", value + side * room)


def cone(s, j, inside):
    T = s.array(3, len(inside[j])).real
    function = s.pick(
        lambda Xs: Xs[j],
        lambda Xs: Xs[j],
        lambda Xs: Xs[j] + Xs[j].conj().T,
        lambda Xs: T @ Xs[j] @ T.T,
    )
    value = function(inside)
    # Under a skew structure the value is rounding errors alone, which no point can meet.
    room = s.pick(0.1, 1) * max(norm(value), 1e-3 * norm(inside[j])) / len(value)
    return Condition(function, ">>", value - room * np.eye(len(value)))


def opposite(condition, gap):
    """Return a condition that nothing meets beside this one."""
    function, relation, bound = condition
    if relation == ">>":
        return Condition(lambda Xs: function(Xs).trace().real, "<=", bound.trace().real - gap)
    shifted = np.where(np.isinf(bound), -bound, bound + (gap if relation == "<=" else -gap))
    return Condition(function, {"==": "==", ">=": "<=", "<=": ">="}[relation], shifted)


def against_structure(s, j, inside, equations, is_pinned):
    """Ask for something that the structure rules out."""
    gap = norm(inside[j]) or 1
    if is_pinned.any() and s.chance(0.7):
        lower = inside[j].real - gap
        lower.flat[s.pick(*np.flatnonzero(is_pinned))] += 1.5 * gap
        return Condition(lambda Xs: Xs[j].real if s.complex else Xs[j], ">=", lower)
    f = s.pick(*(f for f in equations if np.size(f(inside[j]))))
    return Condition(lambda Xs: f(Xs[j]).ravel()[:2].real, s.pick("==", ">="), np.array(gap))


def draw(s, kind, j, inside, by_rows):
    """Return a few constraints on unknown j. The point inside meets them, but in a conflict."""
    shape = inside[j].shape
    makers = {
        "equalities": lambda: equality(s, j, inside, by_rows),
        "bounds": lambda: inequality(s, j, inside, by_rows, on_entries=True),
        "inequalities": lambda: inequality(s, j, inside, by_rows),
    }
    if shape == (shape[0],) * 2 and not by_rows and kind in ("cones", "conflict"):
        makers["cones"] = lambda: cone(s, j, inside)
    if kind == "vertex":
        tight = inequality(s, j, inside, by_rows, on_entries=s.chance(0.7), is_tight=True)
        return [tight, *(makers["equalities"]() for _ in range(s.integer(0, 1)))]
    found = [makers.get(kind, s.pick(*makers.values()))()]
    others = [makers[kind]] if kind in ("equalities", "bounds") else list(makers.values())
    found += [s.pick(*others)() for _ in range(s.pick(0, 0, 1, 1, 2))]
    if kind == "conflict":
        if not np.isfinite(found[0].bound).any():
            found[0] = makers["equalities"]()
        size = abs(found[0].function([abs(X) for X in inside])).max()
        found.append(opposite(found[0], 0.1 * (max(size, norm(inside[j])) or 1)))
    return found
