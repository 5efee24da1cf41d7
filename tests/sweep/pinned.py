"""Problems that are hard, or seldom drawn. The stored numbers are in ``pinned.npz``."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np

import opsolve as ops

from .cases import Case
from .constraints import Condition
from .source import Factors


def numbers(name):
    with np.load(Path(__file__).with_suffix(".npz")) as stored:
        own = [key for key in stored if key.startswith(f"{name}_")]
        return SimpleNamespace(**{key.removeprefix(f"{name}_"): stored[key] for key in own})


def case(d, sides, conditions, structure=(None, []), **keywords):
    rhs = [value for key, value in vars(d).items() if key.startswith("rhs")]
    kinds = {"cones" if relation == ">>" else "inequalities" for _, relation, _ in conditions}
    return Case(
        family="pinned",
        dtype=rhs[0].dtype,
        shapes=[d.inside.shape],
        sides=lambda Xs: sides(Xs[0]),
        rhs=rhs,
        structures=[structure],
        conditions=[Condition(lambda Xs, f=f: f(Xs[0]), *rest) for f, *rest in conditions],
        keywords=keywords,
        inside=[d.inside],
        features=frozenset({"double", *kinds, *keywords}),
    )


def flat_cost_in_small_units():
    d = numbers("runoff")
    bound = (lambda X: 1e-11 * X[d.c_mask].real, "<=", 1e-7 * d.bound0)
    d.inside = 1e4 * d.inside
    return case(d, lambda X: [d.A @ (1e-4 * X) + (1e-4 * X) @ d.A.conj().T], [bound])


def flat_cost():
    d = numbers("runoff2")
    sums = [
        (lambda X: X.sum().real, ">=", d.bound0),
        (lambda X: (d.c_W * X).sum().real, ">=", d.bound1),
    ]
    return case(d, lambda X: [d.A @ X], sums)


def curved_boundary():
    d = numbers("creep")
    conditions = [(lambda X: X.mean(axis=-1), ">=", d.bound0), (lambda X: X, ">>", d.bound1)]

    def sides(X):
        return [d.W * (d.A @ X @ d.A.T), d.D @ X, X @ d.D.T]

    return case(d, sides, conditions, damp=0.1, radius=10.85492875112009)


def curved_boundary_and_an_extra_row():
    d = numbers("creep2")

    def sides(X):
        return [d.A @ X @ d.B, 5 * d.u @ X.diagonal()]

    return case(d, sides, [(lambda X: X + X.T, ">>", d.bound0)], radius=12.910963690068574)


def faint_singular_value_beside_a_null_space():
    d = numbers("faint")
    d.inside = d.x0
    structure = (
        ops.Persymmetric() & ops.Fixed(([0], [2]), d.value),
        [lambda X: X - X[::-1, ::-1].T, lambda X: X[0, 2] - d.value],
    )
    return case(d, lambda X: [(d.A @ X @ d.B).T], [], structure, rtol=0, x0=[d.x0])


def two_ill_conditioned_products():
    s = Factors(0)
    s.conditioning, s.is_deficient = "hard", False
    A, C, B, D = s.factor(6, 6), s.factor(6, 3), s.factor(6, 6), s.factor(6, 6)
    inside = [s.array(6, 6), s.array(3, 6)]

    def sides(Xs):
        return [A @ Xs[0] @ B + C @ Xs[1] @ D]

    return Case(
        family="pinned",
        dtype=s.dtype,
        shapes=[X.shape for X in inside],
        sides=sides,
        rhs=sides(inside),
        structures=[(None, [])] * 2,
        inside=inside,
        features=frozenset({"single" if s.single else "double", "hard"}),
    )


def two_products_near_a_guess():
    case = two_ill_conditioned_products()
    near = [X[::-1].copy() for X in case.inside]
    return case._replace(keywords={"near": near}, features=case.features | {"near"})


PINNED = [
    two_ill_conditioned_products,
    two_products_near_a_guess,
    flat_cost_in_small_units,
    flat_cost,
    curved_boundary,
    curved_boundary_and_an_extra_row,
    faint_singular_value_beside_a_null_space,
]
