r"""
Shrinking a large heat model
============================

A plate is heated on one patch, and a sensor reads the temperature on another. The model has 14,400
states. Can ten states do the same job?
"""

# %%
# The model is :math:`\dot x = Ax + Bu` with the output :math:`y = Cx`.
import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

from opsolve import LowRank, Unknown, solve

n = 120
rod = sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n)) * (n + 1) ** 2
A = sp.kronsum(rod, rod, "csc")
x, y = np.mgrid[0 : 1 : n * 1j, 0 : 1 : n * 1j].reshape(2, -1, 1)
B = 1.0 * (np.hypot(x - 0.3, y - 0.3) < 0.1)
sensor = np.hypot(x - 0.6, y - 0.5) < 0.05
C = sensor.T / sensor.sum()

# %%
# Two Gramians tell which states the heater can reach, and which the sensor can see. Each would
# take 1.7 GB, but has a low rank.
X = Unknown(A.shape, storage="lowrank")
reach = solve(A @ X + X @ A.T == -LowRank(B, B.T))[X].sqrt()
sight = solve(A.T @ X + X @ A == -LowRank(C.T, C))[X].sqrt()
print("the ranks are", reach.shape[1], "and", sight.shape[1])

# %%
# Balanced truncation keeps the states that are both reached and seen. Their importance is given by
# the Hankel singular values. Twice the sum of those left out bounds the error at every frequency.
U, hankel, VT = np.linalg.svd(sight.T @ reach)
k = 10
into, back = (sight @ U[:, :k] / hankel[:k] ** 0.5).T, reach @ VT[:k].T / hankel[:k] ** 0.5
a, b, c = into @ (A @ back), into @ B, C @ back
bound = 2 * hankel[k:].sum()

frequencies = np.logspace(0, 3.3, 12)
full = np.array(
    [C @ spsolve(1j * w * sp.eye_array(n * n, format="csc") - A, B) for w in frequencies]
)
small = np.array([c @ np.linalg.solve(1j * w * np.eye(k) - a, b[:, 0]) for w in frequencies])
assert abs(full - small).max() <= bound < 1e-4 * abs(full).max()

fig, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
left.semilogy(range(1, 17), hankel[:16], "o")
left.set(xlabel="state", ylabel="Hankel singular value", xticks=[1, 5, 10, 15])
right.loglog(frequencies, abs(full), label="14,400 states")
right.loglog(frequencies, abs(small), "o", label=f"{k} states")
right.loglog(frequencies, abs(full - small), label="their difference")
right.axhline(bound, color="gray", linestyle=":", label="its bound")
right.set(xlabel="frequency", ylabel="gain")
right.legend()
plt.show()
