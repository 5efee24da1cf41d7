"""One budget of steps, time and memory, whatever the route. No test here reads a clock."""

import contextlib
import gc
import itertools
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from oracle import assert_close

from opsolve import (
    ConvergenceWarning,
    LinearMap,
    LowRank,
    Sandwich,
    Status,
    Unknown,
    _memory,
    lstsq,
    prepare,
    solve,
)
from opsolve._forcing import forcing
from opsolve.methods.table import NAMES


def plate(n):
    rod = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n))
    return sp.kronsum(rod, rod, "csr")


def problems(rng):
    L, n = plate(70), 4900
    B, x, Z = rng.normal(size=(n, 1)), Unknown(n), Unknown((n, n), storage="lowrank")
    # Nothing looks into a map that is declared linear over the reals only.
    fit = LinearMap(L.dot, L.dot, n, n, clinear=False).apply(x) == B[:, 0]
    return {
        "steps": (fit, {}),
        "radius": (fit, {"radius": 500}),
        "equalities": (fit, {"subject_to": np.diff(x, 3)[::2] == 0}),
        "bounds": (fit, {"subject_to": x >= 0}),
        "low rank": (L @ Z + Z @ L == LowRank(B, B.T), {}),
    }


KINDS = ["steps", "radius", "equalities", "bounds", "low rank"]


@pytest.mark.parametrize("kind", KINDS)
def test_the_time_limit_ends_a_solve_at_the_next_step(rng, monkeypatch, kind):
    equation, keywords = problems(rng)[kind]
    clock = [0.0]
    monkeypatch.setattr("time.monotonic", lambda: clock[0])

    def a_minute_passes(state):
        clock[0] += 60

    with pytest.warns(ConvergenceWarning, match="time limit"):
        result = solve(equation, **keywords, time_limit=150, callback=a_minute_passes)
    assert (result.status, result.converged, result.iterations) == (Status.TIME_LIMIT, False, 3)


@pytest.mark.parametrize("kind", KINDS)
def test_maxiter_bounds_all_the_steps_and_the_callback_sees_each(rng, kind):
    (equation, keywords), seen = problems(rng)[kind], []
    with pytest.warns(ConvergenceWarning):
        result = solve(equation, **keywords, maxiter=3, callback=lambda s: seen.append(s.iteration))
    assert (result.status, result.iterations, seen) == (Status.MAXITER, 3, [1, 2, 3])


def test_a_factorisation_that_would_overrun_is_not_begun(rng, monkeypatch):
    monkeypatch.setattr("time.monotonic", lambda: 0.0)
    A, b = rng.normal(size=(600, 600)), rng.normal(size=600)
    with pytest.warns(ConvergenceWarning, match="time limit"):
        result = lstsq(A, b, method="direct", time_limit=1e-4)
    assert result.status is Status.TIME_LIMIT
    assert not result.x.any()


@pytest.mark.parametrize(("limit", "error"), [(-1, ValueError), ("1 s", TypeError)])
def test_a_bad_time_limit_is_refused(limit, error):
    with pytest.raises(error, match="time_limit"):
        lstsq([[1.0]], [1.0], time_limit=limit)


@pytest.mark.parametrize("error", [np.linalg.LinAlgError, MemoryError, ArithmeticError])
def test_no_error_of_a_callback_is_taken_for_a_methods_own(rng, error):
    A, B, C, W = rng.normal(size=(4, 40, 40))
    equation = (abs(W) + 0.5) * (A @ Unknown((40, 40)) @ B) == C
    last = solve(equation, damp=0.1).iterations

    def callback(state):
        if state.iteration == last - 3:
            raise error("from the callback")

    with pytest.raises(error, match="from the callback"):
        solve(equation, damp=0.1, callback=callback)


@pytest.mark.parametrize("calls", [1, 30, 100, 200])
def test_an_interrupt_leaves_a_prepared_solver_whole(rng, calls):
    A, B, C = rng.normal(size=(3, 40, 40))
    solver, count = prepare(Sandwich(A, B)), itertools.count()

    def interrupt(frame, event, argument):
        if event == "call" and "methods" in frame.f_code.co_filename and next(count) == calls:
            raise KeyboardInterrupt

    with contextlib.suppress(KeyboardInterrupt):
        sys.setprofile(interrupt)
        solver(C, damp=0.1)
    sys.setprofile(None)
    result = solver(C, damp=0.1)
    assert result.method == "direct-svd"
    assert_close(result.x, lstsq(Sandwich(A, B), C, damp=0.1).x)


def test_a_finished_solve_leaves_no_factors_for_the_cycle_collector(rng):
    L, x = plate(60), Unknown(3600)
    b = rng.normal(size=3600)
    solves = [
        lambda: lstsq(L, b),
        lambda: lstsq(L, b, damp=0.1, method="direct"),
        lambda: solve(L @ x == b, subject_to=x[::7] == x[1::7]),
        lambda: solve(L @ x == b, subject_to=x >= 0.5, damp=3),
    ]

    def alive():
        names = "Workspace", "Factorization", "Preconditioner"
        return {id(each): each for each in gc.get_objects() if type(each).__name__ in names}

    of_other_tests = alive()
    for run in solves:
        run()
        gc.collect()
        gc.disable()
        try:
            run()
            left = alive().keys() - of_other_tests.keys()
        finally:
            gc.enable()
        assert not left


@pytest.mark.parametrize("name", ["memory.max", "memory.limit_in_bytes"])
def test_a_containers_limit_bounds_the_budget(monkeypatch, name):
    def read(path, **keywords):
        if path.name != name:
            raise FileNotFoundError(path)
        return f"{2**29}\n"

    monkeypatch.setattr(Path, "read_text", read)
    assert _memory.memory_budget() == 2**28


@pytest.mark.parametrize(("machine", "budget"), [(2, 1), (8, 2), (64, 8), (np.inf, 2)])
def test_the_budget_grows_with_the_machine(monkeypatch, machine, budget):
    monkeypatch.setattr(_memory, "machine_bytes", lambda: machine * 2**30)
    monkeypatch.setattr(_memory, "_unused_addresses", lambda: np.inf)
    assert _memory.fits(budget * 2**30) and not _memory.fits(1.01 * budget * 2**30)


@pytest.mark.parametrize("error", [MemoryError, SystemError("gstrf was called with invalid args")])
def test_a_sparse_lu_that_runs_out_of_memory_gives_way(rng, monkeypatch, error):
    L, x, calls = plate(70) + sp.eye_array(4900), rng.normal(size=4900), []

    def exhausted(*arguments, **keywords):
        calls.append(None)
        raise error

    monkeypatch.setattr("opsolve.inverses.sparse_lu.splu", exhausted)
    monkeypatch.setattr(_memory, "MEMORY", 2**27)  # too little for a dense matrix
    monkeypatch.setattr(_memory, "_SPARE", 0)
    with forcing(*NAMES):
        result = lstsq(L, L @ x)
    assert calls
    assert_close(result.x, x, 1e-6)
