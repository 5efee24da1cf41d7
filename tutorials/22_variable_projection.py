r"""
Fitting a model that is partly linear
=====================================

A flash excites three dyes, and a spectrometer records their glow as it fades. Each dye has an
unknown lifetime and spectrum. How do I fit them all, without a search over hundreds of numbers?
"""

# %%
# The data Y have a row for each time and a column for each wavelength. The model is Y ≈ D(τ) S.
# Each column of D is a decay exp(−t/τ), and each row of S is a spectrum.
import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import approx_fprime, least_squares

from opsolve import Sandwich, pinv

times, wavelengths = np.linspace(0, 20, 200)[:, None], np.linspace(450, 700, 100)
lifetimes = np.array([0.6, 2.0, 7.0])
spectra = np.exp(-(((wavelengths - np.array([[520], [570], [620]])) / 35) ** 2))
Y = np.exp(-times / lifetimes) @ spectra + np.random.default_rng(0).normal(0, 0.01, (200, 100))


# %%
# For given lifetimes the model is a linear operator L on S, and the best spectra are L⁺ Y. So only
# the three lifetimes are left to search for. That is *variable projection* (Golub and Pereyra,
# 1973). Their logarithms keep them positive.
def linear_fit(logarithms):
    D = np.exp(-times / np.exp(logarithms))
    L = Sandwich(D, np.eye(len(wavelengths)))
    inverse = pinv(L)
    S = inverse.apply(Y)
    return D, L, inverse, S, L.apply(S) - Y


def residual(logarithms):
    return linear_fit(logarithms)[-1].ravel()


# %%
# If L changes by dL, the residual R changes by (I − L L⁺) dL S − (L⁺)ᴴ dLᴴ R. So each column of the
# Jacobian takes one product with `~opsolve.pinv` and one with its adjoint, on the same factors.
def jacobian(logarithms):
    D, L, inverse, S, R = linear_fit(logarithms)
    columns = []
    for slopes in np.diag(np.exp(-logarithms)):
        dD = D * times * slopes  # only one dye's decay changes
        change = dD @ S - L.apply(inverse.apply(dD @ S)) - inverse.apply_adjoint(dD.T @ R)
        columns.append(change.ravel())
    return np.transpose(columns)


start = np.log([0.1, 1.0, 30.0])
fit = least_squares(residual, start, jacobian)
found, S = np.exp(fit.x), linear_fit(fit.x)[3]
print(found.round(3), "after", fit.nfev, "evaluations")

# %%
# The Jacobian agrees with differences, the lifetimes come back, and what is left is the noise.
assert np.allclose(jacobian(start), approx_fprime(start, residual), atol=1e-5)
assert np.allclose(found, lifetimes, rtol=0.02)
assert np.isclose(fit.fun.std(), 0.01, rtol=0.03)

fig, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
shown = [28, 48, 68]
for k, model in zip(shown, (Y.ravel() + fit.fun).reshape(Y.shape).T[shown], strict=True):
    left.plot(times, Y[:, k], ".", color="0.65", markersize=3)
    left.plot(times, model, label=f"{wavelengths[k]:.0f} nm")
left.legend()
left.set(xlabel="time (ns)", ylabel="glow", title="Data and fit at three wavelengths")
right.plot(wavelengths, S.T, label=[f"{each:.2f} ns" for each in found])
right.plot(wavelengths, spectra.T, "k:", linewidth=1, label=["true", None, None])
right.set(xlabel="wavelength (nm)", xlim=(450, 740), title="The spectrum of each lifetime")
right.legend()
plt.show()
