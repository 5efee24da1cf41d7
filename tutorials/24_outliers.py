r"""
A fit that ignores outliers
===========================

A few of my readings are wild. How do I keep them from spoiling the fit? A square lets a far
outlier pull without limit. Under Huber's cost, none pulls harder than a reading at the threshold.
"""

# %%
# A smooth surface :math:`A X B^T` is measured on a grid. One reading in twelve is far too high.
import matplotlib.pyplot as plt
import numpy as np
from numpy.linalg import norm
from numpy.polynomial.legendre import legvander

from opsolve import Unknown, huber, solve

rng, noise = np.random.default_rng(0), 0.05
A, B = legvander(np.linspace(-1, 1, 50), 5), legvander(np.linspace(-1, 1, 60), 5)
surface = A @ (rng.standard_normal((6, 6)) / 4) @ B.T
is_wild = rng.random(surface.shape) < 1 / 12
readings = surface + noise * rng.standard_normal(surface.shape)
readings[is_wild] += rng.uniform(1, 10, is_wild.sum())

# %%
# :func:`~opsolve.huber` takes the place of the equation. Its threshold is a little above the noise.
X, threshold = Unknown((6, 6)), 1.5 * noise
plain = solve(A @ X @ B.T == readings)
robust = solve(cost=huber(A @ X @ B.T - readings, threshold))

fit = A @ X @ B.T
errors = [norm(result[fit] - surface) / norm(surface) for result in (plain, robust)]
print(f"plain: {errors[0]:.0%} off; robust: {errors[1]:.1%} off")
assert errors[1] < errors[0] / 20

# %%
# The robust fit's residuals then name the outliers, every one of them.
suspects = abs(robust[fit] - readings) > 6 * noise
assert (suspects == is_wild).all()

images = {"true": surface, "readings": readings, "squares": plain[fit], "huber": robust[fit]}
figure, axes = plt.subplots(1, 4, layout="constrained", figsize=(9, 2.2))
for ax, (title, image) in zip(axes, images.items(), strict=True):
    shown = ax.imshow(image, cmap="RdBu_r", vmin=-1.5, vmax=1.5)
    ax.set_title(title)
    ax.set_axis_off()
figure.colorbar(shown, ax=axes, shrink=0.8)
plt.show()
