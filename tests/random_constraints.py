"""Random constrained problems, beside CVXPY: ``python tests/random_constraints.py COUNT [FIRST]``.

The equations and the structures are those of `random_forms`. Each constraint is written once, as a
function of the unknowns. CVXPY gets the dense matrices of those functions, in real coordinates.
"""

import collections
import contextlib
import sys
import warnings
from typing import NamedTuple
from unittest import mock

import cvxpy
import numpy as np
import oracle
import random_forms
from oracle import flat, random

import opsolve as ops
from opsolve.constrained import choice, inequalities
from opsolve.constrained.iterative_model import IterativeModel


class Condition(NamedTuple):
    """function(unknowns) stands in this relation to the bound."""

    function: object
    relation: str
    bound: object


def functions(s, shapes):
    """Return a real function of the unknowns, to be bounded or fixed."""
    j = s.integer(0, len(shapes) - 1)
    shape, last = shapes[j], shapes[j][-1]
    W, D, v = s.rng.normal(size=shape), s.factor(last, s.integer(1, 2 * last)).real, s.array(last)
    mask = s.rng.random(shape) < 0.3
    mask.flat[0] = True
    function = s.pick(
        lambda X: X,
        lambda X: X,
        lambda X: X,
        lambda X: X[mask],
        lambda X: X.sum(),
        lambda X: X.sum(axis=0),
        lambda X: X.mean(axis=-1),
        lambda X: (W * X).sum(),
        lambda X: np.diff(X),
        lambda X: X @ D,
        lambda X: np.stack([X @ v.real, 2 * X @ v.real]),
    )
    return lambda Xs: function(Xs[j])


def conditions(s, drawn, inside):
    """Draw a few, which the point inside meets, often with no room to spare."""
    found, is_complex = [], np.iscomplexobj(flat(drawn.rhs))
    only_equalities = s.chance(0.25)
    for _ in range(s.integer(1, 3)):
        square = [j for j, shape in enumerate(drawn.shapes) if shape == (shape[0],) * 2]
        relation = "==" if only_equalities else s.pick("==", ">=", ">=", "<=", ">>", ">>")
        if relation == ">>" and square:
            j = s.pick(*square)
            T = s.factor(3, drawn.shapes[j][0])
            function = s.pick(
                lambda Xs, j=j: Xs[j],
                lambda Xs, j=j: Xs[j],
                lambda Xs, j=j: Xs[j] + Xs[j].conj().T,
                lambda Xs, j=j, T=T: T.real @ Xs[j] @ T.real.T,
            )
            value = function(inside)
            found.append(Condition(function, ">>", value - s.pick(0.1, 1) * np.eye(len(value))))
            continue
        function = functions(s, drawn.shapes)
        if relation == "==":
            found.append(Condition(function, "==", function(inside)))
            continue
        if is_complex:
            function = lambda Xs, f=function: f(Xs).real  # noqa: E731
        value = function(inside)
        room = s.pick(0, 0.3) * s.rng.random(np.shape(value))
        room = np.where(s.rng.random(np.shape(value)) < s.pick(0, 0, 0.3), np.inf, room)
        is_upper = relation == "<="
        found.append(
            Condition(function, "<=" if is_upper else ">=", value + (2 * is_upper - 1) * room)
        )
    if s.chance(0.15):
        function, relation, bound = s.pick(*found)
        if relation == ">>":
            found.append(
                Condition(lambda Xs: function(Xs).trace().real, "<=", bound.trace().real - 0.1)
            )
        else:
            opposite = {"==": "==", ">=": "<=", "<=": ">="}[relation]
            shifted = bound + (0.01 if relation == "<=" else -0.01)
            found.append(Condition(function, opposite, np.where(np.isinf(bound), -bound, shifted)))
    return found


def structure_equations(drawn):
    return [
        lambda Xs, j=j, condition=condition: condition(Xs[j])
        for j, own in enumerate(drawn.conditions)
        for condition in own
    ]


def by_cvxpy(drawn, constraints):
    """Return the least cost, or infinity if there is none, or None if CVXPY cannot tell."""
    is_complex = np.iscomplexobj(flat(drawn.rhs))
    ends = np.cumsum([np.prod(shape) for shape in drawn.shapes])
    v = cvxpy.Variable(ends[-1] * (1 + is_complex))

    def unknowns(w):
        x = w[: ends[-1]] + 1j * w[ends[-1] :] if is_complex else w
        return [
            p.reshape(shape) for p, shape in zip(np.split(x, ends[:-1]), drawn.shapes, strict=True)
        ]

    def affine(function):
        """Return the real and the imaginary part."""
        constant = flat(function(unknowns(np.zeros(v.size))))
        M = np.array([flat(function(unknowns(e))) - constant for e in np.eye(v.size)]).T
        return M.real @ v + constant.real, M.imag @ v + constant.imag

    stated = [part == 0 for f in structure_equations(drawn) for part in affine(f) if part.size]
    for function, relation, bound in constraints:
        (real, imaginary), b = affine(function), np.ravel(bound)
        if relation == "==":
            stated += [real == b.real, imaginary == b.imag]
        elif relation == ">>":
            P, Q = (
                (part).reshape(bound.shape, "C") for part in (real - b.real, imaginary - b.imag)
            )
            stated += [P == P.T, Q == -Q.T, cvxpy.bmat([[P, -Q], [Q, P]]) >> 0]
        elif (kept := np.flatnonzero(np.isfinite(b))).size:
            stated.append(real[kept] >= b[kept] if relation == ">=" else real[kept] <= b[kept])
    if "radius" in drawn.keywords:
        stated.append(cvxpy.norm(v) <= drawn.keywords["radius"])
    residual = affine(lambda Xs: flat(drawn.sides(*Xs)) - flat(drawn.rhs))
    cost = cvxpy.norm(cvxpy.hstack([*residual, drawn.keywords.get("damp", 0) * v]))
    problem = cvxpy.Problem(cvxpy.Minimize(cost), stated)
    with contextlib.suppress(cvxpy.SolverError), warnings.catch_warnings(action="ignore"):
        problem.solve(cvxpy.CLARABEL)
    return problem.value if problem.status in (cvxpy.OPTIMAL, cvxpy.INFEASIBLE) else None


