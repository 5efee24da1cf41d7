"""Sets of ordinary problems, against a specialist's code."""

import neighbours
import numpy as np
from threadpoolctl import threadpool_limits
from timing import race, report_cost

import opsolve


def textbook(rng):
    neighbours.report(neighbours.standard, 2)
    neighbours.report(neighbours.fields, 2)


def tasks(rng):
    with threadpool_limits(1):
        neighbours.report(neighbours.applications, 2.5)
        neighbours.report(neighbours.inequalities, 2.5)
        neighbours.report(neighbours.trades, 2.5)


def identities(rng):
    with threadpool_limits(1):
        neighbours.report(neighbours.matrices, 2.5, exceptions=1)


def untuned(rng):
    with threadpool_limits(1):
        neighbours.report(neighbours.untuned, 2.5, exceptions=1)


def square_product(rng, n=800):
    (A, B, C), X = rng.standard_normal((3, n, n)), opsolve.Unknown((n, n))
    rivals = {
        "opsolve": lambda: opsolve.solve(A @ X @ B == C),
        "NumPy": lambda: np.linalg.solve(B.T, np.linalg.solve(A, C).T).T,
    }
    with threadpool_limits(1):
        report_cost("A square AXB = C", race(rivals, rounds=7)[0], "NumPy", 2)


def stiff(rng):
    with threadpool_limits(1):
        neighbours.report(neighbours.hard, 10)


def quadratic_programs(rng):
    with threadpool_limits(1):
        neighbours.report(neighbours.programs, 3)


def small_fit(rng):
    A, b, x = rng.standard_normal((14, 6)), rng.standard_normal(14), opsolve.Unknown(6)
    rivals = {"opsolve": lambda: opsolve.solve(A @ x == b), "NumPy": lambda: np.linalg.lstsq(A, b)}
    with threadpool_limits(1):
        report_cost("A 14×6 fit", race(rivals, rounds=31, turn=0.03)[0], "NumPy", 15)


def operators(rng):
    with threadpool_limits(1):
        neighbours.report(neighbours.operators, 5, allowance=0.1)


def cliffs(rng):
    with threadpool_limits(1):
        neighbours.report(neighbours.cliffs, 4, largest=4)
