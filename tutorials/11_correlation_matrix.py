r"""
The nearest correlation matrix
==============================

Correlations that were estimated pair by pair, from records with gaps, do not fit together. What is
the nearest matrix that could be a correlation matrix?
"""

# %%
# Thirty stocks follow three market factors. More than half of their daily returns are missing, so
# each correlation comes from the days on which both stocks were traded.
import matplotlib.pyplot as plt
import numpy as np
from numpy.linalg import eigvalsh, norm

from opsolve import Unknown, solve

n, days, rng = 30, 120, np.random.default_rng(0)
loadings = np.repeat(np.eye(3), 10, axis=0) + 0.4
covariance = loadings @ loadings.T + 0.3 * np.eye(n)
truth = covariance / covariance[0, 0]
returns = rng.multivariate_normal(np.zeros(n), truth, days)
traded = rng.random((days, n)) < rng.uniform(0.2, 0.7, n)

both = traded[:, :, None] & traded[:, None]
estimate = np.array(
    [[np.corrcoef(returns[both[:, i, j]][:, [i, j]].T)[0, 1] for j in range(n)] for i in range(n)]
)

# %%
# Some eigenvalues are negative, so some portfolio would have a negative variance.
print(f"lowest eigenvalue: {eigvalsh(estimate)[0]:.2f}")

# %%
# A correlation matrix is positive semidefinite, and has ones on its diagonal.
X = Unknown((n, n))
nearest = solve(X == estimate, subject_to=[X >> 0, X.diagonal() == 1])[X]
assert eigvalsh(nearest)[0] > -1e-13 and np.allclose(nearest.diagonal(), 1, 0, 1e-13)

# %%
# An entry that rests on more days deserves more trust. That takes only a weight on the equation.
weights = np.sqrt(both.sum(axis=0))
weighted = solve(weights * X == weights * estimate, subject_to=[X >> 0, X.diagonal() == 1])[X]

matrices = {"estimate": estimate, "nearest": nearest, "weighted": weighted}
errors = {name: norm(M - truth) / norm(truth) for name, M in matrices.items()}
assert errors["weighted"] < errors["nearest"] < errors["estimate"]

fig, axes = plt.subplots(1, 3, figsize=(10, 3.4), layout="constrained")
for ax, name in zip(axes, ("estimate", "weighted"), strict=False):
    image = ax.imshow(matrices[name], cmap="RdBu_r", vmin=-1, vmax=1)
    ax.set(title=f"{name}: {errors[name]:.0%} off", xlabel="stock")
fig.colorbar(image, ax=axes[1], label="correlation")
for name in ("estimate", "weighted"):
    axes[2].plot(eigvalsh(matrices[name])[:-3], ".", label=name)
axes[2].axhline(0, color="gray", linewidth=0.5)
axes[2].set(title="the 27 lowest eigenvalues", xlabel="index")
axes[2].legend()
plt.show()
