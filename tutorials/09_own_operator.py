r"""
Writing your own operator
=========================

My map is not in the catalogue. How do I add it, and be sure of its adjoint?
"""

# %%
# An operator is two formulas and two shapes. This one takes running sums down the columns. Its
# adjoint is defined by :math:`\langle L(X), Y \rangle = \langle X, L^H(Y) \rangle`: entry i of X
# reaches the sums from i on, so the adjoint takes running sums from the bottom up.
import matplotlib.pyplot as plt
import numpy as np

from opsolve import LinearMap, Operator, Sandwich, Toeplitz, Unknown, lstsq, solve
from opsolve.testing import check_operator


class RunningSum(Operator):
    def __init__(self, shape):
        super().__init__(shape, shape, float)

    def _apply(self, X):
        return X.cumsum(axis=0)

    def _apply_adjoint(self, Y):
        return Y[::-1].cumsum(axis=0)[::-1]


running = RunningSum((30, 20))
check_operator(running)

# %%
# Check it
# --------
# For a one-off, :class:`~opsolve.LinearMap` takes the two functions. A common slip is to give the
# inverse where the adjoint belongs. A solver would then minimise something else.
slip = LinearMap(running.apply, lambda Y: np.diff(Y, axis=0, prepend=0), (30, 20), (30, 20))
try:
    check_operator(slip)
except AssertionError as error:
    print(error)
else:
    raise RuntimeError("the slip went unnoticed")

# %%
# Compose it
# ----------
# Sums, products and adjoints are operators too, with their adjoints worked out for you.
rng = np.random.default_rng(0)
A, B = rng.standard_normal((12, 30)), rng.standard_normal((20, 10))
op = Sandwich(A, B) @ (running + 2 * running.H)
print(op)

# %%
# Structures and equations work with it. Here 120 measurements recover a 30×20 Toeplitz matrix.
basis, _ = Toeplitz().parametrize((30, 20))
planted = basis.apply(rng.standard_normal(basis.shape[1]))
C = op.apply(planted)
assert np.allclose(lstsq(op, C, structure=Toeplitz()).x, planted)

X = Unknown((30, 20), Toeplitz())
result = solve(A @ (running.apply(X) + 2 * running.H.apply(X)) @ B == C)
assert np.allclose(result[X], planted)

fig, axes = plt.subplots(1, 3, figsize=(8, 3.4), layout="constrained")
images = {"recovered": result[X], "its running sums": running.apply(planted), "measured": C}
for ax, (title, image) in zip(axes, images.items(), strict=True):
    ax.imshow(image, cmap="RdBu_r")
    ax.set(title=title, xticks=[], yticks=[])
plt.show()
