"""Lyapunov and Stein equations with a nearly singular mass matrix, and an answer of low rank."""

import numpy as np
import scipy.linalg as la

import opsolve as ops

from .manufactured import Problem
from .maps import Coefficients, H, double

#: The order of the invariant subspace that holds the answer.
REACHED = 5
#: Beyond this condition of the mass matrix, a good answer is luck, and a warning no false alarm.
ILL_POSED = 1e8


def triangular(s, n):
    """Return an upper triangular mass matrix. Its diagonal may not show how singular it is."""
    diagonal, above = s.rng.uniform(s.pick(0.02, 0.3), 1, n), np.triu(s.rng.random((n, n)), 1)
    if s.chance(0.5):
        return above + np.diag(diagonal)
    diagonal[s.integer(REACHED, n - 1)] = 1 / (100 * s.condition(12))
    return above / n + np.diag(diagonal)


def draw(seed):
    """The inputs reach only the leading states, so a small equation gives the exact answer.

    The whole equation may be singular to rounding. Then the answer must be right or come with a
    warning.
    """
    s = Coefficients((seed, 4))
    n, storage, is_stein = s.integer(30, 120), s.pick("lowrank", "lowrank", "dense"), s.chance(0.5)
    is_low = storage == "lowrank"
    n = n if is_low else 10 + n // 6
    E, A = triangular(s, n), np.triu(s.rng.random((n, n))) / n
    A = A * E.diagonal()[:, None] if is_stein else A + np.eye(n)  # so that the pencil is stable
    B = np.pad(s.normal(REACHED, 2), ((0, n - REACHED), (0, 0)))
    A, E, B = s.given(A), s.given(E), s.given(B)

    def side(A, E, X):
        return E @ X @ E.T - A @ X @ A.T if is_stein else A @ X @ E.T + E @ X @ A.T

    a, e, b = (double(M[:REACHED, :REACHED]) for M in (A, E, B))
    small = np.kron(e, e) - np.kron(a, a) if is_stein else np.kron(a, e) + np.kron(e, a)
    leading = la.solve(small, (b @ H(b)).ravel()).reshape(REACHED, REACHED)

    def solve():
        X = ops.Unknown((n, n), storage=storage)
        result = ops.solve(side(A, E, X) == (ops.LowRank(B, H(B)) if is_low else B @ H(B)))
        return result, [result.x.toarray() if is_low else result.x]

    features = {"single" if s.single else "double", "complex" if s.complex else "real"}
    features |= {"ill-posed"} if np.linalg.cond(double(E)) > ILL_POSED else set()
    return Problem(
        "stein_gramian" if is_stein else "lyapunov_gramian",
        s.dtype,
        frozenset({*features, "manufactured", "mass", *["lowrank"] * is_low}),
        s.inputs,
        solve,
        np.pad(leading, (0, n - REACHED)),
        float(np.finfo(s.dtype).eps) * np.linalg.cond(small),
        is_unique=None,
        is_well_posed=False,
    )
