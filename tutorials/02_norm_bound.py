r"""
A bound on the norm
===================

What is the best fit to :math:`AXB = C` with :math:`\|X\| \le \Delta`? :cite:t:`xu2013` adapted the
Lanczos trust-region method, GLTR, to that question. This is their Example 17, with their data.
"""

# %%
import matplotlib.pyplot as plt
import numpy as np
from numpy.linalg import norm

from opsolve import Sandwich, gltr, prepare

A = np.array([
    [2.1133, -2.3711, -1.5741, -1.045, -2.309, 2.066, -1.4522],
    [3.6855, -3.5974, 0.6188, -1.4764, 2.8853, 3.1969, 0.0771],
    [3.9125, -2.0298, 3.0998, -1.2121, -0.4192, -2.5485, 0.2237],
    [1.5758, -1.8922, 0.8742, 0.7832, 0.6938, -4.2669, 0.7283],
    [-2.3402, 2.1912, -1.0682, 0.145, 3.9923, 0.7929, -2.2801],
])
B = np.array([
    [1.8289, -0.0255, -0.1382, 2.824, 0.8011, 1.286],
    [0.489, -0.1238, -0.0766, -0.1251, -0.8981, 1.5505],
    [0.2457, 0.4984, 2.4399, 2.7879, -1.5069, -2.2386],
    [-1.6603, -0.3753, 0.6156, -1.2884, -1.4745, -1.9062],
    [2.2008, 0.1921, -3.3952, -4.9563, -2.0966, -0.4614],
])
C = np.array([
    [-141.9226, -7.5851, 25.3523, 34.6519, 236.6062, 80.9125],
    [167.3048, 8.9417, -29.8864, -40.8493, -278.9222, -95.3833],
    [31.8605, 1.7028, -5.6914, -7.7791, -53.1162, -18.1642],
    [-46.6795, -2.4948, 8.3386, 11.3973, 77.8216, 26.6127],
    [44.4786, 2.3772, -7.9454, -10.8599, -74.1526, -25.358],
])
op = Sandwich(A, B)

# %%
# X is a minimiser exactly if some :math:`\lambda \ge 0` gives
#
# .. math:: A^T (AXB - C) B^T + \lambda X = 0, \qquad \lambda \, (\|X\| - \Delta) = 0.
#
# So either the bound is slack and :math:`\lambda = 0`, or X lies on the boundary and solves a
# damped problem. :func:`~opsolve.gltr` finds X and :math:`\lambda` together. The paper stops at an
# absolute :math:`10^{-10}`, and prints the corner entries that we check here.
for radius, corner in ((10, 0.2809), (40, 0.7719), (1000, 0.4349)):
    result = gltr(op, C, radius, rtol=0, atol=1e-10)
    X, multiplier = result.x, result.multiplier
    print(f"Δ = {radius:4}: {result.iterations} steps, ‖X‖ = {norm(X):.2f}, λ = {multiplier:.4g}")
    assert abs(X[0, 0] - corner) < 5e-5
    assert norm(A.T @ (A @ X @ B - C) @ B.T + multiplier * X) < 1e-8

# %%
# The residual against the radius
# -------------------------------
# For many radii, :func:`~opsolve.prepare` decomposes the factors once. Shrinking the unbounded
# answer until it fits is a tempting shortcut, and a poor one.
solver = prepare(op)
free = solver(C).x
radii = np.linspace(0, 60, 121)
best = np.array([solver(C, radius=radius).residual_norm for radius in radii])
shrunk = np.array([norm(op @ (free * min(1, radius / norm(free))) - C) for radius in radii])
assert (best <= shrunk + 1e-9).all()

fig, ax = plt.subplots(layout="constrained")
ax.plot(radii, best, label="the minimiser")
ax.plot(radii, shrunk, "--", label="the unbounded answer, shrunk")
ax.set(xlabel="radius Δ", ylabel="‖AXB − C‖")
ax.legend()
plt.show()
