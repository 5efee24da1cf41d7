"""Compressing a Gramian does not undo the accuracy that the iteration has reached."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from oracle import assert_close

from opsolve import LowRank, Unknown, solve


@pytest.mark.parametrize("sign", [1, -1])
def test_a_lightly_damped_structure_with_one_stiff_mode(sign):
    omega, eye = np.append(np.geomspace(0.5, 10, 59), 300), np.eye(60)
    A = np.block([[0 * eye, eye], [-np.diag(omega**2), -np.diag(omega / 100)]])
    c, X = np.repeat([[0.0, 1.0]], 60, axis=1), Unknown(A.shape, storage="lowrank")
    S, C = sp.csr_array(A), sign * c.T @ c
    result = solve(S.T @ X + X @ S == LowRank(sign * c.T, c))
    G = result.x.toarray()
    assert result.converged
    assert_close(A.T @ G + G @ A, C, 1e-10)
    assert_close(G, scipy.linalg.solve_continuous_lyapunov(A.T, C))
