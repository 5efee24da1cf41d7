"""A X B + C Y D ≈ E, with the least ‖X‖² + ‖Y‖².

The answer is Lᴴ(Λ), where L Lᴴ(Λ) is the part of E in the range of L. The generalised SVDs of
(Aᴴ, Cᴴ) and of (B, D) diagonalise L Lᴴ. Where L is not onto, the angles between the ranges of A
and C, and between those of Bᵀ and Dᵀ, give that part of E.
"""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from .._arrays import EPS, Array, Function, max_norm
from ..forms import costs
from ..forms.balancing import is_well_scaled
from ..forms.form import Form
from ..forms.sizes import of_matrix
from ..forms.terms import Term
from ..inverses.base import Factorization
from ..inverses.pseudoinverses import decompose
from ..inverses.rank import full_rank_qr
from ..operators.composite import total
from ..operators.factors import Dense, Factor
from ..operators.kronecker import Stages
from .candidates import Candidate, Goal

#: A squared sine or cosine below this is beyond the resolution of an eigendecomposition.
_RESOLVED = 1e-12


class _GSVD(NamedTuple):
    """W such that P W and Q W both have orthogonal columns, of squared norms c and s = 1 − c."""

    W: Array
    #: P W and Q W, and then c and s.
    images: list[Array]
    squares: list[Array]
    #: A bound on the condition of [P; Q] with unit columns.
    condition: float


def match(form: Form, goal: Goal) -> Candidate | None:
    """Accept one such equation, undamped and on free matrices."""
    terms = sorted(form.terms, key=lambda term: term.unknown)
    is_pair = len(form.equations) == 1 and [term.unknown for term in terms] == [0, 1]
    if goal.is_damped or not (is_pair and form.is_free and all(term.is_plain for term in terms)):
        return None
    if len(terms[0].dims) != 2 or terms[0].dimsd != terms[1].dimsd:
        return None
    cost, memory = 200 * costs.CALL, 0
    for F in terms[0].factors + terms[1].factors:
        passes = costs.INVERSE if F.is_identity else 2 * costs.SVD
        cost += passes * F.size * min(F.shape)
        memory += 8 * F.size
    build = partial(factorize, terms[0], terms[1], form.eps)
    return Candidate("two unknowns", cost, memory, build, "the rank is in doubt")


def _unit(F: Factor) -> tuple[Array, float]:
    """Return a factor as a dense matrix whose largest entry is 1 in size, and that entry's size."""
    matrix = F.dense()
    peak = max_norm(matrix)
    return (matrix / peak if peak else matrix), peak


def factorize(first: Term, second: Term, eps: float) -> Factorization | None:
    """Factorise, unless the rank of the operator is in doubt."""
    (A, a), (BT, b), (C, c), (DT, d) = map(_unit, first.factors + second.factors)
    p, q = first.scale * a * b, second.scale * c * d
    scale = max(abs(p), abs(q))
    if min(abs(p), abs(q)) <= 1e-6 * scale:
        return None
    scales = p / scale, q / scale
    left, right = _gsvd(A.conj().T, C.conj().T, eps), _gsvd(BT.conj().T, DT.conj().T, eps)
    weights = total(
        abs(t) ** 2 * np.kron(c, d)
        for t, c, d in zip(scales, left.squares, right.squares, strict=True)
    )

    order = max(*A.shape, *BT.shape, *C.shape, *DT.shape)
    rounding = max(order * EPS, 2 * math.sqrt(order) * eps)
    noise = rounding * (left.condition + right.condition)
    null = weights < _RESOLVED + noise**2
    if rounding * left.condition * right.condition > 0.1 or (weights[null] > noise**2).any():
        return None
    if null.any() and noise**2 > _RESOLVED + 1e3 * eps:
        return None
    # The ranks above are judged in the norm, which cannot see a small row or column.
    rank = int((~null).sum())
    if rank < len(A) * len(BT) and not all(
        is_well_scaled(of_matrix(abs(M))) for M in (A, BT, C, DT)
    ):
        return None
    project = _projection(A, BT, C, DT, eps) if null.any() else np.asarray
    if project is None:
        return None
    weights[null] = np.inf

    W = _sandwich(left.W, right.W, 1 / scale)
    X, Y = map(_sandwich, left.images, right.images, np.conj(scales))

    def solve(r: Array) -> Array:
        Z = W.H.run(project(r)) / weights
        return np.concatenate([X.run(Z), Y.run(Z)])

    def adjoint(z: Array) -> Array:
        x, y = np.split(z, [first.width])
        return project(W.run((X.H.run(x) + Y.H.run(y)) / weights))

    lengths = [np.linalg.norm(side.W, axis=0) ** 2 for side in (left, right)]
    return Factorization(
        "direct-two-unknowns",
        solve,
        adjoint,
        unique=rank == first.width + second.width,
        inverse_norm=math.sqrt(np.kron(*lengths) @ (1 / weights)) / scale,
    )


def _sandwich(F: Array, G: Array, scale: complex = 1) -> Stages:
    return Stages([Dense(F), Dense(G)], scale)


def _gsvd(P: Array, Q: Array, eps: float) -> _GSVD:
    """Orthonormalise [P; Q]. The eigenvectors of one half's Gram matrix then serve both."""
    if found := full_rank_qr(M := np.vstack([P, Q]), eps):
        stack, W, condition = found
    else:
        stack, values, W, _, condition = decompose(Dense(M), eps)
        W = W / values
    top = stack[: len(P)]
    _, V = np.linalg.eigh(top.conj().T @ top)
    images = np.vsplit(stack @ V, [len(P)])
    # Column norms keep the digits of a small c or s, which the eigenvalues lose.
    squares = [np.linalg.norm(image, axis=0) ** 2 for image in images]
    return _GSVD(W @ V, images, squares, condition * np.sqrt(len(V)))


def _projection(A: Array, BT: Array, C: Array, DT: Array, eps: float) -> Function | None:
    """Return the orthogonal projection on the range of the operator.

    In principal vectors, the second term's range has a basis in which each matrix meets the first
    term's range at its own angle, and what sticks out is mutually orthogonal.
    """
    Ua, Uc, left_cosine = _principal_vectors(A, C, eps)
    Ub, Ud, right_cosine = _principal_vectors(BT, DT, eps)
    sine = 1 - np.kron(left_cosine, right_cosine) ** 2
    inside = sine < 1e4 * EPS + (30 * eps) ** 2
    if (sine[~inside] < 1e-8).any():
        return None
    sine[inside] = np.inf
    first, second = _sandwich(Ua, Ub), _sandwich(Uc, Ud)

    def beyond_first(e: Array) -> Array:
        return e - first.run(first.H.run(e))

    def project(e: Array) -> Array:
        rest = beyond_first(e)
        return e - rest + beyond_first(second.run(second.H.run(rest) / sine))

    return project


def _principal_vectors(P: Array, Q: Array, eps: float) -> tuple[Array, Array, Array]:
    """Return a basis of P's range, principal vectors of Q's, and their cosines with P's."""
    Up, Uq = decompose(Dense(P), eps).U, decompose(Dense(Q), eps).U
    overlap = Up.conj().T @ Uq
    _, V = np.linalg.eigh(overlap.conj().T @ overlap)
    return Up, Uq @ V, np.linalg.norm(overlap @ V, axis=0)
