"""Making tall factors short, once, so that every Krylov step is cheaper."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._arrays import Array, DType, real_dtype
from ..krylov.space import norm
from ..operators.base import Operator
from ..operators.block import block
from ..operators.factors import Dense, Factor, Identity
from ..operators.kronecker import Kronecker, kronecker
from .terms import Term


class Compression(NamedTuple):
    """L = Q · op, where Q has orthonormal columns."""

    Q: Operator
    op: Operator

    def split(self, b: Array) -> tuple[Array, float]:
        """Return Qᴴ b, and the norm of the part of b that no unknown can reach."""
        inside = self.Q._backward(b)
        return inside, norm(b - self.Q._forward(inside))


def compress(terms: list[Term], dtype: DType) -> Compression | None:
    """Take the QR factorisation of each axis's factors, side by side, if it saves a third."""
    stacks = [[term.factors[axis] for term in terms] for axis in range(len(terms[0].factors))]
    tall = [
        all(isinstance(F, Dense) for F in stack)
        and stack[0].shape[0] > sum(F.shape[1] for F in stack)
        for stack in stacks
    ]
    shrink = [sum(F.shape[1] for F in stack) / stack[0].shape[0] for stack in stacks]
    if math.prod(ratio for ratio, on in zip(shrink, tall, strict=True) if on) > 0.5:
        return None

    bases: list[Factor] = []
    for stack, on in zip(stacks, tall, strict=True):
        if not on:
            bases.append(Identity(stack[0].shape[0]))
            continue
        Q, R = np.linalg.qr(np.hstack([F.dense() for F in stack]))
        precision = dtype if np.iscomplexobj(R) else real_dtype(dtype)
        bases.append(Dense(Q.astype(precision)))
        cuts = np.cumsum([F.shape[1] for F in stack[:-1]], dtype=int)
        stack[:] = [Dense(part.astype(precision)) for part in np.hsplit(R, cuts)]

    columns: dict[int, list[Kronecker]] = {}
    for term, *factors in zip(terms, *stacks, strict=True):
        columns.setdefault(term.unknown, []).append(kronecker(factors, term.scale))
    return Compression(kronecker(bases), block([[sum(columns[j]) for j in sorted(columns)]]))
