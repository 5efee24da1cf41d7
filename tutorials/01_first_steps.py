"""
First steps
===========

How do I solve :math:`AXB = C`, and how do I know that it worked?
"""

# %%
# Plant a solution, so that there is something to compare with. ``A`` is tall and ``B`` is wide, so
# there are more equations than unknowns.
import numpy as np

from opsolve import Sandwich, Symmetric, Unknown, lstsq, solve

rng = np.random.default_rng(0)
A, B = rng.standard_normal((300, 200)), rng.standard_normal((200, 250))
planted = rng.standard_normal((200, 200))
C = A @ planted @ B

# %%
# The map :math:`X \mapsto AXB` is linear. Its matrix, ``np.kron(A, B.T)``, would take 24 GB. A
# :class:`~opsolve.Sandwich` is the same map, and holds only the two factors.
op = Sandwich(A, B)
print(op, op.shape)

# %%
# :func:`~opsolve.lstsq` minimises :math:`\|AXB - C\|`. It looks at the operator and picks a
# method, here a QR factorisation of each factor.
result = lstsq(op, C)
print(result)
assert result.converged and np.allclose(result.x, planted)

# %%
# ``residual_norm`` and ``optimality`` are recomputed from ``result.x``, whatever the method. With
# noise the equation has no solution, and the residual stays large. What vanishes at a minimum is
# the gradient :math:`A^T (AXB - C) B^T`, whose norm is the optimality.
noisy = C + rng.standard_normal(C.shape)
result = lstsq(op, noisy)
print(f"residual {result.residual_norm:.1f}, optimality {result.optimality:.0e}")
assert result.converged and result.residual_norm > 100

# %%
# The same, as on paper
# ---------------------
# An :class:`~opsolve.Unknown` turns the formula into the same operator.
X = Unknown((200, 200))
assert np.allclose(solve(noisy == A @ X @ B)[X], result.x)

# %%
# This form pays once the problem grows: more terms, more equations, or a structure.
S = Unknown((200, 200), Symmetric())
symmetric = solve(noisy == A @ S @ B)
print(symmetric.method, f"residual {symmetric.residual_norm:.0f}")
assert (symmetric[S] == symmetric[S].T).all()
