"""The picture on the front page: ``python examples/front_page.py docs/_static/front.png``."""

import sys

import numpy as np
import papers
from matplotlib.figure import Figure

from opsolve import GCV, Unknown, solve

A, _, blurred, _ = papers.blurred()
X = Unknown(blurred.shape)
photograph = solve(A @ X @ A.T == blurred, damp=GCV())[X]

n, rng = 64, np.random.default_rng(0)
A = np.exp(-(np.subtract.outer(np.arange(n), np.arange(n)) ** 2) / 8) / np.sqrt(8 * np.pi)
sky = A @ ((rng.random((n, n)) < 0.012) * rng.uniform(0.3, 1, (n, n))) @ A.T
sky += 2e-4 * rng.standard_normal((n, n))
X = Unknown(sky.shape)
stars = solve(A @ X @ A.T == sky, subject_to=X >= 0)[X]

figure = Figure(figsize=(12, 3.4), layout="constrained")
panels = [
    ("blurred and noisy", blurred, "gray", 1),
    ("with damp=GCV()", photograph, "gray", 1),
    ("stars through a telescope", sky, "magma", sky.max()),
    ("with subject_to=X >= 0", stars, "magma", 0.6),
]
for ax, (title, image, colours, brightest) in zip(figure.subplots(1, 4), panels, strict=True):
    ax.imshow(image, cmap=colours, vmin=0, vmax=brightest)
    ax.set_title(title)
    ax.set_axis_off()
figure.savefig(sys.argv[1], dpi=90)
