"""A batch of tiny problems, by NumPy's routines for stacks of matrices.

One product with the operator gives the same column of every problem's matrix. A matrix that is not
plainly well-conditioned is decomposed again by itself, where its units and its rank are looked at.
"""

from __future__ import annotations

import contextlib
from functools import partial

import numpy as np

from .._arrays import Array, Function
from ..forms import costs
from ..forms.form import Form
from ..forms.sizes import Measure
from ..forms.slices import Batch, batch_of
from ..inverses.base import Factorization, spectral
from ..inverses.matrices import frobenius
from ..inverses.pseudoinverses import of_dense
from ..inverses.rank import MODEST, truncated_svd
from ..inverses.spectrum import Spectrum
from ..inverses.wrappers import placed
from ..krylov.space import SERIAL, norm
from .candidates import Candidate, Goal

_METHOD = "direct-dense"


def match(form: Form, goal: Goal) -> Candidate | None:
    """Accept any batch that is linear over its own numbers."""
    if (batch := batch_of(form)) is None or not batch.op.clinear:
        return None
    m, n = (length // batch.length for length in form.lengths)
    is_inverted, entries = m == n and not any(goal), batch.length * m * n
    passes = 3 * costs.INVERSE if is_inverted else 3 * costs.SVD
    cost = entries * (passes * min(m, n) + 20 * costs.PASS) + n * costs.step(form) + costs.SOLVE
    build = partial(_factorize, batch, form.eps, is_inverted)
    return Candidate("stack of dense matrices", cost, 8 * entries + n * form.lengths[1], build)


def _factorize(batch: Batch, eps: float, is_inverted: bool) -> Factorization | None:
    op, (rows, columns) = batch.op, batch.positions
    units = np.zeros((columns.shape[1], op.shape[1]))
    units[range(len(units)), columns] = 1
    M, E = (V.T[rows] for V in (op._forward(units), Measure()(op).rows(units)))
    # Only the first problem has been read, and a later one may reach into its neighbours.
    x = SERIAL.random(op.shape[1], np.dtype(float))
    if norm(
        batch.gather(op._forward(x), 0) - _times(M)(batch.gather(x, 1))
    ) > 100 * eps * frobenius(E):
        return None
    found = None
    if is_inverted:
        with contextlib.suppress(np.linalg.LinAlgError):
            found = _by_inverses(M, E, eps)
    return placed(found or _by_svd(M, E, eps), batch)


def _times(M: Array) -> Function:
    return lambda v: (M @ v.reshape(len(M), -1, 1)).ravel()


def _doubtful(inverse_norms: Array, E: Array, eps: float) -> Array:
    conditions = inverse_norms * np.linalg.norm(E, axis=(1, 2))
    return np.flatnonzero(~(conditions < min(MODEST / 10, 0.01 / eps)))


def _by_inverses(M: Array, E: Array, eps: float) -> Factorization:
    P, unique, is_rank_ambiguous = np.linalg.inv(M), True, False
    for k in _doubtful(np.linalg.norm(P, axis=(1, 2)), E, eps):
        own = of_dense(M[k], E[k], eps)
        P[k] = own.factor.dense()
        unique &= own.rank == len(P[k])
        is_rank_ambiguous |= own.is_rank_ambiguous
    return Factorization(
        _METHOD,
        _times(P),
        lambda z: _times(P.conj().mT)(z),
        unique=unique,
        is_rank_ambiguous=is_rank_ambiguous,
        inverse_norm=frobenius(P),
    )


def _by_svd(M: Array, E: Array, eps: float) -> Factorization:
    (U, s, VH), is_rank_ambiguous = np.linalg.svd(M, full_matrices=False), False
    for k in _doubtful(1 / s[:, -1], E, eps):
        own = truncated_svd(M[k], E[k], eps)
        rank, s[k] = len(own.s), 0
        U[k, :, :rank], s[k, :rank], VH[k, :rank] = own.U, own.s, own.V.conj().T
        is_rank_ambiguous |= own.is_rank_ambiguous
    spectrum = Spectrum.of(s.ravel(), *map(_times, (U, U.conj().mT, VH.conj().mT, VH)))
    unique = len(spectrum.values) == len(M) * M.shape[2]
    return spectral(_METHOD, spectrum, unique=unique, is_rank_ambiguous=is_rank_ambiguous)
