"""A Gram matrix that splits into one block for each column of the unknown, or for each row.

It does for A X ≈ C when C has holes, or X has a pattern: each column is a problem of its own.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from .._arrays import Array, Function
from ..forms import costs
from ..forms.assembly import support
from ..forms.form import Form
from ..forms.splitting import independent_axes
from ..forms.terms import Term
from ..inverses.base import Factorization, of_gram
from ..inverses.definite import inverse_factor
from ..operators.composite import total
from ..operators.factors import Identity, Scaling
from .candidates import Candidate, Goal

#: The most entries in the products of all pairs of a factor's columns that are formed at once.
_PAIRS = 2**22


class _Columns(NamedTuple):
    """The unknown, seen with its independent slices along the first axis."""

    #: The axis on which the factors act.
    axis: int
    dims: tuple[int, ...]
    #: Which entries of each slice are free.
    free: Array

    def slices(self, v: Array, dims: tuple[int, ...]) -> Array:
        return np.moveaxis(v.reshape(dims), self.axis, -1).reshape(-1, dims[self.axis])

    def flat(self, V: Array) -> Array:
        others = self.dims[: self.axis] + self.dims[self.axis + 1 :]
        return np.moveaxis(V.reshape(*others, -1), -1, self.axis).ravel()


def match(form: Form, goal: Goal) -> Candidate | None:
    """Accept one unknown without ties, if the factors are diagonal on all its axes but one."""
    terms, variable, axes = form.terms, form.unknowns[0], independent_axes(form)
    active = set(range(len(dims := terms[0].dims))) - set(axes)
    is_one_product = len(form.plain_terms) == 1 and form.is_free
    if not axes or len(active) != 1 or is_one_product or any(term.conjugate for term in terms):
        return None
    free = np.full(variable.size, variable.basis is None)
    if variable.basis is not None:
        free[support(variable)] = True
    columns = _Columns(active.pop(), dims, free)
    columns = columns._replace(free=columns.slices(free, dims))

    (count, n), k = columns.free.shape, int(columns.free.sum(axis=1).max())
    rows = sum(term.dimsd[columns.axis] for term in terms)
    cost = 3 * costs.step(form) + 600 * costs.CALL
    is_uniform = all(
        t.outer is None and t.with_factor(columns.axis, Identity(n)).is_bare for t in terms
    )
    if is_uniform and _are_nested(columns.free):
        cost += n * n * (rows + 2 * n + 8 * count)
        return Candidate("nested blocks", cost, 6 * n * (n + rows), partial(_nested, form, columns))
    has_weights = any(term.outer is not None for term in terms)
    cost += count * k * k * (3 * k + 30 * costs.PASS)
    cost += rows * (count * (n * n + 3 * costs.PASS) if has_weights else n * n)
    memory = count * (6 * k * k + 2 * has_weights * n * n) + 2 * n * (rows + n)
    return Candidate("independent blocks", cost, memory, partial(_independent, form, columns))


def _are_nested(free: Array) -> bool:
    """Tell whether the entries can be ordered so that each slice has the first few."""
    ordered = free[:, np.argsort(-free.sum(axis=0), kind="stable")]
    return not (ordered[:, 1:] > ordered[:, :-1]).any()


def _nested(form: Form, columns: _Columns) -> Factorization:
    """Leading blocks of one matrix share its Cholesky factor. A triangular unknown has such."""
    order = np.argsort(-columns.free.sum(axis=0), kind="stable")
    M = np.vstack(
        [sum(t.scale * t.factors[columns.axis].dense() for t in e.terms) for e in form.equations]
    )
    N, free, back = (
        (M.conj().T @ M)[np.ix_(order, order)],
        columns.free[:, order],
        np.argsort(order),
    )

    return _factorization(
        form, columns, N, lambda W, G: ((G[:, order] @ W.T * free) @ W.conj())[:, back]
    )


def _independent(form: Form, columns: _Columns) -> Factorization:
    count, n = columns.free.shape
    k = int(columns.free.sum(axis=1).max())
    # Each slice's free entries, and then others, which get a row and a column of zeros.
    chosen = np.argsort(~columns.free, axis=1, kind="stable")[:, :k]
    is_free = np.take_along_axis(columns.free, chosen, 1)
    N = np.zeros((count, k, k), form.double_dtype)
    for equation in form.equations:
        addends = [
            (_multiples(t, columns.axis), t.factors[columns.axis].dense()) for t in equation.terms
        ]
        w = _squared_weights(equation.terms[0], columns)
        for (c, F), (d, G) in itertools.product(addends, repeat=2):
            blocks = np.broadcast_to(_products(F, w, G), (count, n, n))
            blocks = blocks[np.arange(count)[:, None, None], chosen[:, :, None], chosen[:, None]]
            N += (c.conj() * d)[:, None, None] * blocks
    N *= is_free[:, :, None] & is_free[:, None]

    def solve(W: Array, G: Array) -> Array:
        Y = W @ np.take_along_axis(G, chosen, 1)[..., None]
        X = np.zeros(G.shape, Y.dtype)
        np.put_along_axis(X, chosen, (Y.conj().mT @ W)[:, 0].conj(), 1)
        return X

    return _factorization(form, columns, N, solve)


def _factorization(
    form: Form, columns: _Columns, N: Array, solve: Callable[[Array, Array], Array]
) -> Factorization:
    """Take a ``solve`` from N's `inverse_factor` and the slices of a gradient to those of X."""
    variable = form.unknowns[0]

    def invert(shift: float) -> Function:
        W = inverse_factor(N, shift)
        return lambda g: variable.restrict(
            columns.flat(solve(W, columns.slices(variable.expand(g), columns.dims)))
        )

    return of_gram("direct-blocks", invert)


def _products(F: Array, w: Array | None, G: Array) -> Array:
    """Return Fᴴ diag(w) G for each slice's w, from the products of all pairs of columns."""
    if w is None:
        return F.conj().T @ G
    height = max(_PAIRS // F.shape[1] ** 2, 1)
    pieces = (slice(i, i + height) for i in range(0, len(F), height))
    return total(np.tensordot(w[:, at], F[at, :, None].conj() * G[at, None], 1) for at in pieces)


def _squared_weights(term: Term, columns: _Columns) -> Array | None:
    if (outer := term.outer) is None:
        return None
    squares = np.bincount(outer.indices, abs(outer.data).astype(float) ** 2, outer.shape[1])
    return columns.slices(squares, term.dimsd)


def _multiples(term: Term, axis: int) -> Array:
    """Return the number by which a term multiplies each slice."""
    multiples = np.array(term.scale, np.promote_types(type(term.scale), float))
    for F in term.factors[:axis] + term.factors[axis + 1 :]:
        multiples = np.multiply.outer(
            multiples, F.entries if isinstance(F, Scaling) else np.ones(F.shape[0])
        )
    return multiples.ravel()
