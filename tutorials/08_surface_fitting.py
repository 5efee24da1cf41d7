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

from opsolve import GCV, Unknown, solve

Z = get_sample_data("jacksboro_fault_dem.npz")["elevation"][:200, :240].astype(float)
i, j = np.indices(Z.shape)
patches = np.any(
    [np.hypot(i - a, j - b) < 13 for a, b in ((50, 60), (140, 100), (90, 190))], axis=0
)
known = ~patches & (np.random.default_rng(0).random(Z.shape) < 0.5)
heights = np.ma.masked_array(Z, ~known)


# %%
# A tensor-product spline on a grid is :math:`A X B^T`: X holds the coefficients, and A and B hold
# the B-splines' values along each axis. They are sparse.
def splines(points, count):
    knots = (np.arange(count + 4) - 3) / (count - 3) * points
    return BSpline.design_matrix(np.arange(points), knots, 3)


A, B = splines(200, 70), splines(240, 84)
X = Unknown((70, 84))

# %%
# The masked points are left out of the fit. Then nothing determines the coefficients inside a
# patch, so a *penalty* asks for small second differences along both axes.
# :class:`~opsolve.GCV` chooses its weight from the data. It favours points that lie near
# others, so inside a patch a heavier weight would do better.
bends = [np.diff(X, 2, axis=axis) for axis in (0, 1)]
result = solve(A @ X @ B.T == heights, penalty=bends, damp=GCV())
print(f"damp = {result.multiplier**0.5:.2g}")
fitted = result[A @ X @ B.T]

scattered, inside = (np.sqrt(np.mean((fitted - Z)[at] ** 2)) for at in (~known & ~patches, patches))
print(f"the terrain varies by {Z.std():.0f} m")
print(f"error at the hidden points: {scattered:.0f} m, and inside the patches: {inside:.0f} m")
assert result.converged and scattered < 0.1 * Z.std() and inside < 0.6 * Z.std()

fig, axes = plt.subplots(1, 3, figsize=(10, 2.9), layout="constrained")
images = {"the data": heights, "the fit": fitted, "the terrain": Z}
for ax, (title, image) in zip(axes, images.items(), strict=True):
    shown = ax.imshow(image, vmin=Z.min(), vmax=Z.max(), interpolation="nearest")
    ax.set_title(title)
    ax.set_axis_off()
fig.colorbar(shown, ax=axes, label="elevation (m)")
plt.show()
