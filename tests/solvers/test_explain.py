"""Every route explains itself, and the explanation holds no factorisation."""

import pickle
import re
import time
import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from catalogue import matrix_free
from oracle import matrix

import opsolve as ops
from opsolve import LowRank, Unknown, lstsq, solve

A, C = np.random.default_rng(0).normal(size=(2, 12, 12)) + 6 * np.eye(12)
X = Unknown((12, 12))
ROUTES = {
    "tiny": lambda: lstsq(A, C[0]),
    "direct": lambda: solve(A @ X + X @ A.T == C),
    "named": lambda: ops.gltr(A, C, 0.1),
    "nothing to do": lambda: lstsq(A, C, radius=0),
    "prepared": lambda: ops.prepare(A @ X == C)(),
    "probed": lambda: lstsq(matrix_free(np.diag(np.arange(1.0, 301))), np.ones(300)),
    "equalities": lambda: solve(A @ X == C, subject_to=X.sum() == 1),
    "small": lambda: solve(A @ (x := Unknown(12)) == C[0], subject_to=x >= 0),
    "bounds": lambda: solve(A @ X @ A == C, subject_to=X >= 0),
    "cone": lambda: solve(X == C - 6 * np.eye(12), subject_to=X >> 0),
    "penalty": lambda: solve(X == C, penalty=np.diff(X), damp=ops.GCV(), standard_errors=True),
    "low rank": lambda: solve(
        sp.csr_array(A) @ (Y := Unknown((12, 12), storage="lowrank")) + Y @ sp.csr_array(A.T)
        == LowRank(C[:, :1], C[:, :1].T)
    ),
}


@pytest.mark.parametrize("route", ROUTES)
def test_each_route_names_its_method_on_one_screen(route):
    result = ROUTES[route]()
    text = result.explain()
    assert text.startswith("Problem: ") and f" by {result.method}," in text
    assert ("Tried: " in text) == (result.method != "none")
    assert len(text.splitlines()) < 25 and text.isascii()
    assert pickle.loads(pickle.dumps(result)).explain() == text
    assert len(pickle.dumps(result._trace)) < 3000


def test_it_tells_what_gave_way_and_leaves_out_what_never_applied():
    text = solve(A @ X - X @ A == C).explain()
    assert re.search(r"Sylvester solver \(.*\): gave way, since the equation may be singular", text)
    assert "dense 12x12" in text and "Fourier" not in text and "To try" not in text


def test_steps_and_repeated_solves_are_added_up():
    result = solve(A @ X == C, penalty=np.diff(X), radius=0.1, method="lsqr")
    runs, steps = re.search(r"lsqr \((\d+) times, ([\d,]+) steps", result.explain()).groups()
    assert int(runs) > 1 and int(steps.replace(",", "")) == result.iterations


def test_the_phases_share_out_the_whole_time():
    began = time.monotonic()
    phases = solve(A @ X @ A == C, subject_to=X >= 0)._trace.phases
    assert 0 < phases["checking"].seconds < sum(p.seconds for p in phases.values())
    assert sum(p.seconds for p in phases.values()) <= time.monotonic() - began


def test_a_solve_that_falls_short_ends_with_what_to_try(rng):
    with warnings.catch_warnings(action="ignore"):
        text = lstsq(
            matrix_free(matrix(rng, 900, 900, condition=1e7)), np.ones(900), maxiter=5
        ).explain()
    assert "To try: The step limit" in text and "To try: Pass matrices" in text
