"""Small problems of any kind, by the SVD of their matrix."""

from __future__ import annotations

import numpy as np

from .._arrays import Array, DType, Function
from ..operators.base import Operator
from ..operators.block import Block
from ..operators.composite import Product, Sum, total
from ..operators.convert import Realified
from ..operators.kronecker import Kronecker
from .base import NOISE, Factorization, Spectrum, cutoff, equilibrate, truncated_svd


def entries(op: Operator, basis: Operator | None, dtype: DType) -> int:
    """Count the entries that `factorize` forms."""
    reduced = basis or op
    doubled = dtype.kind == "c" and not (op.clinear and reduced.clinear)
    columns = reduced.shape[1] * (1 + (doubled and not reduced._traits.real_input))
    return int(columns * max(op.shape[0] * (1 + doubled), op.shape[1] if basis else 0))


def factorize(
    op: Operator, basis: Operator | None, dtype: DType, eps: float, scale: float
) -> Factorization:
    """Factorise ``op @ basis``, whose terms have about the size ``scale``."""
    reduced = op if basis is None else op @ basis
    to_input: Function = np.asarray
    to_output = from_output = to_input
    columns = reduced.shape[1]
    if dtype.kind == "c" and not reduced.clinear:
        real = Realified(reduced)
        to_input, to_output, from_output = real.to_input, real.to_output, real.from_output
        columns = real.shape[1]
    directions = to_input(np.eye(columns))
    if basis is not None:
        directions = basis._forward(directions)
    M = from_output(op._forward(directions)).T
    M = M.astype(np.promote_types(M.dtype, float), copy=False)

    U, s, V = truncated_svd(M, eps, scale)
    UH = U.conj().T
    spectrum = Spectrum(
        s,
        lambda h: to_output(U @ h),
        lambda b: UH @ from_output(b),
        lambda h: to_input(V @ h),
        per_datum=len(M) // max(op.shape[0], 1),
    )
    found = Factorization("direct-dense", spectrum.pseudoinverse, spectrum)
    if len(s) == min(M.shape) or (isinstance(op, Kronecker) and basis is None):
        return found

    # Badly scaled is not singular. Scale by the terms' sizes, lest what cancelled be magnified.
    sizes = _magnitudes(op, directions).T
    sizes = np.tile(sizes, (len(M) // len(sizes), 1))
    solve = _balanced(M, sizes, len(s), eps, scale)
    if solve is None:
        return found
    unresolved = cutoff(max(M.shape), eps) * max(abs(s).max(initial=0), scale)
    return found._replace(
        solve=lambda b: to_input(solve(from_output(b))),
        spectrum=spectrum._replace(unresolved=float(unresolved)),
    )


def _magnitudes(op: Operator, X: Array) -> Array:
    """Return |op(X)|, but with the terms of every sum added in absolute value."""
    if isinstance(op, Sum):
        return total(abs(c) * _magnitudes(term, X) for c, term in op._terms)
    if isinstance(op, Block):
        rows = [total(_magnitudes(term, X[:, at]) for term, at in row) for row in op._by_row]
        return np.hstack(rows)
    if isinstance(op, Product) and len(op._members) == 1:
        return _magnitudes(op._members[0], X)
    return abs(op._forward(X))


def _balanced(M: Array, sizes: Array, rank: int, eps: float, scale: float) -> Function | None:
    """Return M⁺ at the rank of the balanced matrix, if that is above ``rank``."""
    rows, columns = equilibrate(sizes, NOISE * eps * scale)
    if rows.max() * columns.max() < 64 * rows.min() * columns.min():
        return None
    scaled_sizes = rows[:, None] * sizes * columns
    U, s, V = truncated_svd(rows[:, None] * M * columns, eps, float(scaled_sizes.max()))
    if len(s) <= rank:
        return None
    # M = (U / rows) diag(s) (V / columns)ᴴ is a factorisation of full rank.
    left, right = _graded_pseudoinverse(U, rows), _graded_pseudoinverse(V, columns).conj().T
    return lambda b: right @ (left @ b / s)


def _graded_pseudoinverse(U: Array, scales: Array) -> Array:
    """Return (U / scales)⁺ for orthonormal columns U. QR is accurate with the large rows first."""
    if U.shape[0] == U.shape[1]:
        return U.conj().T * scales
    order = np.argsort(scales, kind="stable")
    Q, R = np.linalg.qr(U[order] / scales[order, None])
    return np.linalg.solve(R, Q.conj().T)[:, np.argsort(order)]
