r"""
Several unknowns
================

:math:`AXB + CYD = E` usually has many solutions. Which one comes back, and how do I ask for
another? :cite:t:`karimi2015` extended LSQR to equations in several matrices. These are that paper's
Examples 1 to 3, with its data.
"""

# %%
import matplotlib.pyplot as plt
import numpy as np
from numpy.linalg import norm
from scipy.linalg import block_diag, hankel, hilbert, pascal, toeplitz

from opsolve import MultiSandwich, Unknown, global_lsqr, lstsq, solve
from opsolve.plotting import plot_convergence

A = np.array([
    [1, 3, 1, 3, 1],
    [3, -7, 3, -7, 3],
    [3, -2, 3, -2, 3],
    [11, 6, 11, 6, 11],
    [-5, 5, -5, 5, -5],
    [9, 4, 9, 4, 9],
])
B = np.array([
    [-1, 4, -1, 4, -1],
    [5, -1, 5, -1, 5],
    [-1, -2, -1, -2, -1],
    [3, 9, 3, 9, 3],
    [7, -8, 7, -8, 7],
])
C = np.array([
    [3, -4, 3, -4, 1, 6],
    [-1, 3, -1, 3, -3, -1],
    [3, -5, 3, -5, 2, 5],
    [3, -4, 3, -4, 1, 6],
    [-1, 3, -1, 3, -3, -1],
    [3, -5, 3, -5, 2, 5],
])
D = np.array([
    [-5, 4, -1, -5, 4],
    [-2, 3, 5, -2, 3],
    [3, 5, -1, 3, 5],
    [2, -6, 3, 2, -6],
    [1, 11, 7, 1, 11],
    [4, -1, 4, -5, 4],
])
E = np.array([
    [-79, 613, -172, 126, 424],
    [245, 479, 317, 612, 128],
    [124, 975, -7, 519, 584],
    [14, 2099, -79, 1612, 517],
    [-247, -969, -175, -836, -364],
    [58, 1791, -73, 1335, 518],
])

# %%
# The least norm
# --------------
# A :class:`~opsolve.MultiSandwich` maps the pair (X, Y) to :math:`AXB + CYD`. LSQR's iterates lie
# in the range of its adjoint, which is orthogonal to its null space. So their limit is the solution
# with the least :math:`\|X\|^2 + \|Y\|^2`.
op = MultiSandwich([(A, B), (C, D)])
least = global_lsqr(op, E)
X, Y = least.x
print(X.round(4))
assert np.allclose(X[0], [1.2075, 0.7524, -0.9367, 3.8822, -1.3053], rtol=0, atol=5e-5)

# %%
# Written as an equation, it needs no operator.
X, Y = Unknown((5, 5)), Unknown((6, 6))
result = solve(A @ X @ B + C @ Y @ D == E)
assert np.allclose(result[X], least.x[0]) and np.allclose(result[Y], least.x[1])

# %%
# The nearest solution
# --------------------
# With ``near``, the solution closest to your guess comes back.
X_near = np.array([
    [-6, 2, -3, 2.5, -6],
    [2, -1, 3, -5.5, 2],
    [-3, 3, -3, 3, -2],
    [2.5, -5, 3, 2, 2],
    [-6, 2, -2, 2, -1],
])
Y_near = np.array([
    [-1, 1.5, 1, 0, 0.5, 3],
    [1.5, 3, -1, 2, 0, 0],
    [1, -1, 2, -2, 0.5, -1],
    [0, 2, -2, 2, 1.5, -1.5],
    [0.5, 0, 0.5, 1.5, -3, 1.5],
    [3, 0, -1, -1.5, 1.5, -1],
])
nearest = global_lsqr(op, E, near=(X_near, Y_near))
X, Y = nearest.x
distance = norm(X - X_near) ** 2 + norm(Y - Y_near) ** 2
print(f"squared distance {distance:.4f}")
assert round(distance, 4) == 31.4902


# %%
# Complex data, and three unknowns
# --------------------------------
# Examples 2 and 3 plant matrices of ones. The solutions of least norm are smaller than those.
def with_ones(pairs):
    op = MultiSandwich(pairs)
    return op, op.apply(np.ones(op.shape[1]))


k = np.arange(1, 101)
T = toeplitz(1 / k + 1j, 1 / k + 1j)
tridiagonal = (2 + 2j) * np.eye(100) + np.diag(1j - 1 / k[:-1], -1) + np.diag(1j + 1 / k[:-1], 1)
example_2 = with_ones([(T, -hilbert(100) - 1j), (tridiagonal, np.triu(T))])

magic = [[16, 2, 3, 13], [5, 11, 10, 8], [9, 7, 6, 12], [4, 14, 15, 1]]
example_3 = with_ones(
    [
        (
            np.block([[hilbert(4), np.zeros((4, 3))], [np.eye(4), np.ones((4, 3))]]),
            block_diag(np.ones((5, 5)), pascal(4)),
        ),
        (np.vstack([magic, np.ones((4, 4))]), block_diag(hankel([1, 2, 3, 4]), np.zeros((5, 5)))),
        (
            block_diag(np.ones((5, 2)), np.eye(3)),
            np.hstack([toeplitz([1, 2, 3, 4, 5]), np.ones((5, 4))]),
        ),
    ]
)

larger = {"Example 2": global_lsqr(*example_2), "Example 3": global_lsqr(*example_3)}
norms = [norm([norm(X) for X in result.x]) for result in larger.values()]
assert np.allclose(norms, [134.85327, 10.197424])

fig, (left, right) = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
plot_convergence({"Example 1, least norm": least, "Example 1, nearest": nearest}, ax=left)
plot_convergence(larger, ax=right)
plt.show()

# %%
# Those are many steps. With two unknowns :func:`~opsolve.lstsq` needs none.
direct = lstsq(*example_2)
print(direct.method)
assert np.allclose(direct.x, larger["Example 2"].x, atol=1e-4)
