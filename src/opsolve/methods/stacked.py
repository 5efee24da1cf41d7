"""A batch of tiny problems, by NumPy's SVD of a stack of matrices.

One product with the operator gives the same column of every problem's matrix. A matrix that is not
plainly well-conditioned is decomposed again by itself, where its units and its rank are looked at.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from .._arrays import Array, Function
from ..forms import costs
from ..forms.form import Form
from ..forms.sizes import Measure
from ..forms.slices import Batch, batch_of
from ..inverses.base import Factorization, spectral
from ..inverses.matrices import frobenius
from ..inverses.rank import MODEST, truncated_svd
from ..inverses.spectrum import Spectrum
from ..inverses.wrappers import placed
from ..krylov.space import SERIAL, norm
from .candidates import Candidate, Goal


def match(form: Form, goal: Goal) -> Candidate | None:
    """Accept any batch that is linear over its own numbers."""
    if (batch := form.once(batch_of)) is None or not batch.op.clinear:
        return None
    m, n = (length // batch.length for length in form.lengths)
    entries = batch.length * m * n
    cost = n * costs.step(form) + costs.SOLVE
    cost += entries * (3 * costs.SVD * min(m, n) + 20 * costs.PASS)
    build = partial(_factorize, batch, form.eps)
    return Candidate("stack of dense matrices", cost, 8 * entries + n * form.lengths[1], build)


def _factorize(batch: Batch, eps: float) -> Factorization | None:
    op, (rows, columns) = batch.op, batch.positions
    units = np.zeros((columns.shape[1], op.shape[1]))
    units[range(len(units)), columns] = 1
    M, E = (V.T[rows] for V in (op._forward(units), Measure()(op).rows(units)))
    # Only the first problem has been read, and a later one may reach into its neighbours.
    x = SERIAL.random(op.shape[1], np.dtype(float))
    if norm(op._forward(x)[rows].ravel() - _times(M)(x[columns])) > 100 * eps * frobenius(E):
        return None
    (U, s, VH), is_rank_ambiguous = np.linalg.svd(M, full_matrices=False), False
    conditions = np.linalg.norm(E, axis=(1, 2)) / s[:, -1]
    for k in np.flatnonzero(~(conditions < min(MODEST / 10, 0.01 / eps))):
        own = truncated_svd(M[k], E[k], eps)
        rank, s[k] = len(own.s), 0
        U[k, :, :rank], s[k, :rank], VH[k, :rank] = own.U, own.s, own.V.conj().T
        is_rank_ambiguous |= own.is_rank_ambiguous
    spectrum = Spectrum.of(s.ravel(), *map(_times, (U, U.conj().mT, VH.conj().mT, VH)))
    return placed(spectral("direct-dense", spectrum, x.size, is_rank_ambiguous), batch)


def _times(M: Array) -> Function:
    return lambda v: (M @ v.reshape(len(M), -1, 1)).ravel()
