r"""
Handing operators to SciPy, PyLops and PyProximal
=================================================

opsolve does not do sparsity or total variation. How do I use its operators with the libraries that
do?
"""

# %%
# Just pass them. Every operator is a ``LinearOperator`` of SciPy and of PyLops, on vectors that
# are flattened row by row.
import matplotlib.pyplot as plt
import numpy as np
import pylops
import pyproximal
from numpy.linalg import norm
from scipy.linalg import toeplitz
from scipy.optimize import lsq_linear
from scipy.sparse.linalg import cg, lsmr, svds

from opsolve import Sandwich, lstsq

n, rng = 48, np.random.default_rng(0)
A = toeplitz(np.exp(-0.5 * (np.arange(n) / 1.5) ** 2))
A /= norm(A, 2)
blur = Sandwich(A, A.T)

stars, blocks = np.zeros((2, n, n))
stars.flat[rng.choice(n * n, 25, replace=False)] = 1
blocks[8:24, 6:28], blocks[18:40, 22:40] = 0.5, 1
b_stars, b_blocks = (blur @ X.ravel() + 1e-3 * rng.standard_normal(n * n) for X in (stars, blocks))

# %%
# SciPy
# -----
# ``lsmr``, and ``cg`` on the normal equations, give the damped answer that ``lstsq`` gives.
damped = lstsq(blur, b_stars, damp=0.02).x
normal = blur.H @ blur + 0.02**2 * Sandwich(None, None, dims=(n, n))
for x in (
    lsmr(blur, b_stars, damp=0.02, atol=1e-12, btol=1e-12)[0],
    cg(normal, blur.H @ b_stars, rtol=1e-12)[0],
):
    assert np.allclose(x, damped.ravel(), atol=1e-7)

# %%
# ``svds`` finds the operator's norm, and ``lsq_linear`` imposes bounds.
assert np.allclose(svds(blur, k=1, return_singular_vectors=False), 1)
bounded = lsq_linear(blur, b_stars, bounds=(0, np.inf), max_iter=25, lsmr_maxiter=100).x

# %%
# PyLops and PyProximal
# ---------------------
# FISTA favours few nonzeros, which suits the stars.
sparse = pylops.fista(blur, b_stars, niter=1500, eps=1e-3, alpha=1)[0]

# %%
# A projected gradient method keeps the image non-negative.
positive = pyproximal.optimization.primal.ProximalGradient(
    pyproximal.L2(Op=blur, b=b_stars),
    pyproximal.Box(0, np.inf),
    np.zeros(n * n),
    tau=1,
    niter=1500,
    acceleration="fista",
)

# %%
# Total variation favours few edges, which suits the blocks.
differences = [pylops.FirstDerivative((n, n), axis=axis, kind="forward") for axis in (0, 1)]
flat = pylops.splitbregman(
    blur,
    b_blocks,
    differences,
    niter_outer=40,
    niter_inner=2,
    mu=100,
    epsRL1s=[0.2, 0.2],
    iter_lim=20,
)[0]

answers = {
    "damped": (damped, stars),
    "lsq_linear, x ≥ 0": (bounded, stars),
    "FISTA": (sparse, stars),
    "PyProximal, x ≥ 0": (positive, stars),
    "blocks, damped": (lstsq(blur, b_blocks, damp=0.02).x, blocks),
    "blocks, total variation": (flat, blocks),
}
errors = [norm(x.reshape(n, n) - truth) / norm(truth) for x, truth in answers.values()]
assert max(errors[1:4]) < errors[0] and errors[5] < errors[4]

fig, axes = plt.subplots(2, 3, figsize=(9, 6.4), layout="constrained")
for ax, (title, (x, _)), error in zip(axes.flat, answers.items(), errors, strict=True):
    ax.imshow(x.reshape(n, n), cmap="magma", vmin=0, vmax=1)
    ax.set_title(f"{title}: {error:.1%} off")
    ax.set_axis_off()
plt.show()
