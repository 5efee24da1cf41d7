"""Preconditioners for a sum of products on one matrix, from an approximation that is invertible."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from .._arrays import Array
from ..forms import costs
from ..forms.form import Form
from ..forms.terms import Term
from ..inverses.base import Factorization, frobenius, keeps_structure
from ..inverses.definite import Approximation
from ..inverses.rank import full_rank_qr
from ..krylov.space import SERIAL, norm
from ..operators.factors import Dense, Factor
from ..operators.kronecker import kronecker
from . import eigen, square
from .offers import Goal, Offer
from .pencils import square_terms

#: A longer sum is left to other methods.
_MAX_TERMS = 64
#: The steps that it usually takes.
_STEPS = 12


def offer(form: Form, goal: Goal) -> Offer | None:
    """Accept a sum of products on one matrix, with no damping or bound."""
    terms = form.plain_terms
    if any(goal) or not 2 <= len(terms) <= _MAX_TERMS or len(terms[0].dims) != 2:
        return None
    (m, q), (n, p) = terms[0].dimsd, terms[0].dims
    is_wide, is_tall = m <= n and q <= p, m >= n and q >= p
    if not ((is_wide and is_tall) or (form.is_free and (is_wide or is_tall))):
        return None
    if not square.may_keep_structure(form) or square_terms(form):
        return None
    step = costs.step(form) / 2 + 2 * costs.rotation((n, p))
    cost = costs.SCHUR * (n * n * m + p * p * q) / 2 + _STEPS * step + 600 * costs.CALL
    memory = (3 * len(terms) + 10) * (m * n + p * q)
    build = partial(_choose, form, is_wide)
    return Offer("nearby equation", cost, memory, build, "no simpler equation is near enough", step)


def _choose(form: Form, on_left: bool) -> Approximation | None:
    """Try the approximations from the closest down, and return the first that does its job."""
    if not keeps_structure(form):
        return None
    for _, invert in sorted(_candidates(form, on_left), key=lambda pair: pair[0]):
        if (inverse := invert()) and (found := if_near(form, inverse, on_left=on_left)):
            return found
    return None


def if_near(form: Form, inverse: Factorization, *, on_left: bool) -> Approximation | None:
    """Accept an inverse P if L P, or (P L)ᴴ, neither stretches nor shrinks a random vector much."""
    rows, entries = form.shape[0], form.unknowns[0].size
    x = SERIAL.random(min(rows, entries), np.promote_types(form.dtype, float))
    y = inverse.adjoint(x) if rows < entries else inverse.solve(x)
    stretch = norm(form.apply_adjoint(y) if rows < entries else form.apply(y)) / norm(x)
    # The entries of x have the variance 1/12, so 4 ‖y‖ is about ‖P‖_F.
    return (
        Approximation(inverse.solve, inverse.adjoint, on_left, 4 * norm(y))
        if 1 / 3 < stretch < 3
        else None
    )


def _candidates(
    form: Form, on_left: bool
) -> Iterator[tuple[float, Callable[[], Factorization | None]]]:
    """Yield each approximation's distance from the sum, and a function that inverts it."""
    terms, eps = form.terms, form.eps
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
            partial(_invert_two, form.with_terms([terms[k] for k in order[:2]])),
        )


def _coordinates(rows: Array) -> Array:
    """Return, as columns, the coordinates of some long rows in an orthonormal basis."""
    squares, V = np.linalg.eigh(rows.conj() @ rows.T)
    return np.sqrt(np.maximum(squares, 0))[:, None] * V.conj().T


def _invert_one(term: Term, on_left: bool, eps: float) -> Factorization | None:
    """Return the inverse of the triangular factors in the product's QR, or LQ, factorisation."""
    factors: list[Factor] = []
    is_square = term.dims == term.dimsd  # then the whole inverse, which GMRES needs
    for F in term.factors:
        found = full_rank_qr((F.H if on_left else F).dense(), eps)
        if found is None:
            return None
        Q, W, _ = found
        inverse = Dense(W @ Q.conj().T if is_square else W)
        factors.append(inverse.H if on_left else inverse)
    P = kronecker(factors, 1 / term.scale)
    return Factorization("nearest product", P._forward, P._backward)


def _invert_two(form: Form) -> Factorization | None:
    return eigen.invert(form.terms, form.eps, condition=1e8) or square.invert(form)
