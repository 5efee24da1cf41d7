"""Long lists of small equations and constraints reach the solver as a few matrices."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from oracle import assert_close, random

from opsolve import Banded, ConvergenceWarning, LinearMap, Status, Unknown, solve
from opsolve.forms import read_terms

N = 40


@pytest.fixture
def terms_read(monkeypatch):
    """List the operators that are read into terms, which is the cost that merging spares."""
    seen, read = [], read_terms.read
    monkeypatch.setattr(read_terms, "read", lambda op, reader: seen.append(op) or read(op, reader))
    return seen


SIDES = {
    "entries": lambda X, M, k: X[k % 3, k % 2] - M[0, 0] * X[-1, k % 3],
    "trace": lambda X, M, k: (M @ X).trace(),
    "sandwich": lambda X, M, k: (M @ X @ M.T).trace(),
    "bilinear": lambda X, M, k: M[0] @ X @ M[1],
    "weights": lambda X, M, k: (M * X.T).sum(axis=0),
    "sparse": lambda X, M, k: (sp.csr_array(M) @ X @ np.diag(M[0]))[k % 3, ::-1],
    "conjugate": lambda X, M, k: (M @ (M @ X).conj() @ M).sum() + M[0, 0] * X[k % 3, 0],
    "parts": lambda X, M, k: (M @ X).real[k % 3] + (M * X).imag[:, k % 2],
    "tensor": lambda X, M, k: (M @ X).reshape(3, 1, 3).transpose(2, 0, 1)[k % 3, k % 2],
}


@pytest.mark.parametrize("storage", ["dense", "sparse"])
@pytest.mark.parametrize("name", SIDES)
def test_a_list_has_the_least_squares_answer(name, storage, rng, dtype):
    side, Ms, X = SIDES[name], random(rng, (N, 3, 3), dtype), Unknown((3, 3), Banded(2, 2), storage)
    rhs = [random(rng, side(M, M, 0).shape, dtype) for M in Ms]
    equations = [side(X, M, k) == rhs[k] for k, M in enumerate(Ms)]
    units = np.array(
        [c * E.reshape(3, 3) for c in (1, 1j)[: 1 + (dtype is complex)] for E in np.eye(9)]
    )
    L = np.array([np.hstack([side(E, M, k) for k, M in enumerate(Ms)]) for E in units]).T
    b = np.hstack(rhs)
    z = np.linalg.lstsq(np.vstack([L.real, L.imag]), np.hstack([b.real, b.imag]))[0]
    expected, result = np.tensordot(z, units, 1), solve(equations)
    assert result.converged
    assert_close(sp.csr_array(result.x).toarray(), expected)
    assert_close(result[equations[5]], side(expected, Ms[5], 5) - rhs[5])


def test_fewer_operators_are_read_than_there_are_relations(terms_read):
    n = 500
    x, y, c = Unknown(n), Unknown(n), np.linspace(-1, 1, n)
    equations = [x[i] + y[i] == 2 * c[i] for i in range(n)]
    constraints = [each for i in range(n) for each in (x[i] >= 0, x[i] <= 0.5, y[i] == x[i])]
    result = solve(equations, subject_to=constraints)
    assert_close(result[y], c.clip(0, 0.5))
    assert (result[x].min(), result[x].max()) == (0, 0.5)
    assert 0 < len(terms_read) < n / 5


def test_picking_entries_takes_no_memory_for_the_others():
    x = Unknown(10**7)
    tracemalloc.start()
    sides = [x[5], x[2:4], x[[1, -1]]]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert [side.size for side in sides] == [1, 2, 2]
    assert peak < 10**6


def test_small_equations_mix_with_large_and_opaque_ones(rng):
    x, c = Unknown(N), rng.standard_normal((3, N))
    first = LinearMap(lambda v: v[:1], lambda w: np.append(w, np.zeros(N - 1)), N, 1)
    small = [x[i] == c[0, i] for i in range(N)]
    result = solve([*small[:9], x == c[1], first.apply(x) == c[2, :1], *small[9:]])
    assert_close(result.x, np.append(c[:, 0].mean(), c[:2, 1:].mean(axis=0)))


@pytest.mark.parametrize(
    ("data", "start", "expected"), ["fff", "fdd", "dfd", "FfF", "fDD"], ids=str
)
def test_the_precision_is_that_of_the_data(data, start, expected):
    x, c = Unknown(N), np.ones(N, data)
    equations = [0.1 * x[i] == c[i : i + 1] for i in range(N)]
    found = solve(equations, x0={x: np.zeros(N, start)}).x
    assert found.dtype == expected
    assert_close(found, np.full(N, 10), 100 * np.finfo(expected).eps)


@pytest.mark.parametrize("method", ["auto", "lsqr"])
def test_each_equation_is_judged_in_its_own_units(method, rng):
    x, truth, units = Unknown(N), 1 + rng.random(N), np.resize([1, 1e-12], N)
    c = truth - np.roll(truth, 2) / 2
    equations = [u * (x[i] - x[i - 2] / 2) == u * c[i] for i, u in enumerate(units)]
    assert_close(solve(equations, method=method).x, truth)


@pytest.mark.parametrize("shift", [0, 1])
def test_each_constraint_holds_in_its_own_units(shift):
    x, sizes = Unknown(2 * N), np.resize([1, 1e-12], N)
    pairs = [x[2 * i] + shift * x[2 * i + 1] for i in range(N)]
    for constraints in (
        [pair == size for pair, size in zip(pairs, sizes, strict=True)],
        [pair >= size for pair, size in zip(pairs, sizes, strict=True)],
    ):
        found = solve(x == np.repeat(-sizes, 2), subject_to=constraints).x
        assert_close((found[::2] + shift * found[1::2]) / sizes, np.ones(N), 1e-6)


def test_terms_that_cancel_leave_no_equation():
    x = Unknown(N)
    equations = [x[i] == 1 for i in range(1, N)] + [0.1 * x[0] + 0.2 * x[0] - 0.3 * x[0] == 1]
    assert_close(solve(equations).x, np.arange(N) > 0)


CONFLICTS = {
    "bounds": (lambda x, i: x[i] >= 0, lambda x: x[7] <= -1, ["x[7] >= 0"]),
    "pins": (lambda x, i: x[i] == 0, lambda x: x[7] == 1, ["x[7] == 0"]),
    "equalities": (
        lambda x, i: x[i] - x[i - 1] / 2 == 0,
        lambda x: 2 * x[7] - x[6] == 1,
        ["x[7] - 0.5 * x[6] == 0"],
    ),
    "sum": (lambda x, i: x[i] >= 0, lambda x: x[7] + x[9] <= -1, ["x[7] >= 0", "x[9] >= 0"]),
}


@pytest.mark.parametrize("name", CONFLICTS)
def test_a_warning_names_only_the_constraints_that_conflict(name, dtype):
    (each, last, culprits), x = CONFLICTS[name], Unknown(N, name="x")
    side = x.real if dtype is complex and name in ("bounds", "sum") else x
    constraints = [each(side, i) for i in range(N)] + [last(side)]
    with pytest.warns(ConvergenceWarning) as caught:
        result = solve(x == np.ones(N, dtype), subject_to=constraints)
    assert result.status is Status.INFEASIBLE
    named = str(caught[0].message).split("conflict: ")[-1].replace(".real", "")
    assert sorted(named.replace(" and ", "; ").split("; ")) == sorted([*culprits, last(x)._text])
