r"""
Symmetric, with a given block
=============================

How do I fit :math:`AXB \approx C` with a symmetric X whose leading block is known?
:cite:t:`wang2009` did it by LSQR on the free entries, with weights that keep the least norm. This
follows their paper, with their data.
"""

# %%
# Coordinates decide what "least norm" means
# ------------------------------------------
# List the independent entries in a vector y, and let F build the matrix from them. LSQR on
# :math:`A \, F(y) \, B` returns the y of least norm. But an entry off the diagonal counts once in
# :math:`\|y\|` and twice in :math:`\|X\|`, so that is not the X of least norm. The paper's
# :math:`\bar F` weighs the diagonal, so that :math:`\bar F^T \bar F = 2I` and the two agree.
#
# The smallest case that shows it: a 2×2 matrix with a zero corner, whose entries sum to 1.
import matplotlib.pyplot as plt
import numpy as np
from numpy.linalg import norm

from opsolve import Fixed, Sandwich, Symmetric, SymmetricSubmatrix, lsqr, lstsq
from opsolve.plotting import plot_structure

total = Sandwich([[1, 1]], [[1], [1]])
for weighted, expected in ((False, [[0, 0.4], [0.4, 0.2]]), (True, [[0, 1 / 3], [1 / 3, 1 / 3]])):
    F = SymmetricSubmatrix(2, 1, weighted=weighted)
    X = F.apply(lsqr(total @ F, [[1]]).x)
    print(f"weighted={weighted}: X = {X.round(4).tolist()}, ‖X‖ = {norm(X):.4f}")
    assert np.allclose(X, expected)

# %%
# The paper's example
# -------------------
# Put the known block into a matrix :math:`\bar X`, move it to the right, and solve for the rest.
A = np.array([
    [3, -20, 0, 0, 0],
    [0, 0, 0, 14, 0],
    [1, 13, 0, 0, -21],
    [0, 2, 0, 0, 17],
])
B = np.array([
    [-31, 70, 1],
    [-51, 11, 3],
    [0, 0, 0],
    [4, 0, -17],
    [9, 23, -19],
])
C = np.array([
    [0, 1, -4],
    [3, -4, 0],
    [5, 1, -1],
    [-7, 0, 0],
])
X0 = np.array([
    [1, 2, -1],
    [2, 0, 3],
    [-1, 3, -2],
])

F, X_bar = SymmetricSubmatrix(5, 3, weighted=True), np.pad(X0, (0, 2))
X = X_bar + F.apply(lsqr(Sandwich(A, B) @ F, C - A @ X_bar @ B).x)
print(X.round(4) + 0)
assert np.isclose(X[3, 3], -18.131131672281)

# %%
# Or just say what you want
# -------------------------
# A structure does all of this for you, with the right weights. The block may lie anywhere, and
# ``near``, ``damp`` and ``radius`` keep their meaning.
structure = Symmetric() & Fixed(np.s_[:3, :3], X0)
assert np.allclose(lstsq(Sandwich(A, B), C, structure=structure).x, X)

bounded = lstsq(Sandwich(A, B), C, structure=structure, radius=20).x
assert np.isclose(norm(bounded), 20) and (bounded[:3, :3] == X0).all()

plot_structure(structure, (5, 5))
plt.show()
