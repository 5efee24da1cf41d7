"""A dense oracle that shares nothing with the package.

It works in real coordinates, takes constraints as equations f(X) = 0, and solves by the SVD, with
a bracketing root finder for the radius.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import brentq


class Solution(NamedTuple):
    x: np.ndarray
    multiplier: float
    condition: float
    unique: bool


class InfeasibleError(Exception):
    pass


def flat(value):
    parts = value if isinstance(value, tuple | list) else [value]
    return np.concatenate([np.ravel(part) for part in parts])


def symmetric(X):
    return X - X.T


def solve(L, C, shape, equations=(), *, near=None, damp=0.0, radius=None, complex_=None):
    """Solve the one problem. ``L`` is a matrix or a function, and ``shape`` may list several."""
    shapes = shape if isinstance(shape, list) else [shape]
    ends = np.cumsum([int(np.prod(s)) for s in shapes])
    if complex_ is None:
        complex_ = any(
            np.iscomplexobj(v) for v in (L, flat(C), None if near is None else flat(near))
        )

    def real(value):
        v = flat(value)
        return np.concatenate([v.real, v.imag]).astype(float) if complex_ else v.real.astype(float)

    def unknown(v):
        v = v[: ends[-1]] + 1j * v[ends[-1] :] if complex_ else v
        parts = [p.reshape(s) for p, s in zip(np.split(v, ends[:-1]), shapes, strict=True)]
        return tuple(parts) if isinstance(shape, list) else parts[0]

    n = ends[-1] * (1 + complex_)

    def affine(function):
        constant = real(function(unknown(np.zeros(n))))
        return np.array([real(function(unknown(e))) - constant for e in np.eye(n)]).T, constant

    M, shift = affine(L if callable(L) else lambda X: L @ flat(X))
    near = np.zeros(n) if near is None else real(near)
    centre, Z = near, np.eye(n)
    if equations:
        E, e = affine(lambda X: [equation(X) for equation in equations])
        if len(e):
            centre = near - np.linalg.lstsq(E, E @ near + e, rcond=1e-10)[0]
            Z = null_space(E, rcond=1e-10) if abs(E).max() > 1e-12 else Z
            if np.linalg.norm(E @ centre + e) > 1e-8:
                raise InfeasibleError
    U, s, VT = np.linalg.svd(M @ Z, full_matrices=False)
    kept = s > max(1e-11 * np.linalg.norm(M, 2), 1e-13 * abs(shift).max(initial=0))
    s, beta, V = s[kept], U[:, kept].T @ (real(C) - shift - M @ centre), VT[kept].T

    def coefficients(multiplier):
        return s * beta / (s * s + multiplier)

    multiplier = damp**2
    if radius is not None:
        room = radius**2 - np.linalg.norm(centre - near) ** 2
        if room < 0:
            raise InfeasibleError
        if np.linalg.norm(coefficients(multiplier)) ** 2 > room:
            high = 2 * np.linalg.norm(s * beta) / np.sqrt(room)
            multiplier = brentq(
                lambda t: np.linalg.norm(coefficients(t)) ** 2 - room,
                multiplier,
                high,
                xtol=1e-300,
                maxiter=5000,
            )
    condition = np.linalg.norm(M, 2) / s.min() if len(s) else 1.0
    unique = multiplier > 0 or len(s) == Z.shape[1]
    return Solution(
        unknown(centre + Z @ V @ coefficients(multiplier)), multiplier, condition, unique
    )


def assert_close(actual, expected, tolerance=1e-8, floor=0.0):
    actual, expected = flat(actual), flat(expected)
    assert actual.shape == expected.shape
    assert np.linalg.norm(actual - expected) <= tolerance * max(np.linalg.norm(expected), floor)


def random(rng, shape, dtype=float):
    X = rng.standard_normal(shape)
    return (X + 1j * rng.standard_normal(shape) if np.dtype(dtype).kind == "c" else X).astype(dtype)


def matrix(rng, m, n, dtype=float, *, rank=None, condition=5.0):
    """Return a matrix with random singular vectors, and a given rank and condition."""
    k = min(m, n) if rank is None else rank
    wide = np.promote_types(dtype, float)
    U, V = (np.linalg.qr(random(rng, (rows, k), wide))[0] for rows in (m, n))
    return (U * np.geomspace(1, 1 / condition, k) @ V.conj().T).astype(dtype)
