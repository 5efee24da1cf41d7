r"""
First steps
===========

How do I solve :math:`AXB = C`, and how do I know that it worked?
"""

# %%
# Plant a solution, so that there is something to compare with. ``A`` is tall and ``B`` is wide, so
# there are more equations than unknowns.
import matplotlib.pyplot as plt
import numpy as np
from numpy.linalg import norm

from opsolve import Sandwich, Symmetric, Unknown, lstsq, solve

rng, t = np.random.default_rng(0), np.linspace(-3, 3, 200)
A, B = rng.standard_normal((300, 200)), rng.standard_normal((200, 250))
planted = np.cos(np.outer(t, t))
C = A @ planted @ B

# %%
# Make an :class:`~opsolve.Unknown`, and write the equation. :func:`~opsolve.solve` minimises
# :math:`\|AXB - C\|`. It looks at the equation and picks a method, here one that inverts A and B.
X = Unknown((200, 200))
result = solve(A @ X @ B == C)
print(result)
assert result.converged and np.allclose(result[X], planted)

# %%
# With noise the equation has no solution, and the residual stays large. ``converged`` then means
# that no other X fits better.
noisy = C + 30 * rng.standard_normal(C.shape)
free = solve(A @ X @ B == noisy)
print(f"converged: {free.converged}, residual {free.residual_norm:.0f}")

# %%
# Say what you know
# -----------------
# The planted matrix is symmetric. Saying so halves the number of unknowns, and removes much noise.
S = Unknown((200, 200), Symmetric())
symmetric = solve(A @ S @ B == noisy)[S]
assert (symmetric == symmetric.T).all() and norm(symmetric - planted) < norm(free[X] - planted) / 2

fig, axes = plt.subplots(1, 3, figsize=(9, 3.3), layout="constrained")
images = {"planted": planted, "any matrix": free[X], "a symmetric one": symmetric}
for ax, (title, image) in zip(axes, images.items(), strict=True):
    ax.imshow(image, cmap="RdBu_r", vmin=-1.5, vmax=1.5)
    ax.set(title=title, xticks=[], yticks=[])
plt.show()

# %%
# The same, with an operator
# --------------------------
# The map :math:`X \mapsto AXB` is linear. Its matrix, ``np.kron(A, B.T)``, would take 24 GB. A
# :class:`~opsolve.Sandwich` is the same map, and holds only the two factors.
# :func:`~opsolve.lstsq` takes such an operator in place of an equation.
op = Sandwich(A, B)
print(op, op.shape)
assert np.allclose(lstsq(op, noisy).x, free[X])
