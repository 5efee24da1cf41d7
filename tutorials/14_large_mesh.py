r"""
Finding damage in a large mesh
==============================

A finite element model has 22,500 degrees of freedom, so its stiffness matrix would take 4 GB if it
were dense. How do I update it from a few measured modes?
"""

# %%
# The model is a membrane: unit masses on a 150×150 grid, joined by springs. In the real one, the
# springs in two patches have weakened. We simulate a measurement of its six lowest modes.
import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import eigsh, norm

from opsolve import Pattern, Symmetric, Unknown, solve

n = 150
line, unit = sp.eye_array(n + 1, n) - sp.eye_array(n + 1, n, k=-1), sp.eye_array(n)
stretch = sp.vstack([sp.kron(line, unit), sp.kron(unit, line)], "csr")
grid = np.mgrid[0 : 1 : n * 1j, 0 : 1 : n * 1j].reshape(2, -1)
x, y = (abs(stretch) @ grid.T / 2).T  # the middle of each spring
weakening = 0.5 * (np.hypot(x - 0.3, y - 0.6) < 0.08) + 0.25 * (np.hypot(x - 0.7, y - 0.3) < 0.12)

model = stretch.T @ stretch
actual = stretch.T @ sp.diags_array(1 - weakening) @ stretch
eigenvalues, modes = eigsh(actual, 6, sigma=0, v0=np.ones(n * n))

# %%
# This is :doc:`the small problem <06_model_updating>` with one more keyword. Moving all masses
# alike stretches no spring, so the row sums must stay as they are. That is a constraint.
K = Unknown(model.shape, Symmetric() & Pattern(model), storage="sparse")
result = solve(
    K @ modes == modes * eigenvalues,
    subject_to=K.sum(axis=1) == actual.sum(axis=1),
    near={K: model},
    damp=1e-9,
)
updated = result[K]
error = norm(updated - actual) / norm(model - actual)
print(f"{updated.nnz:,} stored entries, error {error:.1e} of the damage")
assert result.converged and error < 0.01

fig, (left, right) = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
left.imshow(modes[:, 3].reshape(n, n), cmap="RdBu_r")
left.set(title="a measured mode", xticks=[], yticks=[])
loss = 100 * (1 - updated.diagonal() / model.diagonal())
fig.colorbar(right.imshow(loss.reshape(n, n), cmap="Reds"), label="loss of stiffness, %")
right.set(title="the damage that was found", xticks=[], yticks=[])
plt.show()
