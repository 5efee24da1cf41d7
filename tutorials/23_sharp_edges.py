r"""
Deblurring with sharp edges
===========================

Why does my restored picture ripple beside each edge? Damping asks for a small answer, and knows
nothing of edges. The *total variation* asks for flat regions, and lets them end abruptly.
"""

# %%
# The blur is that of :doc:`03_deblurring`: :math:`G = A F A^T`, plus noise.
import matplotlib.pyplot as plt
import numpy as np
from numpy.linalg import norm
from scipy.linalg import toeplitz
from skimage import data, transform

from opsolve import Discrepancy, Unknown, solve, tv

n, sigma, level = 128, 0.015, 0.005
A = toeplitz(np.exp(-0.5 * (np.arange(n) / n / sigma) ** 2)) / (n * sigma * np.sqrt(2 * np.pi))
F = transform.resize(data.camera(), (n, n))
blurred = A @ F @ A.T + level * np.random.default_rng(0).standard_normal((n, n))

# %%
# Both answers are one line. The weight of :func:`~opsolve.tv` is a small part of the noise in one
# pixel, and four digits of the cost are ample for a picture.
X, weight = Unknown((n, n)), level / 20
damped = solve(A @ X @ A.T == blurred, damp=Discrepancy(level * n))
sharp = solve(A @ X @ A.T == blurred, cost=weight * tv(X), subject_to=X >= 0, rtol=1e-4)
print(sharp.explain())

assert sharp.converged
assert sharp[X].min() >= 0
assert norm(sharp[X] - F) < 0.9 * norm(damped[X] - F)

# %%
# Look at the sky and along the coat. The lower row follows one line across each picture.
images = {"blurred": blurred, "damped": damped[X], "total variation": sharp[X]}
_, axes = plt.subplots(2, 3, layout="constrained", figsize=(9, 5), height_ratios=[3, 1.6])
for (top, bottom), (title, image) in zip(axes.T, images.items(), strict=True):
    top.imshow(image, cmap="gray", vmin=0, vmax=1)
    top.axhline(40, color="C1", linewidth=0.6)
    top.set_title(f"{title}: {norm(image - F) / norm(F):.1%} off")
    top.set_axis_off()
    bottom.plot(F[40], color="0.7", label="original")
    bottom.plot(image[40], color="C1")
    bottom.set(xlabel="pixel", ylim=(-0.1, 1.1))
axes[1, 0].legend(loc="lower right")
plt.show()
