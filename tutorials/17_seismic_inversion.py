r"""
PyLops operators at the speed of matrices
=========================================

A seismic section shows where the rock changes, blurred by the source's wavelet. PyLops has the
operator for that. How do I get the rock itself back, and quickly?
"""

# %%
# The unknown is the logarithm of the acoustic impedance, at 300 depths under 200 stations. The
# layers here are made up, and folded.
import matplotlib.pyplot as plt
import numpy as np
import pylops
from numpy.linalg import norm
from scipy.ndimage import gaussian_filter
from scipy.sparse.linalg import cg

from opsolve import Hadamard, Unknown, asoperator, block, pinv, solve

shape, rng = (300, 200), np.random.default_rng(0)
depth, station = np.indices(shape)
layers = 8 + np.cumsum(rng.normal(0.01, 0.06, 40))
truth = layers[((depth + 25 + 20 * np.sin(station / 35)) // 11).astype(int)]

wavelet = pylops.utils.wavelets.ricker(np.arange(31) * 0.004, 20)[0]
modelling = asoperator(pylops.avo.poststack.PoststackLinearModelling(wavelet, 300, spatdims=200))
section = modelling.apply(truth) + 0.005 * rng.standard_normal(shape)

# %%
# The wavelet hides slow changes, so those come from a smooth background, as a well would give it.
# A second equation asks neighbouring stations to agree. It mixes a PyLops operator with NumPy.
background, M = gaussian_filter(truth, 15), Unknown(shape)
bending = 0.5 * np.diff(M, 2, axis=1)
result = solve([modelling.apply(M) == section, bending == 0], damp=0.05, near={M: background})
print(result.method)
assert result.method.startswith("direct")
assert norm(result.x - truth) < 0.7 * norm(background - truth)

# %%
# That took no iteration. opsolve applied the operator to a few arrays, saw that it acts down each
# trace alone, and found its matrix. It then checked the answer on PyLops's own code.
#
# A solve as a preconditioner
# ---------------------------
# Say that some data are poor, and get a third of the weight. To use a solver of your own for that,
# precondition it with the problem that has no weights. :func:`~opsolve.pinv` is that solve as an
# operator P, and P Pᴴ inverts its normal equations.
weights = np.where(rng.random(shape) < 0.2, 1 / 3, 1)
penalties = [[bending.operator()], [(0.05 * M).operator()]]
weighted = block([[Hadamard(weights) @ modelling], *penalties])
P = pinv(block([[modelling], *penalties]))

rhs = modelling.H @ (weights**2 * (section - modelling.apply(background))).ravel()
histories = {"plain": [], "with pinv": []}
normal = weighted.H @ weighted
for history, preconditioner in zip(histories.values(), (None, P @ P.H), strict=True):
    change = cg(
        normal,
        rhs,
        M=preconditioner,
        rtol=1e-5,
        maxiter=60,
        callback=lambda x, history=history: history.append(norm(normal @ x - rhs) / norm(rhs)),
    )[0]
assert histories["with pinv"][-1] < 1e-5 < histories["plain"][-1]

fig, axes = plt.subplots(2, 2, figsize=(8, 6.4), layout="constrained")
pictures = {"the section": section, "the rock": truth, "from solve": result.x}
for ax, (title, picture) in zip(axes.flat, pictures.items(), strict=False):
    limits = {} if picture is section else {"vmin": truth.min(), "vmax": truth.max()}
    ax.imshow(picture, aspect="auto", cmap="viridis" if limits else "gray", **limits)
    ax.set(title=title, xticks=[], yticks=[])
for label, history in histories.items():
    axes[1, 1].semilogy(history, label=label)
axes[1, 1].set(title="SciPy's cg, with weights", xlabel="step", ylabel="residual")
axes[1, 1].legend()
plt.show()
