"""Preconditioners for a sum of products on one matrix, from an approximation that is invertible."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from .._arrays import Array, DType, Function
from ..krylov.space import SERIAL, norm
from ..operators.base import Operator
from ..operators.factors import Dense, Factor
from ..operators.kronecker import kronecker
from . import eigen, two_terms
from .base import Factorization, frobenius
from .rank import full_rank_qr
from .terms import Term


class Preconditioner(NamedTuple):
    """A square, invertible P such that P L, or else L P, has nearly orthonormal rows or columns."""

    forward: Function
    adjoint: Function
    on_left: bool
    #: An estimate of ‖P‖, from above.
    norm_upper_bound: float


def choose(op: Operator, terms: list[Term], dtype: DType, eps: float) -> Preconditioner | None:
    """Try the approximations from the closest down, and return the first that does its job."""
    (m, q), (n, p) = terms[0].dimsd, terms[0].dims
    on_left = m <= n and q <= p
    if not on_left and (m < n or q < p):
        return None
    for _, invert in sorted(_candidates(terms, on_left, eps), key=lambda pair: pair[0]):
        if (inverse := invert()) is None:
            continue
        # With K = P L or (L P)ᴴ, K should neither stretch nor shrink a random vector much.
        x = SERIAL.random(min(op.shape), dtype)
        y = inverse.adjoint(x) if on_left else inverse.solve(x)
        stretch = norm(op._backward(y) if on_left else op._forward(y)) / norm(x)
        if 1 / 3 < stretch < 3:
            # The entries of x have the variance 1/12, so this is about ‖P‖_F.
            return Preconditioner(inverse.solve, inverse.adjoint, on_left, 4 * norm(y))
    return None


def _candidates(
    terms: list[Term], on_left: bool, eps: float
) -> Iterator[tuple[float, Callable[[], Factorization | None]]]:
    """Yield each approximation's distance from the sum, and a function that inverts it."""
    stacks = [np.array([term.factors[axis].dense().ravel() for term in terms]) for axis in (0, 1)]
    peaks = [np.maximum(abs(stack).max(axis=1), 1e-300) for stack in stacks]
    stacks = [stack / peak[:, None] for stack, peak in zip(stacks, peaks, strict=True)]
    weights = np.array([term.scale for term in terms]) * peaks[0] * peaks[1]
    largest = float(abs(weights).max())
    if not largest:
        return
    weights /= largest

    # Rearranged as Σ wₖ vec(Aₖ) vec(Bₖ)ᵀ, the operator has a small SVD (Van Loan and Pitsianis).
    Ra, Rb = map(_coordinates, stacks)
    pieces = [w * np.outer(a, b) for w, a, b in zip(weights, Ra.T, Rb.T, strict=True)]
    order = np.argsort([-frobenius(piece) for piece in pieces], kind="stable")
    U, s, VH = np.linalg.svd(sum(pieces))
    if s[0]:
        mixes = weights * (VH[0].conj() @ Rb) / s[0], weights * (U[:, 0].conj() @ Ra) / s[0]
        nearest = tuple(
            Dense((mix @ stack).reshape(F.shape))
            for mix, stack, F in zip(mixes, stacks, terms[0].factors, strict=True)
        )
        yield norm(s[1:]), partial(_invert_one, Term(largest * s[0], nearest), on_left, eps)

    if terms[0].dims == terms[0].dimsd and len(terms) > 2:
        rest = sum(pieces[k] for k in order[2:])
        # A small remainder matters less here: two terms capture the smallest singular values too.
        yield (
            frobenius(np.asarray(rest)) / 4,
            partial(_invert_two, terms[order[0]], terms[order[1]], eps),
        )


def _coordinates(rows: Array) -> Array:
    """Return, as columns, the coordinates of some long rows in an orthonormal basis."""
    squares, V = np.linalg.eigh(rows.conj() @ rows.T)
    return np.sqrt(np.maximum(squares, 0))[:, None] * V.conj().T


def _invert_one(term: Term, on_left: bool, eps: float) -> Factorization | None:
    """Return the inverse of the triangular factors in the product's QR, or LQ, factorisation."""
    factors: list[Factor] = []
    for F in term.factors:
        found = full_rank_qr((F.H if on_left else F).dense(), eps)
        if found is None:
            return None
        factors.append(Dense(found[1]).H if on_left else Dense(found[1]))
    P = kronecker(factors, 1 / term.scale)
    return Factorization("nearest product", P._forward, P._backward)


def _invert_two(first: Term, second: Term, eps: float) -> Factorization | None:
    return eigen.invert(first, second, eps) or two_terms.invert(first, second, eps)
