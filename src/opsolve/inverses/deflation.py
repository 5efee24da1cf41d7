"""The pseudoinverse of a square operator with a small null space, by deflation (Chan, 1984).

A factorisation of a singular L is the exact one of a regular neighbour F, whose inverse is huge
along the null spaces alone. So inverse iteration finds those at once: V on the right, and U on the
left. Then L⁺ = (1 − V Vᴴ) F⁻¹ (1 − U Uᴴ), to within the rounding errors of a regular solve.
"""

from __future__ import annotations

import numpy as np

from .._arrays import Array, Function, quotients
from ..forms.balancing import spread
from ..forms.sizes import Sizes
from ..krylov.gram_schmidt import project_out
from ..krylov.space import Map, norm
from .base import Factorization
from .regularity import unit_noise

#: The largest null space that is sought. A free body in space has six motions.
_MAX_NULLITY = 8
#: The rank is judged in the norm, with unit rows. So the columns may differ by only this factor.
_COLUMN_SPREAD = 1e4
#: The image of a null vector is at most this many roundings.
_ROUNDINGS = 8
#: What is left counts as regular if rounding changes its solutions by at most this part.
_REGULAR = 1e-4
#: The chance that a random vector has so little of a given null vector.
_RISK = 1e-5


def deflated(near: Factorization, L: Map, sizes: Sizes, eps: float) -> Factorization | None:
    """Return L⁺ from a neighbour's inverse, if a wide gap sets a few null vectors apart."""
    rows = sizes.rows(None)
    if spread(sizes.columns(None)) > _COLUMN_SPREAD:
        return None
    noise = unit_noise(len(rows))
    U = V = np.zeros((0, len(rows)))
    while len(V) < _MAX_NULLITY:
        v = _beyond(V, near.solve(unit_noise(len(rows), float, 60 + len(V))))
        u = _beyond(U, near.adjoint(v))
        U, V = np.vstack([U, u]), np.vstack([V, _beyond(V, near.solve(u))])
        solve, adjoint = _between(U, near.solve, V), _between(V, near.adjoint, U)
        inverse_norm = norm(solve(noise))
        if inverse_norm * rows.max() * eps < _REGULAR and _recovers(solve, L, V, noise):
            break
    else:
        return None
    # One correction removes the difference between the neighbour's null vectors and those of L.
    U = _orthonormal([u - adjoint(L.adjoint(u)) for u in U])
    V = _orthonormal([v - solve(L.forward(v)) for v in V])
    if not (_are_null(V, L.forward, sizes, eps) and _are_null(U, L.adjoint, sizes.T, eps)):
        return None
    solve, adjoint = _between(U, near.solve, V), _between(V, near.adjoint, U)
    return Factorization(near.name, solve, adjoint, unique=False, inverse_norm=inverse_norm)


def _recovers(solve: Function, L: Map, V: Array, y: Array) -> bool:
    """Tell whether corrections recover a random vector beyond V, so that no null vector is left."""
    y = project_out(V, y)
    for _ in range(2):
        y = project_out(V, y - solve(L.forward(y)))
    return norm(y) < _RISK


def _beyond(Q: Array, x: Array) -> Array:
    return (y := project_out(Q, x)) / norm(y)


def _between(first: Array, function: Function, last: Array) -> Function:
    return lambda b: project_out(last, function(project_out(first, b)))


def _orthonormal(vectors: list[Array]) -> Array:
    return np.linalg.qr(np.transpose(vectors))[0].T


def _are_null(Q: Array, product: Function, sizes: Sizes, eps: float) -> bool:
    """Tell whether rounding each entry of the operator could account for these vectors' images."""
    level = len(Q[0]) ** -0.5
    bounds = sizes.rows(abs(Q) + level)
    images = quotients(np.array([product(q) for q in Q]), bounds)
    return bool(np.linalg.norm(images, axis=1).max() * level <= _ROUNDINGS * eps)
