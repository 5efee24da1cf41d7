"""The picture on the page on structures."""

import matplotlib.pyplot as plt
import numpy as np

import opsolve as ops
from opsolve.plotting import plot_structure

shown = {
    "Symmetric, Hermitian": ops.Symmetric(),
    "SkewSymmetric": ops.SkewSymmetric(),
    "Toeplitz": ops.Toeplitz(),
    "Hankel": ops.Hankel(),
    "Circulant": ops.Circulant(),
    "Centrosymmetric": ops.Centrosymmetric(),
    "Persymmetric": ops.Persymmetric(),
    "Diagonal": ops.Diagonal(),
    "Banded(1, 2)": ops.Banded(1, 2),
    "Pattern": ops.Pattern(np.random.default_rng(0).random((5, 5)) < 0.5),
    "Fixed": ops.Fixed(np.s_[:2, :2], 1),
    "Symmetric & Banded\n& Fixed": ops.Symmetric() & ops.Banded(1, 1) & ops.Fixed((0, 0), 2),
}
figure, axes = plt.subplots(3, 4, figsize=(8, 6.9), layout="constrained")
for ax, (title, structure) in zip(axes.flat, shown.items(), strict=True):
    plot_structure(structure, (5, 5), ax=ax)
    legend = ax.get_legend()
    legend.remove()
    ax.set(title=title, xticks=[], yticks=[], xlabel="", ylabel="")
labels = [text.get_text() for text in legend.get_texts()]
figure.legend(legend.legend_handles, labels, loc="outside lower center", ncols=4)
