r"""
Updating a stiffness matrix
===========================

A model's vibration modes disagree with the measured ones. What is the smallest change to its
stiffness matrix that mends this, and keeps the matrix symmetric and sparse?
"""

# %%
# The model is a chain of 40 unit masses, fixed at one end. In the real chain, springs 12 and 27 are
# damaged. We simulate a measurement of its three lowest modes, which obey
# :math:`K \Phi = \Phi \Lambda`.
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.colors import CenteredNorm
from numpy.linalg import norm

from opsolve import Pattern, Symmetric, Unknown, solve

n = 40
stretch = np.eye(n) - np.eye(n, k=-1)  # from the masses' displacements to the springs'
springs = np.ones(n)
model = stretch.T @ np.diag(springs) @ stretch
springs[[12, 27]] = 0.6, 0.8
actual = stretch.T @ np.diag(springs) @ stretch
eigenvalues, modes = np.linalg.eigh(actual)
eigenvalues, modes = eigenvalues[:3], modes[:, :3]

# %%
# These are 120 equations, so many symmetric matrices fit. ``near`` asks for the one closest to the
# model. It reproduces the modes, but by weakly coupling masses that no spring joins, and it
# misses the damage altogether.
K = Unknown((n, n), Symmetric())
full = solve(K @ modes == modes * eigenvalues, near={K: model})[K]
assert np.allclose(full @ modes, modes * eigenvalues)
print(f"symmetric:   error {norm(full - actual) / norm(model - actual):.0%} of the damage")

# %%
# Keeping the model's pattern leaves 79 free entries, and three modes determine them.
K = Unknown((n, n), Symmetric() & Pattern(model != 0))
sparse = solve(K @ modes == modes * eigenvalues, near={K: model})[K]
assert np.allclose(sparse, actual) and not sparse[model == 0].any()

# %%
# Measured modes are noisy. ``damp`` then trades the fit against the distance from the model.
measured = modes + 1e-5 * np.random.default_rng(0).standard_normal(modes.shape)
noisy = solve(K @ measured == measured * eigenvalues, near={K: model}, damp=1e-4)[K]
print(f"and sparse:  error {norm(noisy - actual) / norm(model - actual):.0%}, from noisy modes")
assert set(np.argsort(-noisy.diagonal(1))[:2] + 1) == {12, 27}

# %%
# A stiffness matrix must also be positive semidefinite, or the model is unstable. With more noise
# that fails, unless we ask for it.
rough = modes + 3e-2 * np.random.default_rng(0).standard_normal(modes.shape)
update = {"equations": K @ rough == rough * eigenvalues, "near": {K: model}, "damp": 1e-2}
lowest = [np.linalg.eigvalsh(solve(**update, subject_to=s)[K])[0] for s in ([], [K >> 0])]
print(f"lowest eigenvalue: {lowest[0]:.1e} without the constraint, and {lowest[1]:.1e} with it")
assert lowest[0] < -1e-4 and lowest[1] > -1e-13

fig, axes = plt.subplots(1, 3, figsize=(10, 4.3), layout="constrained")
updates = {"the damage": actual, "symmetric": full, "symmetric and sparse, with noise": noisy}
for ax, (title, updated) in zip(axes, updates.items(), strict=True):
    image = ax.imshow(updated - model, cmap="RdBu_r", norm=CenteredNorm())
    bar = fig.colorbar(image, location="bottom", label="change in stiffness", shrink=0.9)
    bar.ax.locator_params(nbins=3)
    ax.set_title(title)
plt.show()
