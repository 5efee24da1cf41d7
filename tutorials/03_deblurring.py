r"""
Deblurring a photograph
=======================

How do I undo a blur without drowning in noise? :cite:t:`xu2013` gave a method for
:math:`AXB \approx C` with a bound on X. This is their Example 18, on photographs that come with
scikit-image.
"""

# %%
# A Gaussian blur acts on the columns and then on the rows: :math:`G = A F A^T`, plus noise.
import matplotlib.pyplot as plt
import numpy as np
from numpy.linalg import norm
from scipy.linalg import toeplitz
from skimage import data, transform

from opsolve import GCV, Discrepancy, LCurve, Sandwich, Unknown, lstsq, prepare, solve

n, sigma, rng = 256, 0.01, np.random.default_rng(0)
A = toeplitz(np.exp(-0.5 * (np.arange(n) / n / sigma) ** 2)) / (n * sigma * np.sqrt(2 * np.pi))
blur = Sandwich(A, A.T)

F = transform.resize(data.camera(), (n, n))
noise = 1e-3 * norm(F) / n * rng.standard_normal((n, n))  # 0.1 %
blurred = blur.apply(F) + noise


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
print(f"‖X‖ / ‖F‖ = {norm(lstsq(blur, blurred).x) / norm(F):.0e}")

# %%
# *Damping* holds that back, and :class:`~opsolve.GCV` chooses how much from the data alone.
X = Unknown((n, n))
sharpened = solve(A @ X @ A.T == blurred, damp=GCV())
assert norm(sharpened[X] - F) < 0.8 * norm(blurred - F)

# %%
# By a radius, or by a rule
# -------------------------
# With the operator, :func:`~opsolve.lstsq` does the same. The paper bounds :math:`\|X\|` by
# :math:`\|F\|`, which one rarely knows. :class:`~opsolve.Discrepancy` needs only the noise level,
# and :class:`~opsolve.LCurve` needs nothing.
results = {
    "radius": lstsq(blur, blurred, radius=norm(F)),
    "Discrepancy": lstsq(blur, blurred, damp=Discrepancy(norm(noise))),
    "GCV": sharpened,
    "LCurve": lstsq(blur, blurred, damp=LCurve()),
}
for name, result in results.items():
    print(f"{name:12} damp = {result.multiplier**0.5:.1e}")
assert norm(results["Discrepancy"].x - F) < 0.6 * norm(blurred - F)
show({"original": F, "blurred": blurred} | {name: r.x for name, r in results.items()}, F, 3)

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
