"""The only calls of SuperLU, SciPy's sparse LU factorisation."""

from __future__ import annotations

import threading
from collections.abc import Callable
from concurrent.futures import Future
from queue import SimpleQueue
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import maximum_flow
from scipy.sparse.linalg import splu

from .._arrays import Array, Function
from ..forms.costs import long_rows_and_columns
from ..forms.sizes import absolute
from .matrices import Substitution, by_parts
from .stretching import stretch

#: If each diagonal entry is this part of its column's largest, the diagonal gives the pivots, as
#: long as they keep the second figure. Symmetry then halves the fill.
_STRONG_DIAGONAL, _PIVOT = 0.3, 0.01
#: Factors that the main thread made and another dropped. Its next factorisation frees them.
_ORPHANS: list[Any] = []


def general(M: Any) -> Substitution | None:
    """Return the solve with a balanced M or its adjoint, or None if it is plainly singular."""
    M = M.tocsc()
    if not _has_transversal(M):  # SuperLU can crash on such a matrix
        return None
    n, E, (long_rows, long_columns) = M.shape[0], absolute(M), long_rows_and_columns(M)
    options: dict[str, Any] = {}
    if long_rows.any():
        M = stretch(M, long_rows, long_columns)
    elif (E.diagonal() >= _STRONG_DIAGONAL * np.ravel(E.max(axis=0).toarray())).all():
        options = _on_the_diagonal(_PIVOT, has_long_columns=bool(long_columns.any()))
    return _factorized(M, n, options)


def definite(N: Any, order: Array | None = None) -> Function | None:
    """Return the solve with a Hermitian and definite N, which needs no pivoting."""
    N = N.tocsc()
    options = _on_the_diagonal(0, has_long_columns=bool(long_rows_and_columns(N)[1].any()))
    if order is None:
        return _factorized(N, N.shape[0], options)
    options["permc_spec"], back = "NATURAL", np.argsort(order)
    solve = _factorized(N[order][:, order], N.shape[0], options)
    return None if solve is None else lambda B: solve(B[order])[back]


def _on_the_diagonal(threshold: float, *, has_long_columns: bool) -> dict[str, Any]:
    return {
        # Only COLAMD sets long columns aside, without which ordering takes quadratic time.
        "permc_spec": "COLAMD" if has_long_columns else "MMD_AT_PLUS_A",
        "diag_pivot_thresh": threshold,
        "options": {"SymmetricMode": True},
    }


def _factorized(M: Any, n: int, options: dict[str, Any]) -> Substitution | None:
    """Return the solve with the leading n×n block of M⁻¹."""
    try:
        # Panels narrower than the default save about a quarter on a 2-D mesh, and tie in 3-D.
        lu = _Factors(lambda: splu(M, panel_size=8, relax=4, **options))
    except (RuntimeError, SystemError) as error:
        if "singular" in str(error):
            return None
        raise MemoryError("the sparse LU factorisation ran out of memory") from error
    extra, is_real = M.shape[0] - n, M.dtype.kind == "f"

    def solve(B: Array, *, is_adjoint: bool = False) -> Array:
        def padded(C: Array) -> Array:
            C = np.pad(C, ((0, extra), (0, 0))) if extra else C
            return lu.reference[0].solve(np.asfortranarray(C), "H" if is_adjoint else "N")[:n]

        return by_parts(padded)(B) if is_real else padded(B)

    return solve


class _Factors:
    """SuperLU's factors, which SciPy frees only on the thread that made them, and else leaks.

    Any thread but the main one may end before they do. So they get a thread of their own, which
    makes them, sleeps until they are dropped, and frees them.
    """

    def __init__(self, factorize: Callable[[], Any]) -> None:
        #: The only reference to SciPy's object. Emptying this list frees it.
        self.reference = reference = list[Any]()
        self._dropped = dropped = None if _is_main_thread() else SimpleQueue[None]()
        if not dropped:
            _ORPHANS.clear()
            reference.append(factorize())
            return

        def own() -> None:
            try:
                reference.append(factorize())
            except Exception as error:
                made.set_exception(error)
            else:
                made.set_result(None)
                dropped.get()
                reference.clear()

        made = Future[None]()
        threading.Thread(target=own, daemon=True).start()
        made.result()

    def __del__(self) -> None:
        if self._dropped:
            self._dropped.put(None)  # unlike a lock, this is safe in the garbage collector
        elif not _is_main_thread():
            _ORPHANS.append(self.reference)


def _is_main_thread() -> bool:
    return threading.get_ident() == threading.main_thread().ident


def _has_transversal(M: Any) -> bool:
    """Tell whether some order of the rows leaves no zero on the diagonal.

    That is a flow of n through the nonzeros. SciPy's `structural_rank` can take minutes for it.
    """
    if M.diagonal().all():
        return True
    n, (rows, columns) = M.shape[0], M.nonzero()
    nodes, source, sink = np.arange(n), 2 * n, 2 * n + 1
    tails = np.concatenate([np.full(n, source), rows, n + nodes], dtype=np.int32)
    heads = np.concatenate([nodes, n + columns, np.full(n, sink)], dtype=np.int32)
    graph = scipy.sparse.csr_array((np.ones_like(tails), (tails, heads)), shape=(sink + 1,) * 2)
    return bool(maximum_flow(graph, source, sink).flow_value == n)
