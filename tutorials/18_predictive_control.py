r"""
Predictive control, in a loop
=============================

Three masses on springs swing about, and gusts keep pushing them. At each tick a controller plans
the next 25 forces, and applies the first. How do I state that plan once, and solve it at each tick?
"""

# %%
# The state holds three positions and three speeds. One tick takes it from x to A x + B u.
import matplotlib.pyplot as plt
import numpy as np
from numpy.linalg import norm
from scipy.linalg import expm

from opsolve import Parameter, Unknown, prepare, solve

stiffness = 2 * np.eye(3) - np.eye(3, k=1) - np.eye(3, k=-1)
rates = np.zeros((9, 9))
rates[:3, 3:6], rates[3:6] = np.eye(3), np.c_[-stiffness, -0.02 * stiffness, np.eye(3)]
A, B = np.split(expm(0.2 * rates)[:6], [6], axis=1)

# %%
# The plan keeps the states X and the forces U small. Only the present state changes from tick to
# tick, so it is a :class:`~opsolve.Parameter`.
X, U, now = Unknown((6, 26)), Unknown((3, 25)), Parameter(6, "now")
wishes = [X == 0, 0.3 * U == 0]
rules = [X[:, 1:] == A @ X[:, :-1] + B @ U, U >= -1, U <= 1]
planner = prepare(wishes, subject_to=[*rules, X[:, 0] == now])

rng = np.random.default_rng(0)
start = np.array([3.0, -2, 4, 0, 0, 0])
states, unaided, forces = [start], [start], []
for gust in 0.05 * rng.standard_normal((80, 6)):
    plan = planner({now: states[-1]})
    assert plan.converged
    forces.append(plan[U][:, 0])
    states.append(A @ states[-1] + B @ forces[-1] + gust)
    unaided.append(A @ unaided[-1] + gust)

assert norm(states[-1]) < 0.1 * norm(unaided[-1])
assert np.abs(forces).max() <= 1

# %%
# Each plan is the one that :func:`~opsolve.solve` gives, whatever was solved before it.
afresh = solve(wishes, subject_to=[*rules, X[:, 0] == states[10]])
assert np.allclose(afresh[U][:, 0], forces[10], atol=1e-8)

fig, (top, bottom) = plt.subplots(2, figsize=(7, 5), sharex=True, layout="constrained")
free = top.plot(np.array(unaided)[:, :3], color="0.8")
held = top.plot(np.array(states)[:, :3])
top.legend([*held, free[0]], ["mass 1", "mass 2", "mass 3", "no control"], ncols=4)
top.set(ylabel="position", ylim=(-5, 6.5))
bottom.step(range(len(forces)), forces, where="post")
bottom.set(xlabel="tick", ylabel="force")
plt.show()
