r"""
Sylvester, Lyapunov and coupled equations
=========================================

How do I solve the square equations of control theory, and what happens if one is singular?
"""

# %%
# Sylvester and Lyapunov
# ----------------------
# Write the equation. :func:`~opsolve.solve` recognises it, and picks a direct method.
import matplotlib.pyplot as plt
import numpy as np
from numpy.linalg import norm
from scipy.linalg import solve_sylvester

from opsolve import Symmetric, Unknown, solve

n, rng = 100, np.random.default_rng(0)
A, B, C, N = rng.standard_normal((4, n, n)) / np.sqrt(n)
A, B = A - 1.2 * np.eye(n), B - 1.2 * np.eye(n)

X = Unknown((n, n))
result = solve(A @ X + X @ B == C)
print(result.method)
assert np.allclose(result[X], solve_sylvester(A, B, C))

# %%
# The controllability Gramian of :math:`\dot x = Ax + Gu` solves :math:`AP + PA^T + GG^T = 0`. With
# few inputs its eigenvalues fall fast, which is why such systems have small approximations.
P = Unknown((n, n), Symmetric())
fig, ax = plt.subplots(layout="constrained")
for inputs in (1, 2, 4):
    G = rng.standard_normal((n, inputs))
    gramian = solve(A @ P + P @ A.T + G @ G.T == 0)[P]
    assert (gramian == gramian.T).all()
    ax.semilogy(np.linalg.svd(gramian, compute_uv=False), label=f"inputs: {inputs}")
ax.set(xlabel="index", ylabel="eigenvalue of the Gramian")
ax.legend()
plt.show()

# %%
# More terms, more equations
# --------------------------
# A third term rules out those methods, but the two large terms still speed up an iteration.
result = solve(A @ X + X @ A.T + 0.1 * N @ X @ N.T == C)
print(result.method, result.iterations, "steps")
assert result.converged

# %%
# Coupled equations are a list. Transposes of the unknown are allowed too.
Y = Unknown((n, n))
result = solve([A @ X - Y @ B == C, X + Y + 0.1 * X.T == N])
assert np.allclose(A @ result[X] - result[Y] @ B, C)
assert np.allclose(result[X] + result[Y] + 0.1 * result[X].T, N)

# %%
# A singular equation
# -------------------
# :math:`AX - XA = C` is always singular: adding any matrix that commutes with A changes nothing.
# Its left side has trace zero, so most C cannot be met. A Schur solver divides by rounding errors.
A, C = A[:12, :12], C[:12, :12]
print(f"solve_sylvester: ‖X‖ = {norm(solve_sylvester(A, -A, C)):.0e}")

# %%
# opsolve sees that the equation is singular, and returns the least-squares solution of least
# norm. It is orthogonal to all that commutes with A, such as A itself.
X = Unknown((12, 12))
result = solve(A @ X - X @ A == C)
print(f"{result.method}: ‖X‖ = {norm(result[X]):.2f}, residual {result.residual_norm:.2f}")
assert result.converged and abs(np.vdot(result[X], A)) < 1e-9
