r"""
A regulator for a large heat model
==================================

Two patches can heat or cool a plate, whose middle should return quickly to its set temperature. The
model has 10,000 states. Which feedback does that best for the power that it spends?
"""

# %%
# The model is :math:`\dot x = Ax + Bu`, and :math:`y = Cx` is the mean temperature in the middle.
import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp
from scipy.linalg import solve_continuous_are

from opsolve import LowRank, Unknown, asoperator, pinv, solve


def plate(n):
    rod = sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n)) * (n + 1) ** 2
    x, y = np.mgrid[1 : n + 1, 1 : n + 1].reshape(2, -1, 1) / (n + 1)
    patches = np.hypot(x - [0.3, 0.7], y - [0.3, 0.6]) < 0.12
    middle = np.hypot(x - 0.5, y - 0.5) < 0.15
    return sp.kronsum(rod, rod, "csr"), 200.0 * patches, middle.T / middle.sum()


# %%
# The feedback :math:`u = -Kx` with the least :math:`\int |y|^2 + |u|^2\,dt` is :math:`K = B^T X`,
# where X solves the Riccati equation :math:`A^T X + XA - XBB^TX + C^TC = 0`.
#
# That is not linear. But each step of Newton's method, in Kleinman's form, is a Lyapunov equation
# for the closed loop :math:`A - BK`. As a sparse matrix minus a `~opsolve.LowRank`, that is never
# formed. The first K must make it stable, and for this plate zero does.
def regulator(A, B, C):
    X, K = Unknown(A.shape, storage="lowrank"), np.zeros(B.T.shape)
    for _ in range(30):
        loop = asoperator(A) - LowRank(B, K)
        P = solve(loop.T @ X + X @ loop == -LowRank(C.T, C) - LowRank(K.T, K))[X]
        K, previous = B.T @ P, K
        if np.linalg.norm(K - previous) <= 1e-5 * np.linalg.norm(K):
            return K, P
    raise RuntimeError("Newton's method has not settled")


# %%
# On a coarse grid, SciPy's dense solver can check it.
A, B, C = plate(12)
exact = B.T @ solve_continuous_are(A.toarray(), B, C.T @ C, np.eye(2))
assert np.linalg.norm(regulator(A, B, C)[0] - exact) < 1e-8 * np.linalg.norm(exact)

# %%
# On the fine grid, X would take 800 MB. The residual of Riccati's equation has a low rank too, so
# its norm is cheap.
n = 100
A, B, C = plate(n)
K, P = regulator(A, B, C)
half = P @ asoperator(A)
residual = half + half.T - LowRank(K.T, K) + LowRank(C.T, C)
size = np.linalg.norm(np.linalg.qr(residual.U, "r") @ residual.V) / np.linalg.norm(C) ** 2
print(f"X has the rank {P.rank}, and the relative residual is {size:.0e}")
assert size < 1e-8


# %%
# Now let a warm plate cool, by implicit Euler steps. `~opsolve.pinv` factorises their matrix once.
def cooling(K, dt=0.002, steps=60):
    step = pinv(asoperator(sp.eye_array(n * n) - dt * A) + dt * LowRank(B, K))
    x, readings = np.ones(n * n), [1.0]
    for _ in range(steps):
        x = step @ x
        readings.append((C @ x).item())
    return dt * np.arange(steps + 1), readings


fig, (*maps, right) = plt.subplots(1, 3, figsize=(10, 3.2), layout="constrained")
for k, axes in enumerate(maps):
    axes.imshow(K[k].reshape(n, n), origin="lower", vmin=0, vmax=K.max(), cmap="magma")
    axes.contour(B[:, k].reshape(n, n), [100], colors="white")
    axes.set(title=f"where patch {k + 1} looks", xticks=[], yticks=[])
right.plot(*cooling(0 * K), label="left alone")
right.plot(*cooling(K), label="regulated")
right.set(xlabel="time", ylabel="temperature in the middle")
right.legend()
plt.show()
