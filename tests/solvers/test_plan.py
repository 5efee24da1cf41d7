"""The order of attempts, their budgets, the log, and what `prepare` keeps."""

import logging
import tracemalloc

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg as sla
from catalogue import matrix_free, sylvester
from oracle import assert_close, matrix, random

import opsolve as ops
from opsolve import Sandwich, Unknown, lstsq, solve


def second_differences(n):
    return scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n)).tocsr()


def test_the_log_tells_what_was_tried_and_why_it_gave_way(rng, caplog):
    A = random(rng, (12, 12))
    with caplog.at_level(logging.INFO, "opsolve"):
        result = lstsq(sylvester(A, -A), random(rng, (12, 12)))
    assert caplog.messages[0] == "Sylvester solver: gave way, since the equation may be singular"
    assert caplog.messages[-1].endswith(f"gave the answer, as {result.method}")


def test_plain_steps_come_before_a_costly_offer_and_may_suffice(rng):
    A = scipy.sparse.random_array((4000, 4000), density=1e-3, rng=rng) + 9 * scipy.sparse.eye(4000)
    result = lstsq(A, A @ np.ones(4000))
    assert result.method == "lsqr"
    assert_close(result.x, np.ones(4000))


def test_the_trial_of_plain_steps_depends_on_the_price_in_steps_alone(rng):
    A, B = (random(rng, (n, n)) / n**0.5 + 5 * np.eye(n) for n in (400, 10))
    assert lstsq(sylvester(A, B), random(rng, (400, 10))).method == "lsqr"


def test_no_preconditioner_displaces_an_exact_method_of_a_few_steps(rng):
    A, B = random(rng, (2, 640, 640)) / 640**0.5
    result = lstsq(sylvester(A + 3 * np.eye(640), B), random(rng, (640, 640)))
    assert result.method.startswith("direct") and not result.iterations


def test_plain_steps_that_will_not_suffice_are_given_up_early(rng):
    A, x = matrix(rng, 900, 900, condition=1e7), random(rng, 900)
    result = lstsq(matrix_free(A), A @ x)
    assert result.method.startswith("direct") and 0 < result.iterations < 1000
    assert_close(result.x, x, 1e-7)


def test_with_maxiter_no_costly_offer_follows_the_steps(rng):
    A = matrix(rng, 900, 900, condition=1e7)
    with pytest.warns(ops.ConvergenceWarning, match="step limit"):
        assert lstsq(matrix_free(A), random(rng, 900), maxiter=20).iterations == 20


def test_no_method_exceeds_the_memory_budget(rng, monkeypatch, caplog):
    monkeypatch.setattr("opsolve._memory.MEMORY", 2**20)
    monkeypatch.setattr("opsolve._memory._SPARE", 0)
    A, B, C = (matrix(rng, 30, 30, condition=3) for _ in range(3))
    X, W = Unknown((30, 30)), rng.uniform(1, 2, (30, 30))
    tracemalloc.start()
    with caplog.at_level(logging.INFO, "opsolve"), pytest.raises(ValueError, match="memory budget"):
        solve(W * (A @ X @ B) == C, method="direct")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**20 and any("dense matrix: left out" in line for line in caplog.messages)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_definite_operator_does_not_pay_for_the_normal_equations(rng, only, sign):
    only()
    A, b = sign * second_differences(200), random(rng, 200)
    result = lstsq(matrix_free(A.toarray()), b)
    assert result.method == "cg" and result.iterations < 250
    assert_close(result.x, np.linalg.solve(A.toarray(), b))


@pytest.mark.parametrize("consistent", [True, False])
@pytest.mark.parametrize("least", [0, -1])
def test_a_singular_or_indefinite_hermitian_operator_keeps_the_least_norm(
    rng, dtype, only, consistent, least
):
    only()
    V = np.linalg.qr(random(rng, (40, 40), dtype))[0]
    A = V * np.r_[0, 0, least, np.linspace(1, 9, 37)] @ V.conj().T
    b = A @ random(rng, 40) if consistent else random(rng, 40)
    assert_close(lstsq(A, b).x, np.linalg.pinv(A, rcond=1e-10) @ b)


@pytest.mark.parametrize("module", ["assembled_gram", "fast_diagonalisation"])
@pytest.mark.parametrize("damp", [ops.Discrepancy(0.02 * 60), ops.LCurve(), ops.GCV()])
def test_a_damping_rule_takes_a_few_damped_solves(rng, only, module, damp):
    A, B = matrix(rng, 60, 20, condition=300), matrix(rng, 20, 60, condition=30)
    S = random(rng, (20, 20))
    arguments = Sandwich(A, B), A @ (S + S.T) @ B + 0.02 * random(rng, (60, 60))
    only("dense")
    expected = lstsq(*arguments, structure=ops.Symmetric(), damp=damp)
    only(module, *(["normal_equations"] if module == "assembled_gram" else []))
    result = lstsq(*arguments, structure=ops.Symmetric(), damp=damp)
    assert result.method in ("direct-assembled", "preconditioned-cg") and result.iterations < 100
    tolerance = {ops.Discrepancy: 1e-7, ops.LCurve: 1e-3, ops.GCV: 0.2}[type(damp)]
    assert_close(result.multiplier / expected.multiplier, 1, tolerance)  # GCV's trace is estimated
    assert_close(result.x, expected.x, tolerance)


def test_prepare_keeps_what_any_method_has_computed(rng, monkeypatch):
    T, A = second_differences(40), matrix(rng, 50, 40)
    X, W = Unknown((40, 40)), rng.random((50, 40)) < 0.9
    cases = [
        (scipy.sparse.kronsum(T, T), None),
        ((W * (A @ X)).operator(), None),
        (Sandwich(A, A.T), ops.Fixed(np.s_[:2, :2], 1.0)),
        ((A[:40] @ X + X.T @ A[10:]).operator(), None),
    ]
    rhs = [random(rng, op.shape[0]) for op, _ in cases]
    expected = [lstsq(op, b, structure=s).x for (op, s), b in zip(cases, rhs, strict=True)]
    solvers = [ops.prepare(op, structure=structure) for op, structure in cases]
    for name in ("cholesky", "eigh", "inv", "qr"):
        monkeypatch.setattr(np.linalg, name, None)
    monkeypatch.setattr("scipy.linalg.schur", None)
    monkeypatch.setattr("opsolve.inverses.sparse_lu.splu", None)
    assert_close([solver(b).x for solver, b in zip(solvers, rhs, strict=True)], expected)


def test_rows_that_fade_to_nothing_cost_no_steps(rng):
    """A blur spreads the data into rows that no column reaches, ever more faintly."""
    M = scipy.sparse.vstack(
        [
            scipy.sparse.random_array((600, 500), density=0.02, rng=rng),
            scipy.sparse.csr_array((30, 500)),
        ]
    )
    blur = np.exp(-(np.subtract.outer(np.arange(630.0), np.arange(630.0)) ** 2))
    op = sla.aslinearoperator(scipy.sparse.csr_array(blur) @ M)
    y = rng.normal(op @ np.ones(500), 0.05)
    result, (want, _, steps, *_) = lstsq(op, y, damp=0.5), sla.lsqr(op, y, 0.5, 1e-11, 1e-11)
    assert result.iterations < 2 * steps
    assert_close(result.x, want, 1e-7)
