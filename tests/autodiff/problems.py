"""Problems with a parameter wherever one may stand, and the check of their gradients."""

import numpy as np
import torch
from oracle import random

import opsolve as ops
from opsolve import Parameter, Unknown, prepare


class Maker:
    """Makes parameters with random values."""

    def __init__(self, seed, dtype):
        self.rng, self.dtype, self.values = np.random.default_rng(seed), dtype, {}

    def given(self, value):
        self.values[parameter := Parameter(np.shape(value))] = np.asarray(value)
        return parameter

    def __call__(self, *shape):
        return self.given(random(self.rng, shape, self.dtype))

    def real(self, *shape, low=0.5, high=1.5):
        return self.given(self.rng.uniform(low, high, shape))


def product(p, structure=None, rows=5):
    X = Unknown((4, 4), structure)
    return X, p(rows, 4) @ X @ p(4, 5) == p(rows, 5)


def plain(structure=None, rows=5, **makers):
    def problem(p):
        X, equation = product(p, structure, rows)
        return prepare(equation, **{key: make(p, X) for key, make in makers.items()})

    return problem


def near(p, X):
    return {X: p(4, 4)}


def lyapunov(p):
    A, B, X = p(4, 4) - 4 * np.eye(4), p(4, 2), Unknown((4, 4))
    return prepare(A @ X + X @ A.H == -B @ B.H)


def several_unknowns(p):
    X, y, t = Unknown((3, 2)), Unknown(3), Unknown(())
    weights = p.real(4, 2) ** 2
    return prepare(
        [
            weights * (p(4, 3) @ (X + y[:, None].conj())) == t * p(4, 2) + 1,
            np.concatenate([np.cumsum(y) / p.real(), p(2)]) == np.pad(X[:, 0], 1),
            p(3, 2) == np.einsum("ij,jk", p(3, 3), X),
        ]
    )


def constant_rank(p):
    x = Unknown(5)
    return prepare(p(6, 2) @ p(2, 5) @ x == p(6), near={x: p(5)})


def constrained(constraints, rows=5, structure=None, **makers):
    def problem(p):
        X, equation = product(p, structure, rows)
        keywords = {key: make(p, X) for key, make in makers.items()}
        return prepare(equation, subject_to=constraints(p, X), **keywords)

    return problem


def bounds(p, X):
    return [X.real >= -0.1 * p.real(4, 4), 0.2 * p.real() >= X.real]


def rows(p, X):
    return [(p(3, 4) @ X).real <= 0.05 * p.real(3, 4), X.sum() == p()]


def cone(p, X):
    return [X >> 0.01 * p.real() * np.eye(4)]


def rising(p):
    x, w = Unknown(8), p.real(8)
    return prepare(w * x == w * p.real(8), subject_to=np.diff(x) >= 0)


def tensors(p):
    D = Unknown((9, 2, 2))
    return prepare(p(9, 3, 2) @ D == p(9, 3, 2), subject_to=D >> 0)


def smoothed(weight, constraints=lambda p, x: None):
    def problem(p):
        x = Unknown(6)
        penalty = [p.real(4) * np.diff(x, 2), p(2, 6) @ x - 0.01 * p(2)]
        keywords = {weight: 0.1 * p.real(), "subject_to": constraints(p, x)}
        return prepare(p(5, 6) @ x == p(5), penalty=penalty, **keywords)

    return problem


def tied_beside_a_penalty(p):
    x = Unknown(6)
    return prepare(p(2, 6) @ x == p(2), penalty=p(2, 6) @ x - 1, damp=p.real(), near={x: p(6)})


PROBLEMS = {
    "a penalty": smoothed("damp"),
    "a penalty within a radius": smoothed("radius"),
    "a penalty and bounds": smoothed("damp", lambda p, x: x.real >= -0.1 * p.real()),
    "a penalty, a radius and an equality": smoothed("radius", lambda p, x: x[0] == 0.01 * p()),
    "a penalty and the least norm": tied_beside_a_penalty,
    "inconsistent": plain(),
    "least norm": plain(rows=2, near=near),
    "constant rank": constant_rank,
    "symmetric": plain(ops.Symmetric()),
    "Hermitian, with a fixed entry": plain(ops.Hermitian() & ops.Fixed((0, 0), 2)),
    "damped": plain(rows=2, near=near, damp=lambda p, X: p.real()),
    "radius": plain(
        ops.Toeplitz(), near=lambda p, X: {X: 0.01 * p(4, 4)}, radius=lambda p, X: 0.1 * p.real()
    ),
    "Lyapunov": lyapunov,
    "several unknowns": several_unknowns,
    "fixed entries": constrained(lambda p, X: [X[0] == p(4)]),
    "equalities": constrained(lambda p, X: [X @ p(4) == p(4), p() == X.trace()]),
    "equalities and the least norm": constrained(lambda p, X: [p(4) @ X @ p(4) == 1], 2, near=near),
    "bounds": constrained(bounds),
    "bounds with damping and ties": constrained(
        bounds, 3, ops.Symmetric(), damp=lambda p, X: p.real()
    ),
    "bounds and a radius": constrained(bounds, radius=lambda p, X: 0.1 * p.real()),
    "inequalities": constrained(rows),
    "a cone": constrained(cone),
    "a cone from above": constrained(
        lambda p, X: [(T := p(2, 4)) @ X @ T.H << 0, X.trace() == p.real()]
    ),
    "rising": rising,
    "a cone for each voxel": tensors,
}


def function_of(problem, seed, dtype):
    solver = problem(maker := Maker(seed, dtype))

    def function(*arrays):
        x = solver(dict(zip(maker.values, arrays, strict=True))).x
        return x if isinstance(x, tuple) else (x,)

    return function, list(maker.values.values())


def gradcheck(function, values, **tolerances):
    inputs = [torch.tensor(v, requires_grad=True) for v in values]
    options = {"eps": 1e-6, "atol": 1e-7, "rtol": 1e-5, "nondet_tol": 1e-10} | tolerances
    assert torch.autograd.gradcheck(function, inputs, fast_mode=True, **options)
