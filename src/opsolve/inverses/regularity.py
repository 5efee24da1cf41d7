"""Telling a regular square operator from a singular one, where the norm cannot."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import DTypeLike

from .._arrays import Array, Function
from ..forms.balancing import spread
from ..forms.form import Form
from ..forms.sizes import Side
from ..krylov.space import SERIAL, norm

#: A condition in the norm, times eps, below this leaves no doubt.
CLEARLY_REGULAR = 1e-6
#: A correction of a regular equation is below this part of what it corrects.
_SHRINKS = 0.15


def unit_noise(size: int, dtype: DTypeLike = float, seed: int = 0) -> Array:
    """Return reproducible random numbers of variance 1."""
    return SERIAL.random(size, dtype, seed) * math.sqrt(6 if np.dtype(dtype).kind == "c" else 12)


def is_regular(inverse: Function, forward: Function, rows: Side, G: Array, eps: float) -> bool:
    """Tell whether the solution of L Y = G, for a random G, survives a rounding of each entry.

    G has the sizes of the rows. Solve once more, for the residual plus eps times each row's size
    with random signs. If L is singular that correction is as large as Y. It then serves as the next
    Y, which brings out a singular part that a large regular one would hide.
    """
    Y = inverse(G)
    if 0 < norm(Y) * spread(rows(None)) * eps < CLEARLY_REGULAR:
        return True
    for turn in range(4):
        size = norm(Y)
        if not 0 < size < math.inf:
            return False
        Y = Y / size
        G = G / size - forward(Y) + 2 * eps * rows(abs(Y)) * unit_noise(len(G), G.dtype, 30 + turn)
        Y = inverse(G)
        if not norm(Y) < _SHRINKS:
            return False
        if turn and norm(Y) < 1e-4:
            break
    return True


def recovers(solve: Function, forward: Function, rows: Side, columns: Array, eps: float) -> bool:
    """Tell whether solves recover a random y from its rounded image, so that L is one to one.

    What one solve leaves of y is mostly its worst part, so the next ones must shrink that too.
    """
    if not columns.all():
        return False
    y = unit_noise(len(columns)) / columns
    for turn in range(3):
        y = y / norm(columns * y)
        image = forward(y)
        y = y - solve(image + 2 * eps * rows(abs(y)) * unit_noise(len(image), image.dtype, turn))
        if not norm(columns * y) < _SHRINKS:
            return False
    return True


def random_right_side(form: Form) -> Array:
    """Return random numbers, each of its row's size."""
    sizes = form.sizes.rows(None)
    return sizes * unit_noise(len(sizes), form.double_dtype)


def survives_rounding(inverse: Function, form: Form) -> bool:
    """Apply `is_regular` to a square form, on free unknowns."""
    return is_regular(inverse, form.apply, form.sizes.rows, random_right_side(form), form.eps)
