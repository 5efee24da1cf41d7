r"""
Calibrating a sensor, with error bars
=====================================

A force sensor has three channels, and each also responds a little to the other two directions. How
large is that cross-talk, and which of it is real?
"""

# %%
# We hang 25 known loads on the sensor, and record the three channels. A few readings were lost.
import matplotlib.pyplot as plt
import numpy as np

from opsolve import Unknown, solve

rng = np.random.default_rng(1)
truth = np.array([[2.0, 0.06, 0.0], [-0.04, 1.9, 0.0], [0.0, 0.1, 0.8]])
loads = rng.uniform(-10, 10, (25, 3))
readings = loads @ truth + [0.3, -0.1, 0.5] + 0.2 * rng.standard_normal((25, 3))
readings = np.ma.masked_array(readings, rng.random((25, 3)) < 0.1)

# %%
# The unknowns are the matrix X of gains, and a row of offsets that is added to every reading.
# The masked readings are left out.
X, offset = Unknown((3, 3)), Unknown((1, 3))
result = solve(loads @ X + offset == readings, standard_errors=True)

# %%
# A *standard error* says how far the noise has probably moved an estimate. They come in the form of
# ``result.x``: one array for each unknown, in the order in which those were made.
errors, _ = result.standard_errors
print(result[X].round(3), errors.round(3), sep="\n")
assert (abs(result[X] - truth) < 3 * errors).all()

# %%
# Cross-talk that is more than three standard errors from zero is real.
is_cross = ~np.eye(3, dtype=bool)
assert ((abs(result[X]) > 3 * errors) == (truth != 0)).all()

labels = [f"{'xyz'[i]} → {'xyz'[j]}" for i, j in np.argwhere(is_cross)]
fig, ax = plt.subplots(figsize=(6.5, 3.6), layout="constrained")
ax.errorbar(
    labels,
    result[X][is_cross],
    2 * errors[is_cross],
    fmt="o",
    capsize=4,
    label="estimate ± 2 errors",
)
ax.plot(labels, truth[is_cross], "x", label="truth")
ax.axhline(0, color="gray", linewidth=0.5)
ax.set(xlabel="direction of the load → channel", ylabel="cross-talk")
ax.legend()
plt.show()
