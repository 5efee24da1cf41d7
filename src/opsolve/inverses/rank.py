"""The SVD of a matrix at its numerical rank, which does not depend on its units.

A singular value is zero if moving each entry by a few roundings could make it so. That is judged
on the balanced matrix. The decomposition itself is of the matrix as it stands, so that the least
norm and the damping keep the user's units.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._arrays import EPS, Array, Pair, max_entry, max_norm, unzip
from ..forms.balancing import WELL_SCALED, Balance, balance, is_well_scaled, reciprocals, spread
from ..forms.sizes import of_matrix
from ..forms.splitting import split
from ..krylov.space import frobenius
from .matrices import is_hermitian

#: What is at most this many eps of the whole, after balancing, counts as zero.
ROUNDINGS = 4
#: Up to this condition a decomposition needs no balancing: refinement restores what it loses.
MODEST = 1e7
#: Up to this one, independent blocks may be decomposed together.
MILD = 1e3
#: A decomposition in other units must give the matrix back, to this power of eps.
_FAITHFUL = 2 / 3


class SVD(NamedTuple):
    """M = U diag(s) Vᴴ. No entry of s is zero, but those of a Hermitian M keep their signs."""

    U: Array
    s: Array
    V: Array
    is_rank_ambiguous: bool
    #: The root mean square of largest / s, after any balancing.
    condition: float


def has_ambiguous_rank(margins: Array, eps: float) -> bool:
    """Tell whether a rank is in doubt, given each singular value over the level of its cut-off.

    It is, if a value only just stays, or if some go and there is no wide gap above them.
    """
    kept = margins > 1
    least = margins.min(initial=np.inf, where=kept)
    return bool(least < (3 if kept.all() else eps**-0.25))


def truncated_svd(M: Array, E: Array, eps: float) -> SVD:
    """Decompose M, whose data have the precision ``eps``.

    E has the size of each entry before any cancellation.
    """
    plain = _cut(M, E, eps)
    is_full = len(plain.s) == min(M.shape) and not plain.is_rank_ambiguous
    is_mild = plain.condition < MILD and not plain.is_rank_ambiguous
    if is_full and is_mild:
        return plain
    if blocks := split(E):  # apart, no rounding error of one can reach another
        return _block_by_block(M, E, eps, blocks)
    is_modest = is_full and plain.condition < min(MODEST, 1e-3 / eps)
    if is_modest or is_well_scaled(sizes := of_matrix(E)):
        return plain

    if is_mild and spread(sizes.rows(None)) <= WELL_SCALED:  # only a light column could be lost
        D = reciprocals(sizes.columns(None))
        if len(_cut(M * D, E * D, eps).s) == len(plain.s):
            return plain

    trials: list[tuple[SVD, Balance]] = []
    for rows_first in (False, True):
        R, D = scales = balance(sizes, rows_first=rows_first)
        found = _cut(R[:, None] * M * D, R[:, None] * E * D, eps)
        trials.append((found, scales))
        if len(found.s) == min(M.shape) and found.condition < MILD:
            break
    best = max(trials, key=lambda trial: (len(trial[0].s), -trial[0].condition))
    if not best[0].s.size:
        return best[0]
    graded = _unbalanced(M, *best)
    # Entries that decay along both axes lead to scalings which magnify what has been cut.
    if frobenius(graded.U * graded.s @ graded.V.conj().T - M) <= eps**_FAITHFUL * frobenius(E):
        return graded
    return plain._replace(is_rank_ambiguous=plain.is_rank_ambiguous or len(graded.s) > len(plain.s))


def _block_by_block(M: Array, E: Array, eps: float, blocks: list[Pair]) -> SVD:
    found = []
    for rows, columns in blocks:
        block = np.ix_(rows, columns)
        svd = truncated_svd(M[block], E[block], eps)
        U, V = (np.zeros((n, len(svd.s)), M.dtype) for n in M.shape)
        U[rows], V[columns] = svd.U, svd.V
        found.append(svd._replace(U=U, V=V))
    left, values, right, ambiguities, conditions = unzip(found)
    return SVD(
        np.hstack(left), np.hstack(values), np.hstack(right), any(ambiguities), max(conditions)
    )


def _cut(M: Array, E: Array, eps: float) -> SVD:
    """Decompose, and cut in the norm."""
    if is_hermitian(M):
        s, U = np.linalg.eigh(M)
        V = U
    elif M.shape[0] < M.shape[1]:  # LAPACK is quicker on a tall matrix
        V, s, UH = np.linalg.svd(M.conj().T, full_matrices=False)
        U = UH.conj().T
    else:
        U, s, VH = np.linalg.svd(M, full_matrices=False)
        V = VH.conj().T
    largest = max(max_norm(s), max_entry(of_matrix(E).columns(None))) or 1.0
    cutoff = ROUNDINGS * eps * largest
    margins = abs(s) / cutoff

    # The decomposition's own error grows with the order, and may raise a zero above the cut-off.
    # Projecting such a vector once more on the null space leaves only the errors in the data.
    doubtful = abs(s) < max(*M.shape, 64) * EPS * largest
    if (margins[doubtful] > 1).any():
        sure, tail = ~doubtful, V[:, doubtful]
        tail = tail - (V[:, sure] / s[sure]) @ (U[:, sure].conj().T @ (M @ tail))
        again = np.linalg.norm(M @ tail / cutoff, axis=0)
        margins[doubtful] = np.minimum(margins[doubtful], again)

    kept = margins > 1
    if not kept.all():
        U, s, V = U[:, kept], s[kept], V[:, kept]
    condition = float(np.sqrt(np.mean(np.square(largest / s)))) if s.size else 1.0
    return SVD(U, s, V, has_ambiguous_rank(margins, eps), condition)


def _unbalanced(M: Array, balanced: SVD, scales: Balance) -> SVD:
    """Return the SVD of M, at the rank of R M D = U diag(s) Vᴴ."""
    if len(balanced.s) == min(M.shape):
        U, s, V = _graded_svd(M)
    else:
        left, S = _graded_qr(balanced.U / scales.rows[:, None])
        right, T = _graded_qr(balanced.V / scales.columns[:, None])
        U, s, V = _graded_svd(S * balanced.s @ T.conj().T)
        U, V = left @ U, right @ V
    kept = s > 0
    return balanced._replace(U=U[:, kept], s=s[kept], V=V[:, kept])


def _graded_qr(M: Array) -> Pair:
    """Return M = Q S, with errors that are small row by row and column by column.

    That takes sorted rows and pivoted columns (Cox and Higham, 1998). S is triangular but for the
    order of its columns.
    """
    order = np.argsort(-abs(M).max(axis=1), kind="stable")
    Q, R, pivots = scipy.linalg.qr(M[order], mode="economic", pivoting=True, check_finite=False)
    return Q[np.argsort(order)], R[:, np.argsort(pivots)]


def _graded_svd(M: Array) -> tuple[Array, Array, Array]:
    """Return U, s, V, with even the small singular values right to most of their digits.

    The QR iteration keeps them on a matrix that pivoted QR has graded (Drmač, 2017). Divide and
    conquer, which is NumPy's method, does not.
    """
    if M.shape[0] < M.shape[1]:
        V, s, U = _graded_svd(M.conj().T)
        return U, s, V
    Q, S = _graded_qr(M)
    P, T = _graded_qr(S.conj().T)
    order = np.argsort(-abs(T).max(axis=0), kind="stable")
    W, s, ZH = scipy.linalg.svd(T[:, order], lapack_driver="gesvd", check_finite=False)
    return Q[:, order] @ ZH.conj().T, s, P @ W


def full_rank_qr(M: Array, eps: float) -> tuple[Array, Array, float] | None:
    """Return Q, W = R⁻¹ and the condition, if that shows full column rank and is modest.

    QR is blind to the units of the columns, so the condition is that with unit columns.
    """
    m, n = M.shape
    if not m >= n > 0:
        return None
    Q, R = np.linalg.qr(M)
    if not R.diagonal().all():
        return None
    W = np.linalg.inv(R)
    lengths = of_matrix(abs(R)).columns(None)
    condition = float(np.linalg.norm(lengths[:, None] * W) / np.sqrt(n))
    return (Q, W, condition) if n * condition < min(MODEST, 0.01 / eps) else None
