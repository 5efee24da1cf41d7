r"""
Deblurring a photograph
=======================

How do I undo a blur without drowning in noise? This is Example 18 of :cite:t:`xu2013`, on
photographs that come with scikit-image.
"""

# %%
# A Gaussian blur acts on the columns and then on the rows: :math:`G = A F A^T`, plus noise.
import matplotlib.pyplot as plt
import numpy as np
from numpy.linalg import norm
from scipy.linalg import toeplitz
from skimage import data, transform

from opsolve import GCV, Discrepancy, LCurve, Sandwich, lstsq, prepare

n, sigma, rng = 256, 0.01, np.random.default_rng(0)
A = toeplitz(np.exp(-0.5 * (np.arange(n) / n / sigma) ** 2)) / (n * sigma * np.sqrt(2 * np.pi))
blur = Sandwich(A, A.T)

F = transform.resize(data.camera(), (n, n))
noise = 1e-3 * norm(F) / n * rng.standard_normal((n, n))  # 0.1 %
G = blur.apply(F) + noise


def show(images, truth, columns):
    _, axes = plt.subplots(
        len(images) // columns,
        columns,
        layout="constrained",
        figsize=(9, len(images) // columns * (9 / columns + 0.3)),
    )
    for ax, (title, image) in zip(axes.flat, images.items(), strict=True):
        ax.imshow(image.clip(0, 1), cmap="gray", vmin=0, vmax=1)
        ax.set_title(
            title if image is truth else f"{title}: {norm(image - truth) / norm(truth):.1%} off"
        )
        ax.set_axis_off()


# %%
# The blur all but erases fine detail, so its inverse magnifies the noise there without limit. The
# plain least-squares answer is correct, and useless.
print(f"‖X‖ / ‖F‖ = {norm(lstsq(blur, G).x) / norm(F):.0e}")

# %%
# By a radius, or by a rule
# -------------------------
# The paper bounds :math:`\|X\|` by :math:`\|F\|`, which one rarely knows. A rule picks the damping
# from the data instead: :class:`~opsolve.Discrepancy` if you know the noise level, and otherwise
# :class:`~opsolve.GCV` or :class:`~opsolve.LCurve`.
results = {
    "radius": lstsq(blur, G, radius=norm(F)),
    "Discrepancy": lstsq(blur, G, damp=Discrepancy(norm(noise))),
    "GCV": lstsq(blur, G, damp=GCV()),
    "LCurve": lstsq(blur, G, damp=LCurve()),
}
for name, result in results.items():
    print(f"{name:12} damp = {result.multiplier**0.5:.1e}")
assert norm(results["Discrepancy"].x - F) < 0.6 * norm(G - F)
show({"original": F, "blurred": G} | {name: r.x for name, r in results.items()}, F, 3)

# %%
# In colour
# ---------
# The three channels share the blur, so :func:`~opsolve.prepare` decomposes it once.
colour = transform.resize(data.astronaut(), (n, n))
blurred = np.dstack([blur.apply(channel) for channel in colour.transpose(2, 0, 1)])
blurred += 5e-4 * rng.standard_normal(blurred.shape)

solver = prepare(blur)
restored = np.dstack([solver(channel, damp=GCV()).x for channel in blurred.transpose(2, 0, 1)])
assert norm(restored - colour) < 0.6 * norm(blurred - colour)
show({"original": colour, "blurred": blurred, "restored": restored}, colour, 3)
plt.show()
