"""Choosing the shifts of ADI from the residual itself, with no knowledge of the spectrum.

An eigenvalue of a pencil is a point p = (p₁, p₂), with M₁ v : M₂ v = p₁ : p₂. A step with the
left point a and the right point b multiplies the residual's part at the left eigenvalue p by

    (a₂ p₁ − a₁ p₂) / (b₁ p₁ + b₂ p₂),

and likewise on the right. Projecting each pencil on the latest directions gives a few eigenvalues,
and the residual's size at each. The shifts are those that shrink this model most for their cost.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.linalg

from .._arrays import TINY, Array, max_norm
from .equation import Pencil

Point: TypeAlias = tuple[complex, complex]
#: A point for each side.
Shift: TypeAlias = tuple[Point, Point]


def conjugate(point: Point) -> Point:
    """Return the conjugate point."""
    return point[0].conjugate(), point[1].conjugate()


class Ritz(NamedTuple):
    """Approximate eigenvalues, one to a row, and the squared size of the residual at each."""

    points: Array
    weights: Array


def ritz(pencil: Pencil, directions: Array, residual: Array) -> Ritz:
    """Project a pencil on some directions."""
    Q = np.linalg.qr(directions)[0]
    H1, H2 = (Q.conj().T @ (M @ Q) for M in pencil)
    scales = np.array([[max_norm(H1) or 1], [max_norm(H2) or 1]])
    H1, H2 = H1 / scales[0], H2 / scales[1]
    points, vectors = scipy.linalg.eig(H1, H2, homogeneous_eigvals=True)
    # Each eigenvector's image under the pencil is a direction in which the residual can lie.
    basis = H1 @ vectors * points[0].conj() + H2 @ vectors * points[1].conj()
    basis /= np.maximum(np.linalg.norm(basis, axis=0), TINY)
    parts = np.linalg.lstsq(basis, Q.conj().T @ residual, rcond=1e-8)[0]
    points = (points * scales).T
    is_valid = np.isfinite(points).all(axis=1) & points.any(axis=1)
    weights = (abs(parts) ** 2).sum(axis=1)
    return Ritz(_normalized(points[is_valid]), (weights + 1e-6 * weights.mean() + TINY)[is_valid])


def _normalized(points: Array) -> Array:
    """Scale the larger coordinate to 1, and take a point that is nearly real for real."""
    larger = np.take_along_axis(points, abs(points).argmax(axis=1)[:, None], 1)
    points = points / larger
    return np.where(abs(points.imag) <= 1e-6 * abs(points), points.real, points)


def pooled(models: Sequence[Ritz], sign: float) -> Ritz:
    """Join the left model and the mirror image of any right one, in the half plane of this sign.

    The true eigenvalues p₁ / p₂ lie there, but a projection may put some outside.
    """
    points = np.vstack([models[0].points, *(mirrored(each.points) for each in models[1:])])
    first, second = points.T
    is_outside = sign * (first * second.conj()).real < 0
    reflections = np.column_stack([-first.conj(), second.conj()])
    weights = np.concatenate([each.weights / each.weights.sum() for each in models])
    return Ritz(np.where(is_outside[:, None], reflections, points), weights)


def mirrored(points: Array) -> Array:
    """Return the right eigenvalues of Lyapunov's equation, given the left ones."""
    return points[..., ::-1].conj()


def _gains(points: Array, zeros: Array, poles: Array, *, paired: bool) -> Array:
    """Return the squared factor at each eigenvalue (last axis), for each shift."""
    gains = abs((zeros[:, ::-1] * [1, -1]) @ points.T) ** 2 / (abs(poles @ points.T) ** 2 + TINY)
    if not paired:
        return gains
    twice = gains * _gains(points, zeros.conj(), poles.conj(), paired=False)
    return np.where(np.iscomplex(np.hstack([zeros, poles])).any(axis=1)[:, None], twice, gains)


def greedy(
    left: Ritz,
    right: Ritz | None,
    cached: Sequence[Shift],
    new_cost: float,
    *,
    paired: bool,
) -> Iterator[Shift]:
    """Yield the next shifts. Without a right side, it mirrors the left.

    A shift that is not ``cached`` costs this many steps more, to factorise. If they are
    ``paired``, a complex one is followed by its conjugate.
    """
    if right is None:
        a, b = left.points, mirrored(left.points)
    else:
        best_left, best_right = (
            side.points[np.argsort(-side.weights)[:24]] for side in (left, right)
        )
        a, b = np.repeat(best_left, len(best_right), 0), np.tile(best_right, (len(best_left), 1))
    shifts = [*cached, *zip(map(tuple, a.tolist()), map(tuple, b.tolist()), strict=True)]
    a, b = np.array(shifts).transpose(1, 0, 2)
    sides = [(left.weights, _gains(left.points, a, b, paired=paired))]
    if right is not None:
        sides.append((right.weights, _gains(right.points, b, a, paired=paired)))
    steps = np.where(np.iscomplex(np.hstack([a, b])).any(axis=1) & paired, 3.0, 1.0)
    is_new = np.array([shift not in cached for shift in shifts])
    while True:
        shrinkage = sum(np.log(gains @ (w / w.sum()) + TINY) for w, gains in sides)
        # The model is too rough to promise more than a hundredfold gain.
        merit = np.minimum(-np.nan_to_num(shrinkage, nan=np.inf), 9) / (
            steps * (1 + is_new * new_cost)
        )
        best = int(np.argmax(merit))
        yield shifts[best]
        is_new[best] = False
        sides = [(w / w.sum() * np.maximum(gains[best], 1e-4), gains) for w, gains in sides]
