"""A Gram matrix that splits into one block for each column of the unknown, or for each row.

It does for A X ≈ C when C has holes, or X has a pattern: each column is a problem of its own.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.linalg import khatri_rao

from .._arrays import Array, Function
from .._shapes import Shape
from ..forms import costs
from ..forms.assembly import support
from ..forms.form import Form, scattered
from ..forms.sizes import absolute
from ..forms.splitting import independent_axes
from ..forms.terms import Term
from ..inverses.base import Factorization, of_gram
from ..inverses.definite import inverse_factor
from ..operators.composite import total
from ..operators.factors import Identity
from .by_axis import combine
from .candidates import Candidate, Goal

#: The most entries in the products of all pairs of a factor's columns that are formed at once.
_PAIRS = 2**22


class _Columns(NamedTuple):
    """The unknown, seen with its independent slices along the first axis."""

    #: The axis on which the factors act.
    axis: int
    dims: Shape
    #: Which entries of each slice are free.
    free: Array


def _slices(v: Array, dims: Shape, axis: int) -> Array:
    """Return a row for each slice."""
    return np.moveaxis(v.reshape(dims), axis, -1).reshape(-1, dims[axis])


def match(form: Form, goal: Goal) -> Candidate | None:
    """Accept one unknown without ties, if the factors are diagonal on all its axes but one."""
    terms, variable, axes = form.terms, form.unknowns[0], independent_axes(form)
    active = set(range(len(dims := terms[0].dims))) - set(axes)
    is_one_product = len(form.plain_terms) == 1 and form.is_free
    if not axes or len(active) != 1 or is_one_product or any(term.conjugate for term in terms):
        return None
    free = np.zeros(variable.size, bool)
    free[support(variable)] = True
    columns = _Columns(axis := active.pop(), dims, _slices(free, dims, axis))

    (count, n), k = columns.free.shape, int(columns.free.sum(axis=1).max())
    rows = sum(term.dimsd[axis] for term in terms)
    cost = 3 * costs.step(form) + 600 * costs.CALL
    is_uniform = all(t.outer is None and t.with_factor(axis, Identity(n)).is_bare for t in terms)
    # The slices are nested if each has the first few entries in this order.
    order = np.argsort(-columns.free.sum(axis=0), kind="stable")
    if is_uniform and (np.diff(columns.free[:, order].astype(np.int8)) <= 0).all():
        cost += n * n * (rows + 2 * n + 8 * count)
        return Candidate(
            "nested blocks", cost, 6 * n * (n + rows), partial(_nested, form, columns, order)
        )
    has_weights = any(term.outer is not None for term in terms)
    cost += count * k * k * (3 * k + 30 * costs.PASS)
    cost += rows * (count * (n * n + 3 * costs.PASS) if has_weights else n * n)
    memory = count * (6 * k * k + 2 * has_weights * n * n) + 2 * n * (rows + n)
    return Candidate("independent blocks", cost, memory, partial(_independent, form, columns, k))


def _nested(form: Form, columns: _Columns, order: Array) -> Factorization:
    """Leading blocks of one matrix share its Cholesky factor. A triangular unknown has such."""
    M = np.vstack(
        [sum(t.scale * t.factors[columns.axis].dense() for t in e.terms) for e in form.equations]
    )
    M, free, back = M[:, order], columns.free[:, order], np.argsort(order)
    return _factorization(
        form, columns, M.conj().T @ M, lambda W, G: ((G[:, order] @ W.T * free) @ W.conj())[:, back]
    )


def _independent(form: Form, columns: _Columns, k: int) -> Factorization:
    """Factorise each slice's own Gram matrix, on at most k free entries."""
    count, n = columns.free.shape
    # Each slice's free entries, and then others, which get a row and a column of zeros.
    chosen = np.argsort(~columns.free, axis=1, kind="stable")[:, :k]
    at = np.arange(count)[:, None], chosen
    is_free = columns.free[at]
    N = np.zeros((count, k, k), form.double_dtype)
    for equation in form.equations:
        addends = [
            (_multiples(t, columns.axis), t.factors[columns.axis].dense()) for t in equation.terms
        ]
        w = _squared_weights(equation.terms[0], columns.axis)
        for (c, F), (d, G) in itertools.product(addends, repeat=2):
            blocks = np.broadcast_to(_products(F, w, G), (count, n, n))
            blocks = blocks[np.arange(count)[:, None, None], chosen[:, :, None], chosen[:, None]]
            N += (c.conj() * d)[:, None, None] * blocks
    N *= is_free[:, :, None] & is_free[:, None]

    def solve(W: Array, G: Array) -> Array:
        Y = W @ G[at][..., None]
        X = np.zeros(G.shape, Y.dtype)
        X[at] = (Y.conj().mT @ W)[:, 0].conj()
        return X

    return _factorization(form, columns, N, solve)


def _factorization(
    form: Form, columns: _Columns, N: Array, solve: Callable[[Array, Array], Array]
) -> Factorization:
    """Take a ``solve`` from N's `inverse_factor` and the slices of a gradient to those of X."""
    variable, (axis, dims, _) = form.unknowns[0], columns
    order = _slices(np.arange(variable.size), dims, axis)

    def invert(shift: float) -> Function:
        W = inverse_factor(N, shift)
        return lambda g: variable.restrict(
            scattered(solve(W, variable.expand(g)[order]), order, order.size)
        )

    return of_gram("direct-blocks", invert)


def _products(F: Array, w: Any, G: Array) -> Array:
    """Return Fᴴ diag(w) G for each slice's w, from the products of all pairs of columns."""
    if w is None:
        return F.conj().T @ G
    height = max(_PAIRS // F.shape[1] ** 2, 1)
    pieces = (slice(i, i + height) for i in range(0, len(F), height))
    blocks = total(w[:, at] @ khatri_rao(F[at].conj().T, G[at].T).T for at in pieces)
    return blocks.reshape(-1, F.shape[1], G.shape[1])


def _squared_weights(term: Term, axis: int) -> Any:
    """Return a row for each slice, in a sparse matrix if few entries have a weight, or None."""
    if (outer := term.outer) is None:
        return None
    m, stride = term.dimsd[axis], math.prod(term.dimsd[axis + 1 :])
    before, row = np.divmod(outer.indices // stride, m)
    entries = absolute(outer.data) ** 2, (before * stride + outer.indices % stride, row)
    w = scipy.sparse.coo_array(entries, (outer.shape[1] // m, m))
    return w.tocsr() if costs.PASS * w.nnz < outer.shape[1] else w.toarray()


def _multiples(term: Term, axis: int) -> Array:
    """Return the number by which a term multiplies each slice."""
    others = term.factors[:axis] + term.factors[axis + 1 :]
    return combine([(term.scale, (F.right(np.ones(F.shape[0])) for F in others))]).ravel()
