r"""
Stars and minerals: nothing is negative
=======================================

Light and matter come in amounts that are not negative. How much does it help to say so?
"""

# %%
# Separating stars
# ----------------
# A telescope blurs each star over several pixels, :math:`G = A F A^T`, and adds noise.
import matplotlib.pyplot as plt
import numpy as np
from numpy.linalg import norm

from opsolve import Unknown, solve

n, rng = 64, np.random.default_rng(0)
A = np.exp(-(np.subtract.outer(np.arange(n), np.arange(n)) ** 2) / 8) / np.sqrt(8 * np.pi)
stars = (rng.random((n, n)) < 0.012) * rng.uniform(0.3, 1, (n, n))
picture = A @ stars @ A.T + 2e-4 * rng.standard_normal((n, n))

# %%
# Damping alone leaves a ring of negative light around each star. The bound removes the rings, and
# with them most of the blur.
F = Unknown((n, n))
damped = solve(A @ F @ A.T == picture, damp=3e-3)[F]
bounded = solve(A @ F @ A.T == picture, damp=3e-3, subject_to=F >= 0)[F]
assert bounded.min() == 0 and norm(bounded - stars) < norm(damped - stars) / 2

_, axes = plt.subplots(1, 4, figsize=(10, 2.9), layout="constrained")
images = {"the stars": stars, "the picture": picture, "damped": damped, "and F ≥ 0": bounded}
for ax, (title, image) in zip(axes, images.items(), strict=True):
    ax.imshow(image, cmap="RdGy_r", vmin=-image.max() / 2, vmax=image.max() / 2)
    ax.set(title=title, xticks=[], yticks=[])

# %%
# Unmixing spectra
# ----------------
# A satellite measures 40 wavelengths at each pixel. Each pixel is a mixture of four minerals whose
# spectra we know. The shares are not negative, and they sum to 1. That is one small problem for
# each of 10,000 pixels, and opsolve solves them together.
wavelengths = np.linspace(0, 1, 40)[:, None]
spectra = 1 - 0.6 * np.exp(-(((wavelengths - [0.35, 0.45, 0.55, 0.65]) / 0.2) ** 2))
x, y = np.mgrid[-1:1:100j, -1:1:100j]
deposits = np.maximum([x + y, -x - y, 1 - 4 * (x**2 + y**2), np.sin(5 * (x - y))], 0) + 1e-9
truth = (deposits / deposits.sum(axis=0)).reshape(4, -1)
pixels = spectra @ truth + 0.02 * rng.standard_normal((40, 10_000))

X = Unknown(truth.shape)
free = solve(spectra @ X == pixels)[X]
shares = solve(spectra @ X == pixels, subject_to=[X >= 0, X.sum(axis=0) == 1])[X]
assert shares.min() == 0 and np.allclose(shares.sum(axis=0), 1)
assert norm(shares - truth) < 0.6 * norm(free - truth)

fig, axes = plt.subplots(1, 3, figsize=(9, 3), layout="constrained")
maps = {"the third mineral": truth, "without constraints": free, "with them": shares}
for ax, (title, found) in zip(axes, maps.items(), strict=True):
    image = ax.imshow(found[2].reshape(100, 100), vmin=-0.2, vmax=1.2)
    ax.set(title=title, xticks=[], yticks=[])
fig.colorbar(image, label="share")
plt.show()
