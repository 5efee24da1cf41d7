"""Showing that an operator has no null space, from its products alone."""

from __future__ import annotations

import contextlib
import itertools
from typing import NamedTuple

import numpy as np

from .._arrays import Array
from ..krylov.lsqr import lsqr
from ..krylov.projected import singular_value
from ..krylov.space import NotFiniteError
from ..krylov.step import Stopping
from .problem import Problem
from .systems import System


class Recovery(NamedTuple):
    """What became of a planted vector."""

    is_injective: bool
    #: The smallest singular value that was seen.
    smallest: float
    #: Whether it was lost although no clear gap parts the singular values from zero.
    close_call: bool = False


def recover(problem: Problem, system: System, limit: int, live: Array | None = None) -> Recovery:
    """Plant a random vector in the ``live`` entries, and let LSQR recover it from its image.

    It cannot if there is a null space. A null vector would hold a part of about 0.3 in size, and
    less than the threshold here once in 10⁵ (in single precision, once in 300).
    """
    K, planted = system.operator(), problem.random(4)
    planted = planted if live is None else planted * live
    rhs, threshold = K.forward(planted), max(3e-6, 1e4 * problem.eps)
    stopping = Stopping(0, 0, problem.eps, K.space.norm(rhs), system.magnitude)
    bidiagonal: list[float] = []
    is_injective = False
    # If the operator fails, the solve itself will meet that and report it.
    with contextlib.suppress(NotFiniteError):
        for step in itertools.islice(lsqr(K, rhs, 0.0), limit):
            bidiagonal += step.column[:2]
            is_injective = K.space.norm(step.form()[0] - planted) < threshold
            if is_injective or stopping.verdict(step):
                break
    entries = np.abs(bidiagonal[2:-1])
    if not entries.size:
        return Recovery(False, 0.0)
    smallest = singular_value(entries, 0)
    has_gap = smallest > 4 * problem.eps ** (2 / 3) * entries.max()
    return Recovery(is_injective, smallest, not (is_injective or has_gap))
