"""Equal and conjugate factors share one decomposition."""

import numpy as np
import oracle
import pytest
import scipy.linalg
from oracle import assert_close, random

import opsolve as ops


def hermitian(A):
    return A @ A.conj().T / len(A) + np.eye(len(A))


def lyapunov(A, E):
    return lambda X: A @ X @ E.conj().T + E @ X @ A.conj().T


CASES = {
    "one product": ("product", np.linalg, "inv", lambda A, E: lambda X: A @ X @ A.conj().T),
    "Hermitian": ("eigen", np.linalg, "eigh", lambda A, E: lyapunov(hermitian(A), np.eye(9))),
    "mass": ("sylvester", np.linalg, "eigh", lambda A, E: lyapunov(hermitian(A), hermitian(E))),
    "Schur": ("sylvester", scipy.linalg, "schur", lambda A, E: lyapunov(A, np.eye(9))),
    "divided": ("sylvester", scipy.linalg, "schur", lyapunov),
}


@pytest.mark.parametrize("case", CASES)
def test_both_axes_share_a_decomposition(rng, dtype, case, only, monkeypatch):
    row, module, name, equation = CASES[case]
    only(row)
    A, E, C = random(rng, (3, 9, 9), dtype)
    left = equation(A, E)(ops.Unknown((9, 9)))
    expected = oracle.solve(left.operator().todense(), C, (9, 9), ()).x
    calls, decompose = [], getattr(module, name)
    monkeypatch.setattr(module, name, lambda *a, **k: calls.append(1) or decompose(*a, **k))
    result = ops.solve(left == C, method="direct")
    assert len(calls) == 1
    assert_close(result.x, expected)
