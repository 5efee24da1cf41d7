r"""
A smooth surface through data with holes
========================================

How do I fit a surface to gridded data of which much is missing? The data are the elevations around
the Jacksboro fault in Tennessee that come with Matplotlib.
"""

# %%
# Hide three large patches, and half of the other points.
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.cbook import get_sample_data
from scipy.interpolate import BSpline

from opsolve import Unknown, solve

Z = get_sample_data("jacksboro_fault_dem.npz")["elevation"][:200, :240].astype(float)
i, j = np.indices(Z.shape)
patches = np.any(
    [np.hypot(i - a, j - b) < 13 for a, b in ((50, 60), (140, 100), (90, 190))], axis=0
)
known = ~patches & (np.random.default_rng(0).random(Z.shape) < 0.5)
data = np.where(known, Z, 0)  # the holes hold zeros, not NaN


# %%
# A tensor-product spline on a grid is :math:`A X B^T`: X holds the coefficients, and A and B hold
# the B-splines' values along each axis. They are sparse.
def splines(points, count):
    knots = (np.arange(count + 4) - 3) / (count - 3) * points
    return BSpline.design_matrix(np.arange(points), knots, 3)


A, B = splines(200, 70), splines(240, 84)
X = Unknown((70, 84))
surface = A @ X @ B.T

# %%
# Multiplying by the mask drops the missing points from the fit. Then nothing determines the
# coefficients inside a patch, so two more equations ask for small second differences:
#
# .. math:: \|W \circ (AXB^T - Z)\|^2 + \mu^2 \|D_1 X\|^2 + \mu^2 \|X D_2^T\|^2 .
smooth = [0.05 * np.diff(X, 2, axis=axis) == 0 for axis in (0, 1)]
result = solve([known * surface == data, *smooth])
fitted = result[surface]

scattered, inside = (np.sqrt(np.mean((fitted - Z)[at] ** 2)) for at in (~known & ~patches, patches))
print(f"the terrain varies by {Z.std():.0f} m")
print(f"error at the hidden points: {scattered:.0f} m, and inside the patches: {inside:.0f} m")
assert result.converged and scattered < 0.1 * Z.std() and inside < 0.6 * Z.std()

fig, axes = plt.subplots(1, 3, figsize=(10, 2.9), layout="constrained")
images = {"the data": np.where(known, Z, np.nan), "the fit": fitted, "the terrain": Z}
for ax, (title, image) in zip(axes, images.items(), strict=True):
    shown = ax.imshow(image, vmin=Z.min(), vmax=Z.max(), interpolation="nearest")
    ax.set_title(title)
    ax.set_axis_off()
fig.colorbar(shown, ax=axes, label="elevation (m)")
plt.show()