def miss(condition, Xs):
    """Return by how much a condition fails."""
    difference = np.asarray(condition.function(Xs) - condition.bound)
    if condition.relation == ">>":
        skew = abs(difference - difference.conj().T).max()
        return max(skew, -np.linalg.eigvalsh(difference)[0])
    sign = {"==": np.sign(difference.conj()), ">=": -1, "<=": 1}[condition.relation]
    return np.max((sign * difference).real)


def route(name):
    """Keep a small problem from going straight to the dense Newton method."""
    if name == "dense":
        return contextlib.nullcontext()

    def choose(program):
        if name == "splitting":
            return choice.choose(program)._replace(is_quick=False, cost=1000)
        return choice.Choice(100, lambda scaling: IterativeModel(program, scaling), True)

    return mock.patch.object(inequalities, "choose", choose)


def solve(drawn, constraints, units):
    """Solve with each unknown, and each constraint, in a unit of its own."""
    units = iter(units)
    is_scalable = not (drawn.keywords or any(drawn.structures))
    factors = [next(units) if is_scalable else 1 for _ in drawn.shapes]
    unknowns = list(map(ops.Unknown, drawn.shapes, drawn.structures))
    Xs = [X if c == 1 else c * X for c, X in zip(factors, unknowns, strict=True)]
    stated = []
    for (function, relation, bound), c in zip(constraints, units, strict=False):
        left, right = (function(Xs), bound) if c == 1 else (c * function(Xs), c * bound)
        method = {"==": "__eq__", ">=": "__ge__", "<=": "__le__", ">>": "__rshift__"}[relation]
        stated.append(getattr(left, method)(right))
    equations = [side == C for side, C in zip(drawn.sides(*Xs), drawn.rhs, strict=True)]
    with warnings.catch_warnings(action="ignore"):
        result = ops.solve(equations, subject_to=stated, **drawn.keywords)
    return result, [result[X] for X in Xs]


def run(seed):
    """Check one problem, and return what became of it."""
    drawn, s = random_forms.draw(seed), random_forms.Source(seed + 10**6)
    dtype = flat(drawn.rhs).dtype
    if sum(map(np.prod, drawn.shapes)) > 100:
        return "too large"
    try:
        start = [random(s.rng, shape, dtype) for shape in drawn.shapes]
        inside = oracle.solve(lambda Xs: Xs, start, drawn.shapes, structure_equations(drawn)).x
    except oracle.InfeasibleError:
        return "no such structure"
    if "radius" in drawn.keywords:
        radius = s.pick(0.9, 1.1, 1.1, 2) * np.linalg.norm(flat(inside)) + 2
        drawn = drawn._replace(keywords=drawn.keywords | {"radius": radius})
    constraints = conditions(s, drawn, inside)
    if (least := by_cvxpy(drawn, constraints)) is None:
        return "no reference"
    units = 10.0 ** s.rng.integers(-8, 9, 8) if s.chance(0.3) else np.ones(8)
    name = ("dense", "splitting", "matrix-free")[seed // len(random_forms.FAMILIES) % 3]
    with route(name):
        result, Xs = solve(drawn, constraints, units)
    label = f"{drawn.family}, {name}, {[c.relation for c in constraints]}, {drawn.keywords}"
    label += f", {result.method}, {result.status.name} after {result.iterations}"
    if np.isinf(least):
        assert result.status is ops.Status.INFEASIBLE, f"{label}: infeasible"
        return "infeasible"
    assert result.converged, label
    size = max(np.linalg.norm(flat(Xs)), 1)
    for condition in constraints:
        tolerance = 1e-12 if condition.relation == "==" else 1e-9
        assert miss(condition, Xs) <= tolerance * size, f"{label}: misses {condition.relation}"
    residual = np.linalg.norm(flat(drawn.sides(*Xs)) - flat(drawn.rhs))
    cost = np.hypot(residual, drawn.keywords.get("damp", 0) * np.linalg.norm(flat(Xs)))
    assert cost <= least + 1e-6 * (1 + least), f"{label}: costs {cost}, not {least}"
    if all(c.relation == "==" for c in constraints) and (units == 1).all():
        exact = [lambda Xs, c=c: c.function(Xs) - c.bound for c in constraints]
        exact += structure_equations(drawn)
        want = oracle.solve(
            lambda Xs: drawn.sides(*Xs), drawn.rhs, drawn.shapes, exact, **drawn.keywords
        )
        if want.condition < 1e4:
            oracle.assert_close(Xs, want.x, 1e-6)
            assert result.unique in (None, want.unique), label
        return "equalities"
    return (
        f"{name}: {result.method}"
        if "-set" in result.method or "split" in result.method
        else "other"
    )


if __name__ == "__main__":
    first = int(sys.argv[2]) if len(sys.argv) > 2 else 0
    counts = collections.Counter()
    for seed in range(first, first + int(sys.argv[1])):
        try:
            counts[run(seed)] += 1
        except Exception as error:
            counts["FAILED"] += 1
            print(f"seed {seed}: {error!r}"[:300], flush=True)
    for outcome, count in sorted(counts.items()):
        print(f"{count:6}  {outcome}")
    sys.exit(counts["FAILED"] > 0)
