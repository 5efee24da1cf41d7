r"""
Learning through a solve
========================

Wind shakes a building, and a small mass on a spring and a damper can calm it. The sway comes from a
Lyapunov equation. How do I get its gradient, to tune the spring and the damper?

This tutorial also needs JAX: ``pip install jax``.
"""

# %%
# The building has unit mass and stiffness. The state holds the two positions and the two speeds,
# and obeys dx/dt = A x + b w, where w is white noise.
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import minimize

from opsolve import Parameter, Symmetric, Unknown, prepare

jax.config.update("jax_enable_x64", True)
mass, b = 0.05, np.array([0.0, 0, 1, 0])


def dynamics(frequency, damping):
    link = jnp.array([[mass, -mass], [-1, 1]])
    springs = jnp.diag(jnp.array([1.0, 0])) + frequency**2 * link
    return jnp.block([[jnp.zeros((2, 2)), jnp.eye(2)], [-springs, -2 * damping * frequency * link]])


# %%
# The covariance X of the state solves A X + X Aᵀ + b bᵀ = 0. Give the solver a JAX array for A, and
# its answer is a JAX array with a gradient.
A, X = Parameter((4, 4), "A"), Unknown((4, 4), Symmetric())
covariance = prepare(A @ X + X @ A.T == -np.outer(b, b))


def sway(logarithms):
    return jnp.log(covariance({A: dynamics(*jnp.exp(logarithms))})[X][0, 0])


path = [np.log([0.75, 0.4])]
with_gradient = jax.jit(jax.value_and_grad(sway))
best = minimize(with_gradient, path[0], jac=True, callback=lambda x: path.append(x.copy()))

# %%
# For this model the best tuning is known in closed form (Warburton, 1982).
frequency = np.sqrt(1 + mass / 2) / (1 + mass)
damping = np.sqrt(mass * (1 + 3 * mass / 4) / (4 * (1 + mass) * (1 + mass / 2)))
print(np.exp(best.x).round(4), "after", best.nfev, "gradients")
assert np.allclose(np.exp(best.x), [frequency, damping], rtol=1e-4)

grid = np.stack(np.meshgrid(np.linspace(0.7, 1.25, 20), np.geomspace(0.03, 0.5, 20)), axis=-1)
variances = np.exp(jax.vmap(sway)(np.log(grid).reshape(-1, 2))).reshape(20, 20)
fig, ax = plt.subplots(figsize=(6.5, 4.2), layout="constrained")
filled = ax.contourf(grid[..., 0], grid[..., 1], np.sqrt(variances), 12, cmap="Blues")
fig.colorbar(filled, label="the building's sway (rms)")
ax.plot(*np.exp(path).T, "o-", color="C1", label="the optimiser's steps")
ax.plot(frequency, damping, "k+", markersize=16, label="the known best")
ax.set(xlabel="the damper's frequency", ylabel="its damping ratio", yscale="log")
ax.legend()
plt.show()
